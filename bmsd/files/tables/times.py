"""The time column: a count in some unit, a duration such as 1:02:03.5, or a date with its time of day."""

import math
from typing import Final

import numpy as np

from bmsd.errors import InputError
from bmsd.files.tables.dates import DAY_S, SERIAL_DATES, SERIAL_OF_1970, clock, date_order, moment, moments_s
from bmsd.files.tables.numbers import Numbers
from bmsd.files.tables.table import Table
from bmsd.kernels.arrays import Floats

_UNITS_S: Final = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY_S}
_ROWS_SNIFFED: Final = 50
_LONGEST_SERIAL_STEP: Final = 0.004  # six minutes; nothing logs a battery every 4 ms
# Cyclers stamp the rows around a step change slightly out of order.
_JITTER_S: Final = 1.0
# A count without a unit is taken for seconds only if it then looks like a test.
_USUAL_STEP_S: Final = (0.01, 60.0)
_SHORTEST_USUAL_TEST_S: Final = 600.0


def read_time_s(numbers: Numbers, plain_s: float | None = None) -> Floats:
    """NaN where a row has none. `plain_s` is the unit to assume for a bare count, and for the last field of 10:05."""
    texts = numbers.table.texts["time"]
    first = texts[texts != ""][:_ROWS_SNIFFED].tolist()
    if 2 * sum(moment(text) is not None for text in first) > len(first):
        return _moments_s(numbers.table, "time")
    if 2 * sum(":" in text for text in first) > len(first):
        return _durations_s(numbers, plain_s)
    counts = numbers.raw("time")
    if numbers.unit("time") is None and are_serial_dates(counts[np.isfinite(counts)]):
        heading = numbers.table.columns["time"].heading
        numbers.table.notes.append(f"{numbers.table.place}: `{heading}` is taken as a spreadsheet's dates, in days.")
        return _from_first(serial_dates_s(counts))
    return counts * (plain_s if plain_s and numbers.unit("time") is None else _unit_s(numbers))


def are_serial_dates(counts: Floats) -> bool:
    """Days since 1900, as a spreadsheet keeps dates. Seconds since midnight are as large, but step otherwise."""
    steps = np.abs(np.diff(counts))
    if not steps.any() or not SERIAL_DATES[0] <= np.median(counts) <= SERIAL_DATES[1]:
        return False
    seconds, thousandths = counts * DAY_S, counts * 1e3
    if (np.abs(thousandths - thousandths.round()) < 1e-4).all():
        return False
    return bool(np.median(steps[steps > 0]) < _LONGEST_SERIAL_STEP or np.median(abs(seconds - seconds.round())) < 0.01)


def serial_dates_s(days: Floats) -> Floats:
    """As Unix time, to the millisecond, which is all that a spreadsheet keeps."""
    return ((days - SERIAL_OF_1970) * DAY_S).round(3)


def in_order(time_s: Floats, numbers: Numbers, rows: np.ndarray) -> Floats:
    """The times of these rows, never decreasing. Where the clock starts anew with each step, the dates serve."""
    table = numbers.table
    backwards = np.flatnonzero(np.maximum.accumulate(time_s) - time_s > _JITTER_S)
    if not len(backwards):
        return np.maximum.accumulate(time_s)
    if "date" in table.texts and (np.diff(dated_s := _moments_s(table, "date")[rows]) >= 0).all():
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
        dated_s = _moments_s(table, "date", matters=False)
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


def _durations_s(numbers: Numbers, plain_s: float | None) -> Floats:
    texts = numbers.table.texts["time"]
    time_s, two_fields = np.fromiter((clock(text) or (math.nan, 0) for text in texts), (np.float64, 2), len(texts)).T
    known = np.flatnonzero(np.isfinite(time_s))
    if plain_s is not None:
        time_s[two_fields > 0] *= plain_s / 60
    elif len(known) and two_fields[known].all():
        raise InputError(
            f"{numbers.table.at(known[0])}: `{texts[known[0]]}` may be h:m or m:s. Save the time as h:m:s."
        )
    # A time of day starts again at midnight.
    if np.nanmax(time_s, initial=0) < DAY_S:
        time_s[known[1:]] += DAY_S * np.cumsum(np.diff(time_s[known]) < 3600 - DAY_S)
    return time_s


def _moments_s(table: Table, quantity: str, matters: bool = True) -> Floats:
    """Seconds from the first. So the order of day and month `matters` only between one date and another."""
    texts = table.texts[quantity]
    # A date lasts for many rows, so a share of them shows all that matter.
    sample = map(moment, [*texts[:: len(texts) // 20_000 + 1], texts[-1]])
    order = date_order(dates := list(dict.fromkeys(each[0] for each in sample if each)))
    if matters and len(dates) > 1 and not order.proven:
        where, remedy = f"`{dates[0]}` under `{table.columns[quantity].heading}`", "Dates like 2024-03-01 settle it."
        if not order.plausible:
            raise InputError(f"{table.place}: in {where}, the day or the month may come first. {remedy}")
        table.notes.append(f"{table.place}: {where} is read with the {order.likeliest.replace('_', ' ')}. {remedy}")
    return _from_first(moments_s(texts, order.likeliest))


def _from_first(unix_s: Floats) -> Floats:
    """To the microsecond, below which so large a number holds only its rounding."""
    return (unix_s - unix_s[np.argmax(np.isfinite(unix_s))]).round(6)
