"""The error of an open-circuit curve that is not the cell's own: e(s) = Σ c_k φ_k(s), with constant states c_k.

It is the same each time that the cell passes, so no number of samples averages it out. Only a change that the counted
charge contradicts, or an end of the window, tells it from an error of SOC.
"""

import math
from typing import Final

from bmsd.cell.lookup import curve_mode_v, open_circuit_v
from bmsd.estimation.soc.bank import FIRST_MODE, SOC, Bank
from bmsd.kernels.jit import inline, kernel

_FOLLOWED_OVER: Final = 0.02  # of throughput
_BEND_RATIO: Final = 3.0  # a bend lasts for much longer than the error at rest, whose state carries it
_LEAST_SIGMA, _LEASH = 0.005, 2.0
_STEPS, _STEP_SIGMAS = 3, 0.7
_WEIGHTS: Final = tuple(math.exp(-0.5 * (step * _STEP_SIGMAS) ** 2) for step in range(_STEPS + 1))
_LEAST_SLOPE_SHARE: Final = 0.3  # a true curve rises too


@inline
def curve_error_v(bank: Bank, index: int, soc: float) -> float:
    """What the cell's filter has learnt to add to the curve."""
    mean, total_v = bank.belief.mean, 0.0
    for state in range(FIRST_MODE, len(mean)):
        total_v += mean[state, index] * curve_mode_v(bank.tables, state - FIRST_MODE, soc)
    return total_v


@inline
def line_v(bank: Bank, index: int, soc: float) -> float:
    """The open-circuit voltage as the cell's filter sees it: the latest line, with the learnt error."""
    terms, mean = bank.terms, bank.belief.mean
    total_v = terms.curve_v[index] + terms.curve_slope_v[index] * (soc - terms.surface_soc[index])
    for mode in range(len(bank.modes_v)):
        total_v += mean[FIRST_MODE + mode, index] * bank.modes_v[mode, index]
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


@inline
def follow_estimate(bank: Bank, index: int) -> float:
    """The SOC about which the curve is linearised. It moves with the count, and closes on the estimate as that moves.

    A point that followed every correction would let a resting cell seem to tell its SOC from its curve's error.
    Huang, Mourikis and Roumeliotis (2008) call the remedy first-estimates Jacobians.
    """
    cell, soc = bank.cells[index], bank.belief.mean[SOC, index]
    sigma = max(bank.belief.root[SOC, SOC, index], cell.initial_sigma, _LEAST_SIGMA)
    share, cell.unfollowed = -math.expm1(-cell.unfollowed / _FOLLOWED_OVER), 0.0
    cell.linear_sigma += share * (sigma - cell.linear_sigma)
    reach = _LEASH * cell.linear_sigma
    cell.linear_soc = soc + (1.0 - share) * min(max(cell.linear_soc - soc, -reach), reach)
    return cell.linear_soc


@kernel
def linearise(bank: Bank, index: int, soc: float) -> float:
    """Fit a line to the curve within the bound of SOC. Returns the variance that the line leaves, which lasts."""
    terms, sigma, centre = bank.terms, bank.cells[index].linear_sigma, min(max(soc, 0.0), 1.0)
    centre_v = open_circuit_v(bank.tables, centre)
    total = x = y = xx = xy = yy = 0.0
    for step in range(-_STEPS, _STEPS + 1):
        apart = step * _STEP_SIGMAS * sigma
        if 0.0 <= centre + apart <= 1.0:
            weight, rise_v = _WEIGHTS[abs(step)], open_circuit_v(bank.tables, centre + apart) - centre_v
            total, x, y = total + weight, x + weight * apart, y + weight * rise_v
            xx, xy, yy = xx + weight * apart**2, xy + weight * apart * rise_v, yy + weight * rise_v**2
    x, y = x / total, y / total
    slope_v = (xy / total - x * y) / (xx / total - x * x)
    learnt_v = (curve_error_v(bank, index, centre + sigma) - curve_error_v(bank, index, centre - sigma)) / (2 * sigma)
    terms.curve_v[index] = centre_v + y + slope_v * (soc - centre - x)
    terms.curve_slope_v[index] = max(slope_v + learnt_v, _LEAST_SLOPE_SHARE * slope_v)
    for mode in range(len(bank.modes_v)):
        bank.modes_v[mode, index] = curve_mode_v(bank.tables, mode, soc)
    left = max(yy / total - y * y - slope_v * (xy / total - x * y), 0.0)
    return _BEND_RATIO**2 * left
