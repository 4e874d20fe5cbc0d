"""The current that keeps every cell inside its voltage window for a time. After Plett (2016), section 6.4.

The prediction starts from the voltage that the filter sees now, so only the change is uncertain. That change is worked
out for a cell whose SOC is three standard deviations worse, plus the model's own error on the change of current.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.cell.equations import (
    CellState,
    Hold,
    advance,
    estimated_state,
    overpotential_v,
    surface_soc,
    terminal_v,
    with_soc,
)
from bmsd.cell.lookup import bounded_soc_at_rest, parameters_at
from bmsd.cell.model import PackCell
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.arrays import NO_CELL, Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.estimates import CellEstimates

DISCHARGE, CHARGE = 1.0, -1.0
SIGMAS: Final = 3.0
_RESISTANCE_SIGMAS: Final = 1.0
_ERROR_SIGMAS: Final = 2.0
_DOUBT_OF_RELIEF: Final = 0.3
_HALVINGS: Final = 10
_LOWEST_SOC, _HIGHEST_SOC = 0.01, 0.995  # to which doubt alone may move a cell
_UNTESTED_PER_K: Final = 0.2  # growth of the error beyond the tested temperatures
_UNTESTED_SOC: Final = 0.05  # over which it doubles below the lowest tested SOC
_UNTESTED_CURRENT: Final = 0.15  # of the drop that current beyond the tested one adds
_DEPLETION_RESERVE: Final = 1.1  # on the current, since the collapse is too steep for a margin in volts
_FALLBACK_RATIO: Final = 1.5
_ASSUMED_C: Final = 0.0


class VoltageLimiter(NamedTuple):
    tables: CellTables
    estimates: CellEstimates
    covered: Floats  # rows of temperature, lowest SOC and highest current
    cells: Records
    pack: Record

    @classmethod
    def allocate(cls, cell: PackCell, estimates: CellEstimates, busbar_ohm: Floats | float = 0.0) -> Self:
        coverage = cell.file.coverage
        highest_a = cell.size * np.maximum(coverage.discharge_current_a, coverage.charge_current_a)
        cells = records(
            len(estimates.soc),
            busbar_ohm=np.asarray(busbar_ohm, np.float64),
            **dict.fromkeys(("now_v", "soc", "shift_v", "error_v", "error_ohm", "untested_ohm"), 0.0),
        )
        covered = np.column_stack([coverage.temperature_c, coverage.soc_min, highest_a])
        depletion = cell.file.depletion
        pack = record(
            **dict.fromkeys(("current_a", "sign", "tested_a", "lagged_a"), 0.0),
            depleted_a=cell.size * depletion.current_a if depletion else math.inf,
            depletion_s=depletion.time_constant_s if depletion else 1.0,
            depletion_exponent=depletion.exponent if depletion else 1.0,
        )
        return cls(cell.tables, estimates, covered, cells, pack)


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


@kernel
def note_present_voltages(limiter: VoltageLimiter, current_a: float) -> float:
    """Note each cell's present voltage and margin. Returns the pack's voltage."""
    tables, estimates, covered, total_v = limiter.tables, limiter.estimates, limiter.covered, 0.0
    line = 0
    while line + 1 < len(covered) and 2 * estimates.temperature_c[0] > covered[line, 0] + covered[line + 1, 0]:
        line += 1
    limiter.pack.current_a, limiter.pack.tested_a = current_a, covered[line, 2]
    for index in range(len(limiter.cells)):
        cell, state = limiter.cells[index], estimated_state(estimates, index)
        cell.now_v = terminal_v(tables, state, current_a) + estimates.voltage_offset_v[index]
        circuit = parameters_at(tables, surface_soc(tables, state), state.temperature_c)
        beyond_k = max(covered[0, 0] - state.temperature_c, state.temperature_c - covered[-1, 0], 0.0)
        beyond_soc = max(covered[line, 1] - state.soc + SIGMAS * estimates.soc_sigma[index], 0.0)
        wider = 1.0 + _UNTESTED_PER_K * beyond_k + min(beyond_soc / _UNTESTED_SOC, 2.0)
        ohm = circuit.ohmic_ohm + circuit.kinetic_ohm + circuit.polarisation_ohm[0] + circuit.polarisation_ohm[1]
        cell.error_ohm = _ERROR_SIGMAS * wider * circuit.error_load_ohm
        cell.error_v = _ERROR_SIGMAS * wider * circuit.error_rest_v
        cell.untested_ohm = _UNTESTED_CURRENT * ohm
        total_v += cell.now_v - cell.busbar_ohm * current_a
    return total_v


@kernel
def set_direction(limiter: VoltageLimiter, sign: float) -> None:
    """Move each cell's SOC to the worse end of its bound for this direction."""
    limiter.pack.sign = sign
    for index in range(len(limiter.cells)):
        cell, state = limiter.cells[index], estimated_state(limiter.estimates, index)
        worse = state.soc - sign * SIGMAS * limiter.estimates.soc_sigma[index]
        cell.soc = min(max(worse, min(state.soc, _LOWEST_SOC)), max(state.soc, _HIGHEST_SOC))
        cell.shift_v = cell.now_v - terminal_v(limiter.tables, with_soc(state, cell.soc), limiter.pack.current_a)


@inline
def _holds(limiter: VoltageLimiter, index: int, hold: Hold, size_a: float, bound_v: float) -> bool:
    cell, pack = limiter.cells[index], limiter.pack
    current_a = pack.sign * size_a
    state = advance(limiter.tables, with_soc(estimated_state(limiter.estimates, index), cell.soc), current_a, hold)
    voltage_v = terminal_v(limiter.tables, state, current_a) + cell.shift_v - cell.busbar_ohm * current_a
    change_a = abs(size_a - pack.sign * pack.current_a)
    doubt_v = _RESISTANCE_SIGMAS * limiter.estimates.soh_resistance_sigma[index] * (voltage_v - cell.now_v)
    margin_v = math.sqrt((cell.error_ohm * change_a) ** 2 + doubt_v**2)
    # The error at rest is largest near the knee, and a load draws the cell's surface toward it.
    margin_v += cell.error_v * min(change_a / limiter.tables.capacity_ah, 1.0)
    if size_a < pack.sign * pack.current_a:
        # Less current is sure to help, or a limit just below the present current would fall all the way to zero.
        margin_v = min(margin_v, _DOUBT_OF_RELIEF * max(pack.sign * (voltage_v - cell.now_v), 0.0))
    margin_v += cell.untested_ohm * max(size_a - pack.tested_a, 0.0)
    return pack.sign * (voltage_v - bound_v) >= margin_v + _depletion_v(pack, current_a, hold.duration_s)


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
