"""Current and power limits for each horizon. Each constraint can only lower what the ones before it left."""

import math
import zlib
from typing import Final, NamedTuple

import numpy as np

from bmsd.cell.anode import Anode, plating_limit_a
from bmsd.cell.equations import DIFFUSION_PAIR, SECONDS_PER_HOUR, Hold, advance, estimated_state, hold_for, terminal_v
from bmsd.cell.model import PackCell
from bmsd.config.protection import cooled
from bmsd.config.root import Config
from bmsd.control.inputs import Tick
from bmsd.control.ratings import (
    build_conductors,
    by_heating,
    charge_of_unread,
    charge_to_bound,
    heat_conductors,
    temperature_share,
)
from bmsd.control.track_record import SPAN_S, restore_record, saved_record
from bmsd.control.voltage_limit import (
    CHARGE,
    DISCHARGE,
    VoltageLimiter,
    by_pulse_formula,
    by_voltage,
    follow_load,
    note_present_voltages,
    score_forecasts,
    set_direction,
)
from bmsd.kernels.arrays import NO_CELL, Floats, Ints, unknown
from bmsd.kernels.jit import bind, inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.pacing import Every
from bmsd.records.believed import Believed, BelievedCells
from bmsd.records.commands import HORIZONS, Commands, Constraint, Horizon, Limits
from bmsd.records.estimates import CellEstimates, Estimates
from bmsd.records.health import CellHealth, Health
from bmsd.records.measurements import Measurements
from bmsd.records.stored import Saved

# A continuous current is within the continuous ratings, and keeps the voltage window for the last of these.
HORIZONS_S: Final = (2.0, 10.0, 30.0, 120.0)
_SURE_SHARE: Final = 0.1  # a resistance with a smaller σ than this was measured well
_ASSUMED_C: Final = 25.0  # of a pack that has no thermistors at all


class _Published(NamedTuple):
    current_a: Floats
    power_w: Floats
    constraint: Ints
    cell: Ints

    @classmethod
    def of(cls, limits: Limits) -> "_Published":
        return cls(limits.current_a, limits.power_w, limits.constraint, limits.cell)


class _State(NamedTuple):
    limiter: VoltageLimiter
    anode: Anode
    conductors: Records
    sides: Records  # [discharge, charge]
    found: Records  # [side, horizon]: before faults, contactors and the ramp
    pack: Record
    cells: BelievedCells
    estimates: CellEstimates  # the limiter's are these, but for the resistance
    health: CellHealth
    currents_a: Floats
    holds: tuple[Hold, ...]


def anode_of(cell: PackCell) -> Anode | None:
    return None if cell.file.ageing is None else Anode.of(cell.file.ageing, cell.file.capacity_ah, cell.size)


class LimitControl:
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
        ratings, settings = config.ratings, config.limits
        self._out, self._in_control = out, config.in_control
        self._cells_per_extreme = config.pack.series / config.cell_channels if measured.extremes_only else None
        self._has_thermistors = bool(measured.sensor_covers.any())
        self._save_interval_s = config.store.save_interval_s
        self._model = zlib.crc32(cell.tables.curves.round(5).tobytes() + cell.tables.surfaces.round(7).tobytes())
        sides = records(
            2,
            sign=np.array([DISCHARGE, CHARGE]),
            bound_v=np.array([ratings.cell_voltage_min_v, ratings.cell_voltage_max_v]),
            # At empty and at full the voltage decides, so that a vague SOC does not cost their use.
            bound_soc=np.array([settings.soc_min or math.nan, settings.soc_max if settings.soc_max < 1 else math.nan]),
            peak_a=np.array([ratings.highest_discharge_a, ratings.highest_charge_a], np.float64),
            temperature_min_c=np.array([ratings.discharge_temperature_min_c, ratings.charge_temperature_min_c]),
            temperature_max_c=np.array([ratings.discharge_temperature_max_c, ratings.charge_temperature_max_c]),
        )
        anode = anode_of(cell)
        cautious = estimated.cells._replace(soh_resistance=unknown(config.cell_channels))
        self.state = state = _State(
            VoltageLimiter.allocate(cell, cautious, np.array(config.pack.busbar_resistance_ohm)),
            anode or Anode(np.ones(2), np.ones(2), 0.0, 0.0, 0.0, 0.0, 0.0),
            build_conductors(config),
            sides,
            records((2, HORIZONS), current_a=0.0, idle_v=0.0, ohm=0.0, constraint=0, cell=NO_CELL),
            record(band_k=settings.derating_band_k, recovery_s=settings.recovery_s, plates=anode is not None),
            believed.cells,
            estimated.cells,
            health.cells,
            measured.cell_current_a,
            tuple(hold_for(cell.tables, horizon_s) for horizon_s in HORIZONS_S),
        )
        self._found_a = state.found["current_a"]
        self._find = bind(_find, state, example=(0.0, 0.0, 0.0, 0.0, False, False))
        published = _Published.of(out.discharge), _Published.of(out.charge)
        self._publish = bind(_publish, state.sides, state.found, state.pack, published, example=(0.0, 0.0, 0.0, 0, 0))
        self._due = Every(config.rates.estimator_s)
        self._found_s = self._published_s = math.nan
        self._has_allowed = False
        self._shares: tuple[float, float] = (0.0, 0.0)

    def update(self, tick: Tick) -> None:
        now_s, faults, share = tick.now_s, tick.faults, tick.contactors.limit_share
        plugged = self._in_control and tick.believed.plugged
        shares = 0.0 if plugged else faults.discharge_share * share, faults.charge_share * share
        if self._due.take(now_s):
            self._update_found(tick)
        elif shares == self._shares:
            return
        causes = [
            Constraint.FAULT if bar.stops or share == 1 else Constraint.CONTACTORS
            for bar in (faults.drive_bar, faults.charge_bar)
        ]
        # The ramp softens a recovery. The first limits that are known have nothing to recover from.
        elapsed_s = now_s - self._published_s if self._has_allowed else math.inf
        self._has_allowed = self._has_allowed or bool(self._found_a.any())
        self._shares, self._published_s = shares, now_s
        self._publish(elapsed_s, *shares, int(Constraint.CHARGER_PLUGGED if plugged else causes[0]), int(causes[1]))
        if self._cells_per_extreme is not None:
            for limits in (self._out.discharge, self._out.charge):
                limits.power_w *= self._cells_per_extreme
                limits.cell[:] = NO_CELL

    def own_discharge_a(self, horizon: Horizon) -> float:
        """What the pack could give, were it not for faults, the contactors or a plug."""
        return self._found_a.item(0, horizon)

    def save(self) -> Saved:
        return {
            "heat_a2": dict(zip(self._conductor_names(), self.state.conductors["heat_a2"].tolist(), strict=True)),
            "track_record": saved_record(self.state.limiter.shown) | {"model": self._model},
        }

    def restore(self, saved: Saved, off_s: float) -> None:
        for name, each in zip(self._conductor_names(), self.state.conductors, strict=True):
            heat_a2 = saved.get("heat_a2", {}).get(name, 0.0)
            each.heat_a2 = cooled(heat_a2, off_s, each.time_constant_s, self._save_interval_s)
        if (shown := saved.get("track_record", {})).get("model") == self._model:
            restore_record(self.state.limiter.shown, shown, off_s)

    def _conductor_names(self) -> list[str]:
        return [f"{Constraint(each.constraint).name.lower()}{each.sign:+.0f}" for each in self.state.conductors]

    def _update_found(self, tick: Tick) -> None:
        now_s, believed, estimated, health = tick.now_s, tick.believed, tick.estimated, tick.health
        elapsed_s, self._found_s = 0.0 if math.isnan(self._found_s) else now_s - self._found_s, now_s
        coldest_c, hottest_c = believed.temperature_min_c, believed.temperature_max_c
        if not self._has_thermistors:
            coldest_c = hottest_c = _ASSUMED_C
        if health.core_temperature_max_c > hottest_c:
            hottest_c = health.core_temperature_max_c
        current_a = believed.current_a - estimated.current_bias_a
        modelled = estimated.trusted and not math.isnan(current_a)
        # The model still counts a suspect cell's charge, and so sees it run empty before the stand-in can.
        fallback = not modelled or believed.stands_in
        self._out.limits_from_fallback = fallback
        self._find(elapsed_s, current_a, coldest_c, hottest_c, modelled, fallback)


@inline
def _lower(found: Record, current_a: float, constraint: int, cell: int) -> None:
    if not current_a >= found.current_a:
        found.current_a, found.constraint, found.cell = current_a if current_a > 0.0 else 0.0, constraint, cell


@kernel
def _by_plating(state: _State, hold: Hold, most_a: float) -> tuple[float, int]:
    """The anode's margin shrinks with SOC and with cold, so the fullest and the coldest cell stand for all."""
    estimates, fullest, coldest = state.limiter.estimates, 0, 0
    for cell in range(len(estimates.soc)):
        fullest = cell if estimates.soc[cell] > estimates.soc[fullest] else fullest
        coldest = cell if estimates.temperature_c[cell] < estimates.temperature_c[coldest] else coldest
    lagged_a = max(-estimates.polarisation_a[DIFFUSION_PAIR, fullest], 0.0)
    soc = estimates.soc[fullest] + estimates.soc_sigma[fullest]
    now_a = plating_limit_a(state.anode, soc, estimates.temperature_c[coldest], lagged_a, most_a)
    soc += now_a * hold.duration_s / (SECONDS_PER_HOUR * state.limiter.tables.capacity_ah)
    lagged_a = now_a + hold.decays[DIFFUSION_PAIR] * (lagged_a - now_a)
    return plating_limit_a(state.anode, soc, estimates.temperature_c[coldest], lagged_a, now_a), fullest


@inline
def _choose_resistance(state: _State) -> None:
    """The filter's, but it reads low from voltages that are late or frozen, or from a current that is reversed.

    The load's steps then give a figure with a wide bound. Its upper end counts, as far as a new cell's resistance.
    """
    for index in range(len(state.currents_a)):
        by_steps, sigma = state.health.soh_resistance[index], state.health.soh_resistance_sigma[index]
        least, chosen = by_steps + 4.0 * (sigma - _SURE_SHARE * by_steps), state.estimates.soh_resistance[index]
        if sigma > _SURE_SHARE * by_steps and min(least, 1.0) > chosen:
            chosen = min(least, 1.0)
        state.limiter.estimates.soh_resistance[index] = chosen


@kernel
def _find(
    state: _State,
    elapsed_s: float,
    current_a: float,
    coldest_c: float,
    hottest_c: float,
    modelled: bool,
    fallback: bool,
) -> None:
    limiter, count = state.limiter, len(state.currents_a)
    _choose_resistance(state)
    heat_conductors(state.conductors, current_a, elapsed_s)
    follow_load(limiter, current_a, elapsed_s)
    score_forecasts(limiter, current_a, elapsed_s)
    pack_v = note_present_voltages(limiter, current_a) if modelled else 0.0
    if fallback:
        pack_v = 0.0
        for voltage_v in state.cells.voltage_v:
            pack_v += voltage_v
    for index in range(2):
        side = state.sides[index]
        share = temperature_share(side, state.pack.band_k, coldest_c, hottest_c)
        left_as, emptiest = math.inf, NO_CELL
        if not math.isnan(side.bound_soc):
            left_as, emptiest = charge_to_bound(
                limiter.estimates, limiter.tables.capacity_ah, side.sign, side.bound_soc
            )
        if modelled and fallback and side.sign > 0.0:
            unread_as, unread = charge_of_unread(limiter.estimates, state.cells, limiter.tables.capacity_ah)
            if unread_as < left_as:
                left_as, emptiest = unread_as, unread
        for horizon in range(HORIZONS):
            found, hold = state.found[index, horizon], state.holds[horizon]
            suspect, heating_s = found.cell, hold.duration_s if horizon + 1 < HORIZONS else math.inf
            found.current_a, found.constraint = by_heating(state.conductors, side.sign, heating_s, side.peak_a)
            found.cell = NO_CELL
            _lower(found, share * found.current_a, Constraint.TEMPERATURE.value, NO_CELL)
            _lower(found, left_as / hold.duration_s, Constraint.SOC.value, emptiest)
            if horizon:
                shorter = state.found[index, horizon - 1]
                _lower(found, shorter.current_a, shorter.constraint, shorter.cell)
            if modelled:
                if not horizon or (limiter.pack.borrowed and HORIZONS_S[horizon - 1] <= SPAN_S < hold.duration_s):
                    set_direction(limiter, side.sign, hold.duration_s)
                if side.sign < 0.0 and state.pack.plates:
                    most_a, cell = _by_plating(state, hold, found.current_a)
                    _lower(found, most_a, Constraint.PLATING.value, cell)
                most_a, cell = by_voltage(limiter, hold, side.bound_v, found.current_a, suspect)
                _lower(found, most_a, Constraint.VOLTAGE.value, cell)
                _note_voltage(limiter, found, hold, side.sign, pack_v)
            if fallback:
                most_a, cell = by_pulse_formula(
                    limiter, state.cells.voltage_v, state.currents_a, hold, side.sign, side.bound_v, found.current_a
                )
                _lower(
                    found, most_a, Constraint.UNKNOWN.value if math.isnan(pack_v) else Constraint.VOLTAGE.value, cell
                )
                # The power must not promise more current than is allowed.
                found.idle_v, found.ohm = count * side.bound_v if side.sign > 0.0 else pack_v, 0.0


@inline
def _note_voltage(limiter: VoltageLimiter, found: Record, hold: Hold, sign: float, pack_v: float) -> None:
    """The pack's voltage at the limit and at none, with every cell moving as one of them does."""
    cell, count, busbar_ohm = max(found.cell, 0), len(limiter.cells), limiter.cells[0].busbar_ohm
    now, limit_a = estimated_state(limiter.estimates, cell), sign * found.current_a
    now_v = limiter.cells[cell].now_v - limiter.estimates.voltage_offset_v[cell] - busbar_ohm * limiter.pack.current_a
    idle_v = terminal_v(limiter.tables, advance(limiter.tables, now, 0.0, hold), 0.0)
    loaded_v = terminal_v(limiter.tables, advance(limiter.tables, now, limit_a, hold), limit_a) - busbar_ohm * limit_a
    found.idle_v = pack_v + count * (idle_v - now_v)
    found.ohm = count * (idle_v - loaded_v) / limit_a if limit_a else 0.0


@kernel
def _publish(
    sides: Records,
    found: Records,
    pack: Record,
    published: tuple[_Published, _Published],
    elapsed_s: float,
    discharge_share: float,
    charge_share: float,
    discharge_cause: int,
    charge_cause: int,
) -> None:
    """Limits fall at once and recover on a ramp."""
    for index in range(2):
        side, out = sides[index], published[index]
        share, cause = (charge_share, charge_cause) if index else (discharge_share, discharge_cause)
        for horizon in range(HORIZONS):
            limit = found[index, horizon]
            current_a, constraint, cell = limit.current_a, limit.constraint, limit.cell
            if not share >= 1.0:
                current_a, constraint, cell = current_a * share if share > 0.0 else 0.0, cause, NO_CELL
            ramped_a = out.current_a[horizon] + side.peak_a * max(elapsed_s, 0.0) / pack.recovery_s
            if ramped_a < current_a:
                current_a, constraint, cell = ramped_a, Constraint.RAMP.value, NO_CELL
            power_w = current_a * (limit.idle_v - limit.ohm * side.sign * current_a)
            out.current_a[horizon], out.power_w[horizon] = current_a, power_w if power_w > 0.0 else 0.0
            out.constraint[horizon], out.cell[horizon] = constraint, cell
