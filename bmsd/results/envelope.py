"""Thinning a series of any length to a fixed number of points, without losing an extreme."""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from bmsd.kernels.arrays import Floats, Ints

Singles = NDArray[np.float32]

# Where a row lies: on a clock that stands still while the power is off, on the log's clock, and after how many
# power-offs.
RUNNING, LOGGED, RUN = range(3)
_LARGE_STRETCH: Final = 800  # values, from which a loop over stretches beats `reduceat`


class Envelope:
    """The least and the greatest of each column over stretches of running time, which merge as the series grows.

    A stretch ends at a power-off, unless there are more than half as many of those as points. `summed` further
    columns are added up instead.
    """

    def __init__(self, columns: int, points: int, step_s: float, summed: int = 0) -> None:
        self._points, self._step_s = points, step_s
        self._width_s, self._runs_per_point, self._count = step_s, 1, 0
        self._first, self._last = np.empty((2, 2 * points, 3))
        self._low, self._high = np.empty((2, 2 * points, columns), np.float32)
        self._total = np.empty((2 * points, summed), np.float32)

    @property
    def first(self) -> Floats:
        """The place of each stretch's first row."""
        return self._first[: self._count]

    @property
    def last(self) -> Floats:
        return self._last[: self._count]

    @property
    def low(self) -> Singles:
        return self._low[: self._count]

    @property
    def high(self) -> Singles:
        return self._high[: self._count]

    @property
    def total(self) -> Singles:
        return self._total[: self._count]

    def add(self, places: Floats, rows: Singles, terms: Singles | None = None) -> None:
        """At most `points` rows at a time. In `rows`, NaN is unknown."""
        before = self._count
        self._put(before, places, places, rows, rows, rows[:, :0] if terms is None else terms)
        if before and len(self._starts(self.first[before - 1 : before + 1])) == 1:
            self._merge_from(before - 1)
        while self._count > self._points:
            if self.last[-1, RUN] // self._runs_per_point >= self._points // 2:
                self._runs_per_point *= 2
            else:
                self._width_s *= 2
            self._merge_from(0)

    def _merge_from(self, at: int) -> None:
        self._put(at, self.first[at:], self.last[at:], self.low[at:], self.high[at:], self.total[at:])

    def _starts(self, places: Floats) -> Ints:
        stretch = (places[:, RUNNING] + self._step_s / 2) // self._width_s
        run = places[:, RUN] // self._runs_per_point
        return np.flatnonzero(np.append(True, (stretch[1:] != stretch[:-1]) | (run[1:] != run[:-1])))

    def _put(self, at: int, first: Floats, last: Floats, low: Singles, high: Singles, total: Singles) -> None:
        starts = self._starts(first)
        ends, self._count = np.append(starts[1:], len(first)), at + len(starts)
        into = slice(at, self._count)
        self._first[into], self._last[into] = first[starts], last[ends - 1]
        for kept, pick, rows in (self._low, np.fmin, low), (self._high, np.fmax, high), (self._total, np.add, total):
            kept[into] = _reduced(pick, rows, starts, ends)


def _reduced(pick: np.ufunc, rows: Singles, starts: Ints, ends: Ints) -> Singles:
    if len(starts) == len(rows):
        return rows
    if rows.size < _LARGE_STRETCH * len(starts):
        return pick.reduceat(rows, starts)
    return np.array([pick.reduce(rows[start:end]) for start, end in zip(starts.tolist(), ends.tolist(), strict=True)])
