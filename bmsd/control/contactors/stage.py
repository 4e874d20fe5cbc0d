"""The contactors' state machine. docs/safety.md has its diagram."""

import math
from collections.abc import Callable
from typing import Final

from bmsd.config.root import Config
from bmsd.control.contactors.inputs import Tick
from bmsd.control.contactors.precharge import Precharge, Progress
from bmsd.control.contactors.refusals import against_closing, first_obstacle
from bmsd.control.contactors.request import Key
from bmsd.control.contactors.switchgear import CONVINCING, Streak, Switchgear
from bmsd.pacing import Every
from bmsd.records.believed import Believed
from bmsd.records.contactors import Contactors, Failure
from bmsd.records.contactors import ContactorState as State
from bmsd.records.events import Event, EventKind, EventLog
from bmsd.records.faults import Faults
from bmsd.records.host import Host
from bmsd.records.measurements import Input, Measurements, Request
from bmsd.records.obstacles import Obstacle
from bmsd.records.stored import Saved

# Negative, precharge, positive. In every other state all three are open.
_RELAYS: Final = {
    State.TESTING: (False, True, False),
    State.CLOSING_NEGATIVE: (True, False, False),
    State.PRECHARGING: (True, True, False),
    State.CLOSING_POSITIVE: (True, True, True),
    State.CLOSED: (True, False, True),
    State.STOPPING: (True, False, True),
}
_FEWEST_TICKS: Final = 4  # that a wait for evidence lasts, however slow the loop
_REFUSAL_PERIOD_S: Final = 0.1
_INSTANT_S: Final = 1e-6


class ContactorControl:
    def __init__(self, config: Config, measured: Measurements, *, out: Contactors, log: EventLog) -> None:
        self._out, self._log, self._settings = out, log, config.contactors
        self._gear = Switchgear(config, measured, out)
        self._key = Key(self._settings.request_hold_s)
        self._link = Streak(measured, Input.LINK_VOLTAGE)
        ratings, shortest_s = config.ratings, _FEWEST_TICKS * config.rates.loop_s
        self._grace_s = config.protection.startup_grace_s
        self._precharge_max_s = max(self._settings.precharge_max_s, shortest_s)
        self._precharge = Precharge(self._settings, self._precharge_max_s, self._gear, self._link)
        self._idle_a = config.protection.idle_a(ratings)
        self._breaking_a = self._settings.breaking_a(ratings)
        self._refusals = Every(_REFUSAL_PERIOD_S)

        self._started_s = self._now_s = math.nan
        self._switched_s = self._zeroed_s = 0.0  # when the relays were last told to move, and the limits reached zero
        self._rested_s = 0.0  # since the start: when the precharge resistor may be used again
        self._attempts = 0  # that have failed in a row
        self._overloaded = False  # the current is more than the contacts can break
        self._link_before = math.nan

        self._handlers: dict[State, Callable[[Tick], None]] = {
            **dict.fromkeys((State.STARTING, State.OPEN, State.COOLING, State.FAULT), self._wait),
            **dict.fromkeys((State.TESTING, State.CLOSING_NEGATIVE), self._test_alone),
            State.PRECHARGING: self._charge_link,
            State.CLOSING_POSITIVE: self._close_positive,
            State.CLOSED: self._stay_closed,
            State.STOPPING: self._stop,
            State.OPENING: self._open,
        }
        if not config.in_control:
            self._out.state, self._out.obstacle, self._out.limit_share = State.OBSERVING, Obstacle.OBSERVING, 1.0

    def decide(
        self, now_s: float, measured: Measurements, believed: Believed, faults: Faults, host: Host
    ) -> Contactors:
        out, tick = self._out, Tick(now_s, measured, believed, faults, host)
        out.circuit, self._now_s = self._gear.circuit(tick), now_s
        if (handler := self._handlers.get(out.state)) is not None:
            if math.isnan(self._started_s):
                self._started_s = now_s
            out.failure = Failure.NONE
            self._key.read(now_s, measured)
            handler(tick)
        return out

    def unmapped(self) -> list[str]:
        """The keys under `[signals]` that closing cannot do without, and that are missing."""
        return [signal.name.lower() for signal in self._gear.unmapped]

    def save(self) -> Saved:
        # A power cut in the middle of a precharge must not spare the resistor its rest.
        rest_s = self._rested_s - (self._now_s - self._started_s)
        if self._out.state == State.PRECHARGING:
            rest_s = self._settings.precharge_cooldown_s
        return {"attempts": self._attempts, "rest_s": rest_s if rest_s > 0 else 0.0} | self._precharge.save()

    def restore(self, saved: Saved, off_s: float) -> None:
        self._attempts = saved.get("attempts", 0)
        self._precharge.restore(saved)
        self._rested_s = saved.get("rest_s", 0.0) - (off_s if off_s > 0 else 0.0)

    def _enter(self, state: State, now_s: float, cause: str) -> None:
        out = self._out
        if out.state == State.PRECHARGING:
            used = self._precharge.end(now_s, charged=state == State.CLOSING_POSITIVE)
            self._rested_s = now_s - self._started_s + used * self._settings.precharge_cooldown_s
        detail = f"{out.state.name.lower()} to {state.name.lower()}: {cause}"
        self._log(Event(now_s, EventKind.TRANSITION, "contactors", detail=detail))
        out.state, out.limit_share = state, float(state in (State.CLOSED, State.STOPPING))
        out.close_negative, out.close_precharge, out.close_positive = _RELAYS.get(state, (False, False, False))
        if state not in _RELAYS:
            out.purpose = Request.OFF
        self._switched_s, self._zeroed_s, self._overloaded = now_s, math.inf, False
        self._link.restart()

    def _wait(self, tick: Tick) -> None:
        state, cause = self._idle_state(tick)
        if state != self._out.state:
            self._enter(state, tick.now_s, cause)
        if self._may_close(tick):
            self._key.armed, self._out.purpose = False, self._key.request or Request.OFF
            self._link_before = self._gear.link_share(tick)
            first = State.CLOSING_NEGATIVE if self._gear.reports_negative else State.TESTING
            self._enter(first, tick.now_s, f"{self._out.purpose.name.lower()} requested")

    def _idle_state(self, tick: Tick) -> tuple[State, str]:
        running_s = tick.now_s - self._started_s + _INSTANT_S
        if bar := tick.faults.bar_for(self._key.request):
            return State.FAULT, bar.name
        if running_s < self._grace_s:
            return State.STARTING, "waiting for the sensors"
        if running_s < self._rested_s:
            return State.COOLING, "the precharge resistor rests"
        return State.OPEN, "ready"

    def _may_close(self, tick: Tick) -> bool:
        """Publishes why not. A request outlasts only what soon passes by itself, so a clearing closes nothing."""
        key, out = self._key, self._out
        if not (self._refusals.take(tick.now_s) or key.armed):
            return False
        refusal = first_obstacle(tick, self._gear, key, out.state)
        out.obstacle, out.refusal, out.refusal_cell, out.refusal_code = refusal
        awaited = out.state in (State.STARTING, State.COOLING, State.OPENING) and out.obstacle is not Obstacle.FAULT
        latched = tick.faults.bar_for(key.request).latches
        if key.armed and out.obstacle and not awaited and (latched or not key.outlasts(tick.now_s)):
            key.armed = False
            note = Event(tick.now_s, EventKind.NOTE, "closing_refused", cell=out.refusal_cell, detail=out.refusal)
            self._log(note)
        return not out.obstacle

    def _called_off(self, tick: Tick) -> bool:
        """Open at once if anything speaks against closing. No load is drawing yet."""
        cause = against_closing(tick, self._gear, self._out.purpose).words or self._reason_to_stop(tick)
        if cause:
            self._enter(State.OPENING, tick.now_s, cause)
        return bool(cause)

    def _reason_to_stop(self, tick: Tick) -> str:
        request = self._key.request
        if tick.host.stopping:
            return "bmsd is shutting down"
        return "" if request is self._out.purpose or request is None else "the request has ended"

    def _give_up(self, failure: Failure, now_s: float) -> None:
        self._out.failure, self._attempts = failure, 0
        self._enter(State.OPENING, now_s, failure.name.lower())

    def _has_settled(self, tick: Tick, relay_times: int = 1) -> bool:
        """The relays have had their time, report as commanded, and the link has been measured since."""
        settled_s = self._switched_s + relay_times * self._settings.relay_s - _INSTANT_S
        return self._gear.link_sampled_s(tick) >= settled_s and self._gear.obeys(tick)

    def _test_alone(self, tick: Tick) -> None:
        """One relay completes no circuit. If the link charges all the same, one on the other pole is welded."""
        if self._called_off(tick):
            return
        gear, out = self._gear, self._out
        if out.state == State.TESTING and not out.close_precharge:
            if self._has_settled(tick):
                self._enter(State.CLOSING_NEGATIVE, tick.now_s, "the negative contactor is open")
            return
        risen = not gear.reports_all and gear.link_share(tick) > self._link_before + self._settings.precharge_gap
        if self._link.count(risen) >= CONVINCING:
            self._give_up(Failure.LINK_ROSE_EARLY, tick.now_s)
        elif not risen and self._has_settled(tick, relay_times=1 if gear.reports_all else 3):
            self._link_before = gear.link_share(tick)
            if out.state == State.TESTING:
                out.close_precharge, self._switched_s = False, tick.now_s
            else:
                self._precharge.begin(tick)
                self._enter(State.PRECHARGING, tick.now_s, "the negative contactor has closed")

    def _charge_link(self, tick: Tick) -> None:
        if self._called_off(tick):
            return
        progress, idle = self._precharge.progress(tick), abs(tick.believed.current_a) <= self._idle_a
        if progress is Progress.TOO_FAST:
            self._give_up(Failure.PRECHARGE_TOO_FAST, tick.now_s)
        elif progress is Progress.CHARGED and idle and self._has_settled(tick):
            self._enter(State.CLOSING_POSITIVE, tick.now_s, "the link is charged")
        elif tick.now_s - self._switched_s + _INSTANT_S >= self._precharge_max_s:
            self._attempts += 1
            if self._attempts >= self._settings.precharge_attempts:
                self._give_up(Failure.PRECHARGE_TOO_SLOW, tick.now_s)
            else:
                self._key.armed = True
                self._enter(State.OPENING, tick.now_s, f"precharge attempt {self._attempts} timed out")

    def _close_positive(self, tick: Tick) -> None:
        """Close it, open the precharge relay, and see that the link holds without."""
        if self._called_off(tick):
            return
        out = self._out
        if out.close_precharge:
            if self._has_settled(tick):
                out.close_precharge, self._switched_s = False, tick.now_s
            return
        fallen = self._gear.link_share(tick) < 1 - 2 * self._settings.precharge_gap
        if self._link.count(fallen) >= CONVINCING:
            self._give_up(Failure.LINK_NOT_HELD, tick.now_s)
        elif not fallen and self._has_settled(tick):
            self._attempts = 0
            out.operations += 1
            self._enter(State.CLOSED, tick.now_s, "the positive contactor has closed")

    def _stay_closed(self, tick: Tick) -> None:
        bar = tick.faults.bar_for(self._out.purpose)
        if cause := bar.name if bar.stops else self._reason_to_stop(tick):
            self._enter(State.STOPPING, tick.now_s, cause)
            self._stop(tick)

    def _stop(self, tick: Tick) -> None:
        settings, out, now_s, faults = self._settings, self._out, tick.now_s, tick.faults
        left_s = settings.stop_ramp_s - (now_s - self._switched_s)
        ramping = left_s > _INSTANT_S and not faults.bar_for(out.purpose).stops and out.limit_share > 0
        out.limit_share = left_s / settings.stop_ramp_s if ramping else 0.0
        if ramping:
            return
        self._zeroed_s = min(self._zeroed_s, now_s)
        waited_s, believed = now_s - self._zeroed_s + _INSTANT_S, tick.believed
        current_a = abs(believed.current_a)
        # The sag of a short fades from the figure, so without a reading what it once showed still counts.
        unmeasured = believed.unmeasured_current_a > self._breaking_a or (self._overloaded and math.isnan(current_a))
        self._overloaded = current_a > self._breaking_a or unmeasured
        if self._overloaded:
            if waited_s >= settings.stop_wait_s + settings.fuse_wait_s:
                self._enter(State.OPENING, now_s, "the fuse has not cleared the current")
        elif faults.open_at_once:
            self._enter(State.OPENING, now_s, "the fault allows no delay")
        elif current_a <= self._idle_a:
            self._enter(State.OPENING, now_s, "the current is low")
        elif waited_s >= settings.stop_wait_s:
            self._enter(State.OPENING, now_s, f"the current did not fall, and is {current_a:.0f} A")

    def _open(self, tick: Tick) -> None:
        self._may_close(tick)
        waited = tick.now_s - self._switched_s + _INSTANT_S >= self._settings.relay_s
        if waited and (self._gear.is_open(tick) or tick.faults.bar_for(self._key.request)):
            state, cause = self._idle_state(tick)
            self._enter(state, tick.now_s, cause)
