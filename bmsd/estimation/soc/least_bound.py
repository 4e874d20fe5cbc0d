"""The least bound on a SOC whose curve is in doubt.

The filter takes the curve's short bends for new at every pass, so cycles over the same ground would narrow its bound
without end. But SOC is no surer than the best place on the curve that the cell has been to, and the count from there.
"""

import math
from typing import Final

from bmsd.cell.lookup import curve_doubt_v, open_circuit_slope_v
from bmsd.estimation.soc.bank import SOC, Bank
from bmsd.kernels.jit import inline, kernel

_SHAPE_GAIN: Final = 0.7  # one pass over a stretch of the curve says a little more than one point on it
_REACH: Final = 0.03


@inline
def _by_place(bank: Bank, place: float, soc: float) -> float:
    slope_v = open_circuit_slope_v(bank.tables, min(max(place, _REACH), 1.0 - _REACH), _REACH)
    return (curve_doubt_v(bank.tables, place) / slope_v) ** 2 + (bank.tuning.capacity_sigma * (soc - place)) ** 2


@kernel
def keep_least_bound(bank: Bank, index: int) -> None:
    """Follows a correction, and takes back as much of it as went below the bound."""
    cell, mean, root = bank.cells[index], bank.belief.mean, bank.belief.root
    soc, sigma = mean[SOC, index], root[SOC, SOC, index]
    cell.lowest_soc, cell.highest_soc = min(cell.lowest_soc, soc), max(cell.highest_soc, soc)
    least = min(
        _by_place(bank, soc, soc), _by_place(bank, cell.lowest_soc, soc), _by_place(bank, cell.highest_soc, soc)
    )
    least = min(_SHAPE_GAIN * math.sqrt(least), cell.predicted_sigma)
    if sigma < least:
        undone = (least**2 - sigma**2) / (cell.predicted_sigma**2 - sigma**2) * (soc - cell.predicted_soc)
        # The first column is how the other states go with SOC, so the voltage that they predict together stays.
        for state in range(len(mean)):
            mean[state, index] -= undone * root[state, SOC, index] / sigma
            root[state, SOC, index] *= least / sigma
