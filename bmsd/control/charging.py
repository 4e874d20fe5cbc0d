"""The charger's state machine: preheating, constant current or power, constant voltage, a balancing hold, top-ups."""

import math
from typing import Final

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.model import PackCell
from bmsd.config.root import Config
from bmsd.control.charge_current import NEAR_TOP_V, ChargeCurrent
from bmsd.control.charge_plan import planned_current_a
from bmsd.control.charge_watch import ChargeWatch
from bmsd.control.inputs import Tick
from bmsd.control.limits import anode_of
from bmsd.errors import InputError
from bmsd.kernels.jit import bind
from bmsd.pacing import Every
from bmsd.records.commands import ChargeState as State
from bmsd.records.commands import Commands, Constraint, Horizon
from bmsd.records.contactors import ContactorState
from bmsd.records.events import Event, EventKind, EventLog
from bmsd.records.measurements import Input, Request
from bmsd.records.obstacles import Obstacle
from bmsd.records.stored import Saved

_END_C: Final = 1 / 30
_TAPERED_S: Final = 20.0
# A charger that regulates low tapers below the set point: within this of it, to half of its best, for this long.
_LOW_TOP_V, _LOW_TAPERED_S = 0.15, 60.0
_TOP_UP: Final = 0.03  # of the capacity
_FAR_FROM_FULL: Final = 0.4  # of the voltage window
_GIVEN_UP_S: Final = 60.0  # of a charger's fault
_TAPER_S: Final = 1500.0  # about what a taper adds to a charge at constant current
_PLAN_S: Final = 30.0
_RUNNING: Final = (State.CONSTANT_CURRENT, State.CONSTANT_VOLTAGE, State.BALANCING)

_Step = tuple[State, Obstacle, str]


class ChargeControl:
    def __init__(self, config: Config, cell: PackCell, out: Commands, log: EventLog) -> None:
        settings, ratings = config.charging, config.ratings
        self._out, self._log, self._settings = out, log, settings
        self._capacity_ah = cell.tables.capacity_ah
        self._top_v = settings.cell_voltage_v or ratings.cell_voltage_max_v
        if not ratings.cell_voltage_min_v < self._top_v <= ratings.cell_voltage_max_v:
            raise InputError(
                f"{config.source}: charging.cell_voltage_v must lie within the cell voltages of [ratings]."
            )
        self.current = ChargeCurrent(config, self._top_v, self._capacity_ah, out)
        self._watch = ChargeWatch(config, self._capacity_ah, out)
        self._end_a = settings.end_current_a or _END_C * self._capacity_ah
        self._trickle_a = config.protection.trickle_a(ratings)
        self._far_from_full_v = self._top_v - _FAR_FROM_FULL * (self._top_v - ratings.cell_voltage_min_v)
        self._coldest_c = ratings.charge_temperature_min_c
        self._plan, anode = None, anode_of(cell)
        if settings.ready_in_s is not None:
            if anode is None:
                raise InputError(f"{config.source}: charging.ready_in_s needs a cell file with an [ageing] section.")
            fixed = anode, self._capacity_ah, self.current.most_a
            self._plan = bind(planned_current_a, *fixed, example=(0.0,) * 4 + (False,))
        self._planning = Every(_PLAN_S)
        self._planned_a = math.inf
        self._plugged_s = self._entered_s = self._tapered_s = self._best_a = 0.0
        self._begun = False
        self._paused_at = 0.0, math.nan  # the charge count and the SOC, when the charger was last on
        if not config.in_control:
            self._out.charge_obstacle = Obstacle.OBSERVING

    def update(self, tick: Tick, duration_s: float, balancing: bool) -> None:
        out = self._out
        asked = tick.contactors.purpose is Request.CHARGE
        plugged = tick.believed.plugged if tick.measured.is_mapped(Input.CHARGER_PLUGGED) else asked
        self._watch.update(tick, duration_s, plugged)
        if not plugged:
            self._plugged_s, self._begun = tick.now_s, False
        if not plugged or out.charge_state in _RUNNING or math.isnan(self._paused_at[1]):
            self._paused_at = tick.estimated.discharged_ah, tick.estimated.soc
        state, obstacle, cause = self._held_back(tick, plugged) or self._charging_state(tick, duration_s, balancing)
        if state is not out.charge_state:
            detail = f"{out.charge_state.name.lower()} to {state.name.lower()}: {cause}"
            self._log(Event(tick.now_s, EventKind.TRANSITION, "charging", detail=detail))
            out.charge_state, self._entered_s, self._tapered_s = state, tick.now_s, 0.0
        if state in _RUNNING:
            self.current.regulate(tick, duration_s, self._planned_a)
        elif state is State.PREHEATING:
            self.current.regulate(tick, duration_s, 0.0)
        self._best_a *= state in _RUNNING
        self.command(tick)
        out.charge_obstacle = obstacle or self._why_no_current(tick)
        out.time_to_full_s = self._time_to_full_s(tick)

    def command(self, tick: Tick) -> None:
        """Between updates too, the charger follows the limit and the contactors."""
        out, closed = self._out, tick.contactors.state is ContactorState.CLOSED
        running = closed and out.charge_state in _RUNNING
        if not (running or (closed and out.charge_state is State.PREHEATING)):
            self.current.stop()
        self.current.command(tick)
        out.charger_on = running or out.charger_current_a > 0
        out.charger_voltage_v = self.current.ceiling_v if out.charger_on else 0.0

    def save(self) -> Saved:
        return {"charges_to_full": self._out.charges_to_full}

    def restore(self, saved: Saved) -> None:
        self._out.charges_to_full = saved.get("charges_to_full", 0)

    def _held_back(self, tick: Tick, plugged: bool) -> _Step | None:
        """The first thing that keeps the pack from being charged. Each but the time-out passes by itself."""
        state, watch = self._out.charge_state, self._watch
        if not plugged:
            return State.UNPLUGGED, Obstacle.UNPLUGGED, "the plug is out"
        if self._out.charge_timed_out:
            return State.ABORTED, Obstacle.TIMED_OUT, "it has taken too long"
        reached = tick.estimated.soc >= self._settings.target_soc < 1
        # A high resistance can pass for a full cell, until the voltage has relaxed.
        sunk = self._settings.target_soc == 1 and tick.believed.cell_voltage_max_v < self._far_from_full_v
        if state is State.COMPLETE and (reached or not (sunk or self._has_drained(tick))):
            return state, Obstacle.CHARGED, ""
        if not watch.charger_is_well:
            state = State.ABORTED if watch.failed_s > _GIVEN_UP_S else State.WAITING
            return state, Obstacle.CHARGER_FAULT, "the charger reports a fault"
        if tick.contactors.purpose is not Request.CHARGE or tick.contactors.state is not ContactorState.CLOSED:
            obstacle = Obstacle.FAULT if tick.faults.charge_bar else Obstacle.NOT_CLOSED
            return State.WAITING, obstacle, "the contactors are not closed for charging"
        if reached:
            self._paused_at = tick.estimated.discharged_ah, self._settings.target_soc
            return State.COMPLETE, Obstacle.CHARGED, "the target SOC is reached"
        if not self._follow_plan(tick):
            return State.WAITING, Obstacle.PLANNED_LATER, "the plan starts later"
        self._begun = True
        coldest_c = self._coldest_c + (state is State.PREHEATING)
        if state is not State.BALANCING and tick.believed.temperature_min_c <= coldest_c:
            return State.PREHEATING, Obstacle.TOO_COLD, "the pack is too cold to charge"
        return None

    def _has_drained(self, tick: Tick) -> bool:
        """The count shows a load, and the SOC shows what passes no sensor."""
        estimated, (discharged_ah, soc) = tick.estimated, self._paused_at
        drawn = (estimated.discharged_ah - discharged_ah) / self._capacity_ah
        counts = not estimated.soc >= self._settings.target_soc - _TOP_UP / 2 or self._settings.target_soc == 1
        return (counts and drawn > _TOP_UP) or soc - estimated.soc > _TOP_UP

    def _charging_state(self, tick: Tick, duration_s: float, balancing: bool) -> _Step:
        out, state = self._out, self._out.charge_state
        if state is State.BALANCING:
            if balancing and tick.now_s - self._entered_s < self._settings.balancing_hold_s:
                return state, Obstacle.NONE, ""
            return State.COMPLETE, Obstacle.CHARGED, "the balancing hold is over"
        below_v = self._top_v - tick.believed.cell_voltage_max_v
        taken_a, at_top = -tick.believed.zeroed_current_a, below_v < NEAR_TOP_V
        self._best_a = max(self._best_a, taken_a)
        held_by_us = at_top and max(self.current.pack_a, taken_a) < self._end_a
        fading = self._trickle_a < taken_a < min(self._end_a, self._best_a / 2)
        held_by_charger = below_v < _LOW_TOP_V and fading and self.current.pack_a > self._end_a
        self._tapered_s = self._tapered_s + duration_s if state in _RUNNING and (held_by_us or held_by_charger) else 0.0
        if self._tapered_s >= (_TAPERED_S if held_by_us else _LOW_TAPERED_S):
            out.charges_to_full += at_top
            if balancing:
                return State.BALANCING, Obstacle.NONE, "the current has tapered"
            return State.COMPLETE, Obstacle.CHARGED, "the current has tapered"
        if state is State.CONSTANT_VOLTAGE or at_top:
            return State.CONSTANT_VOLTAGE, Obstacle.NONE, "the highest cell is at its voltage"
        return State.CONSTANT_CURRENT, Obstacle.NONE, "ready"

    def _why_no_current(self, tick: Tick) -> Obstacle:
        limits = self._out.charge
        if tick.faults.charge_current_bar:
            return Obstacle.FAULT
        if self._out.charge_state is State.BALANCING:
            return Obstacle.NONE
        if limits.current_a.item(Horizon.PULSE_30S) == 0:
            hot = limits.constraint.item(Horizon.PULSE_30S) == Constraint.TEMPERATURE
            return Obstacle.TOO_HOT if hot else Obstacle.LIMIT_ZERO
        return Obstacle.CHARGER_IDLE if self._watch.charger_is_idle else Obstacle.NONE

    def _follow_plan(self, tick: Tick) -> bool:
        """False while the plan is to wait. A pack that a load is draining does not wait."""
        estimated, settings = tick.estimated, self._settings
        if self._plan is None or settings.ready_in_s is None or not estimated.trusted:
            self._planned_a = math.inf
        elif self._planning.take(tick.now_s):
            left_s = self._plugged_s + settings.ready_in_s - tick.now_s - _TAPER_S * (settings.target_soc > 0.95)
            temperature_c, waiting = estimated.cells.temperature_c.item(0), not (self._begun or self._has_drained(tick))
            self._planned_a = self._plan(estimated.soc, settings.target_soc, temperature_c, left_s, waiting)
        return self._planned_a > 0

    def _time_to_full_s(self, tick: Tick) -> float:
        out, estimated, settings = self._out, tick.estimated, self._settings
        if out.charge_state in (State.COMPLETE, State.BALANCING):
            return 0.0
        if out.charge_state is State.WAITING and self._planned_a == 0 and settings.ready_in_s:
            return self._plugged_s + settings.ready_in_s - tick.now_s
        if not (out.charger_on and -estimated.current_a > 0):
            return math.nan
        missing_ah = max(settings.target_soc - estimated.soc, 0.0) * self._capacity_ah * tick.health.soh_capacity
        steady_s = SECONDS_PER_HOUR * missing_ah / -estimated.current_a
        if settings.target_soc < 1 or -estimated.current_a <= self._end_a:
            return steady_s
        folds = math.log(-estimated.current_a / self._end_a)
        # A taper is near enough exponential, with the missing charge as its integral.
        return steady_s * folds if out.charge_state is State.CONSTANT_VOLTAGE else steady_s + _TAPER_S * folds / 3
