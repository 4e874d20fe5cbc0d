"""A replay's files."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.config.root import Config
from bmsd.errors import InputError
from bmsd.logs.reader import Log
from bmsd.logs.writer import candump_lines
from bmsd.pacing import Every
from bmsd.records.frames import FRAME, Frames
from bmsd.records.measurements import Input
from bmsd.records.snapshot import Snapshot
from bmsd.replay.session import Session, within
from bmsd.results.recording import (
    CELL_COLUMNS,
    PACK_COLUMNS,
    Envelope,
    FaultList,
    Table,
    cell_columns,
    pack_row,
    write_json,
)

_PACK_S, _CELLS_S = 0.1, 5.0
_FLUSH_BYTES: Final = 1 << 18


class Replayed(NamedTuple):
    summary: dict[str, Any]
    session: Session
    envelope: Envelope


class _Writer:
    def __init__(self, out: Path, config: Config, first_s: float, files: ExitStack) -> None:
        self._pack = files.enter_context(closing(Table(out / "pack.csv", PACK_COLUMNS)))
        self._cells = files.enter_context(closing(Table(out / "cells.csv", ("cell", *CELL_COLUMNS))))
        self._published = files.enter_context((out / "published.log").open("w", newline=""))
        self._channels = [bus.channel for bus in config.buses.values()]
        self._first_s, self._frames = first_s, bytearray()
        self._pack_due, self._cells_due = Every(_PACK_S), Every(_CELLS_S)
        self.envelope, self.faults, self.soc_start = Envelope(PACK_COLUMNS), FaultList(), math.nan

    def on_tick(self, snapshot: Snapshot, published: Frames) -> None:
        if len(published):
            self._frames += published.tobytes()
        if snapshot.events:
            self.faults.add(snapshot.events)
        if self._pack_due.take(now_s := snapshot.time_s):
            self._pack.write(now_s, [row := pack_row(snapshot)])
            self.envelope.add(now_s, row)
            if math.isnan(self.soc_start):
                self.soc_start = snapshot.estimated.soc
            if self._cells_due.take(now_s):
                self._cells.write_cells(now_s, cell_columns(snapshot))
            if len(self._frames) > _FLUSH_BYTES:
                self.flush()

    def flush(self) -> None:
        self._published.write(candump_lines(np.frombuffer(bytes(self._frames), FRAME), self._channels, self._first_s))
        self._frames.clear()


def replay(
    log: Log,
    config: Config,
    out: Path,
    window_s: tuple[float, float] = (0.0, math.inf),
    progress: Callable[[int], object] = int,
) -> Replayed:
    """`progress` gets the position in the log, in bytes."""
    session = Session(config)
    out.mkdir(parents=True, exist_ok=True)
    for name in ("pack.csv", "cells.csv", "published.log"):
        if (out / name).exists() and any(path.samefile(out / name) for path in log.paths):
            raise InputError(f"{out / name}: this log would be overwritten. Give another --out.")
    with ExitStack() as files:
        writer = _Writer(out, config, log.first_s, files)
        session.on_tick = writer.on_tick
        for frames in within(log, *window_s):
            session.feed(frames)
            progress(log.position)
        if math.isnan(session.first_s):
            raise InputError(f"{log.paths[0]}: there is no frame from {window_s[0]:g} to {window_s[1]:g} s.")
        session.finish()
        writer.flush()
    summary = summarise(session, log) | {"soc_start": writer.soc_start}
    summary |= {"faults": writer.faults.faults, "faults_left_out": writer.faults.left_out}
    write_json(out / "summary.json", summary)
    return Replayed(summary, session, writer.envelope)


def summarise(session: Session, log: Log) -> dict[str, Any]:
    quality, estimated = session.quality, session.bms.snapshot.estimated
    totals, sensors = quality.totals, FIRST_CELL + quality.cells
    extremes = {
        "cell_voltage_{}_v": slice(FIRST_CELL, sensors),
        "current_{}_a": Input.CURRENT.value,
        "temperature_{}_c": slice(sensors, None),
    }
    return {
        "cells": quality.cells,
        "frames": int(totals["frames"]),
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
        "notes": [*session.bms.sensors.mapping.catalogue.warnings, *log.notes, *quality.findings()],
    }
