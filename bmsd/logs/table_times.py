"""A table's rows in the order of their times, and how far apart they lie."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Final

import numpy as np

from bmsd.kernels.arrays import Floats

_NEAR_ROWS: Final = 16  # a clock that stays behind for longer was set back
_BINS_PER_DECADE, _FIRST_DECADE, _BINS = 100, -6, 1500


def in_order(blocks: Iterable[Floats], left_out: Callable[[int], None]) -> Iterator[Floats]:
    """Rows begin with their time. Telemetry arrives late or with a wild stamp, which must not move the clock."""
    held: Floats | None = None
    for block in blocks:
        rows = _mended(block if held is None else np.concatenate([held, block]), left_out)
        held = rows[-2 * _NEAR_ROWS :]
        if len(rows) > len(held):
            yield rows[: -len(held)]
    if held is not None and len(held):
        yield held


def _mended(rows: Floats, left_out: Callable[[int], None]) -> Floats:
    order, done = np.arange(len(rows)), 0
    time_s, kept = rows[:, 0].copy(), np.ones(len(rows), np.bool_)
    for back in (np.flatnonzero(np.diff(time_s) < 0) + 1).tolist():
        if back < done or time_s[back] >= time_s[back - 1]:
            continue
        before, after = time_s[max(back - _NEAR_ROWS, 0) : back][::-1], time_s[back : back + _NEAR_ROWS]
        early = next(iter(np.flatnonzero(before <= time_s[back]).tolist()), None)
        late = next(iter(np.flatnonzero(after >= time_s[back - 1]).tolist()), None)
        if early is not None and late is not None:
            near = slice(back - early, back + late)
            sorting = np.argsort(time_s[near], kind="stable")
            order[near], time_s[near], kept[near] = order[near][sorting], time_s[near][sorting], kept[near][sorting]
        elif late is not None:
            kept[back : (done := back + late)], time_s[back : back + late] = False, time_s[back - 1]
        elif early is not None and len(after) == _NEAR_ROWS:
            kept[back - early : back], time_s[back - early : back] = False, time_s[back]
    left_out(int((~kept).sum()))
    return rows[order[kept]]


def spread_over_stamps(blocks: Iterable[Floats], note: Callable[[float], None]) -> Iterator[Floats]:
    """A spreadsheet may keep only whole minutes. Rows that share a stamp would count as one."""
    held: Floats | None = None
    step_s = math.nan
    for block in blocks:
        rows = block if held is None else np.concatenate([held, block])
        starts, held = np.flatnonzero(np.diff(rows[:, 0], prepend=np.nan) != 0), None
        if 1 < len(starts) < 0.75 * len(rows):
            step_s = float(np.median(np.abs(np.diff(rows[starts, 0]))))
            note(step_s)
            rows, held = _spread(rows, step_s)[: starts[-1]], rows[starts[-1] :]
        yield rows
    if held is not None:
        yield _spread(held, step_s)


def _spread(rows: Floats, step_s: float) -> Floats:
    starts = np.flatnonzero(np.diff(rows[:, 0], prepend=np.nan) != 0)
    counts, spans_s = np.diff(starts, append=len(rows)), np.abs(np.diff(rows[starts, 0], append=math.inf))
    spread = rows.copy()
    places = np.arange(len(rows)) - np.repeat(starts, counts)
    spread[:, 0] += places * np.repeat(np.minimum(spans_s, step_s) / counts, counts)
    return spread


class Gaps:
    """How long each column goes without a value, counted in bins so that memory stays flat."""

    def __init__(self, columns: int) -> None:
        self._counts, self._last_s = np.zeros((columns, _BINS), np.int64), np.full(columns, np.nan)

    def add(self, time_s: Floats, values: Floats) -> None:
        known = np.isfinite(values)
        full = known.all(axis=0)
        self._counts[full] += _binned(np.diff(time_s, prepend=np.nanmax(self._last_s, initial=-math.inf)))
        self._last_s[full] = time_s[-1]
        for column in np.flatnonzero(known.any(axis=0) & ~full):
            own_s = time_s[known[:, column]]
            self._counts[column] += _binned(np.diff(own_s, prepend=self._last_s[column]))
            self._last_s[column] = own_s[-1]

    def quantile_s(self, share: float) -> Floats:
        """For each column, rounded up by 2% at most. NaN where it has fewer than two values."""
        below = self._counts.cumsum(axis=1)
        bins = (below < share * below[:, -1:]).sum(axis=1)
        return np.where(below[:, -1] > 0, 10.0 ** (bins / _BINS_PER_DECADE + _FIRST_DECADE), np.nan)


def _binned(gaps_s: Floats) -> np.ndarray:
    decades = np.log10(gaps_s[np.isfinite(gaps_s) & (gaps_s > 0)]) - _FIRST_DECADE
    return np.bincount(np.ceil(decades * _BINS_PER_DECADE - 1e-6).clip(0, _BINS - 1).astype(int), minlength=_BINS)
