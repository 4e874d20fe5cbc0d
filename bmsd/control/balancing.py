"""Passive balancing. The plan is in amp-hours, so it is made where SOC is sure and worked off anywhere.

surplus_i = (z_i - z_set) Q_i - min_j (z_j Q_j - z_set Q_min)        after Plett (2016), chapter 5

Counted charge stands behind the estimate. Between charges, the typical cell is bled only a little way down after a low
one, which may be failing, and no cell is bled far on the word of its own reading.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.lookup import open_circuit_slope_v
from bmsd.cell.model import PackCell
from bmsd.cell.parameter_tables import CellTables
from bmsd.config.root import Config
from bmsd.control.inputs import Tick
from bmsd.kernels.arrays import NO_CELL, Bools, Floats
from bmsd.kernels.jit import bind, kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.believed import Believed, BelievedCells
from bmsd.records.commands import Commands
from bmsd.records.estimates import CellEstimates, Estimates
from bmsd.records.health import CellHealth, Health
from bmsd.records.measurements import Channels, Measurements
from bmsd.records.stored import Saved

_SET_POINTS: Final = {"top": 1.0, "middle": 0.5}
_TOLERANCE: Final = 0.008  # of the capacity: chasing less would burn more than it gains
_LASTING_ERROR_V, _REACH = 0.004, 0.005
_SLOPE_DOUBT: Final = 0.4
_CALM_V: Final = 0.03
_ABOVE_FLOOR_V: Final = 0.3
_READINGS_IN_A_PAUSE: Final = 3
_DUTY_MEMORY_S: Final = 4 * 3600.0
_TYPICAL_BUDGET, _OWN_BUDGET = 0.03, 0.15  # of the capacity, for each full charge
_RATE_SIGMAS: Final = 5.0  # a drain is matched with the bleed current only once it is known so well
_OVER_V: Final = 0.002
_RELIEF: Final = 0.001  # of the capacity, bled from an overcharged cell before it is looked at again


class _State(NamedTuple):
    tables: CellTables
    estimates: CellEstimates
    health: CellHealth
    voltage: Channels
    believed: BelievedCells
    plan_ah: Floats
    bleed: Bools
    bleed_a: Floats
    cells: Records
    spent: Floats  # of the capacity, bled and not yet charged again
    levels: Floats
    scratch: Floats
    pack: Record


class Balancer:
    def __init__(
        self,
        config: Config,
        cell: PackCell,
        measured: Measurements,
        believed: Believed,
        estimated: Estimates,
        health: Health,
        out: Commands,
    ) -> None:
        settings, pack = config.balancing, config.pack
        self._out, self._enabled = out, settings.enabled and config.in_control
        constants = record(
            **settings.model_dump(exclude={"enabled", "set_point", "channels_per_module"}),
            channels=settings.channels_per_module or pack.cells_per_module,
            module=pack.cells_per_module,
            set_soc=_SET_POINTS[settings.set_point],
            capacity_ah=cell.tables.capacity_ah,
            lowest_v=config.ratings.cell_voltage_min_v + _ABOVE_FLOOR_V,
            highest_v=config.ratings.cell_voltage_max_v + _OVER_V,
            curve_in_doubt=cell.curve_in_doubt,
            commands=config.in_control,
            stuck=NO_CELL,
            opened=NO_CELL,
            bleeding=False,
            phase_s=0.0,
        )
        self.state = state = _State(
            cell.tables,
            estimated.cells,
            health.cells,
            measured.cell_voltage,
            believed.cells,
            out.bleed_plan_ah,
            out.bleed,
            out.bleed_a,
            records(config.cell_channels, paused_at=0, asked_a=0.0, doubt=0.0),
            np.zeros(config.cell_channels),
            np.zeros(config.cell_channels),
            np.zeros(config.cell_channels),
            constants,
        )
        self._balance = bind(_balance, state, example=(0.0, 0.0, False, False))
        self._trickle_a = config.protection.trickle_a(config.ratings)
        self.busy = False  # some cell still has charge to lose

    def update(self, tick: Tick, duration_s: float) -> None:
        trusted, out = tick.estimated.trusted, self._out
        allowed = self._enabled and trusted and not tick.faults.drive_bar.stops and not tick.host.stopping
        charge_a = -tick.believed.zeroed_current_a
        planned, out.bleed_stuck_cell, out.bleed_open_cell = self._balance(
            duration_s, charge_a if charge_a > self._trickle_a else 0.0, trusted, allowed
        )
        self.busy = planned and allowed

    def switch_off(self) -> None:
        self.state.bleed[:], self.state.bleed_a[:] = False, 0.0

    def save(self) -> Saved:
        return {"plan_ah": self.state.plan_ah.tolist(), "bled": self.state.spent.tolist()}

    def restore(self, saved: Saved) -> None:
        for name, array in (("plan_ah", self.state.plan_ah), ("bled", self.state.spent)):
            if np.shape(saved.get(name, [])) == array.shape:
                array[:] = saved[name]


@kernel
def _doubt(state: _State, cell: int, usual_soc: float, usual_sigma: float) -> float:
    """Of the cell's charge above the set point. The error of a sensor lasts, and is largest where the curve is flat."""
    soc = state.estimates.soc[cell]
    by_voltage = _LASTING_ERROR_V / open_circuit_slope_v(state.tables, min(soc, 1.0 - _REACH), _REACH)
    by_capacity = (soc - state.pack.set_soc) * state.health.soh_capacity_sigma[cell]
    sigma = state.estimates.soc_sigma[cell]
    if state.pack.curve_in_doubt:
        # A wrong curve moves all cells alike. Only its slope errs in how far they stand apart.
        sigma = math.sqrt(max(sigma**2 - usual_sigma**2, 0.0) + (_SLOPE_DOUBT * (soc - usual_soc)) ** 2)
    return math.hypot(max(sigma, by_voltage), by_capacity)


@kernel
def _revise_plan(state: _State) -> None:
    """A plan changes only where the estimate contradicts it by more than its own uncertainty."""
    estimates, health, pack = state.estimates, state.health, state.pack
    level, level_doubt, smallest = math.inf, 0.0, math.inf
    usual_soc = usual_sigma = 0.0
    if pack.curve_in_doubt:
        usual_soc = median(estimates.soc, len(state.cells), state.scratch)
        usual_sigma = median(estimates.soc_sigma, len(state.cells), state.scratch)
    for capacity in health.soh_capacity:
        smallest = min(smallest, capacity)
    for cell in range(len(state.cells)):
        # A larger cell may stand lower, for as long as it will not be the first to run empty.
        above = state.levels[cell] = estimates.soc[cell] * health.soh_capacity[cell] - pack.set_soc * smallest
        doubt = state.cells[cell].doubt = _doubt(state, cell, usual_soc, usual_sigma)
        if above + doubt < level + level_doubt and not state.believed.suspect[cell]:
            level, level_doubt = above, doubt
    left = max(_TYPICAL_BUDGET - median(state.spent, len(state.cells), state.scratch), 0.0)
    level = max(level, median(state.levels, len(state.cells), state.scratch) - left - _TOLERANCE)
    for cell in range(len(state.cells)):
        surplus = (estimates.soc[cell] - pack.set_soc) * health.soh_capacity[cell] - level
        doubt = math.hypot(state.cells[cell].doubt, level_doubt)
        least, most = surplus - max(doubt, _TOLERANCE), surplus + doubt - _TOLERANCE
        state.plan_ah[cell] = max(min(max(state.plan_ah[cell] / pack.capacity_ah, least), most), 0.0) * pack.capacity_ah


@kernel
def _relieve_overcharged(state: _State) -> None:
    """A cell that rests above its rating is bled, whatever the others hold."""
    for cell in range(len(state.cells)):
        if state.believed.voltage_v[cell] > state.pack.highest_v:
            state.plan_ah[cell] = max(state.plan_ah[cell], _RELIEF * state.pack.capacity_ah)


@kernel
def _may_bleed(state: _State, cell: int) -> bool:
    pack, believed = state.pack, state.believed
    low = not (believed.reading_v[cell] > pack.lowest_v and state.estimates.soc[cell] > pack.soc_min)
    doubted = believed.suspect[cell] or state.spent[cell] > _OWN_BUDGET
    return state.plan_ah[cell] > 0.0 and not (low or doubted or believed.temperature_c[cell] > pack.temperature_max_c)


@kernel
def _choose(state: _State) -> None:
    """In each module, the largest plans first, within its limits on channels, neighbours and heat."""
    pack, count = state.pack, len(state.cells)
    for first in range(0, count, pack.module):
        last, power_w = min(first + pack.module, count), 0.0
        for _ in range(pack.channels):
            best = NO_CELL
            for cell in range(first, last):
                beside = state.bleed[max(cell - 1, 0)] or state.bleed[min(cell + 1, count - 1)]
                free = not state.bleed[cell] and (pack.neighbours or not beside) and _may_bleed(state, cell)
                if free and (best == NO_CELL or state.plan_ah[cell] > state.plan_ah[best]):
                    best = cell
            if best == NO_CELL:
                break
            power_w += state.voltage.value[best] ** 2 / pack.bleed_ohm
            if power_w > pack.module_power_w:
                break
            state.bleed[best] = True


@kernel
def _switch_faults(state: _State) -> tuple[int, int]:
    """A stuck switch shows as a leak of the bleed current. An open one shows as a gain of what was asked of it."""
    pack, stuck, opened = state.pack, NO_CELL, NO_CELL
    for cell in range(len(state.cells)):
        leak_a, sigma_a = state.health.leak_a[cell], state.health.leak_sigma_a[cell]
        full_a, asked_a = state.voltage.value[cell] / state.pack.bleed_ohm, state.cells[cell].asked_a
        # A cell that has been named needs less evidence to stay so.
        ease = 2.0 if cell in (pack.stuck, pack.opened) else 1.0
        if pack.commands and ease * abs(leak_a) > _RATE_SIGMAS * sigma_a:
            if abs(leak_a - full_a) < 0.3 * ease * full_a:
                stuck = cell
            elif ease * asked_a > 0.1 * full_a and ease * leak_a < -0.5 * asked_a:
                opened = cell
    pack.stuck, pack.opened = stuck, opened
    return stuck, opened


@kernel
def _balance(state: _State, duration_s: float, charge_a: float, trusted: bool, allowed: bool) -> tuple[bool, int, int]:
    pack, count = state.pack, len(state.cells)
    calm = read_again = True
    gain = min(duration_s / _DUTY_MEMORY_S, 1.0)
    for cell in range(count):
        state.plan_ah[cell] = max(state.plan_ah[cell] - state.bleed_a[cell] * duration_s / SECONDS_PER_HOUR, 0.0)
        refill_a = charge_a * max(state.spent[cell], _TYPICAL_BUDGET)
        spent = (state.bleed_a[cell] - refill_a) * duration_s / SECONDS_PER_HOUR / pack.capacity_ah
        state.spent[cell] = max(state.spent[cell] + spent, 0.0)
        state.cells[cell].asked_a += gain * (state.bleed_a[cell] - state.cells[cell].asked_a)
        calm &= abs(state.estimates.sample_drop_v[cell]) < _CALM_V
        read_again &= state.voltage.samples[cell] >= state.cells[cell].paused_at + _READINGS_IN_A_PAUSE
    pack.phase_s += duration_s
    if pack.bleeding and (pack.phase_s >= pack.bleed_s or not allowed):
        pack.bleeding, pack.phase_s = False, 0.0
        for cell in range(count):
            state.cells[cell].paused_at = state.voltage.samples[cell]
    elif not pack.bleeding and pack.phase_s >= pack.pause_s and read_again and trusted:
        # Under load, a difference in resistance passes for one in charge.
        if calm:
            _revise_plan(state)
        if charge_a == 0.0:
            _relieve_overcharged(state)
        if allowed:
            _choose(state)
        pack.bleeding, pack.phase_s = allowed, 0.0
    planned = on = False
    for cell in range(count):
        may = _may_bleed(state, cell)
        state.bleed[cell] &= pack.bleeding and may
        state.bleed_a[cell] = state.voltage.value[cell] / pack.bleed_ohm if state.bleed[cell] else 0.0
        planned, on = planned or may, on or state.bleed[cell]
    if pack.bleeding and not on:
        pack.phase_s = pack.bleed_s
    return (planned, *_switch_faults(state))
