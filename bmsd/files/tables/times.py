"""The time column: a count in some unit, a duration such as 1:02:03.5, or a date with its time of day."""

import math
import re
from datetime import date
from typing import Final

import numpy as np

from bmsd.errors import InputError
from bmsd.files.tables.numbers import Numbers
from bmsd.kernels.arrays import Floats

_DAY_S: Final = 86400.0
_UNITS_S: Final = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": _DAY_S}
_CLOCK: Final = r"(?P<h>\d+):(?P<m>\d+)(?::(?P<s>\d+(?:[.,]\d*)?))?\s*(?P<half>[ap]\.?m\.?)?"
_DURATION: Final = re.compile(rf"(?:(?P<days>\d+)(?:\s*d(?:ays?)?,?\s*|[-. :](?=\d+:\d+:)))?{_CLOCK}", re.IGNORECASE)
_MOMENT: Final = re.compile(
    rf"(?P<date>\d+[-/.]\d+[-/.]\d+)[T,\s]+{_CLOCK}\s*(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<zone_m>\d\d)?)?", re.IGNORECASE
)
# Cyclers stamp the rows around a step change slightly out of order.
_JITTER_S: Final = 1.0
# A count without a unit is taken for seconds only if it then looks like a test.
_USUAL_STEP_S: Final = (0.01, 60.0)
_SHORTEST_USUAL_TEST_S: Final = 600.0


def read_time_s(numbers: Numbers) -> Floats:
    """NaN where a row has none."""
    table = numbers.table
    texts = table.texts["time"]
    first = next(filter(None, texts), "")
    if _MOMENT.fullmatch(first):
        time_s = _moments_s(texts)
    elif ":" in first:
        time_s = _durations_s(texts, numbers)
    else:
        return numbers.raw("time") * _unit_s(numbers)
    for row in np.flatnonzero(np.isnan(time_s)):
        if texts[row]:
            raise InputError(f"{table.at(int(row))}: `{texts[row]:.40}` is no time like the first, `{first}`.")
    return time_s


def in_order(time_s: Floats, numbers: Numbers, rows: np.ndarray) -> Floats:
    """The times of these rows, never decreasing. Where the clock starts anew with each step, the dates serve."""
    table = numbers.table
    backwards = np.flatnonzero(np.maximum.accumulate(time_s) - time_s > _JITTER_S)
    if not len(backwards):
        return np.maximum.accumulate(time_s)
    if "date" in table.texts and (np.diff(dated_s := _moments_s(table.texts["date"])[rows]) >= 0).all():
        table.notes.append(f"{table.place}: the time goes back, so `{table.columns['date'].heading}` is used instead.")
        return dated_s
    before, row = rows[backwards[0] - 1], rows[backwards[0]]
    raise InputError(
        f"{table.at(row)}: the time goes back from {table.texts['time'][before]} to {table.texts['time'][row]}. "
        "Name the column of the whole test's time with `--column time=HEADING`, or give each test its own file."
    )


def _unit_s(numbers: Numbers) -> float:
    if unit := numbers.unit("time"):
        return unit.scale
    table, counts = numbers.table, numbers.raw("time")
    heading = table.columns["time"].heading
    if "date" in table.texts:
        dated_s = _moments_s(table.texts["date"])
        known = np.isfinite(counts + dated_s)
        counted, passed_s = np.diff(counts[known]), np.diff(dated_s[known])
        # The median of several stretches, so that neither a pause nor a new step misleads.
        stretches = np.array_split(np.flatnonzero(counted > 0), 5)
        ratios = [passed_s[rows].sum() / counted[rows].sum() for rows in stretches if len(rows)]
        for name, unit_s in _UNITS_S.items():
            if ratios and 0.5 < np.median(ratios) / unit_s < 2:
                table.notes.append(f"{table.place}: `{heading}` has no unit; the dates show it to be in {name}.")
                return unit_s
    counts = counts[np.isfinite(counts)]
    step = np.median(np.abs(np.diff(counts))) if len(counts) > 1 else math.nan
    if not (_USUAL_STEP_S[0] <= step <= _USUAL_STEP_S[1] and np.ptp(counts) >= _SHORTEST_USUAL_TEST_S):
        raise numbers.unit_needed("time", "has no unit")
    table.notes.append(f"{table.place}: `{heading}` has no unit, and is taken as seconds. `--unit time=` sets another.")
    return 1.0


def _durations_s(texts: list[str], numbers: Numbers) -> Floats:
    matches = [_DURATION.fullmatch(text) for text in texts]
    if matches[0] and matches[0]["s"] is None and not matches[0]["half"]:
        raise InputError(f"{numbers.table.at(0)}: `{texts[0]}` may be h:m or m:s. Save the time as h:m:s.")
    time_s = np.array([int(each["days"] or 0) * _DAY_S + _clock_s(each) if each else math.nan for each in matches])
    # A time of day starts again at midnight.
    midnights = (np.diff(time_s, prepend=time_s[0]) < 3600 - _DAY_S) & (np.nanmax(time_s, initial=0) < _DAY_S)
    return time_s + _DAY_S * np.cumsum(midnights)


def _clock_s(match: re.Match[str]) -> float:
    hours = int(match["h"])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"][0] in "pP" else 0)
    return 3600 * hours + 60 * int(match["m"]) + float((match["s"] or "0").replace(",", "."))


def _moments_s(texts: list[str]) -> Floats:
    """Seconds from the first. Of day-first and month-first, the right one leaves no gap of weeks at midnight."""
    matches = [_MOMENT.fullmatch(text) for text in texts]
    clock_s = np.array([_clock_s(each) - _zone_s(each) if each else math.nan for each in matches])
    dates = [each["date"] if each else "" for each in matches]
    readings = []
    for day_first in (True, False):
        days = {text: _day_number(text, day_first) for text in set(dates)}
        numbered = np.array([days[text] for text in dates])
        if len(known := np.flatnonzero(np.isfinite(numbered))):
            readings.append((numbered - numbered[known[0]]) * _DAY_S + (clock_s - clock_s[known[0]]))
    return min(
        readings, key=lambda each: (np.isnan(each).sum(), np.nansum(np.abs(np.diff(each)))), default=clock_s * np.nan
    )


def _zone_s(match: re.Match[str]) -> float:
    zone = match["zone"] or "+0"
    return 3600 * int(zone) + 60 * int(zone[0] + (match["zone_m"] or "0"))


def _day_number(text: str, day_first: bool) -> float:
    try:
        first, second, third = map(int, re.split("[-/.]", text))
        if first > 31:
            return date(first, second, third).toordinal()
        day, month = (first, second) if day_first else (second, first)
        return date(third if third > 99 else 2000 + third, month, day).toordinal()
    except (ValueError, OverflowError):
        return math.nan
