"""Each cell against the mean one. What the cells share, the model's error above all, drops out of the difference.

A small extended Kalman filter for each cell follows that difference, as the delta filters of Plett, Battery Management
Systems II (2016), section 3.16, do:

    Δz' = Δz - u Δq - l Δt,        Δv = OCV(s + Δz) - OCV(s) - r d + b

q is the charge removed, u the extra inverse capacity, l the leak, r the extra resistance, d the drop, b an offset.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.cell.lookup import curve_doubt_v, open_circuit_slope_v, open_circuit_v
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel

STATES: Final = 5
SOC, CAPACITY, LEAK, RESISTANCE, OFFSET = range(STATES)
_FIRST_SIGMAS: Final = (0.05, 0.02, 0.001, 0.1, 0.002)
# Standard deviations gained in an hour, or in one capacity of throughput.
_SOC_WALK, _LEAK_WALK, _CAPACITY_WALK, _RESISTANCE_WALK = 0.0002, 0.00012, 0.008, 0.03
_COUNT_WALK: Final = 0.001
# Errors last about this long, so faster samples say no more.
_ERROR_S, _LASTING_S = 60.0, 1800.0
_REACH: Final = 0.015
_NOISE_V, _NOISE_OF_DROP, _NOISE_OF_GAP = 0.001, 0.03, 0.1
_CURVE_ERROR_SOC: Final = 0.2  # a curve's error builds up over about this much


class Peers(NamedTuple):
    mean: Floats  # [cell, state]
    covariance: Floats  # [cell, state, state]
    scratch: Floats

    @classmethod
    def allocate(cls, cells: int) -> Self:
        covariance = np.tile(np.diag(np.square(_FIRST_SIGMAS)), (cells, 1, 1))
        return cls(np.zeros((cells, STATES)), covariance, np.zeros(STATES))


@kernel
def drift(peers: Peers, cell: int, hours: float, removed: float) -> None:
    """`removed` is over a new cell's capacity."""
    mean, covariance = peers.mean, peers.covariance
    mean[cell, SOC] -= removed * mean[cell, CAPACITY] + hours * mean[cell, LEAK]
    for state in range(STATES):
        covariance[cell, SOC, state] -= (
            removed * covariance[cell, CAPACITY, state] + hours * covariance[cell, LEAK, state]
        )
    for state in range(STATES):
        covariance[cell, state, SOC] -= (
            removed * covariance[cell, state, CAPACITY] + hours * covariance[cell, state, LEAK]
        )
    covariance[cell, SOC, SOC] += _SOC_WALK**2 * hours + _COUNT_WALK**2 * abs(removed)
    covariance[cell, LEAK, LEAK] += _LEAK_WALK**2 * min(hours, 24.0)
    covariance[cell, CAPACITY, CAPACITY] += _CAPACITY_WALK**2 * abs(removed)
    covariance[cell, RESISTANCE, RESISTANCE] += _RESISTANCE_WALK**2 * abs(removed)


@inline
def correct(
    peers: Peers, tables: CellTables, cell: int, soc: float, apart_v: float, drop_v: float, duration_s: float
) -> None:
    """Take in that the cell is `apart_v` above a typical one, whose surface SOC is `soc`."""
    mean, covariance, shared = peers.mean[cell], peers.covariance, peers.scratch
    gap_v = open_circuit_v(tables, soc + mean[SOC]) - open_circuit_v(tables, soc)
    innovation_v = apart_v - (gap_v - mean[RESISTANCE] * drop_v + mean[OFFSET])
    if not math.isfinite(innovation_v):
        return
    slope_v = open_circuit_slope_v(tables, soc + mean[SOC], _REACH)
    # Where the curve bends, a small error in the common SOC is a large one in the slope, and it lasts.
    bend_v = open_circuit_slope_v(tables, soc + _REACH, _REACH) - open_circuit_slope_v(tables, soc - _REACH, _REACH)
    lasting_v2 = (_NOISE_OF_GAP * gap_v) ** 2 + bend_v**2 * (mean[SOC] ** 2 + _REACH**2 / 4)
    lasting_v2 += (curve_doubt_v(tables, soc) / _CURVE_ERROR_SOC * mean[SOC]) ** 2
    noise_v2 = (_NOISE_V**2 + (_NOISE_OF_DROP * drop_v) ** 2) * _ERROR_S + lasting_v2 * _LASTING_S
    noise_v2 /= min(max(duration_s, 1e-3), _ERROR_S)
    for state in range(STATES):
        shared[state] = slope_v * covariance[cell, state, SOC] - drop_v * covariance[cell, state, RESISTANCE]
        shared[state] += covariance[cell, state, OFFSET]
    variance = slope_v * shared[SOC] - drop_v * shared[RESISTANCE] + shared[OFFSET] + noise_v2
    inverse = 1.0 / max(variance, innovation_v**2 / 9)
    for state in range(STATES):
        peers.mean[cell, state] += shared[state] * inverse * innovation_v
        for other in range(STATES):
            covariance[cell, state, other] -= shared[state] * shared[other] * inverse
