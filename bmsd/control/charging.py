"""The charger's state machine: constant current or power, constant voltage on the highest cell, a balancing hold."""

import math
from typing import Final

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.model import PackCell
from bmsd.config.root import Config
from bmsd.control.limits import anode_of
from bmsd.control.planner import planned_current_a
from bmsd.errors import InputError
from bmsd.jit import bind
from bmsd.pacing import Every
from bmsd.records.commands import ChargeState as State
from bmsd.records.commands import Horizon
from bmsd.records.contactors import ContactorState
from bmsd.records.events import Event, EventKind
from bmsd.records.measurements import Input, Request
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import Saved

_END_C: Final = 1 / 30
_TAPERED_S: Final = 20.0
_NEAR_TOP_V: Final = 0.015
_RISE_S: Final = 10.0  # from zero to the full current, so that a charger with dead time never runs far ahead
_CUT_PER_V_S: Final = 15.0  # of the current, while the highest cell is over the set point
_CEILING_V: Final = 0.01  # for each cell: the charger's own voltage limit backs up the cell's
_TAPER_S: Final = 1500.0  # about what a taper adds to a charge at constant current
_PLAN_S: Final = 30.0
_RUNNING: Final = (State.CONSTANT_CURRENT, State.CONSTANT_VOLTAGE, State.BALANCING)


class ChargeControl:
    def __init__(self, config: Config, cell: PackCell, snapshot: Snapshot) -> None:
        settings, ratings = config.charging, config.ratings
        self._snapshot, self._out, self._settings = snapshot, snapshot.commands, settings
        self._capacity_ah, self._series = cell.tables.capacity_ah, config.pack.series
        self._top_v = settings.cell_voltage_v or ratings.cell_voltage_max_v
        if not ratings.cell_voltage_min_v < self._top_v <= ratings.cell_voltage_max_v:
            raise InputError(
                f"{config.source}: charging.cell_voltage_v must lie within the cell voltages of [ratings]."
            )
        self._most_a = float(min(settings.current_a or math.inf, ratings.charge_current_a))
        self._end_a = settings.end_current_a or _END_C * self._capacity_ah
        self._coldest_c = ratings.charge_temperature_min_c
        self._plan, anode = None, anode_of(cell)
        if settings.ready_in_s is not None:
            if anode is None:
                raise InputError(f"{config.source}: charging.ready_in_s needs a cell file with an [ageing] section.")
            self._plan = bind(planned_current_a, anode, self._capacity_ah, self._most_a, example=(0.0,) * 4 + (False,))
        self._planning = Every(_PLAN_S)
        self._planned_a = math.inf
        self._plugged_s = self._entered_s = self._charging_s = self._tapered_s = 0.0

    def update(self, now_s: float, duration_s: float, balancing: bool) -> None:
        out = self._out
        state, cause = self._next_state(now_s, duration_s, balancing)
        if state is not out.charge_state:
            detail = f"{out.charge_state.name.lower()} to {state.name.lower()}: {cause}"
            self._snapshot.events.append(Event(now_s, EventKind.TRANSITION, "charging", detail=detail))
            out.charge_state, self._entered_s = state, now_s
        out.charger_on = state in _RUNNING
        out.charger_current_a = self._current_a(duration_s) if out.charger_on else 0.0
        out.charger_voltage_v = self._series * (self._top_v + _CEILING_V) if out.charger_on else 0.0
        out.time_to_full_s = self._time_to_full_s(now_s)

    def follow_limit(self) -> None:
        """Between updates too, the charger is never told more than the limit."""
        out = self._out
        out.charger_on &= self._snapshot.contactors.state is ContactorState.CLOSED
        out.charger_current_a = out.charger_on * min(
            out.charger_current_a, out.charge.current_a.item(Horizon.PULSE_30S)
        )

    def save(self) -> Saved:
        return {"charges_to_full": self._out.charges_to_full}

    def restore(self, saved: Saved) -> None:
        self._out.charges_to_full = saved.get("charges_to_full", 0)

    def _next_state(self, now_s: float, duration_s: float, balancing: bool) -> tuple[State, str]:
        snapshot, out, state = self._snapshot, self._out, self._out.charge_state
        measured, contactors = snapshot.measured, snapshot.contactors
        asked = contactors.purpose is Request.CHARGE
        if not (
            measured.fresh(Input.CHARGER_PLUGGED, now_s) > 0 if measured.is_mapped(Input.CHARGER_PLUGGED) else asked
        ):
            self._plugged_s, self._charging_s, out.charge_timed_out = now_s, 0.0, False
            return State.UNPLUGGED, "the plug is out"
        if state in (State.COMPLETE, State.ABORTED):
            return state, ""
        if state in _RUNNING and measured.fresh(Input.CHARGER_FAULT, now_s) > 0:
            return State.ABORTED, "the charger reports a fault"
        if not asked or contactors.state is not ContactorState.CLOSED:
            return State.WAITING, "the contactors are not closed for charging"
        if snapshot.estimated.soc >= self._settings.target_soc < 1:
            return State.COMPLETE, "the target SOC is reached"
        if not self._follow_plan(now_s):
            return State.WAITING, "the plan starts later"
        self._charging_s += duration_s
        if self._charging_s > self._settings.timeout_s:
            out.charge_timed_out = True
            return State.ABORTED, "it has taken too long"
        if state is not State.BALANCING and measured.temperature_min_c <= self._coldest_c + (state is State.PREHEATING):
            return State.PREHEATING, "the pack is too cold to charge"
        return self._charging_state(now_s, duration_s, balancing)

    def _charging_state(self, now_s: float, duration_s: float, balancing: bool) -> tuple[State, str]:
        out, state = self._out, self._out.charge_state
        if state is State.BALANCING:
            over = not balancing or now_s - self._entered_s >= self._settings.balancing_hold_s
            return (State.COMPLETE, "the balancing hold is over") if over else (state, "")
        at_top = self._snapshot.measured.cell_voltage_max_v > self._top_v - _NEAR_TOP_V
        tapered = at_top and max(out.charger_current_a, -self._snapshot.estimated.current_a) < self._end_a
        self._tapered_s = self._tapered_s + duration_s if tapered and state in _RUNNING else 0.0
        if self._tapered_s >= _TAPERED_S:
            out.charges_to_full += 1
            return State.BALANCING if balancing else State.COMPLETE, "the current has tapered"
        if state is State.CONSTANT_VOLTAGE or at_top:
            return State.CONSTANT_VOLTAGE, "the highest cell is at its voltage"
        return State.CONSTANT_CURRENT, "ready"

    def _follow_plan(self, now_s: float) -> bool:
        """False while the plan is to wait."""
        estimated, settings = self._snapshot.estimated, self._settings
        if self._plan is None or settings.ready_in_s is None or not estimated.trusted:
            self._planned_a = math.inf
        elif self._planning.take(now_s):
            left_s = self._plugged_s + settings.ready_in_s - now_s - _TAPER_S * (settings.target_soc > 0.95)
            temperature_c, waiting = estimated.cells.temperature_c.item(0), self._charging_s == 0
            self._planned_a = self._plan(estimated.soc, settings.target_soc, temperature_c, left_s, waiting)
        return self._planned_a > 0

    def _current_a(self, duration_s: float) -> float:
        measured, limits, before_a = self._snapshot.measured, self._out.charge, self._out.charger_current_a
        by_power_a = (self._settings.power_w or math.inf) / measured.cell_sum_v
        over_v = measured.cell_voltage_max_v - self._top_v
        if math.isnan(by_power_a + over_v):
            return 0.0
        # The limit predicts the rated voltage. This trims what it misses, and holds a set point below that voltage.
        trimmed_a = before_a * math.exp(-min(_CUT_PER_V_S * duration_s, 100.0) * min(max(over_v, -0.002), 0.02))
        reach = min(max(-over_v, 0.0) / (10 * _NEAR_TOP_V), 1.0) ** 2
        rising_a = trimmed_a + self._most_a * (reach + 1e-3 * (over_v < 0)) * min(duration_s / _RISE_S, 1.0)
        return min(rising_a, self._most_a, by_power_a, self._planned_a, limits.current_a.item(Horizon.PULSE_30S))

    def _time_to_full_s(self, now_s: float) -> float:
        out, estimated, settings = self._out, self._snapshot.estimated, self._settings
        if out.charge_state in (State.COMPLETE, State.BALANCING):
            return 0.0
        if out.charge_state is State.WAITING and self._planned_a == 0 and settings.ready_in_s:
            return self._plugged_s + settings.ready_in_s - now_s
        if not (out.charger_on and -estimated.current_a > 0):
            return math.nan
        missing_ah = (
            max(settings.target_soc - estimated.soc, 0.0) * self._capacity_ah * self._snapshot.health.soh_capacity
        )
        steady_s = SECONDS_PER_HOUR * missing_ah / -estimated.current_a
        if settings.target_soc < 1 or -estimated.current_a <= self._end_a:
            return steady_s
        folds = math.log(-estimated.current_a / self._end_a)
        # A taper is near enough exponential, with the missing charge as its integral.
        return steady_s * folds if out.charge_state is State.CONSTANT_VOLTAGE else steady_s + _TAPER_S * folds / 3
