"""Each cell against the median one. What the cells share, the model's error above all, drops out of the difference.

A small extended Kalman filter for each cell follows that difference, as the delta filters of Plett, Battery Management
Systems II (2016), section 3.16, do:

    Δz' = Δz - u Δq - l Δt,        Δv = OCV(s + Δz) - OCV(s) - r d + b

q is the charge removed, u the extra inverse capacity, l the leak, r the extra resistance, d the drop, b an offset.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.cell.equations import estimated_state, surface_soc
from bmsd.cell.lookup import curve_doubt_v, open_circuit_slope_v, open_circuit_v, parameters_at
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.records.estimates import CellEstimates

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
_MOST_SLOPE_DOUBT: Final = 0.25  # a leak moves its cell too, and must be able to outgrow this


class Peers(NamedTuple):
    mean: Floats  # [cell, state]
    covariance: Floats  # [cell, state, state]
    last_v: Floats
    since_s: Floats
    corrected_v: Floats
    scratch: Floats
    hysteresis: Floats  # by counted charge alone, since a filter's own would absorb a leak

    @classmethod
    def allocate(cls, cells: int) -> Self:
        covariance = np.tile(np.diag(np.square(_FIRST_SIGMAS)), (cells, 1, 1))
        return cls(np.zeros((cells, STATES)), covariance, *(np.zeros(max(cells, STATES)) for _ in range(5)))


def slope_doubt(tables: CellTables) -> float:
    """The share by which a doubtful curve may misjudge how far a cell is from its peers."""
    doubt_v = np.mean([curve_doubt_v(tables, soc) for soc in (0.3, 0.5, 0.7)])
    return min(float(doubt_v) / _CURVE_ERROR_SOC / open_circuit_slope_v(tables, 0.5, 0.3), _MOST_SLOPE_DOUBT)


@kernel
def bled_from_median(peers: Peers, bleed_a: Floats, per_a: float) -> float:
    """How far bleeding lowers the median SOC. Switches take turns, so the median current would not tell."""
    count, socs = len(bleed_a), peers.corrected_v
    for cell in range(count):
        socs[cell] = peers.mean[cell, SOC]
    before = median(socs, count, peers.scratch)
    for cell in range(count):
        socs[cell] -= bleed_a[cell] * per_a
    return before - median(socs, count, peers.scratch)


@kernel
def drift(peers: Peers, cell: int, hours: float, removed: float, bled: float) -> None:
    """`bled` is what this cell's switch took beyond the median cell's. Both charges are over a new cell's capacity."""
    mean, covariance = peers.mean, peers.covariance
    mean[cell, SOC] -= removed * mean[cell, CAPACITY] + hours * mean[cell, LEAK] + bled
    for state in range(STATES):
        covariance[cell, SOC, state] -= (
            removed * covariance[cell, CAPACITY, state] + hours * covariance[cell, LEAK, state]
        )
    for state in range(STATES):
        covariance[cell, state, SOC] -= (
            removed * covariance[cell, state, CAPACITY] + hours * covariance[cell, state, LEAK]
        )
    covariance[cell, SOC, SOC] += _SOC_WALK**2 * hours + _COUNT_WALK**2 * (abs(removed) + 100 * abs(bled))
    covariance[cell, LEAK, LEAK] += _LEAK_WALK**2 * min(hours, 24.0)
    covariance[cell, CAPACITY, CAPACITY] += _CAPACITY_WALK**2 * abs(removed)
    covariance[cell, RESISTANCE, RESISTANCE] += _RESISTANCE_WALK**2 * abs(removed)


@kernel
def follow_hysteresis(peers: Peers, tables: CellTables, cell: int, removed: float) -> None:
    """Bleeding turns a charged cell's hysteresis around, which lowers its voltage more than the lost charge does."""
    gain = -math.expm1(-abs(tables.hysteresis_rate * removed))
    peers.hysteresis[cell] -= gain * (peers.hysteresis[cell] + math.copysign(1.0, removed))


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


@kernel
def compare(peers: Peers, tables: CellTables, estimates: CellEstimates, duration_s: float) -> None:
    count = len(estimates.soc)
    resistance = median(estimates.soh_resistance, count, peers.scratch)
    hysteresis_v = parameters_at(tables, estimates.soc[0], estimates.temperature_c[0]).hysteresis_v
    for cell in range(count):
        peers.since_s[cell] += duration_s
        peers.corrected_v[cell] = estimates.sample_v[cell] + resistance * estimates.sample_drop_v[cell]
        peers.corrected_v[cell] -= hysteresis_v * peers.hysteresis[cell]
        # A cell that is being bled has no new samples, and the median must not be made of old ones.
        if estimates.sample_v[cell] != peers.last_v[cell]:
            peers.last_v[cell] = estimates.sample_v[cell]
        elif peers.since_s[cell] > _ERROR_S / 10:
            return
    median_v, median_soc = median(peers.corrected_v, count, peers.scratch), median(estimates.soc, count, peers.scratch)
    soc = surface_soc(tables, estimated_state(estimates, 0)) - estimates.soc[0] + median_soc
    for cell in range(count):
        peers.since_s[cell] = 0.0
        correct(peers, tables, cell, soc, peers.corrected_v[cell] - median_v, estimates.sample_drop_v[cell], duration_s)
