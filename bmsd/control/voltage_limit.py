"""The current that keeps every cell inside its voltage window for a time. After Plett (2016), section 6.4.

The prediction starts from the voltage that the filter sees now, so only the change is uncertain. That change is worked
out for a cell whose SOC is as much worse as the filter and the voltage both leave possible. The margin on it starts as
the model's own error, and gives way to what the pack has shown: see `track_record`.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.cell.equations import (
    SECONDS_PER_HOUR,
    CellState,
    Hold,
    advance,
    estimated_state,
    fast_drop_v,
    overpotential_v,
    surface_soc,
    terminal_v,
    with_soc,
)
from bmsd.cell.lookup import bounded_soc_at_rest, open_circuit_slope_v, open_circuit_v, parameters_at, soc_at_rest
from bmsd.cell.model import PackCell
from bmsd.cell.parameter_tables import CellTables
from bmsd.control.track_record import (
    SPAN_S,
    blank_readings,
    blank_record,
    earned_margin_v,
    fade,
    is_new,
    shown_a,
    slow_sag_known,
    take_reading,
    widest_margin_v,
)
from bmsd.kernels.arrays import NO_CELL, Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.estimates import TRACKING, CellEstimates

DISCHARGE, CHARGE = 1.0, -1.0
SIGMAS: Final = 3.0
_RESISTANCE_SIGMAS: Final = 1.0
_SHOWN_KNEE_SIGMAS: Final = 1.0
_ERROR_SIGMAS: Final = 2.0
_DOUBT_OF_RELIEF: Final = 0.3
_HALVINGS: Final = 10
_LOWEST_SOC, _HIGHEST_SOC = 0.01, 0.995  # to which doubt alone may move a cell
_UNTESTED_PER_K: Final = 0.2  # growth of the error beyond the tested temperatures
_UNTESTED_SOC: Final = 0.05  # over which it doubles below the lowest tested SOC
_UNTESTED_CURRENT: Final = 0.15  # of the drop that current beyond the tested one adds
_DEPLETION_RESERVE: Final = 1.1  # on the current, since the collapse is too steep for a margin in volts
_SLOPE_REACH: Final = 0.02
_FALLBACK_RATIO: Final = 1.5
_ASSUMED_C: Final = 0.0


class VoltageLimiter(NamedTuple):
    tables: CellTables
    estimates: CellEstimates
    covered: Floats  # rows of temperature, lowest SOC and highest current
    cells: Records
    pack: Record
    shown: Record
    readings: Records

    @classmethod
    def allocate(cls, cell: PackCell, estimates: CellEstimates, busbar_ohm: Floats | float = 0.0) -> Self:
        coverage = cell.file.coverage
        highest_a = cell.size * np.maximum(coverage.discharge_current_a, coverage.charge_current_a)
        cells = records(
            len(estimates.soc),
            busbar_ohm=np.asarray(busbar_ohm, np.float64),
            slow_ohm=(0.0, 0.0, 0.0),
            **dict.fromkeys(("now_v", "soc", "shift_v", "error_v", "error_ohm", "untested_ohm"), 0.0),
            **dict.fromkeys(
                ("rest_sigma_v", "load_sigma_ohm", "beyond_k", "drain_v_per_as", "start_as", "start_lag"), 0.0
            ),
        )
        covered = np.column_stack([coverage.temperature_c, coverage.soc_min, highest_a])
        depletion = cell.file.depletion
        pack = record(
            **dict.fromkeys(("current_a", "sign", "tested_a", "tested_soc", "lagged_a", "removed_as"), 0.0),
            borrowed=cell.borrowed,
            depleted_a=cell.size * depletion.current_a if depletion else math.inf,
            depletion_s=depletion.time_constant_s if depletion else 1.0,
            depletion_exponent=depletion.exponent if depletion else 1.0,
        )
        return cls(cell.tables, estimates, covered, cells, pack, blank_record(), blank_readings(len(cells)))


@inline
def _lagged_a(pack: Record, current_a: float, duration_s: float) -> float:
    return current_a + (pack.lagged_a - current_a) * math.exp(-duration_s / pack.depletion_s)


@inline
def follow_load(limiter: VoltageLimiter, current_a: float, duration_s: float) -> None:
    """Call for every stretch of time, so that a load that has begun to deplete the electrolyte is remembered."""
    if math.isfinite(current_a):
        limiter.pack.lagged_a = _lagged_a(limiter.pack, current_a, duration_s)


@inline
def _depletion_v(pack: Record, current_a: float, duration_s: float) -> float:
    if pack.depleted_a == math.inf or current_a <= 0.0:
        return 0.0
    share = _DEPLETION_RESERVE * max(_lagged_a(pack, current_a, duration_s), 0.0) / pack.depleted_a
    return share**pack.depletion_exponent


@inline
def _soc_bounds(tables: CellTables, soc: float, sigma: float, reach_v: float) -> tuple[float, float]:
    """The ends of the SOC's bound, but no further along the curve than `reach_v`. On a plateau that is far."""
    rest_v, lowest, highest = open_circuit_v(tables, soc), soc - SIGMAS * sigma, soc + SIGMAS * sigma
    if open_circuit_v(tables, lowest) < rest_v - reach_v:
        lowest = soc_at_rest(tables, rest_v - reach_v)
    if open_circuit_v(tables, highest) > rest_v + reach_v:
        highest = soc_at_rest(tables, rest_v + reach_v)
    return lowest, highest


@kernel
def score_forecasts(limiter: VoltageLimiter, current_a: float, duration_s: float) -> None:
    """Enter each cell's new sample in the track record. Call for every stretch of time."""
    tables, estimates, pack, count = limiter.tables, limiter.estimates, limiter.pack, len(limiter.cells)
    pack.removed_as += current_a * duration_s
    if math.isnan(pack.removed_as):  # no span can bridge a gap in the count
        pack.removed_as = 0.0
        for cell in limiter.cells:
            cell.start_as = math.nan
    fade(limiter.shown, duration_s, estimates.soc.mean(), estimates.temperature_c.mean())
    for index in range(count):
        cell, reading = limiter.cells[index], limiter.readings[index]
        reading.since_s, reading.span_s = reading.since_s + duration_s, reading.span_s + duration_s
        voltage_v, sample_a = estimates.sample_v[index], estimates.sample_a[index]
        if estimates.status[index] != TRACKING or not is_new(reading, voltage_v, sample_a):
            continue
        state = estimated_state(estimates, index)
        surface, pairs_a = surface_soc(tables, state), state.polarisation_a
        circuit = parameters_at(tables, surface, state.temperature_c)
        fast_v = fast_drop_v(tables, circuit, sample_a, pairs_a[0], 0.0)
        drops_v = fast_v, estimates.sample_drop_v[index] - fast_v
        # By the count, since the filter's SOC has been corrected by the very readings that are to judge it.
        drained = (pack.removed_as - cell.start_as) / (SECONDS_PER_HOUR * tables.capacity_ah * state.soh_capacity)
        drained += state.soc - surface - cell.start_lag
        drained_v = open_circuit_v(tables, surface + drained) - open_circuit_v(tables, surface)
        sample = voltage_v, sample_a, estimates.sample_doubt_v[index]
        if take_reading(limiter.shown, reading, 1.0 / count, sample, drops_v, state.soh_resistance, drained_v):
            cell.start_as, cell.start_lag = pack.removed_as, state.soc - surface


@kernel
def note_present_voltages(limiter: VoltageLimiter, current_a: float) -> float:
    """Note each cell's present voltage and margin. Returns the pack's voltage."""
    tables, estimates, covered, total_v = limiter.tables, limiter.estimates, limiter.covered, 0.0
    line = 0
    while line + 1 < len(covered) and 2 * estimates.temperature_c[0] > covered[line, 0] + covered[line + 1, 0]:
        line += 1
    limiter.pack.current_a, limiter.pack.tested_a = current_a, covered[line, 2]
    limiter.pack.tested_soc = covered[line, 1]
    for index in range(len(limiter.cells)):
        cell, state = limiter.cells[index], estimated_state(estimates, index)
        cell.now_v = terminal_v(tables, state, current_a) + estimates.voltage_offset_v[index]
        circuit = parameters_at(tables, surface_soc(tables, state), state.temperature_c)
        beyond_k = max(covered[0, 0] - state.temperature_c, state.temperature_c - covered[-1, 0], 0.0)
        cell.rest_sigma_v, cell.load_sigma_ohm = circuit.error_rest_v, circuit.error_load_ohm
        cell.beyond_k = beyond_k
        ohm = circuit.ohmic_ohm + circuit.kinetic_ohm + circuit.polarisation_ohm[0] + circuit.polarisation_ohm[1]
        cell.untested_ohm = _UNTESTED_CURRENT * ohm
        for pair in range(3):
            cell.slow_ohm[pair] = state.soh_resistance * circuit.polarisation_ohm[pair + 1]
        capacity_as = SECONDS_PER_HOUR * tables.capacity_ah * state.soh_capacity
        cell.drain_v_per_as = open_circuit_slope_v(tables, state.soc, _SLOPE_REACH) / capacity_as
        total_v += cell.now_v - cell.busbar_ohm * current_a
    return total_v


@kernel
def set_direction(limiter: VoltageLimiter, sign: float, duration_s: float) -> None:
    """Move each cell's SOC to the worse end of its bound, for holds in this direction of up to this length."""
    pack, estimates = limiter.pack, limiter.estimates
    pack.sign = sign
    # A knee that is nearer than the model has it would have shown in the slow sag, if the hold goes no further.
    knee_sigmas = SIGMAS - (SIGMAS - _SHOWN_KNEE_SIGMAS) * slow_sag_known(limiter.shown) * (duration_s <= SPAN_S)
    for index in range(len(limiter.cells)):
        cell, state = limiter.cells[index], estimated_state(estimates, index)
        # Most doubt about a borrowed curve is about which SOC a voltage stands for. The knee's voltage is better known.
        reach_v = knee_sigmas * cell.rest_sigma_v if pack.borrowed else math.inf
        lowest, highest = _soc_bounds(limiter.tables, state.soc, estimates.soc_sigma[index], reach_v)
        wider = 1.0 + _UNTESTED_PER_K * cell.beyond_k + min(max(pack.tested_soc - lowest, 0.0) / _UNTESTED_SOC, 2.0)
        cell.error_ohm = _ERROR_SIGMAS * wider * cell.load_sigma_ohm
        cell.error_v = _ERROR_SIGMAS * wider * cell.rest_sigma_v
        worse = lowest if sign > 0.0 else highest
        cell.soc = min(max(worse, min(state.soc, _LOWEST_SOC)), max(state.soc, _HIGHEST_SOC))
        cell.shift_v = cell.now_v - terminal_v(limiter.tables, with_soc(state, cell.soc), limiter.pack.current_a)


@inline
def _holds(limiter: VoltageLimiter, index: int, hold: Hold, size_a: float, bound_v: float) -> bool:
    cell, pack = limiter.cells[index], limiter.pack
    current_a = pack.sign * size_a
    now = with_soc(estimated_state(limiter.estimates, index), cell.soc)
    state = advance(limiter.tables, now, current_a, hold)
    voltage_v = terminal_v(limiter.tables, state, current_a) + cell.shift_v - cell.busbar_ohm * current_a
    spare_v = pack.sign * (voltage_v - bound_v) - _depletion_v(pack, current_a, hold.duration_s)
    spare_v -= cell.untested_ohm * max(size_a - max(pack.tested_a, shown_a(limiter.shown, pack.sign)), 0.0)
    sag_v, slow_v = pack.sign * (cell.now_v - voltage_v), cell.drain_v_per_as * size_a * hold.duration_s
    for pair in range(3):
        slow_v += pack.sign * cell.slow_ohm[pair] * (state.polarisation_a[pair + 1] - now.polarisation_a[pair + 1])
    change_a, reading = abs(size_a - pack.sign * pack.current_a), limiter.readings[index]
    load_v = cell.error_ohm * change_a
    doubt_v = abs(_RESISTANCE_SIGMAS * limiter.estimates.soh_resistance_sigma[index] * sag_v)
    if spare_v >= widest_margin_v(limiter.shown, reading, sag_v - slow_v, slow_v, load_v + doubt_v + cell.error_v):
        return True
    # The error at rest is largest near the knee, and a load draws the cell's surface toward it.
    unproven_v = math.sqrt(load_v**2 + doubt_v**2) + cell.error_v * min(change_a / limiter.tables.capacity_ah, 1.0)
    margin_v = earned_margin_v(limiter.shown, reading, current_a, hold.duration_s, sag_v - slow_v, slow_v, unproven_v)
    if size_a < pack.sign * pack.current_a:
        # Less current is sure to help, or a limit just below the present current would fall all the way to zero.
        margin_v = min(margin_v, _DOUBT_OF_RELIEF * max(-sag_v, 0.0))
    return spare_v >= margin_v


@kernel
def by_voltage(limiter: VoltageLimiter, hold: Hold, bound_v: float, most_a: float, suspect: int) -> tuple[float, int]:
    """The largest current up to `most_a`, and the cell that sets it. Starting with the suspect saves bisections.

    The search keeps a current that is known to hold, and returns that end of its bracket.
    """
    count, binding = len(limiter.cells), NO_CELL
    for turn in range(count):
        index = turn + max(suspect, 0)
        index -= count if index >= count else 0
        if most_a <= 0.0:
            break
        if _holds(limiter, index, hold, most_a, bound_v):
            continue
        low_a, high_a, binding = 0.0, most_a, index
        for _ in range(_HALVINGS):
            middle_a = (low_a + high_a) / 2
            if _holds(limiter, index, hold, middle_a, bound_v):
                low_a = middle_a
            else:
                high_a = middle_a
        most_a = low_a
    return most_a, binding


@kernel
def by_pulse_formula(
    limiter: VoltageLimiter,
    voltages_v: Floats,
    currents_a: Floats,
    hold: Hold,
    sign: float,
    bound_v: float,
    most_a: float,
) -> tuple[float, int]:
    """The HPPC formula, i = (v_0 - v_bound) / R(t), from measurements and tables alone."""
    tables, estimates, binding = limiter.tables, limiter.estimates, NO_CELL
    for index in range(len(limiter.cells)):
        voltage_v, temperature_c = voltages_v[index], estimates.temperature_c[index]
        if math.isnan(voltage_v):
            return 0.0, index
        aged = estimates.soh_resistance[index] if estimates.soh_resistance[index] > 1.0 else 1.0
        soc = bounded_soc_at_rest(tables, voltage_v)
        state = CellState(
            soc, _ASSUMED_C if math.isnan(temperature_c) else temperature_c, 0.0, (0.0, 0.0, 0.0, 0.0), 1.0, aged
        )
        probe_a = sign * 0.5 * tables.capacity_ah
        pulse_ohm = overpotential_v(tables, advance(tables, state, probe_a, hold), probe_a) / probe_a
        pulse_ohm = _FALLBACK_RATIO * pulse_ohm + limiter.cells[index].busbar_ohm
        # Only the ohmic drop is sure to go with the load. A load the other way flatters by all of its drop.
        load_a = 0.0 if math.isnan(currents_a[index]) else sign * currents_a[index]
        load_ohm = parameters_at(tables, soc, state.temperature_c).ohmic_ohm if load_a > 0.0 else pulse_ohm
        allowed_a = max((sign * (voltage_v - bound_v) + load_ohm * load_a) / pulse_ohm, 0.0)
        if allowed_a < most_a:
            most_a, binding = allowed_a, index
    return most_a, binding
