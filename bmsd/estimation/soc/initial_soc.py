"""Starting a cell from one voltage.

Sigma points cannot carry a wide prior over a curved OCV, so the first update is Bayes' rule on a grid of SOC. The
other states are Gaussian at each grid point. What is known of them depends on SOC: a cell that is nearly full cannot
have been discharged for long, and was last charged.
"""

import math
from typing import Final, NamedTuple

from bmsd.cell.equations import SECONDS_PER_HOUR, fast_drop_v
from bmsd.cell.lookup import open_circuit_slope_v, open_circuit_v, parameters_at, surface_lag_h
from bmsd.estimation.soc.bank import (
    BIAS,
    FOURTH_PAIR,
    GRID_POINTS,
    HYSTERESIS,
    INVERSE_CAPACITY,
    LOAD_ERROR,
    OFFSET,
    RESISTANCE,
    REST_ERROR,
    SOC,
    THIRD_PAIR,
    Bank,
)
from bmsd.estimation.soc.curve_error import curve_error_v, curve_error_variance
from bmsd.estimation.soc.srukf import detach_states, restart_state, sigma_of
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel

MOST_ABOVE_TOP_V: Final = 0.4  # a reading beyond this is wild
_TRIMMINGS, _TRIMMED_BEYOND = 4, 3.0
_STEP: Final = 1.0 / (GRID_POINTS - 1)
_STORED_TRUST: Final = 0.9  # the chance that a stored SOC is right
_JUST_CHARGED: Final = 0.05  # the weight of exactly full, where every charge ends
_FULL_MAJORITY, _FULL_SIGMA = 0.6, 0.02
_HYSTERESIS_SIGMA: Final = 0.6
_SHARE_OF_PRESENT_LOAD: Final = 0.3  # in the expected history
_DEGREES: Final = 20.0  # of Student's t: the model's errors have heavy tails, and no voltage may underflow every weight


class _History(NamedTuple):
    third_c: float
    third_sigma_c: float
    fourth_c: float
    fourth_sigma_c: float
    hysteresis: float
    hysteresis_sigma: float


@inline
def _pair_history(expected_c: float, sigma_c: float, soc: float, time_constant_s: float) -> tuple[float, float]:
    """A pair's current is a mean over its time constant, and no more charge can have left than is missing."""
    most_c = max(1.0 - soc, 0.0) * SECONDS_PER_HOUR / time_constant_s
    return min(expected_c, most_c / 2), min(sigma_c, most_c / 2 + 0.02)


@kernel
def _history(bank: Bank, soc: float, current_c: float) -> _History:
    expected_c = _SHARE_OF_PRESENT_LOAD * min(max(current_c, -2.0), 2.0)
    sigma_c = math.hypot(bank.pack.history_c, expected_c)
    third_c, third_sigma_c = _pair_history(expected_c, sigma_c, soc, bank.tables.time_constants_s[2])
    fourth_c, fourth_sigma_c = _pair_history(expected_c / 2, sigma_c / 2, soc, bank.tables.time_constants_s[3])
    charged = math.exp(-bank.tables.hysteresis_rate * max(1.0 - soc, 0.0))
    hysteresis_sigma = _HYSTERESIS_SIGMA * (1.0 - 0.8 * charged)
    return _History(third_c, third_sigma_c, fourth_c, fourth_sigma_c, charged, hysteresis_sigma)


@kernel
def _likelihood(bank: Bank, index: int, soc: float) -> float:
    tables, tuning, pack, size_ah = bank.tables, bank.tuning, bank.pack, bank.tables.capacity_ah
    temperature_c, resistance = bank.estimates.temperature_c[index], bank.belief.mean[RESISTANCE, index]
    current_a = bank.samples.current_a[index] - pack.bias_a
    past, lag_h = _history(bank, soc, current_a / size_ah), surface_lag_h(tables, temperature_c)
    surface_soc = soc - lag_h * past.third_c
    circuit = parameters_at(tables, surface_soc, temperature_c)
    _, second_ohm, third_ohm, fourth_ohm = circuit.polarisation_ohm
    drop_v = fast_drop_v(tables, circuit, current_a, pack.first_pair_a, pack.second_pair_a)
    drop_v += size_ah * (third_ohm * past.third_c + fourth_ohm * past.fourth_c)
    expected_v = open_circuit_v(tables, surface_soc) + circuit.hysteresis_v * past.hysteresis - resistance * drop_v
    expected_v += curve_error_v(bank, index, surface_soc)

    slope_v = open_circuit_slope_v(tables, surface_soc, _STEP)
    second_sigma_a = min(size_ah * pack.unknown_pair_c, 2 * size_ah * past.third_sigma_c) + abs(current_a) / 2
    variance = tuning.voltage_noise_v**2 + tuning.voltage_offset_v**2 + (slope_v * _STEP / 2) ** 2
    variance += curve_error_variance(bank, index, surface_soc)
    variance += circuit.error_rest_v**2 + (circuit.error_load_ohm * current_a) ** 2
    variance += (circuit.hysteresis_v * past.hysteresis_sigma) ** 2 + (second_ohm * second_sigma_a) ** 2
    variance += ((size_ah * third_ohm + slope_v * lag_h) * past.third_sigma_c) ** 2
    variance += (size_ah * fourth_ohm * past.fourth_sigma_c) ** 2 + (
        sigma_of(bank.belief, RESISTANCE, index) * drop_v
    ) ** 2
    apart_v = bank.estimates.sample_v[index] - expected_v
    # A cell that stands above the whole curve is full, and not wherever the model is vaguest.
    above_top = soc > 1.0 - _STEP / 2 and 0.0 < apart_v < MOST_ABOVE_TOP_V
    squared = min(apart_v**2 / variance, 1.0) if above_top else apart_v**2 / variance
    return (1.0 + squared / _DEGREES) ** (-(_DEGREES + 1) / 2) / math.sqrt(variance)


@kernel
def _main_mode(weights: Floats) -> tuple[float, float]:
    """Mean and standard deviation, without far tails. A few percent of those would make a sharp peak look vague."""
    # Full is a peak of its own. Blended with the plateau below it, it would become a SOC that the voltage rules out.
    soc, sigma = (1.0, _FULL_SIGMA) if weights[GRID_POINTS - 1] > _FULL_MAJORITY * weights.sum() else (0.5, 1.0)
    for _ in range(_TRIMMINGS):
        total = first_moment = second_moment = 0.0
        for point in range(GRID_POINTS):
            at = point * _STEP
            if abs(at - soc) < _TRIMMED_BEYOND * sigma:
                weight = weights[point]
                total, first_moment, second_moment = (
                    total + weight,
                    first_moment + weight * at,
                    second_moment + weight * at**2,
                )
        soc = first_moment / total
        sigma = math.sqrt(max(second_moment / total - soc**2, 0.0) + _STEP**2 / 4)
    return soc, sigma


@kernel
def find_initial_soc(bank: Bank, index: int) -> None:
    """Restart the cell at the SOC that its sample suggests, as if that were certain. `widen_soc` must follow."""
    cell, belief = bank.cells[index], bank.belief
    for point in range(GRID_POINTS):
        soc, prior = point * _STEP, 1.0 - _STORED_TRUST
        if not math.isnan(cell.stored_soc):
            sigma = max(cell.stored_sigma, _STEP)
            density = math.exp(-0.5 * ((soc - cell.stored_soc) / sigma) ** 2) / (sigma * math.sqrt(math.tau))
            prior += _STORED_TRUST * cell.stored_odds * density
        if point == GRID_POINTS - 1:
            prior += _JUST_CHARGED / _STEP
        bank.grid_weights[point] = prior * _likelihood(bank, index, soc)
    soc, cell.initial_sigma = _main_mode(bank.grid_weights)
    cell.stored_soc, cell.unfollowed, cell.lowest_soc, cell.highest_soc = math.nan, math.inf, soc, soc

    past = _history(bank, soc, (bank.samples.current_a[index] - bank.pack.bias_a) / bank.tables.capacity_ah)
    restart_state(belief, SOC, index, soc, 0.0)
    restart_state(belief, THIRD_PAIR, index, past.third_c, past.third_sigma_c)
    restart_state(belief, FOURTH_PAIR, index, past.fourth_c, past.fourth_sigma_c)
    restart_state(belief, HYSTERESIS, index, past.hysteresis, past.hysteresis_sigma)
    restart_state(belief, REST_ERROR, index, 0.0, 1.0)
    restart_state(belief, LOAD_ERROR, index, 0.0, 1.0)
    restart_state(belief, OFFSET, index, 0.0, bank.tuning.voltage_offset_v)
    for kept in (INVERSE_CAPACITY, RESISTANCE, BIAS):
        restart_state(belief, kept, index, belief.mean[kept, index], sigma_of(belief, kept, index))
    detach_states(belief, BIAS + 1, index)


@kernel
def widen_soc(bank: Bank, index: int, lane: int) -> None:
    """After the correction, give SOC the grid's spread. Were SOC higher, the other states would explain less."""
    belief, sigma = bank.belief, bank.cells[index].initial_sigma
    known_v = open_circuit_slope_v(bank.tables, belief.mean[SOC, index], sigma)
    step_v = sigma * (bank.terms.curve_slope_v[index] if bank.tuning.in_doubt else known_v)
    for state in range(len(belief.mean)):
        belief.root[state, SOC, index] = -belief.gain[state, lane] * step_v
    belief.root[SOC, SOC, index] = sigma
    bank.cells[index].initial_sigma = 0.0
