"""The measurement update's model: the voltage that each sigma point would give, and how far to trust a sample."""

import math
from typing import Final

from bmsd.cell.equations import fast_drop_v
from bmsd.cell.lookup import hysteresis_slope_v, open_circuit_v, parameters_at, surface_lag_h
from bmsd.estimation.soc.bank import (
    FIRST_MODE,
    FOURTH_PAIR,
    HYSTERESIS,
    LOAD_ERROR,
    OFFSET,
    RESISTANCE,
    REST_ERROR,
    SLOW_RESISTANCE,
    SOC,
    THIRD_PAIR,
    Bank,
)
from bmsd.estimation.soc.curve_error import follow_estimate, linearise
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.lanes import WIDTH, load, store

_SHORTEST_SAMPLE_S: Final = 0.01
_LONGEST_SAMPLE_S: Final = 10.0
# The curve is so steep at its ends that a sigma point far beyond one would outweigh all the others.
_BEYOND_ENDS: Final = 0.015
_SLOPE_REACH: Final = 0.02
_STEP_DOUBT: Final = 2.0


@kernel
def set_terms(bank: Bank, index: int) -> None:
    """Read the tables for a cell that has a sample."""
    tables, tuning, pack, terms, cell = bank.tables, bank.tuning, bank.pack, bank.terms, bank.cells[index]
    mean, size_ah, temperature_c = bank.belief.mean, tables.capacity_ah, bank.estimates.temperature_c[index]
    lag_h = terms.lag_h[index] = surface_lag_h(tables, temperature_c)
    soc = follow_estimate(bank, index) if tuning.in_doubt else mean[SOC, index]
    surface_soc = terms.surface_soc[index] = soc - lag_h * mean[THIRD_PAIR, index]
    circuit = parameters_at(tables, surface_soc, temperature_c)
    # At the top of an LFP curve this slope is most of the whole. A filter that does not know it runs away.
    terms.hysteresis_slope_v[index] = mean[HYSTERESIS, index] * hysteresis_slope_v(tables, surface_soc, temperature_c)
    bend_variance = linearise(bank, index, surface_soc) if tuning.in_doubt else 0.0
    current_a = bank.samples.current_a[index] - pack.bias_a
    terms.hysteresis_v[index] = circuit.hysteresis_v
    terms.fast_drop_v[index] = fast_drop_v(tables, circuit, current_a, pack.first_pair_a, pack.second_pair_a)
    terms.third_pair_v[index] = circuit.polarisation_ohm[2] * size_ah
    terms.fourth_pair_v[index] = circuit.polarisation_ohm[3] * size_ah
    terms.rest_error_v[index] = math.sqrt((tuning.rest_error_ratio * circuit.error_rest_v) ** 2 + bend_variance)
    # A drive's errors change sign with its load. Those of a steady load build up, and last for as long as it does.
    load_error_v = circuit.error_load_ohm * size_ah * pack.recent_load_c
    steady_v = tuning.steady_error_ratio * pack.steadiness * load_error_v
    terms.load_error_v[index] = tuning.load_error_ratio * load_error_v + steady_v

    # Errors that pass within seconds count as white noise, of a density that does not depend on the sample rate.
    fast_variance = (tuning.fast_error_ratio * circuit.error_load_ohm) ** 2
    fast_variance *= current_a**2 + (size_ah * pack.recent_load_c) ** 2
    # A load also stirs up errors of the size of the slow ones. A rested voltage is free of both.
    stirred = min((abs(current_a) / size_ah + pack.recent_load_c) / tuning.stirring_c, 1.0)
    fast_variance += (tuning.fast_rest_ratio * stirred * circuit.error_rest_v) ** 2
    fast_variance += tuning.pair_error_samples * (circuit.polarisation_ohm[1] * size_ah * pack.unknown_pair_c) ** 2
    # Steady cycles show the slow pairs' sum but not their timing, so a cell fitted to them is unsure after a change.
    unsettled_v = circuit.polarisation_ohm[2] * abs(current_a - size_ah * mean[THIRD_PAIR, index])
    unsettled_v += circuit.polarisation_ohm[3] * abs(current_a - size_ah * mean[FOURTH_PAIR, index])
    unsettled_v *= tuning.pair_doubt
    fast_variance += 2 * tables.time_constants_s[3] * unsettled_v**2  # an error that lasts τ is worth 2τ of white ones
    interval_s = min(max(cell.since_sample_s, _SHORTEST_SAMPLE_S), _LONGEST_SAMPLE_S)
    step_a = 0.0 if math.isnan(cell.sample_current_a) else bank.samples.current_a[index] - cell.sample_current_a
    sudden_ohm, doubt_a = circuit.ohmic_ohm + circuit.kinetic_ohm, bank.samples.current_doubt_a[index]
    bank.estimates.sample_doubt_v[index] = sudden_ohm * doubt_a
    timing_v = sudden_ohm * max(tuning.timing_error_ratio * abs(step_a), doubt_a)
    terms.noise_variance[index] = tuning.voltage_noise_v**2 + timing_v**2 + fast_variance / interval_s
    sample_variance = circuit.error_rest_v**2 + circuit.error_load_ohm**2 * (
        current_a**2 + (size_ah * pack.recent_load_c) ** 2
    )
    sample_variance += unsettled_v**2 + steady_v**2
    terms.sample_variance[index] = tuning.voltage_noise_v**2 + (_STEP_DOUBT * timing_v) ** 2 + sample_variance


@inline
def _known_curve(bank: Bank, first: int) -> None:
    points, outputs, terms = bank.belief.points, bank.belief.outputs, bank.terms
    # The root is triangular, so only the pairs of the first two columns differ from the centre in surface SOC.
    distinct = 2 * THIRD_PAIR + 3
    for point in range(distinct):
        for lane in range(WIDTH):
            surface_soc = points[SOC, point, lane] - terms.lag_h[first + lane] * points[THIRD_PAIR, point, lane]
            outputs[point, lane] = open_circuit_v(bank.tables, min(max(surface_soc, -_BEYOND_ENDS), 1.0 + _BEYOND_ENDS))
            away = min(max(surface_soc - terms.surface_soc[first + lane], -_SLOPE_REACH), _SLOPE_REACH)
            outputs[point, lane] += terms.hysteresis_slope_v[first + lane] * away
    for point in range(distinct, len(outputs)):
        store(outputs, (point, 0), load(outputs, (0, 0)))


@inline
def _doubted_curve(bank: Bank, first: int) -> None:
    points, outputs, terms, at = bank.belief.points, bank.belief.outputs, bank.terms, (first,)
    for point in range(len(outputs)):
        surface_soc = load(points, (SOC, point, 0)) - load(terms.lag_h, at) * load(points, (THIRD_PAIR, point, 0))
        voltage_v = load(terms.curve_v, at) + load(terms.curve_slope_v, at) * (
            surface_soc - load(terms.surface_soc, at)
        )
        for state in range(FIRST_MODE, len(points)):
            voltage_v += load(bank.modes_v, (state - FIRST_MODE, first)) * load(points, (state, point, 0))
        store(outputs, (point, 0), voltage_v)


@kernel
def voltages_of_points(bank: Bank, first: int) -> None:
    points, outputs, terms, at = bank.belief.points, bank.belief.outputs, bank.terms, (first,)
    if bank.tuning.in_doubt:
        _doubted_curve(bank, first)
    else:
        _known_curve(bank, first)
    for point in range(len(outputs)):
        drop_v = load(terms.third_pair_v, at) * load(points, (THIRD_PAIR, point, 0))
        drop_v += load(terms.fourth_pair_v, at) * load(points, (FOURTH_PAIR, point, 0))
        if bank.tuning.in_doubt:
            drop_v = drop_v * load(points, (SLOW_RESISTANCE, point, 0))
        voltage_v = load(outputs, (point, 0)) + load(terms.hysteresis_v, at) * load(points, (HYSTERESIS, point, 0))
        voltage_v -= load(points, (RESISTANCE, point, 0)) * (load(terms.fast_drop_v, at) + drop_v)
        voltage_v += load(terms.rest_error_v, at) * load(points, (REST_ERROR, point, 0))
        voltage_v += load(terms.load_error_v, at) * load(points, (LOAD_ERROR, point, 0))
        store(outputs, (point, 0), voltage_v + load(points, (OFFSET, point, 0)))
