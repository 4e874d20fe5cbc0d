"""A simulated drive, saved as a user's own files would be: a CAN log with its DBC, and a decoded table."""

import gzip
import io
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np
from cantools.database.can import Database, Message

from bmsd.canbus.dbc import Catalogue
from bmsd.errors import InputError
from bmsd.files import shipped
from bmsd.logs.writer import candump_lines
from bmsd.pacing import Every
from bmsd.records.frames import joined
from bmsd.results.progress import progress_bar
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import load_scenario

STORY: Final = "A car of 54 cells drove for ten minutes, with a bad joint at cell 23."
_SCENARIO: Final = shipped.CONFIG / "scenarios" / "sample.toml"
_MESSAGES: Final = ("CellVoltages", "Temperatures", "PackCurrent", "HighVoltage")
_ROW_S: Final = 1.0


class Sample(NamedTuple):
    log: Path
    dbc: Path
    table: Path


def write_sample(folder: Path, progress: bool = False) -> Sample:
    files = Sample(folder / "drive.log.gz", folder / "car.dbc", folder / "export.csv")
    contents = dict(zip(files, _recorded(progress), strict=True))
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path}: another file has this name. Move it, or give another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    return files


def _recorded(progress: bool) -> tuple[bytes, bytes, bytes]:
    messages = list(map(Catalogue([shipped.REFERENCE_DBC]).message, _MESSAGES))
    rig, row_due, received, rows = Rig(*load_scenario(_SCENARIO, None)), Every(_ROW_S), [], []
    measured = rig.snapshot.measured
    with progress_bar(progress, unit=" simulated s") as bar:
        while not rig.plant.finished:
            rig.tick()
            received.append(rig.received.copy())
            row = np.r_[rig.now_s, measured.current_a, measured.temperature.value, measured.cell_voltage.value]
            if np.isfinite(row).all() and row_due.take(rig.now_s):
                rows.append(row)
                bar.update(_ROW_S)
    frames = joined(received)
    logged = frames[np.isin(frames["can_id"], [message.frame_id for message in messages])]
    log = gzip.compress(candump_lines(logged, ["can0"]).encode(), 1, mtime=0)
    plain = [Message(each.frame_id, each.name, each.length, each.signals) for each in messages]
    headings = [
        "Time (s)",
        "Current (A)",
        *(f"Temperature {sensor + 1} (C)" for sensor in range(len(measured.temperature.value))),
        *(f"Cell {cell + 1} (V)" for cell in range(rig.config.pack.series)),
    ]
    np.savetxt(table := io.BytesIO(), rows, "%.6g", ",", header=",".join(headings), comments="")
    return log, Database(plain).as_dbc_string().encode(), table.getvalue()
