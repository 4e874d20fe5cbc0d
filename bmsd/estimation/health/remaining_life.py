"""The way to end of life: a straight line through capacity over equivalent full cycles."""

import math
import statistics
from typing import Final

_POINT_CYCLES: Final = 5.0
_MOST_POINTS: Final = 60  # the latest, since ageing speeds up
_FEWEST_POINTS: Final = 10
# Three standard errors, doubled because neighbouring estimates share their errors.
_REACH: Final = 6.0
_LEAST_DOUBT: Final = 0.25  # of the slope: cells do not age in a straight line
UNKNOWN: Final = (math.nan, math.nan, math.nan)


class Trend:
    def __init__(self, end_of_life: float) -> None:
        self._end_of_life = end_of_life
        self.points: list[list[float]] = []

    def add(self, cycles: float, capacity: float) -> bool:
        """True if it was time for a new point."""
        due = math.isfinite(capacity) and cycles >= (self.points[-1][0] if self.points else 0.0) + _POINT_CYCLES
        if due:
            self.points = [*self.points[1 - _MOST_POINTS :], [cycles, capacity]]
        return due

    def cycles_left(self) -> tuple[float, float, float]:
        """The estimate and its interval. Unknown until the fade stands out from the scatter."""
        if len(self.points) < _FEWEST_POINTS:
            return UNKNOWN
        cycles, capacities = zip(*self.points, strict=True)
        slope, intercept = statistics.linear_regression(cycles, capacities)
        scatter = sum((capacity - intercept - slope * cycle) ** 2 for cycle, capacity in self.points)
        middle = statistics.fmean(cycles)
        error = math.sqrt(scatter / (len(cycles) - 2) / sum((cycle - middle) ** 2 for cycle in cycles))
        doubt = max(_REACH * error, _LEAST_DOUBT * abs(slope))
        if slope + doubt >= 0:
            return UNKNOWN
        left = max(intercept + slope * cycles[-1] - self._end_of_life, 0.0)
        return left / -slope, left / (doubt - slope), left / (-slope - doubt)
