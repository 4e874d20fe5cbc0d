"""What a replay or a simulation gives: a summary and two tables, in memory and as files."""

import json
import math
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bmsd.kernels.arrays import Floats

PACK_FILE, CELLS_FILE, SUMMARY_FILE = "pack.csv", "cells.csv", "summary.json"
_WHOLE_NUMBERS: Final = ("cell", "fatal", "connected")


@dataclass(frozen=True, eq=False)
class RunResult:
    """`summary` equals summary.json. `pack` and `cells` hold the columns of the CSV files, with NaN for unknown."""

    summary: dict[str, Any]
    pack: dict[str, NDArray[Any]] = field(repr=False)
    cells: dict[str, NDArray[Any]] = field(repr=False)


class ResultTable:
    """Numbers in rows that begin with the time. In the file, what is unknown is left empty."""

    def __init__(self, columns: Iterable[str], path: Path | None, keep: bool) -> None:
        self._names = ["time_s", *columns]
        self._format = "%.3f" + ",%.6g" * (len(self._names) - 1) + "\n"
        self._kept = array("d") if keep else None
        self._file = None if path is None else path.open("w", newline="")
        if self._file is not None:
            self._file.write(",".join(self._names) + "\n")

    def write(self, time_s: float, rows: Iterable[Iterable[float]]) -> None:
        timed = [(time_s, *row) for row in rows]
        if self._file is not None:
            self._file.write("".join(self._format % row for row in timed).replace("nan", ""))
        if self._kept is not None:
            for row in timed:
                self._kept.extend(row)

    def write_cells(self, time_s: float, columns: Iterable[Floats]) -> None:
        values = [column.tolist() for column in columns]
        self.write(time_s, zip(range(1, len(values[0]) + 1), *values, strict=True))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def columns(self) -> dict[str, NDArray[Any]]:
        if self._kept is None:
            return {}
        columns = zip(self._names, np.asarray(self._kept).reshape(-1, len(self._names)).T, strict=True)
        return {name: column.astype(np.int64 if name in _WHOLE_NUMBERS else np.float64) for name, column in columns}


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    (folder / SUMMARY_FILE).write_text(json.dumps(summary, indent=2) + "\n")


def as_json(value: Any) -> Any:
    """As it would come back from the file: rounded, and with None for what is unknown."""
    if isinstance(value, Mapping):
        return {key: as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    if isinstance(value, float):
        return round(float(value), 6) if math.isfinite(value) else None
    return value
