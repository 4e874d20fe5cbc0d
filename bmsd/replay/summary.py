"""A replay in a few figures."""

from typing import Any, NamedTuple

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.config.cell_file import load_cell_file
from bmsd.config.cell_knowledge import CellKnowledge, cell_knowledge
from bmsd.config.pack import Pack
from bmsd.logs.in_memory import AnyLog
from bmsd.logs.table_log import TableLog
from bmsd.records.early_warnings import not_assessable
from bmsd.records.measurements import Input
from bmsd.replay.drafting import Guesses
from bmsd.replay.session import Session
from bmsd.replay.tick_writer import TickWriter
from bmsd.replay.trends import Trends
from bmsd.replay.verdict import judged


class Replayed(NamedTuple):
    summary: dict[str, Any]
    session: Session
    trends: Trends


def summarise(session: Session, log: AnyLog, writer: TickWriter, guesses: Guesses) -> dict[str, Any]:
    quality, estimated, pack = session.quality, session.bms.snapshot.estimated, session.config.pack
    measured, health = session.bms.snapshot.measured, session.bms.snapshot.health
    totals, sensors = quality.totals, FIRST_CELL + quality.cells
    extremes = {
        "cell_voltage_{}_v": slice(FIRST_CELL, sensors),
        "current_{}_a": Input.CURRENT.value,
        "temperature_{}_c": slice(sensors, None),
    }
    figures = {
        "cells": pack.series,
        "frames": int(totals["frames"]),
        "rows": log.rows if isinstance(log, TableLog) else None,
        "frames_rejected": int(totals["frames_rejected"]),
        "lines_skipped": log.lines_skipped,
        "duration_s": session.last_s - session.first_s,
        "power_offs": session.power_offs,
        **{
            key.format(end): value
            for key, slots in extremes.items()
            for end, value in zip(("min", "max"), quality.extremes(slots), strict=True)  # type: ignore[arg-type]
        },
        "net_discharge_ah": totals["discharged_ah"] - totals["charged_ah"],
        "soc_end": estimated.soc,
        "soc_end_sigma": estimated.soc_sigma,
        "notes": [*session.bms.sensors.mapping.catalogue.warnings, *log.notes, *session.findings()],
        "soc_start": writer.soc_start,
        "faults": writer.faults.faults,
        "faults_left_out": writer.faults.left_out,
        "cell_knowledge": _knowledge(pack, guesses).plain(),
        "cell_voltage_lag_s": measured.cell_voltage_lag_s,
        "not_assessable": not_assessable(health),
        "resistance_detectable_ratio": health.resistance_detectable,
        "guesses": list(guesses.sentences),
        "guessed_keys": list(guesses.keys),
        "config_drafted": guesses.draft and guesses.draft.name,
    }
    return judged(figures, session, writer.trends, guesses.spots)


def _knowledge(pack: Pack, guesses: Guesses) -> CellKnowledge:
    known = cell_knowledge(pack, load_cell_file(pack.cell))
    if "pack.cell_capacity_ah" not in guesses.keys:
        return known
    advice = "Give the datasheet's `pack.cell_capacity_ah`, and remove its mark."
    return known._replace(level="generic", headline="The kind of cell and its capacity are guesses", advice=advice)
