"""One update of every cell's filter: predict, admit samples, gate, correct, and recover what has gone wrong."""

import math
from typing import Final

from bmsd.cell.lookup import open_circuit_v
from bmsd.estimation.soc.anchors import anchor_at_knees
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
from bmsd.estimation.soc.capacity_state import watch_misfit
from bmsd.estimation.soc.curve_error import line_v
from bmsd.estimation.soc.initial_soc import MOST_ABOVE_TOP_V, find_initial_soc, widen_soc
from bmsd.estimation.soc.least_bound import keep_least_bound, note_prediction
from bmsd.estimation.soc.measurement_model import set_terms, voltages_of_points
from bmsd.estimation.soc.process_model import move_points, plan_step
from bmsd.estimation.soc.srukf import (
    IGNORED_VARIANCE,
    correct,
    expect_output,
    gather_prediction,
    restart_state,
    shift_state,
    sigma_of,
    spread_sigma_points,
)
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.lanes import WIDTH
from bmsd.records.estimates import DIVERGED, GATED, TRACKING, UNKNOWN

# In standard deviations of the innovation. Between the two a sample counts for less and less.
_FULL_TRUST, _NO_TRUST = 3.0, 10.0
# Disagreement that lasts this long, over this many samples, is the filter's and not the sensor's.
_LOST_S, _LOST_SAMPLES = 30.0, 5
_LEFTOVER_S: Final = 2.0
_UNSETTLED: Final = 1.0  # of throughput after a gap, in which a misfit may as well be one of SOC
_SETTLED_S: Final = 30.0
_WIDE_SOC_SIGMA, _WIDENED = 0.05, 1.5
_NEARLY_FULL, _HIGHEST_SOC = 0.9, 1.01
_ASSUMED_C: Final = 25.0  # until a temperature arrives


@kernel
def update_filters(bank: Bank, duration_s: float, current_a: float, counted: bool) -> None:
    """Advance by a step of this mean current, which is zero for certain unless `counted`, then use `bank.samples`."""
    belief, terms, count = bank.belief, bank.terms, len(bank.cells)
    flow = plan_step(bank, duration_s, current_a, counted)
    for first in range(0, count, WIDTH):
        last, sampled = min(first + WIDTH, count), False
        for index in range(first, last):
            terms.bleed_c[index] = bank.samples.bleed_a[index] / bank.tables.capacity_ah
        spread_sigma_points(belief, first)
        move_points(bank, first, flow)
        gather_prediction(belief, first, bank.noise)
        for index in range(first, last):
            sampled |= _admit(bank, index, duration_s)
        if sampled:
            _expect(bank, first)
            if _restart_doubted(bank, first, last):
                _expect(bank, first)
            for index in range(first, last):
                _gate(bank, index)
            correct(belief, first, terms.innovation_v, terms.noise_variance)
        for index in range(first, last):
            if bank.cells[index].initial_sigma > 0.0:
                widen_soc(bank, index, index - first)
            elif bank.tuning.in_doubt and bank.cells[index].sampled:
                keep_least_bound(bank, index)
            _check(bank, index)
            watch_misfit(bank, index)
    if bank.tuning.in_doubt:
        anchor_at_knees(bank, duration_s)
    bank.pack.bias_a = _agree_on(bank, BIAS, bank.pack.bias_a / bank.tables.capacity_ah) * bank.tables.capacity_ah
    for state in range(SLOW_RESISTANCE, len(belief.mean)):
        _agree_on(bank, state, math.nan)
    for index in range(count):
        _report(bank, index)


@inline
def _expect(bank: Bank, first: int) -> None:
    spread_sigma_points(bank.belief, first)
    voltages_of_points(bank, first)
    expect_output(bank.belief, bank.terms.expected_v, bank.terms.expected_variance, first)


@inline
def _admit(bank: Bank, index: int, duration_s: float) -> bool:
    cell, samples, estimates = bank.cells[index], bank.samples, bank.estimates
    cell.since_sample_s += duration_s
    cell.unfollowed += bank.pack.throughput
    cell.linear_soc -= bank.pack.removed * bank.belief.mean[INVERSE_CAPACITY, index]
    if math.isfinite(samples.temperature_c[index]):
        estimates.temperature_c[index] = samples.temperature_c[index]
    cell.sampled = math.isfinite(samples.voltage_v[index] + samples.current_a[index])
    if cell.sampled:
        if math.isnan(estimates.temperature_c[index]):
            estimates.temperature_c[index] = _ASSUMED_C
        estimates.sample_v[index] = samples.voltage_v[index] + cell.busbar_ohm * samples.current_a[index]
        set_terms(bank, index)
    return cell.sampled


@kernel
def _restart_doubted(bank: Bank, first: int, last: int) -> bool:
    """Start afresh the cells that have no SOC, and those in doubt whose SOC is vague or is contradicted."""
    terms, status, restarted = bank.terms, bank.estimates.status, False
    for index in range(first, last):
        cell = bank.cells[index]
        if not cell.sampled or not (cell.doubted or status[index] == UNKNOWN):
            continue
        cell.doubted = False
        if status[index] == UNKNOWN:
            status[index] = TRACKING
        else:
            soc_sigma = sigma_of(bank.belief, SOC, index)
            variance = terms.expected_variance[index] + terms.sample_variance[index]
            apart_v = bank.estimates.sample_v[index] - terms.expected_v[index] - _above_top_v(bank, index)
            excess = apart_v**2 / variance - _FULL_TRUST**2
            # A bound that was as wide before holds what this voltage would say, which must not count twice.
            if excess < 0.0 and soc_sigma < max(_WIDE_SOC_SIGMA, _WIDENED * cell.sampled_sigma):
                continue
            cell.stored_odds = math.exp(-0.5 * max(excess, 0.0)) if bank.tuning.in_doubt else 1.0
            cell.unsettled = _UNSETTLED
            cell.stored_soc, cell.stored_sigma = bank.belief.mean[SOC, index], soc_sigma
        find_initial_soc(bank, index)
        set_terms(bank, index)
        restarted = True
    return restarted


@inline
def _above_top_v(bank: Bank, index: int) -> float:
    """The part of a nearly full cell's voltage that no SOC explains. Left in, it would be put down to capacity."""
    soc, sample_v, tables = bank.belief.mean[SOC, index], bank.estimates.sample_v[index], bank.tables
    if soc < _NEARLY_FULL or sample_v > open_circuit_v(tables, 1.0) + MOST_ABOVE_TOP_V:
        return 0.0
    headroom_v = open_circuit_v(tables, _HIGHEST_SOC) - open_circuit_v(tables, min(soc, _HIGHEST_SOC))
    return max(sample_v - bank.terms.expected_v[index] - headroom_v, 0.0)


@inline
def _gate(bank: Bank, index: int) -> None:
    cell, terms, estimates = bank.cells[index], bank.terms, bank.estimates
    if not cell.sampled:
        terms.innovation_v[index], terms.noise_variance[index] = 0.0, IGNORED_VARIANCE
        return
    if bank.tuning.in_doubt:
        note_prediction(bank, index)
    estimates.voltage_model_v[index] = terms.expected_v[index] - cell.busbar_ohm * bank.samples.current_a[index]
    cell.above_top_v = _above_top_v(bank, index)
    innovation_v = terms.innovation_v[index] = estimates.sample_v[index] - terms.expected_v[index] - cell.above_top_v
    variance = terms.expected_variance[index] + terms.noise_variance[index]
    interval_s = min(cell.since_sample_s, _LOST_S)
    cell.since_sample_s, cell.sample_current_a = 0.0, bank.samples.current_a[index]
    if innovation_v**2 > _FULL_TRUST**2 * variance:
        terms.noise_variance[index] += innovation_v**2 / _FULL_TRUST**2 - variance
    if (
        innovation_v**2 <= _NO_TRUST**2 * (terms.expected_variance[index] + terms.sample_variance[index])
        or cell.initial_sigma > 0.0
    ):
        leftover_v = (
            innovation_v * terms.noise_variance[index] / (terms.expected_variance[index] + terms.noise_variance[index])
        )
        cell.leftover_v += min(interval_s / _LEFTOVER_S, 1.0) * (leftover_v - cell.leftover_v)
        cell.gated_s, cell.gated_samples = 0.0, 0
        cell.settled_s += interval_s
        if estimates.status[index] == GATED or cell.settled_s > _SETTLED_S:
            estimates.status[index] = TRACKING
        return
    terms.noise_variance[index] = IGNORED_VARIANCE
    cell.gated_s, cell.gated_samples, cell.settled_s = cell.gated_s + interval_s, cell.gated_samples + 1, 0.0
    estimates.status[index] = max(estimates.status[index], GATED)
    if cell.gated_s > _LOST_S and cell.gated_samples >= _LOST_SAMPLES:
        _mark_lost(bank, index)


@kernel
def _mark_lost(bank: Bank, index: int) -> None:
    """The next sample starts the cell afresh."""
    cell, belief = bank.cells[index], bank.belief
    cell.doubted, cell.gated_s, cell.gated_samples, cell.settled_s = True, 0.0, 0, 0.0
    bank.estimates.status[index] = DIVERGED
    bank.estimates.resets[index] += 1
    bank.pack.history_c = bank.pack.recent_load_c
    cell.sampled_sigma = 0.0
    for state in range(len(belief.mean)):
        belief.root[state, SOC, index] = 0.0
    belief.root[SOC, SOC, index] = 4 * _WIDE_SOC_SIGMA
    belief.root[RESISTANCE, RESISTANCE, index] = bank.tuning.resistance_sigma


@inline
def _check(bank: Bank, index: int) -> None:
    """Keep the mean physical. A failure anywhere reaches the mean or the last row of the root within one step."""
    mean = bank.belief.mean
    total = bank.belief.root[len(mean) - 1, len(mean) - 1, index] + bank.belief.root[SOC, SOC, index]
    for state in range(len(mean)):
        total += mean[state, index]
    if not math.isfinite(total):
        _recover(bank, index)
    mean[SOC, index] = min(max(mean[SOC, index], -0.05), _HIGHEST_SOC)
    mean[HYSTERESIS, index] = min(max(mean[HYSTERESIS, index], -1.5), 1.5)
    mean[INVERSE_CAPACITY, index] = min(max(mean[INVERSE_CAPACITY, index], 0.6), 4.0)
    mean[RESISTANCE, index] = min(max(mean[RESISTANCE, index], 0.2), 10.0)
    if bank.tuning.in_doubt:
        mean[SLOW_RESISTANCE, index] = min(max(mean[SLOW_RESISTANCE, index], 0.05), 5.0)


@inline
def _known_or(value: float, otherwise: float) -> float:
    return value if math.isfinite(value) else otherwise


@kernel
def _recover(bank: Bank, index: int) -> None:
    """Rebuild one cell's belief from what was last reported of it."""
    belief, estimates, tuning = bank.belief, bank.estimates, bank.tuning
    for state in range(len(belief.mean)):
        restart_state(belief, state, index, 0.0, 1.0 if state >= FIRST_MODE else 0.0)
    if tuning.in_doubt:
        restart_state(belief, SLOW_RESISTANCE, index, 1.0, tuning.slow_resistance_sigma)
    cell = bank.cells[index]
    cell.leftover_v, cell.above_top_v, cell.linear_soc, cell.linear_sigma = 0.0, 0.0, 0.5, 0.0
    belief.mean[SOC, index] = _known_or(estimates.soc[index], 0.5)
    restart_state(
        belief, INVERSE_CAPACITY, index, _known_or(1.0 / estimates.soh_capacity[index], 1.0), tuning.capacity_sigma
    )
    restart_state(belief, RESISTANCE, index, _known_or(estimates.soh_resistance[index], 1.0), tuning.resistance_sigma)
    restart_state(belief, BIAS, index, bank.pack.bias_a / bank.tables.capacity_ah, tuning.bias_c)
    if estimates.status[index] != UNKNOWN:
        _mark_lost(bank, index)


@kernel
def _agree_on(bank: Bank, state: int, before: float) -> float:
    """The cells share one current sensor and one model. They share its error too, so pooling earns no tighter bound."""
    total, tracked = 0.0, 0
    for index in range(len(bank.cells)):
        if bank.estimates.status[index] == TRACKING:
            total, tracked = total + bank.belief.mean[state, index], tracked + 1
    agreed = total / tracked if tracked else before
    if len(bank.cells) > 1 and not math.isnan(agreed):
        for first in range(0, len(bank.cells), WIDTH):
            shift_state(bank.belief, first, state, agreed)
    return agreed


@inline
def _report(bank: Bank, index: int) -> None:
    belief, mean, terms, out, size_ah = (
        bank.belief,
        bank.belief.mean,
        bank.terms,
        bank.estimates,
        bank.tables.capacity_ah,
    )
    if out.status[index] == UNKNOWN:
        return
    out.soc[index], out.soc_sigma[index] = mean[SOC, index], belief.root[SOC, SOC, index]
    out.hysteresis[index] = mean[HYSTERESIS, index]
    out.polarisation_a[0, index], out.polarisation_a[1, index] = bank.pack.first_pair_a, bank.pack.second_pair_a
    out.polarisation_a[2, index] = mean[THIRD_PAIR, index] * size_ah
    out.polarisation_a[3, index] = mean[FOURTH_PAIR, index] * size_ah
    capacity = out.soh_capacity[index] = 1.0 / mean[INVERSE_CAPACITY, index]
    out.soh_capacity_sigma[index] = capacity**2 * sigma_of(belief, INVERSE_CAPACITY, index)
    out.soh_resistance[index] = mean[RESISTANCE, index]
    out.soh_resistance_sigma[index] = sigma_of(belief, RESISTANCE, index)
    error_v = terms.rest_error_v[index] * mean[REST_ERROR, index] + terms.load_error_v[index] * mean[LOAD_ERROR, index]
    cell = bank.cells[index]
    cell.unexplained_v = error_v + mean[OFFSET, index] + cell.leftover_v
    out.voltage_offset_v[index] = cell.unexplained_v + cell.above_top_v
    slow_v = terms.third_pair_v[index] * mean[THIRD_PAIR, index] + terms.fourth_pair_v[index] * mean[FOURTH_PAIR, index]
    if bank.tuning.in_doubt and cell.linear_sigma > 0.0:
        surface_soc = mean[SOC, index] - terms.lag_h[index] * mean[THIRD_PAIR, index]
        out.voltage_offset_v[index] += line_v(bank, index, surface_soc) - open_circuit_v(bank.tables, surface_soc)
        out.voltage_offset_v[index] -= mean[RESISTANCE, index] * (mean[SLOW_RESISTANCE, index] - 1.0) * slow_v
    if cell.sampled:
        out.sample_a[index] = bank.samples.current_a[index] - bank.pack.bias_a
        out.sample_drop_v[index], cell.sampled_sigma = terms.fast_drop_v[index] + slow_v, out.soc_sigma[index]
