"""A dated table whose rows lie far out of order: a query without ORDER BY, exports that overlap, a clock set late."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Final, NamedTuple

import numpy as np

from bmsd.files.pack_table import PackTable
from bmsd.kernels.arrays import Floats
from bmsd.logs.table_times import in_order

_DAY_S: Final = 86400.0
_YEAR_S: Final = 365 * _DAY_S
_UNSET_S: Final = (0.0, 315_532_800.0, 946_684_800.0)  # clocks start in 1970, 1980 or 2000
_UNSET_FOR_S: Final = 60 * _DAY_S
_SHUFFLED_SHARE: Final = 0.1  # of the rows lie before the row above them
_SUMMER_S: Final = 3600.0
_SEAMS_OF_A_RUN: Final = 4  # with more, sorting would deal runs that overlap into each other like cards
_BLOCK_ROWS: Final = 8192


class Order(NamedTuple):
    rows: np.ndarray | None = None  # of the file, by time. None where it is read as it stands
    time_s: Floats | None = None  # of those rows
    notes: tuple[str, ...] = ()


def order_of(table: PackTable) -> Order:
    """Reads the table's times through, and all of it if they are out of order."""
    if not table.dated or _runs_on(table):
        return Order()
    every = range(len(table.headings))
    time_s, sums = np.concatenate([(time_s, _checksums(values)) for time_s, values in table.blocks(every)], axis=1)
    unset, rows = _set_clock(time_s), _without_repeats(time_s, sums)
    notes = [f"{unset:,} rows are from before the clock was set, and are moved up to the others"] * bool(unset)
    notes += [f"{len(time_s) - len(rows):,} rows repeat earlier ones, and are left out"] * (len(rows) < len(time_s))
    if (by_time := _sorting(time_s[rows], notes)) is not None:
        rows = rows[by_time]
    return Order(rows, time_s[rows], tuple(f"{table.path}: {note}." for note in notes))


def reordered(blocks: Iterable[tuple[Floats, Floats]], order: Order) -> Iterator[Floats]:
    """Rows that begin with their time. They go by way of a temporary file, as the table may be larger than memory."""
    if order.rows is None or order.time_s is None:
        yield from (np.column_stack(block) for block in blocks if len(block[0]))
        return
    with tempfile.TemporaryFile() as file:
        for block in blocks:
            file.write((rows := np.column_stack(block)).tobytes())
        file.flush()
        held = np.memmap(file, np.float64, "r").reshape(-1, rows.shape[1])
        for start in range(0, len(order.rows), _BLOCK_ROWS):
            rows = np.array(held[order.rows[start : start + _BLOCK_ROWS]])
            rows[:, 0] = order.time_s[start : start + _BLOCK_ROWS]
            yield rows


def beyond_row(last: Floats, read: Callable[[], Iterator[Floats]], repeated: Callable[[int], None]) -> Iterator[Floats]:
    """If a part holds the last row of the part before it, the two exports overlap, and this one counts from there."""
    passed = count = 0
    for rows in read():
        for row in np.flatnonzero(rows[:, 0] == last[0]).tolist():
            count = passed + row + 1 if np.array_equal(rows[row], last, equal_nan=True) else count
        if rows[-1, 0] > last[0]:
            break
        passed += len(rows)
    repeated(count)
    for rows in read():
        if count < len(rows):
            yield rows[count:]
        count = max(count - len(rows), 0)


def _sorting(time_s: Floats, notes: list[str]) -> np.ndarray | None:
    """None where it was the clock that went back, and the rows stand as they were logged."""
    steps_s = np.diff(time_s)
    if not (back := steps_s < 0).any():
        return None
    by_time, runs = np.argsort(time_s, kind="stable"), np.cumsum(np.r_[0, back])
    if back.mean() <= _SHUFFLED_SHARE:
        seams = np.diff(runs[by_time]) != 0
        if (np.abs(steps_s[back] + _SUMMER_S) <= 2 * np.median(np.abs(steps_s))).all():
            return None
        if seams.sum() > _SEAMS_OF_A_RUN * back.sum():
            notes.append("the same times come again with other readings. Give each pack its own file, if that is why")
            return None
        if np.diff(time_s[by_time])[seams].max() > _UNSET_FOR_S:
            return None
    notes.append("the rows are not in the order of time, and are sorted")
    return by_time


def _runs_on(table: PackTable) -> bool:
    """But for what `in_order` mends at no cost in memory: rows that are a little late, and a few wild times."""
    last_s, left_out, rows = np.nan, [0], 0
    for block in in_order((time_s[:, None] for time_s, _ in table.blocks([])), left_out.append):
        steps_s = np.diff(block[:, 0], prepend=last_s)
        if ((steps_s < 0) | (steps_s > _YEAR_S)).any():
            return False
        last_s, rows = block[-1, 0], rows + len(block)
    return sum(left_out) <= _SHUFFLED_SHARE * rows


def _checksums(values: Floats) -> Floats:
    weights = np.random.default_rng(0).integers(2**62, size=values.shape[1]).astype(np.uint64) | np.uint64(1)
    bits = np.ascontiguousarray(np.nan_to_num(values, nan=np.pi)).view(np.uint64)
    return (((bits ^ (bits >> np.uint64(32))) * weights).sum(axis=1) >> np.uint64(11)).astype(np.float64)


def _without_repeats(time_s: Floats, sums: Floats) -> np.ndarray:
    """Where stamps are cut to the minute, a pack at rest gives equal neighbours, and those are no repeats."""
    _, first, kinds = np.unique(np.column_stack([time_s, sums]), axis=0, return_index=True, return_inverse=True)
    stamps = np.cumsum(np.r_[0, np.diff(time_s) != 0])
    return np.flatnonzero(stamps == stamps[first[kinds]])


def _set_clock(time_s: Floats) -> int:
    """A logger without a clock battery counts from its epoch until it learns the time. Returns how many rows moved."""
    unset = np.any([(time_s > start_s - _DAY_S) & (time_s < start_s + _UNSET_FOR_S) for start_s in _UNSET_S], axis=0)
    if unset.all() or np.median(time_s[~unset]) < _UNSET_S[-1] + _YEAR_S:
        return 0
    steps_s = np.diff(time_s)
    step_s = np.median(steps_s[steps_s > 0]) if (steps_s > 0).any() else 1.0
    for start, end in np.flatnonzero(np.diff(np.r_[False, unset, False])).reshape(-1, 2).tolist():
        if end < len(time_s):
            time_s[start:end] += time_s[end] - step_s - time_s[end - 1]
        else:
            time_s[start:end] += time_s[start - 1] + step_s - time_s[start]
    return int(unset.sum())
