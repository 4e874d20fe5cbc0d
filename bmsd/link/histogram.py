"""How late ticks wake and how long they take, counted in buckets."""

from bisect import bisect_left
from typing import Final, NamedTuple

# Upper edges, in seconds. A last bucket takes the rest.
BUCKETS_S: Final = (1e-5, 2e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 1e-2, 2e-2, 5e-2, 1e-1)


class Durations(NamedTuple):
    counts: list[int]  # for each bucket, not cumulative
    sum_s: float
    max_s: float


class Histogram:
    __slots__ = ("_counts", "_max_s", "_sum_s")

    def __init__(self) -> None:
        self._counts = [0] * (len(BUCKETS_S) + 1)
        self._sum_s = self._max_s = 0.0

    def add(self, duration_s: float) -> None:
        self._counts[bisect_left(BUCKETS_S, duration_s)] += 1
        self._sum_s += duration_s
        if duration_s > self._max_s:
            self._max_s = duration_s

    def plain(self) -> tuple[list[int], float, float]:
        return self._counts, self._sum_s, self._max_s
