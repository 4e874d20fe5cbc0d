"""The error of an open-circuit curve that is not the cell's own: e(s) = Σ c_k φ_k(s), with constant states c_k.

It is the same each time that the cell passes, so no number of samples averages it out. Only a change that the counted
charge contradicts, or an end of the window, tells it from an error of SOC.
"""

import math
from typing import Final

from bmsd.cell.lookup import curve_mode_v, open_circuit_slope_v
from bmsd.estimation.soc.bank import FIRST_MODE, SOC, Bank
from bmsd.kernels.jit import inline, kernel

_FOLLOWED_OVER: Final = 0.02  # of throughput
_LEAST_REACH: Final = 0.01
_LEAST_SLOPE_SHARE: Final = 0.3  # a true curve rises too


@inline
def curve_error_v(bank: Bank, index: int, soc: float) -> float:
    """What the cell's filter has learnt to add to the curve."""
    mean, total_v = bank.belief.mean, 0.0
    for state in range(FIRST_MODE, len(mean)):
        total_v += mean[state, index] * curve_mode_v(bank.tables, state - FIRST_MODE, soc)
    return total_v


@kernel
def curve_error_variance(bank: Bank, index: int, soc: float) -> float:
    root, variance = bank.belief.root, 0.0
    for column in range(len(root) if len(root) > FIRST_MODE else 0):
        part_v = 0.0
        for state in range(max(column, FIRST_MODE), len(root)):
            part_v += root[state, column, index] * curve_mode_v(bank.tables, state - FIRST_MODE, soc)
        variance += part_v**2
    return variance


@kernel
def follow_slopes(bank: Bank, index: int, soc: float) -> None:
    """The voltage's slopes by SOC and by each c_k. They follow the estimate only as charge moves.

    Slopes that changed with every correction would let a resting cell seem to tell its SOC from its curve's error.
    Huang, Mourikis and Roumeliotis (2008) call the remedy first-estimates Jacobians.
    """
    cell, terms = bank.cells[index], bank.terms
    share, cell.unfollowed = -math.expm1(-cell.unfollowed / _FOLLOWED_OVER), 0.0
    reach = max(bank.belief.root[SOC, SOC, index], cell.initial_sigma, _LEAST_REACH)
    low, high = max(soc - reach, 0.0), min(soc + reach, 1.0)
    low, high = min(low, 1.0 - reach), max(high, reach)
    slope_v = open_circuit_slope_v(bank.tables, (low + high) / 2, (high - low) / 2)
    learnt_v = (curve_error_v(bank, index, high) - curve_error_v(bank, index, low)) / (high - low)
    slope_v = max(slope_v + learnt_v, _LEAST_SLOPE_SHARE * slope_v)
    terms.curve_slope_v[index] += share * (slope_v - terms.curve_slope_v[index])
    for mode in range(len(bank.modes_v)):
        bank.modes_v[mode, index] += share * (curve_mode_v(bank.tables, mode, soc) - bank.modes_v[mode, index])
