"""How fast the filter's capacity may move, and how far from the capacity that was counted."""

import math
from typing import Final

from bmsd.estimation.soc.bank import INVERSE_CAPACITY, Bank
from bmsd.estimation.soc.srukf import sigma_of
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel

_MOST_SIGMAS: Final = 3.0
_FLOOR_SIGMAS: Final = 3.0
_WIDEST: Final = 0.1  # on a flat curve nothing narrows what a misfit has widened


@inline
def watch_misfit(bank: Bank, index: int) -> None:
    cell, tuning, root, throughput = bank.cells[index], bank.tuning, bank.belief.root, bank.pack.throughput
    if cell.sampled:
        sigmas = cell.unexplained_v / math.sqrt(bank.terms.sample_variance[index])
        cell.residual = min(max(sigmas, -_MOST_SIGMAS), _MOST_SIGMAS) if math.isfinite(sigmas) else 0.0
    cell.misfit += min(throughput / tuning.misfit_soc, 1.0) * (cell.residual - cell.misfit)
    excess = min(abs(cell.misfit) - tuning.misfit_sigmas, 1.0)
    cell.unsettled -= throughput
    if excess > 0.0 and cell.unsettled <= 0.0 and sigma_of(bank.belief, INVERSE_CAPACITY, index) < _WIDEST:
        widened = root[INVERSE_CAPACITY, INVERSE_CAPACITY, index] ** 2 + (tuning.misfit_walk * excess) ** 2 * throughput
        root[INVERSE_CAPACITY, INVERSE_CAPACITY, index] = math.sqrt(widened)


@kernel
def hold_to_count(bank: Bank, counted: Floats, counted_sigma: Floats, ceiling: Floats) -> None:
    """Keep each capacity near the one that was counted, and no vaguer. Doing it twice changes nothing.

    The filter takes every lasting error of its model for a change of capacity. NaN holds nothing.
    """
    belief = bank.belief
    for index in range(len(bank.cells)):
        capacity = 1.0 / belief.mean[INVERSE_CAPACITY, index]
        kept = counted_sigma[index] / (counted[index] ** 2 * sigma_of(belief, INVERSE_CAPACITY, index))
        if kept < 1.0:
            capacity = counted[index] + kept * (capacity - counted[index])
            for column in range(INVERSE_CAPACITY + 1):
                belief.root[INVERSE_CAPACITY, column, index] *= kept
        floor = counted[index] - _FLOOR_SIGMAS * counted_sigma[index]
        if capacity > ceiling[index]:
            belief.mean[INVERSE_CAPACITY, index] = 1.0 / ceiling[index]
        elif capacity < floor or kept < 1.0:
            belief.mean[INVERSE_CAPACITY, index] = 1.0 / max(capacity, floor)
