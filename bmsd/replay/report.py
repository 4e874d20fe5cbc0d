"""A replay's report.html."""

import re
from pathlib import Path
from typing import Any, Final

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.replay.fault_words import Concern
from bmsd.replay.incidents import Incident, incidents_of
from bmsd.replay.report_data import fault_spans, packed_trends
from bmsd.replay.summary import Replayed
from bmsd.replay.verdict import rests_on_a_guess
from bmsd.replay.wording import capitalised, counted, duration, listed, times
from bmsd.results.html.page import number, render
from bmsd.results.run_result import as_json
from bmsd.web.unmonitored import unmonitored_diagnoses, unmonitored_subjects

_HERE: Final = Path(__file__).parent
_SCRIPTS: Final = [_HERE / f"report_{part}.js" for part in ("series", "time", "panels", "readout", "controls")]


def write_report(replayed: Replayed, log_name: str, path: Path) -> None:
    summary, session, trends = replayed
    plain, table, ratings = as_json(summary), session.bms.snapshot.faults, session.config.ratings
    incidents = [_described(incident, plain, replayed) for incident in incidents_of(plain)]
    arrays, packed = packed_trends(trends)
    headline, *rest = re.split(r"(?<=\.) ", summary["verdict"]["text"], maxsplit=1)
    page = render(
        _HERE / "report.html",
        _SCRIPTS,
        logs=log_name,
        config=session.config,
        summary=summary,
        headline=headline,
        rest="".join(rest),
        cell_count=trends.cell_count,
        incidents=incidents,
        weakest=[_with_figures(cell, replayed) for cell in summary["weakest_cells"]],
        diagnoses=len(table.table),
        unmonitored=unmonitored_diagnoses(table),
        unmonitored_subjects=listed(unmonitored_subjects(table)),
        signals=[
            (
                role,
                name,
                number(samples),
                number(invalid),
                number(rate_hz, 2),
                number(gap_s, 2),
                *(number(end, 3) for end in ends),
            )
            for role, name, samples, invalid, rate_hz, gap_s, _, *ends in session.quality.signals()
        ],
        plotted={
            "arrays": arrays,
            "step_s": trends.step_s,
            "cells": trends.cell_count,
            "chosen": next((cell["cell"] for cell in summary["weakest_cells"] if cell["marked"]), 0),
            "rated_v": [ratings.cell_voltage_min_v, ratings.cell_voltage_max_v],
            "incidents": [{key: each[key] for key in ("words", "cell", "time_s", "spans")} for each in incidents],
        },
        packed=packed,
        duration=duration,
        counted=counted,
        capitalised=capitalised,
    )
    path.write_text(page, encoding="utf-8")


def _described(incident: Incident, summary: dict[str, Any], replayed: Replayed) -> dict[str, Any]:
    spans, worst = fault_spans(incident, replayed.trends), incident.worst
    longest = duration(max(end_s - start_s for start_s, end_s, _ in spans))
    lasted = f"for {longest}" if incident.repeats == 1 else f"{times(incident.repeats)}, for up to {longest}"
    return {
        "words": capitalised(incident.words),
        "names": list(dict.fromkeys(fault["name"] for fault in incident.raised)),
        "severity": worst["severity"],
        "is_late_data": incident.concern is Concern.LATE_DATA,
        "cell": worst["cell"] if incident.cells and replayed.trends.cell_count else 0,
        "time_s": round(worst["time_s"], 3),
        "first": duration(incident.raised[0]["time_s"]),
        "lasted": lasted + "; stands at the end" * bool(incident.standing),
        "advice": incident.advice,
        "guessed": incident.setting if rests_on_a_guess(summary, incident) else "",
        "spans": spans,
    }


def _with_figures(cell: dict[str, Any], replayed: Replayed) -> dict[str, Any]:
    snapshot, index = replayed.session.bms.snapshot, cell["cell"] - 1
    estimates, health = snapshot.estimated.cells, snapshot.health.cells

    def percent(value: float, sigma: float) -> str:
        return f"{number(100 * value, 1)}\u00a0±\u00a0{number(300 * sigma, 1, '%')}" if value == value else "–"

    figures = {
        "Lowest": number(replayed.session.quality.lowest[FIRST_CELL + index], 3, "V"),
        "SOC at the end": percent(estimates.soc[index], estimates.soc_sigma[index]),
        "Capacity": percent(health.soh_capacity[index], health.soh_capacity_sigma[index]),
        "Resistance": number(100 * health.soh_resistance[index], 0, "%"),
    }
    return cell | {"figures": figures}
