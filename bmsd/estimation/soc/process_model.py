"""The time update: how the states of `bank` move while a current flows. The equations are `bmsd.cell.equations`'."""

import math
from typing import Final, NamedTuple

from bmsd.cell.equations import SECONDS_PER_HOUR, hold_for
from bmsd.estimation.soc.bank import (
    BIAS,
    FIRST_MODE,
    FOURTH_PAIR,
    HYSTERESIS,
    INVERSE_CAPACITY,
    LOAD_ERROR,
    OFFSET,
    RESISTANCE,
    REST_ERROR,
    SLOW_RESISTANCE,
    SOC,
    THIRD_PAIR,
    Bank,
)
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.lanes import load, store

_DOUBTFUL_GAP_S: Final = 60.0
_LONG_STEP_S: Final = 1800.0


class Flow(NamedTuple):
    """One step's current, as the sensor gave it."""

    current_c: float
    counted: float  # 0 while the current is known to be zero or is unknown: then the bias plays no part
    stored_h: float  # the step's length, times the coulombic efficiency
    hysteresis_target: float


@inline
def _renewed(decay: float) -> float:
    """The noise that keeps a decaying state at unit variance."""
    return math.sqrt(1.0 - decay * decay)


@kernel
def plan_step(bank: Bank, duration_s: float, current_a: float, counted: bool) -> Flow:
    """Set the step's decays and noise, which all cells share. A current of NaN is a gap in the count."""
    tables, tuning, pack, decay, noise = bank.tables, bank.tuning, bank.pack, bank.decay, bank.noise
    gap_variance = _account_for_gap(bank, duration_s, math.isnan(current_a))
    counted = counted and not math.isnan(current_a)
    true_a = current_a - pack.bias_a if counted else 0.0
    if counted and not pack.started:
        pack.started, pack.first_pair_a, pack.second_pair_a = True, true_a, true_a

    hours, load_c = duration_s / SECONDS_PER_HOUR, abs(true_a) / tables.capacity_ah
    throughput = pack.throughput = load_c * hours
    pack.removed = math.copysign(throughput, true_a)
    first, second, decay[THIRD_PAIR], decay[FOURTH_PAIR] = hold_for(tables, duration_s).decays
    pack.first_pair_a = true_a + first * (pack.first_pair_a - true_a)
    pack.second_pair_a = true_a + second * (pack.second_pair_a - true_a)
    pack.unknown_pair_c *= second
    memory = math.exp(-duration_s / tuning.load_memory_s)
    pack.recent_load_c = math.sqrt(memory * pack.recent_load_c**2 + (1.0 - memory) * load_c**2)

    decay[HYSTERESIS] = math.exp(-tables.hysteresis_rate * throughput)
    decay[REST_ERROR] = math.exp(-throughput / tuning.rest_error_soc)
    decay[LOAD_ERROR] = math.exp(-duration_s / tuning.load_error_s)
    counting_variance = (
        tuning.soc_hourly_walk if counted else tuning.parked_hourly_walk
    ) ** 2 * hours + tuning.soc_throughput_walk**2 * throughput
    noise[SOC] = math.sqrt(counting_variance + gap_variance)
    pair_c = tuning.history_c if pack.gap_s > 0.0 else tuning.polarisation_noise * load_c
    noise[THIRD_PAIR] = pair_c * _renewed(decay[THIRD_PAIR])
    noise[FOURTH_PAIR] = pair_c * _renewed(decay[FOURTH_PAIR])
    noise[HYSTERESIS] = tuning.hysteresis_noise * _renewed(decay[HYSTERESIS])
    noise[REST_ERROR], noise[LOAD_ERROR] = _renewed(decay[REST_ERROR]), _renewed(decay[LOAD_ERROR])
    # An offset that never changed would in the end soak up whatever else the model lacks.
    decay[OFFSET] = math.exp(-duration_s / tuning.voltage_offset_s)
    noise[OFFSET] = tuning.voltage_offset_v * _renewed(decay[OFFSET])
    noise[INVERSE_CAPACITY] = tuning.capacity_throughput_walk * math.sqrt(throughput)
    noise[RESISTANCE] = tuning.resistance_throughput_walk * math.sqrt(throughput)
    noise[BIAS] = tuning.bias_hourly_walk * tuning.bias_c * math.sqrt(min(hours, 1.0))
    if tuning.in_doubt:
        noise[SLOW_RESISTANCE] = tuning.slow_throughput_walk * tuning.slow_resistance_sigma * math.sqrt(throughput)
        for mode in range(FIRST_MODE, len(decay)):
            decay[mode] = math.exp(-0.5 * tuning.curve_throughput_walk**2 * throughput)
            noise[mode] = _renewed(decay[mode])

    stored_h = hours * (tables.coulombic_efficiency if true_a < 0.0 else 1.0)
    current_c = current_a / tables.capacity_ah if counted else 0.0
    return Flow(current_c, 1.0 if counted else 0.0, stored_h, -math.copysign(1.0, true_a))


@kernel
def _account_for_gap(bank: Bank, duration_s: float, unknown: bool) -> float:
    """The variance that SOC gains. An unseen load may last, so its effect grows with time and not with its root."""
    pack = bank.pack
    before = min(bank.tuning.history_c * pack.gap_s / SECONDS_PER_HOUR, 0.3)
    pack.gap_s = pack.gap_s + duration_s if unknown else 0.0
    after = min(bank.tuning.history_c * pack.gap_s / SECONDS_PER_HOUR, 0.3)
    if unknown:
        pack.unknown_pair_c = bank.tuning.history_c
    if pack.gap_s > _DOUBTFUL_GAP_S or duration_s > _LONG_STEP_S:
        pack.history_c = bank.tuning.history_c if unknown else pack.recent_load_c
        for cell in bank.cells:
            cell.doubted = True
    return max(after**2 - before**2, 0.0)


@kernel
def move_points(bank: Bank, first: int, flow: Flow) -> None:
    points, decay = bank.belief.points, bank.decay
    measured_c = flow.current_c + load(bank.terms.bleed_c, (first,))
    for point in range(points.shape[1]):
        current_c = measured_c - flow.counted * load(points, (BIAS, point, 0))
        removed = flow.stored_h * current_c * load(points, (INVERSE_CAPACITY, point, 0))
        store(points, (SOC, point, 0), load(points, (SOC, point, 0)) - removed)
        for pair in (THIRD_PAIR, FOURTH_PAIR):
            store(points, (pair, point, 0), current_c + decay[pair] * (load(points, (pair, point, 0)) - current_c))
        target = flow.hysteresis_target
        store(
            points, (HYSTERESIS, point, 0), target + decay[HYSTERESIS] * (load(points, (HYSTERESIS, point, 0)) - target)
        )
        for error in (REST_ERROR, LOAD_ERROR, OFFSET):
            store(points, (error, point, 0), decay[error] * load(points, (error, point, 0)))
        for mode in range(FIRST_MODE, len(decay)):
            store(points, (mode, point, 0), decay[mode] * load(points, (mode, point, 0)))
