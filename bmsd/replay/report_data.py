"""What a report's plots are drawn from, as report_series.js reads it."""

import base64
import gzip
from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bmsd.replay.incidents import Incident, Raised
from bmsd.replay.trends import TRENDS, Trends
from bmsd.results.envelope import LOGGED, RUN, RUNNING, Envelope

# Each is kept in whole multiples of this, as those compress well.
_RESOLUTIONS: Final = {"_v": 1e-3, "_a": 1e-2, "_c": 0.1, "_s": 1e-3, "soc": 1e-4, "soc_sigma": 1e-4, "run": 1.0}


def packed_trends(trends: Trends) -> tuple[list[dict[str, Any]], str]:
    """A list of the arrays, and their bytes as gzip in base64."""
    contents, planes = [], []
    for name, values in _arrays(trends):
        resolution = next(each for ending, each in _RESOLUTIONS.items() if name.endswith(ending))
        whole = (np.rint(values / resolution) + 0.0).astype(f"<f{values.itemsize}")
        whole[np.isnan(whole)] = np.nan  # one pattern of bits
        contents.append({"name": name, "length": whole.size, "width": whole.itemsize, "resolution": resolution})
        # Like bytes of all the numbers together: most of those planes are nearly constant.
        planes.append(whole.ravel().view(np.uint8).reshape(-1, whole.itemsize).T.tobytes())
    return contents, base64.b64encode(gzip.compress(b"".join(planes), 5, mtime=0)).decode()


def _arrays(trends: Trends) -> Iterator[tuple[str, NDArray[Any]]]:
    yield from _places("pack", trends.pack)
    yield from _places("cells", trends.cells)
    yield "cells.mean.deviation_v", trends.mean_deviations_v.T
    for end, pack, cells in ("low", trends.pack.low, trends.cells.low), ("high", trends.pack.high, trends.cells.high):
        yield from ((f"pack.{end}.{name}", column) for name, column in zip(TRENDS, pack.T, strict=True))
        voltage_v, deviation_v = np.split(cells.T, 2)
        # What the cells have in common is kept once.
        common_v = np.nan_to_num(np.fmax.reduce(voltage_v, initial=np.nan)).round(3)
        yield f"cells.{end}.common_v", common_v
        yield f"cells.{end}.own_v", voltage_v - common_v
        yield f"cells.{end}.deviation_v", deviation_v


def _places(name: str, envelope: Envelope) -> Iterator[tuple[str, NDArray[Any]]]:
    for end, places in ("first", envelope.first), ("last", envelope.last):
        for column, key in (RUNNING, "running_s"), (LOGGED, "logged_s"), (RUN, "run"):
            yield f"{name}.{end}.{key}", places[:, column]


def fault_spans(incident: Incident, trends: Trends) -> list[tuple[float, float, str]]:
    """From when to when each of its faults stood, on the log's clock, and how severe it was."""

    def end_s(fault: Raised) -> float:
        if fault["duration_s"] is None or fault in incident.standing:
            return float(trends.pack.last[-1, LOGGED])
        return fault["time_s"] + fault["duration_s"]

    return [(round(fault["time_s"], 3), round(end_s(fault), 3), fault["severity"]) for fault in incident.raised]
