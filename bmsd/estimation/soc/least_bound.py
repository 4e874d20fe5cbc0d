"""The least bounds on the SOC and capacity of a cell whose curve is in doubt.

The filter takes the curve's short bends for new at every pass, so cycles over the same ground would narrow its bounds
without end. But SOC is no surer than the best place on the curve that the cell has been to, and the count from there.
And the capacity is no surer than the two ends of that ground allow.
"""

import math
from typing import Final

from bmsd.cell.lookup import curve_doubt_v, open_circuit_slope_v
from bmsd.estimation.soc.bank import INVERSE_CAPACITY, SOC, Bank
from bmsd.estimation.soc.srukf import sigma_of
from bmsd.kernels.jit import inline, kernel

_SHAPE_GAIN: Final = 0.7  # one pass over a stretch of the curve says a little more than one point on it
_REACH: Final = 0.03


@inline
def _variance_at(bank: Bank, place: float) -> float:
    """Of a SOC that is read from the curve at this place."""
    slope_v = open_circuit_slope_v(bank.tables, min(max(place, _REACH), 1.0 - _REACH), _REACH)
    return (curve_doubt_v(bank.tables, place) / slope_v) ** 2


@inline
def _share_below(least: float, before: float, after: float) -> float:
    return (least**2 - after**2) / (before**2 - after**2)


@inline
def note_prediction(bank: Bank, index: int) -> None:
    cell, belief = bank.cells[index], bank.belief
    cell.predicted_soc, cell.predicted_sigma = belief.mean[SOC, index], belief.root[SOC, SOC, index]
    cell.predicted_inverse = belief.mean[INVERSE_CAPACITY, index]
    cell.predicted_inverse_sigma = sigma_of(belief, INVERSE_CAPACITY, index)


@kernel
def keep_least_bound(bank: Bank, index: int) -> None:
    """Follows a correction, and takes back as much of it as went below the bounds."""
    cell, mean, root = bank.cells[index], bank.belief.mean, bank.belief.root
    soc, sigma, per_soc = mean[SOC, index], root[SOC, SOC, index], bank.tuning.capacity_sigma
    low, high = cell.lowest_soc, cell.highest_soc = min(cell.lowest_soc, soc), max(cell.highest_soc, soc)
    at_low, at_high = _variance_at(bank, low), _variance_at(bank, high)
    least = min(_variance_at(bank, soc), at_low + (per_soc * (soc - low)) ** 2, at_high + (per_soc * (high - soc)) ** 2)
    least = min(_SHAPE_GAIN * math.sqrt(least), cell.predicted_sigma)
    if sigma < least:
        undone = _share_below(least, cell.predicted_sigma, sigma) * (soc - cell.predicted_soc)
        # The first column is how the other states go with SOC, so the voltage that they predict together stays.
        for state in range(len(mean)):
            mean[state, index] -= undone * root[state, SOC, index] / sigma
            root[state, SOC, index] *= least / sigma

    sigma = sigma_of(bank.belief, INVERSE_CAPACITY, index)
    least = _SHAPE_GAIN / math.sqrt((high - low) ** 2 / (at_low + at_high) + 1.0 / per_soc**2)
    least = min(least, cell.predicted_inverse_sigma)
    if sigma < least:
        moved = mean[INVERSE_CAPACITY, index] - cell.predicted_inverse
        mean[INVERSE_CAPACITY, index] -= _share_below(least, cell.predicted_inverse_sigma, sigma) * moved
        for column in range(INVERSE_CAPACITY + 1):
            root[INVERSE_CAPACITY, column, index] *= least / sigma
