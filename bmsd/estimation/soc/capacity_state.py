"""How fast the filter's capacity may move."""

import math
from typing import Final

from bmsd.estimation.soc.bank import INVERSE_CAPACITY, Bank
from bmsd.kernels.jit import inline

_MOST_SIGMAS: Final = 3.0


@inline
def watch_misfit(bank: Bank, index: int) -> None:
    cell, tuning, root, throughput = bank.cells[index], bank.tuning, bank.belief.root, bank.pack.throughput
    if cell.sampled:
        sigmas = cell.unexplained_v / math.sqrt(bank.terms.sample_variance[index])
        cell.residual = min(max(sigmas, -_MOST_SIGMAS), _MOST_SIGMAS) if math.isfinite(sigmas) else 0.0
    cell.misfit += min(throughput / tuning.misfit_soc, 1.0) * (cell.residual - cell.misfit)
    excess = min(abs(cell.misfit) - tuning.misfit_sigmas, 1.0)
    cell.unsettled -= throughput
    if excess > 0.0 and cell.unsettled <= 0.0:
        widened = root[INVERSE_CAPACITY, INVERSE_CAPACITY, index] ** 2 + (tuning.misfit_walk * excess) ** 2 * throughput
        root[INVERSE_CAPACITY, INVERSE_CAPACITY, index] = math.sqrt(widened)
