"""From cells to pack: usable SOC, the driver's gauge, and the charge counter that cross-checks the filter."""

import math
from typing import Final, NamedTuple

from bmsd.kernels.jit import kernel
from bmsd.records.estimates import CellEstimates, Estimates

_CATCH_UP: Final = 0.5  # the gauge moves up to this much faster or slower than the charge does
_CREEP_PER_S: Final = 0.0005  # and this fast at rest
_RUSH_PER_S: Final = 0.01  # toward an end that the pack has reached
_STILL_FULL: Final = 0.95
_COUNTER_GAIN_ERROR: Final = 0.03
_COUNTER_DRIFT_PER_H: Final = 0.003
_COUNTER_SLACK: Final = 0.03
_COUNTER_RENEWED_AT: Final = 0.06  # of its own error bound
_SETTLED_SIGMA: Final = 0.03


class PackSoc(NamedTuple):
    usable: float
    sigma: float
    lowest: float
    highest: float
    mean: float
    mean_sigma: float
    capacity: float  # of the mean cell, over a new one's


@kernel
def pack_soc(
    cells: CellEstimates, empty_soc: float, full_soc: float
) -> tuple[float, float, float, float, float, float, float]:
    """A PackSoc: usable = d / (d + c), d the least charge that a cell can give, c the least it can take."""
    gives = takes = lowest = math.inf
    highest = -math.inf
    weakest = fullest = 0
    total = total_sigma = total_capacity = 0.0
    for index in range(len(cells.soc)):
        soc, capacity = cells.soc[index], cells.soh_capacity[index]
        if math.isnan(soc):
            return math.nan, math.nan, math.nan, math.nan, math.nan, math.nan, math.nan
        if (soc - empty_soc) * capacity < gives:
            gives, weakest = (soc - empty_soc) * capacity, index
        if (full_soc - soc) * capacity < takes:
            takes, fullest = (full_soc - soc) * capacity, index
        lowest, highest = min(lowest, soc), max(highest, soc)
        total, total_sigma, total_capacity = (
            total + soc,
            total_sigma + cells.soc_sigma[index],
            total_capacity + capacity,
        )
    span = max(max(gives, 0.0) + max(takes, 0.0), 1e-3)
    usable, count = max(gives, 0.0) / span, len(cells.soc)
    # The two cells' errors are taken as fully correlated.
    sigma = (1.0 - usable) * cells.soc_sigma[weakest] * cells.soh_capacity[weakest]
    sigma += usable * cells.soc_sigma[fullest] * cells.soh_capacity[fullest]
    return usable, min(sigma / span, 0.5), lowest, highest, total / count, total_sigma / count, total_capacity / count


class Gauge:
    """The display SOC follows the charge, and closes on the usable SOC slowly enough that it never jumps."""

    def __init__(self, estimated: Estimates) -> None:
        self._estimated = estimated
        self._full = False

    def follow(self, duration_s: float, removed: float, completed: bool, empty: bool) -> None:
        """`removed` is the charge that left, over the capacity. `completed` is the end of a charge to full."""
        estimated = self._estimated
        shown = estimated.soc if math.isnan(estimated.soc_display) else estimated.soc_display
        untouched = estimated.soc > _STILL_FULL and (estimated.current_a <= 0.0 or estimated.rested_s > 0.0)
        self._full = completed or (self._full and untouched)
        if self._full or empty:
            target, reach = float(self._full), _RUSH_PER_S * duration_s
        else:
            shown -= removed
            target, reach = estimated.soc, _CATCH_UP * abs(removed) + _CREEP_PER_S * duration_s
        estimated.soc_display = min(max(shown + min(max(target - shown, -reach), reach), 0.0), 1.0)


class Counter:
    """Plain charge counting, with no bias removed and no voltage. It is set from the filter when it has grown vague."""

    def __init__(self, estimated: Estimates) -> None:
        self._estimated = estimated
        self._error = math.inf
        self._renewed_at = 0.0

    def lose_count(self) -> None:
        self._error = math.inf

    def count(self, duration_s: float, removed: float, pack: PackSoc) -> None:
        estimated = self._estimated
        estimated.soc_counted -= removed
        self._error += _COUNTER_GAIN_ERROR * abs(removed) + _COUNTER_DRIFT_PER_H * duration_s / 3600
        apart = abs(estimated.soc_counted - pack.mean)
        estimated.counter_disagrees = apart > _COUNTER_SLACK + self._error + 3 * pack.mean_sigma
        if self._error > self._renewed_at:
            estimated.soc_counted = pack.mean
            if pack.mean_sigma < _SETTLED_SIGMA:
                self._error = 3 * pack.mean_sigma
                self._renewed_at = self._error + _COUNTER_RENEWED_AT
