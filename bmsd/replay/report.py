"""A replay's report.html."""

from pathlib import Path
from typing import Any, Final

import numpy as np
from matplotlib.figure import Figure

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.protection.fault_table import DIAGNOSES
from bmsd.records.faults import FaultState
from bmsd.replay.summary import Replayed, verdict
from bmsd.results.html.page import number, render
from bmsd.results.html.plots import BLUE, GREEN, MUTED, ORANGE, RED, plot
from bmsd.results.recording import Envelope
from bmsd.results.run_result import as_json

_COLOURS: Final = {"info": MUTED, "warning": BLUE, "derate": ORANGE, "fatal": RED}
_MARKERS: Final = {"info": ".", "warning": "o", "derate": "s", "fatal": "X"}
_WEAKEST, _LISTED_FAULTS = 8, 100


def write_report(replayed: Replayed, log_name: str, path: Path) -> None:
    summary, session, envelope = replayed
    faults, table = summary["faults"], session.bms.snapshot.faults
    states = zip(table.table, table.states, strict=True)
    advice = {row.name: row.advice for row in DIAGNOSES}
    page = render(
        Path(__file__).with_name("report.html"),
        logs=log_name,
        config=session.config,
        summary=summary,
        verdict=verdict(as_json(summary)),
        trends=plot(
            lambda figure: _draw_trends(figure, envelope), "SOC, current, voltage and temperature over time", 8.5
        ),
        cells=plot(lambda figure: _draw_cells(figure, replayed), "Voltage range, SOC and resistance of each cell", 5.5),
        timeline=_timeline(faults, (session.first_s, session.last_s)) if faults else "",
        weakest=_weakest(replayed),
        faults=[
            (
                number(fault["time_s"], 1, "s"),
                fault["name"],
                fault["severity"],
                f"cell {fault['cell']}" if fault["cell"] else fault["detail"],
                "to the end" if fault["duration_s"] is None else number(fault["duration_s"], 1, "s"),
                advice[fault["name"]],
            )
            for fault in sorted(faults, key=lambda fault: fault["severity"] != "fatal")[:_LISTED_FAULTS]
        ],
        unmonitored=[row.name for row, state in states if state is FaultState.NOT_MONITORED],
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
    )
    path.write_text(page, encoding="utf-8")


def _weakest(replayed: Replayed) -> list[tuple[str, ...]]:
    snapshot, lowest = replayed.session.bms.snapshot, replayed.session.quality.lowest[FIRST_CELL:]
    cells, health = snapshot.estimated.cells, snapshot.health.cells
    return [
        (
            str(cell + 1),
            f"{number(100 * cells.soc[cell], 1)} ± {number(300 * cells.soc_sigma[cell], 1, '%')}",
            number(lowest[cell], 3, "V"),
            f"{number(100 * health.soh_capacity[cell], 1)} ± {number(300 * health.soh_capacity_sigma[cell], 1, '%')}",
            number(health.soh_resistance[cell], 2),
        )
        for cell in np.argsort(cells.soc * health.soh_capacity, kind="stable")[:_WEAKEST]
    ]


def _draw_trends(figure: Figure, envelope: Envelope) -> None:
    soc, current, voltage, temperature = figure.subplots(4, sharex=True)
    time_s, bound = envelope.band("time_s")[0], 300 * envelope.band("soc_sigma")[1]
    low, high = (100 * end for end in envelope.band("soc"))
    soc.fill_between(time_s, (low - bound).clip(0), (high + bound).clip(None, 100), alpha=0.2, linewidth=0, label="3σ")
    soc.plot(time_s, (low + high) / 2, label="usable SOC")
    current.fill_between(time_s, *envelope.band("current_a"), color=BLUE, linewidth=1, label="current, + on discharge")
    current.plot(time_s, envelope.band("discharge_limit_a")[0], "--", color=ORANGE, label="10 s discharge limit")
    current.plot(time_s, -envelope.band("charge_limit_a")[0], ":", color=GREEN, label="10 s charge limit")
    for axes, name, words in ((voltage, "cell_voltage_{}_v", "cell"), (temperature, "temperature_{}_c", "sensor")):
        axes.plot(time_s, envelope.band(name.format("max"))[1], color=ORANGE, label=f"highest {words}")
        axes.plot(time_s, envelope.band(name.format("min"))[0], color=BLUE, label=f"lowest {words}")
    for axes, unit in ((soc, "%"), (current, "A"), (voltage, "V"), (temperature, "°C")):
        axes.set_ylabel(unit)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 0.97), ncols=3, frameon=False)
    temperature.set_xlabel("Time (s)")


def _draw_cells(figure: Figure, replayed: Replayed) -> None:
    snapshot, quality = replayed.session.bms.snapshot, replayed.session.quality
    numbers, slots = np.arange(1, quality.cells + 1), slice(FIRST_CELL, FIRST_CELL + quality.cells)
    voltage, soc, resistance = figure.subplots(3, sharex=True)
    seen = np.isfinite(quality.lowest[slots])
    voltage.vlines(numbers[seen], quality.lowest[slots][seen] - 5e-4, quality.highest[slots][seen], linewidth=3)
    soc.plot(numbers, 100 * snapshot.estimated.cells.soc, "o", markersize=3)
    resistance.plot(numbers, snapshot.health.cells.soh_resistance, "o", markersize=3)
    voltage.set_title("Range of voltage (V)")
    soc.set_title("SOC at the end (%)")
    resistance.set(title="Resistance over the cell file's", xlabel="Cell")


def _timeline(faults: list[dict[str, Any]], span_s: tuple[float, float]) -> str:
    names = list(dict.fromkeys(fault["name"] for fault in faults))

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for line, name in enumerate(names):
            own = [fault for fault in faults if fault["name"] == name]
            own = own[:: 1 + len(own) // _LISTED_FAULTS]
            starts_s, severity = [fault["time_s"] for fault in own], own[0]["severity"]
            ends_s = [span_s[1] if each["duration_s"] is None else each["time_s"] + each["duration_s"] for each in own]
            axes.hlines([line] * len(own), starts_s, ends_s, color=_COLOURS[severity], linewidth=3)
            axes.plot(starts_s, [line] * len(own), _MARKERS[severity], color=_COLOURS[severity])
        axes.set_yticks(range(len(names)), names)
        axes.set(xlim=(span_s[0], span_s[1] + 0.01), ylim=(len(names) - 0.5, -0.5), xlabel="Time (s)")

    return plot(draw, "When each fault stood", 0.9 + 0.25 * len(names))
