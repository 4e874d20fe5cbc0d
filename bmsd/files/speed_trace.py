"""Speed traces: any table of time and speed."""

import re
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np

from bmsd.errors import InputError
from bmsd.files.tables.chunks import held_whole
from bmsd.files.tables.header import find_table
from bmsd.files.tables.numbers import Numbers
from bmsd.files.tables.options import ReadOptions
from bmsd.files.tables.rows import Flaw
from bmsd.files.tables.sheets import sheets_of
from bmsd.files.tables.table import Column, Schema
from bmsd.files.tables.times import read_time_s
from bmsd.files.tables.units import UNITS
from bmsd.kernels.arrays import Floats

_MAX_SPEED_MPS: Final = 150.0
_TIME: Final = re.compile(r"time|zeit|temps|tiempo|^date|^datum|secs?\b|seconds|^t\b")
_SPEED: Final = re.compile(r"speed|veloc|geschw|vitesse|^v\b")
_WORDS_IN_A_UNIT: Final = 3


class Trace(NamedTuple):
    rows: Floats  # time from 0 in seconds, and speed in m/s
    notes: tuple[str, ...] = ()  # what was left out


def read_trace(path: Path, speed_unit: str | None = None) -> Trace:
    remedy = "Title the columns, say, `time_s` and `speed_kmh`."
    schema = Schema((("time", "speed"),), _recognise, "time_s,speed_kmh", remedy, bare=True)
    table = find_table(str(path), sheets_of(held_whole(path)), schema)
    # No trace begins in the thousands, or counts in h:m. So 1,500 is 1.5, and 1:30 is 90 s.
    numbers = Numbers(table, ReadOptions(units={"speed": speed_unit or ""}), mark_if_unsure=",")
    if numbers.unit("speed") is None:
        raise InputError(
            f"{path}: the speed column names no unit. Title it `speed_kmh`, or give the phase a `speed_unit`: "
            "m/s, km/h, mph."
        )
    time_s, speed_mps = read_time_s(numbers, plain_s=1.0), numbers.converted("speed")
    speed_mps[(speed_mps < 0) | (speed_mps > _MAX_SPEED_MPS)] = np.nan
    rows = numbers.complete_rows({"time": time_s, "speed": speed_mps})
    if (np.diff(time_s[rows]) < 0).all():  # newest first
        rows = rows[::-1]
    steps_s = np.diff(time_s[rows], prepend=-np.inf)
    for row in rows[steps_s < 0][:1]:
        raise InputError(f"{table.at(row)}: time goes back, to {table.texts['time'][row]:.40}. Put the rows in order.")
    for row in rows[steps_s == 0]:
        table.bad.add(Flaw.REPEATED, table.at(row), "the same time as the row before")
    rows = rows[steps_s > 0]
    if len(rows) < 2:
        raise InputError(f"{path}: a speed trace needs at least two rows.")
    return Trace(np.column_stack([time_s[rows] - time_s[rows[0]], speed_mps[rows]]), table.all_notes)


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
