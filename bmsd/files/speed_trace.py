"""Speed traces, as people, loggers and spreadsheets save them."""

import csv
import math
import re
from datetime import datetime
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np

from bmsd.errors import InputError
from bmsd.files.text import read_text
from bmsd.kernels.arrays import Floats

MPS_PER_KMH: Final = 1 / 3.6
MPS_PER_UNIT: Final = {"m/s": 1.0, "km/h": MPS_PER_KMH, "mph": 0.44704}

_MAX_MEGABYTES: Final = 64
_MAX_SPEED_MPS: Final = 150.0
_HEAD_LINES: Final = 200
_SEPARATORS: Final = "\t;|, "
_TIME: Final = re.compile(r"time|zeit|temps|tiempo|secs?\b|seconds|^t\b")
_SPEED: Final = re.compile(r"speed|veloc|geschw|vitesse|^v\b")
_SPEED_UNITS: Final = {
    "km/h": re.compile(r"\b(km ?/? ?hr?|kph|kmph|km per hour)\b"),
    "mph": re.compile(r"\b(mph|mi ?/ ?hr?|miles per hour)\b"),
    "m/s": re.compile(r"\b(mps|m ?/? ?s|m/sec|met(er|re)s per second)\b"),
}
_TIME_UNITS: Final = {r"\b(ms|msec|milliseconds)\b": 1e-3, r"\b(min|minutes)\b": 60.0, r"\b(h|hours)\b": 3600.0}
_CLOCK: Final = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")


class _Layout(NamedTuple):
    separator: str
    first_line: int  # of the data, from 0
    time_column: int
    speed_column: int
    time_title: str
    speed_title: str


def read_trace(path: Path, speed_unit: str | None = None) -> Floats:
    """Rows of time from 0 in seconds, and speed in m/s."""
    lines = read_text(path, _MAX_MEGABYTES).split("\n")
    layout = _find_layout(lines[:_HEAD_LINES])
    if layout is None:
        raise InputError(f"{path}: found no columns of time and speed. Title them, say, `time_s` and `speed_kmh`.")
    speed_unit = speed_unit or _speed_unit(layout.speed_title)
    if speed_unit is None:
        raise InputError(
            f"{path}: the speed column names no unit. Title it `speed_kmh`, or give the phase a `speed_unit`: "
            f"{', '.join(MPS_PER_UNIT)}."
        )
    trace = np.array(_read_rows(path, lines, layout, MPS_PER_UNIT[speed_unit]))
    if len(trace) < 2:
        raise InputError(f"{path}: a speed trace needs at least two rows.")
    trace[:, 0] -= trace[0, 0]
    return trace


def _fields(line: str, separator: str) -> list[str]:
    try:
        fields = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [field.strip() for field in fields]


def _words(title: str) -> str:
    """`cycMps`, `SPEED_KMH` and `Speed (km/h)` as plain lower-case words."""
    return re.sub(r"[\s_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", title)).casefold().strip("#% ")


def _speed_unit(title: str) -> str | None:
    return next((unit for unit, pattern in _SPEED_UNITS.items() if pattern.search(title)), None)


def _number(text: str) -> float:
    try:
        number = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def _seconds(text: str, unit_s: float) -> float:
    if not math.isnan(number := _number(text)):
        return number * unit_s
    if clock := _CLOCK.fullmatch(text.replace(",", ".")):
        return int(clock[1] or 0) * 3600 + int(clock[2]) * 60 + float(clock[3])
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return math.nan
    return (moment - datetime(2000, 1, 1, tzinfo=moment.tzinfo)).total_seconds()


def _find_layout(lines: list[str]) -> _Layout | None:
    """By the last row of titles above the numbers; failing that, two bare columns."""
    tables = {separator: [_fields(line, separator) for line in lines] for separator in _SEPARATORS}
    for separator, rows in tables.items():
        for line in reversed(range(len(rows))):
            if layout := _titled_layout(rows, line, separator):
                return layout
    for separator, rows in tables.items():
        for line, row in enumerate(rows):
            if len(row) == 2 and _holds_sample(row, 0, 1):
                return _Layout(separator, line, 0, 1, "", "")
    return None


def _titled_layout(rows: list[list[str]], line: int, separator: str) -> _Layout | None:
    titles = [_words(field) for field in rows[line]]
    times = [column for column, title in enumerate(titles) if _TIME.search(title) and not _SPEED.search(title)]
    named = [column for column, title in enumerate(titles) if _SPEED.search(title) and "rpm" not in title]
    speeds = named or [column for column, title in enumerate(titles) if _speed_unit(title) and column not in times]
    if not times or not speeds or _holds_sample(rows[line], times[0], speeds[0]):
        return None
    time, speed = times[0], speeds[0]
    for first in range(line + 1, len(rows)):
        if _holds_sample(rows[first], time, speed):
            # Units may stand in a row of their own.
            heading = [row for row in rows[line:first] if len(row) > max(time, speed)]
            time_title, speed_title = (" ".join(_words(row[column]) for row in heading) for column in (time, speed))
            return _Layout(separator, first, time, speed, time_title, speed_title)
    return None


def _holds_sample(row: list[str], time: int, speed: int) -> bool:
    return len(row) > max(time, speed) and not math.isnan(_seconds(row[time], 1.0) + _number(row[speed]))


def _read_rows(path: Path, lines: list[str], layout: _Layout, unit_mps: float) -> list[tuple[float, float]]:
    unit_s = next((seconds for unit, seconds in _TIME_UNITS.items() if re.search(unit, layout.time_title)), 1.0)
    width = len(_fields(lines[layout.first_line], layout.separator))
    samples: list[tuple[float, float]] = []
    stray = None  # a line of text, which is a footer unless more samples follow
    for number, line in enumerate(lines[layout.first_line :], start=layout.first_line + 1):
        row = _fields(line, layout.separator)
        if any(row[width:]) and layout.separator == "," and _holds_sample(row, layout.time_column, layout.speed_column):
            raise InputError(
                f"{path}: line {number} has more fields than the first. Write numbers with a decimal point."
            )
        row += [""] * width
        time_text, speed_text = row[layout.time_column], row[layout.speed_column]
        time_s, speed_mps = _seconds(time_text, unit_s), _number(speed_text) * unit_mps
        if not any(row) or row[0].startswith("#") or (not speed_text and not math.isnan(time_s)):
            continue
        if math.isnan(time_s):
            stray = stray or f"{path}: line {number}: `{time_text:.40}` is not a time."
        elif stray:
            raise InputError(stray)
        elif not 0 <= speed_mps <= _MAX_SPEED_MPS:
            raise InputError(f"{path}: line {number}: `{speed_text:.40}` is not a speed from 0 to 540 km/h.")
        elif samples and time_s < samples[-1][0]:
            raise InputError(f"{path}: line {number}: time goes back, to {time_text}.")
        elif not samples or time_s > samples[-1][0]:
            samples.append((time_s, speed_mps))
    return samples
