"""Speed traces: any table of time and speed."""

import re
from pathlib import Path
from typing import Final

import numpy as np

from bmsd.errors import InputError
from bmsd.files.tables.header import find_table, is_value
from bmsd.files.tables.numbers import Numbers
from bmsd.files.tables.options import DecimalMark, ReadOptions
from bmsd.files.tables.sheets import load, sheets_of
from bmsd.files.tables.table import Column, Schema, Table
from bmsd.files.tables.times import read_time_s
from bmsd.files.tables.units import UNITS
from bmsd.kernels.arrays import Floats

_MAX_SPEED_MPS: Final = 150.0
_TIME: Final = re.compile(r"time|zeit|temps|tiempo|secs?\b|seconds|^t\b")
_SPEED: Final = re.compile(r"speed|veloc|geschw|vitesse|^v\b")
_WORDS_IN_A_UNIT: Final = 3


def read_trace(path: Path, speed_unit: str | None = None) -> Floats:
    """Rows of time from 0 in seconds, and speed in m/s."""
    remedy = "Title the columns, say, `time_s` and `speed_kmh`."
    schema = Schema((("time", "speed"),), _recognise, "time_s,speed_kmh", remedy, bare=True)
    table = find_table(str(path), sheets_of(path, load(path)), schema)
    units = {"time": table.columns["time"].unit or "s", "speed": speed_unit or table.columns["speed"].unit}
    if not units["speed"]:
        raise InputError(
            f"{path}: the speed column names no unit. Title it `speed_kmh`, or give the phase a `speed_unit`: "
            "m/s, km/h, mph."
        )
    _tidy(table)
    numbers = Numbers(table, ReadOptions(units=units, decimal_mark=DecimalMark.POINT))
    rows = np.flatnonzero([bool(text) for text in table.texts["speed"]])
    time_s, speed_mps = read_time_s(numbers)[rows], numbers.converted("speed")[rows]
    for wrong, quantity, cause in (
        (np.isnan(time_s), "time", "`{:.40}` is not a time"),
        (~((speed_mps >= 0) & (speed_mps <= _MAX_SPEED_MPS)), "speed", "`{:.40}` is not a speed from 0 to 540 km/h"),
        (np.diff(time_s, prepend=-np.inf) < 0, "time", "time goes back, to {:.40}"),
    ):
        for row in rows[wrong][:1]:
            raise InputError(f"{table.at(row)}: {cause.format(table.texts[quantity][row])}.")
    trace = np.column_stack([time_s - time_s[:1], speed_mps])[np.diff(time_s, prepend=-np.inf) > 0]
    if len(trace) < 2:
        raise InputError(f"{path}: a speed trace needs at least two rows.")
    return trace


def _tidy(table: Table) -> None:
    """Drop totals below the trace. No trace counts in thousands or in h:m, so 1,500 is 1.5 and 1:30 is 90 s."""
    times = table.texts["time"]
    rows = next((row + 1 for row in reversed(range(len(times))) if is_value(times[row])), len(times))
    table.texts = {name: [text.replace(",", ".") for text in texts[:rows]] for name, texts in table.texts.items()}
    table.texts["time"] = [re.sub(r"^(?=\d+:[\d.]+$)", "0:", text) for text in table.texts["time"]]


def _recognise(headings: list[str]) -> dict[str, list[Column]]:
    titles = list(enumerate(map(_words, headings)))
    times = [position for position, title in titles if _TIME.search(title) and not _SPEED.search(title)]
    named = [position for position, title in titles if _SPEED.search(title) and "rpm" not in title]
    speeds = named or [position for position, title in titles if _unit(title, "speed") and position not in times[:1]]
    return {
        quantity: [Column(position, headings[position].strip(), _unit(titles[position][1], quantity))]
        for quantity, positions in (("time", times), ("speed", speeds))
        for position in positions[:1]
    }


def _words(heading: str) -> str:
    """`cycMps`, `SPEED_KMH` and `Speed (km/h)` as plain lower-case words."""
    return re.sub(r"[\s_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading)).casefold().strip("#% ")


def _unit(title: str, quantity: str) -> str:
    """The last run of words that spells one."""
    words = re.findall(r"\w+", title.replace("time of day", ""))
    runs = (
        "".join(words[start:end])
        for end in range(len(words), 0, -1)
        for start in range(max(end - _WORDS_IN_A_UNIT, 0), end)
    )
    return next((run for run in runs if run in UNITS[quantity]), "")
