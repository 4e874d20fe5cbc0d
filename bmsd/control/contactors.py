"""The contactors' state machine. docs/safety.md has its diagram."""

import math
from collections.abc import Callable
from typing import Final

from bmsd.arrays import NO_CELL
from bmsd.config.root import Config
from bmsd.control.switchgear import NEEDED, Key, Streak, Switchgear
from bmsd.pacing import Every
from bmsd.records.contactors import Circuit, Failure
from bmsd.records.contactors import ContactorState as State
from bmsd.records.events import Event, EventKind
from bmsd.records.measurements import Input, Request
from bmsd.records.snapshot import Snapshot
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
_CONVINCING: Final = 2  # samples in a row
_FEWEST_TICKS: Final = 4  # that a wait for evidence lasts, however slow the loop
_BREAKS_PEAKS: Final = 2.0
_REFUSAL_PERIOD_S: Final = 0.1
_INSTANT_S: Final = 1e-6


class ContactorControl:
    def __init__(self, config: Config, snapshot: Snapshot) -> None:
        self._snapshot, self._out, self._settings = snapshot, snapshot.contactors, config.contactors
        self._gear = Switchgear(config, snapshot.measured, snapshot.contactors)
        self._key, self._link = Key(snapshot.measured), Streak(snapshot.measured, Input.LINK_VOLTAGE)
        ratings, shortest_s = config.ratings, _FEWEST_TICKS * config.rates.loop_s
        self._grace_s = config.protection.startup_grace_s
        self._precharge_max_s = max(self._settings.precharge_max_s, shortest_s)
        self._idle_a = config.protection.idle_a(ratings)
        self._breaking_a = self._settings.breaking_current_a or _BREAKS_PEAKS * ratings.highest_current_a
        self._refusals = Every(_REFUSAL_PERIOD_S)

        self._started_s = math.nan
        self._switched_s = self._zeroed_s = 0.0  # when the relays were last told to move, and the limits reached zero
        self._rested_s = 0.0  # since the start: when the precharge resistor may be used again
        self._attempts = 0  # that have failed in a row
        self._armed = False  # an edge of the request is waiting to be served
        self._link_before = self._charged_s = math.nan

        self._handlers: dict[State, Callable[[float], None]] = {
            **dict.fromkeys((State.STARTING, State.OPEN, State.COOLING, State.FAULT), self._wait),
            **dict.fromkeys((State.TESTING, State.CLOSING_NEGATIVE), self._test_alone),
            State.PRECHARGING: self._precharge,
            State.CLOSING_POSITIVE: self._close_positive,
            State.CLOSED: self._stay_closed,
            State.STOPPING: self._stop,
            State.OPENING: self._open,
        }
        if not config.in_control:
            self._out.state, self._out.limit_share = State.OBSERVING, 1.0

    def decide(self, now_s: float) -> None:
        out = self._out
        out.circuit = self._gear.circuit(now_s)
        handler = self._handlers.get(out.state)
        if handler is None:
            return
        if math.isnan(self._started_s):
            self._started_s = now_s
        out.failure = Failure.NONE
        turned_on = self._key.turned_on(now_s)
        # An edge is forgotten as soon as anything stands against it, so a fault that clears closes nothing.
        self._armed = (turned_on or self._armed) and bool(self._key.request) and not self._snapshot.faults.blocker
        handler(now_s)

    def unmapped(self) -> list[str]:
        """The keys under `[signals]` that closing cannot do without, and that are missing."""
        return [signal.name.lower() for signal in NEEDED if not self._snapshot.measured.is_mapped(signal)]

    def save(self) -> Saved:
        # A power cut in the middle of a precharge must not spare the resistor its rest.
        rest_s = self._rested_s - (self._snapshot.time_s - self._started_s)
        if self._out.state == State.PRECHARGING:
            rest_s = self._settings.precharge_cooldown_s
        return {"attempts": self._attempts, "rest_s": rest_s if rest_s > 0 else 0.0}

    def restore(self, saved: Saved, off_s: float) -> None:
        self._attempts = saved.get("attempts", 0)
        self._rested_s = saved.get("rest_s", 0.0) - (off_s if off_s > 0 else 0.0)

    def _enter(self, state: State, now_s: float, cause: str) -> None:
        out = self._out
        if out.state == State.PRECHARGING:
            used = min((now_s - self._switched_s) / self._precharge_max_s, 1.0)
            self._rested_s = now_s - self._started_s + used * self._settings.precharge_cooldown_s
        detail = f"{out.state.name.lower()} to {state.name.lower()}: {cause}"
        self._snapshot.events.append(Event(now_s, EventKind.TRANSITION, "contactors", detail=detail))
        out.state, out.limit_share = state, float(state in (State.CLOSED, State.STOPPING))
        out.close_negative, out.close_precharge, out.close_positive = _RELAYS.get(state, (False, False, False))
        if state not in _RELAYS:
            out.purpose = Request.OFF
        self._switched_s, self._zeroed_s = now_s, math.inf
        self._link.restart()

    def _wait(self, now_s: float) -> None:
        out = self._out
        state, cause = self._idle_state(now_s)
        if state != out.state:
            self._enter(state, now_s, cause)
        if self._refusals.take(now_s) or self._armed:
            out.refusal, out.refusal_cell = self._refusal(now_s)
        if self._armed and state == State.OPEN:
            self._armed = False
            if out.refusal:
                note = Event(now_s, EventKind.NOTE, "closing_refused", cell=out.refusal_cell, detail=out.refusal)
                self._snapshot.events.append(note)
            else:
                self._begin_closing(now_s)

    def _idle_state(self, now_s: float) -> tuple[State, str]:
        running_s = now_s - self._started_s + _INSTANT_S
        if blocker := self._snapshot.faults.blocker:
            return State.FAULT, blocker
        if running_s < self._grace_s:
            return State.STARTING, "waiting for the sensors"
        if running_s < self._rested_s:
            return State.COOLING, "the precharge resistor rests"
        return State.OPEN, "ready"

    def _refusal(self, now_s: float) -> tuple[str, int]:
        faults, missing = self._snapshot.faults, self._gear.missing(now_s)
        if missing[0]:
            return missing
        if faults.blocker:
            return f"fault {faults.blocker}", faults.blocker_cell
        if self._snapshot.host.stopping:
            return "bmsd is shutting down", NO_CELL
        if self._out.circuit != Circuit.OPEN or not self._gear.obeys(now_s):
            return "the relays are not known to be open", NO_CELL
        return "", NO_CELL

    def _begin_closing(self, now_s: float) -> None:
        self._out.purpose = request = self._key.request or Request.OFF
        self._link_before = self._gear.link_share(now_s)
        first = State.CLOSING_NEGATIVE if self._gear.reports_negative else State.TESTING
        self._enter(first, now_s, f"{request.name.lower()} requested")

    def _called_off(self, now_s: float) -> bool:
        """Open at once if anything speaks against closing. No load is drawing yet."""
        cause = self._snapshot.faults.blocker or self._gear.missing(now_s)[0] or self._reason_to_stop()
        if cause:
            self._enter(State.OPENING, now_s, cause)
        return bool(cause)

    def _reason_to_stop(self) -> str:
        request = self._key.request
        if self._snapshot.host.stopping:
            return "bmsd is shutting down"
        return "" if request is self._out.purpose or request is None else "the request has ended"

    def _give_up(self, failure: Failure, now_s: float) -> None:
        self._out.failure, self._attempts = failure, 0
        self._enter(State.OPENING, now_s, failure.name.lower())

    def _has_settled(self, now_s: float, relay_times: int = 1) -> bool:
        """The relays have had their time, report as commanded, and the link has been measured since."""
        settled_s = self._switched_s + relay_times * self._settings.relay_s - _INSTANT_S
        return self._gear.link_sampled_s() >= settled_s and self._gear.obeys(now_s)

    def _test_alone(self, now_s: float) -> None:
        """One relay completes no circuit. If the link charges all the same, one on the other pole is welded."""
        if self._called_off(now_s):
            return
        gear, out = self._gear, self._out
        if out.state == State.TESTING and not out.close_precharge:
            if self._has_settled(now_s):
                self._enter(State.CLOSING_NEGATIVE, now_s, "the negative contactor is open")
            return
        risen = not gear.reports_all and gear.link_share(now_s) > self._link_before + self._settings.precharge_gap
        if self._link.count(risen) >= _CONVINCING:
            self._give_up(Failure.LINK_ROSE_EARLY, now_s)
        elif not risen and self._has_settled(now_s, relay_times=1 if gear.reports_all else 3):
            self._link_before = gear.link_share(now_s)
            if out.state == State.TESTING:
                out.close_precharge, self._switched_s = False, now_s
            else:
                self._enter(State.PRECHARGING, now_s, "the negative contactor has closed")

    def _precharge(self, now_s: float) -> None:
        if self._called_off(now_s):
            return
        settings, gear = self._settings, self._gear
        charged = abs(1 - gear.link_share(now_s)) <= settings.precharge_gap
        if self._link.length == 0:
            self._charged_s = gear.link_sampled_s()
        convinced = self._link.count(charged) >= _CONVINCING
        if convinced and self._link_before < 0.5 and self._charged_s - self._switched_s < settings.precharge_min_s:
            self._give_up(Failure.PRECHARGE_TOO_FAST, now_s)
        elif convinced and abs(self._snapshot.measured.current_a) <= self._idle_a and self._has_settled(now_s):
            self._enter(State.CLOSING_POSITIVE, now_s, "the link is charged")
        elif now_s - self._switched_s + _INSTANT_S >= self._precharge_max_s:
            self._attempts += 1
            if self._attempts >= settings.precharge_attempts:
                self._give_up(Failure.PRECHARGE_TOO_SLOW, now_s)
            else:
                self._armed = True
                self._enter(State.OPENING, now_s, f"precharge attempt {self._attempts} timed out")

    def _close_positive(self, now_s: float) -> None:
        """Close it, open the precharge relay, and see that the link holds without."""
        if self._called_off(now_s):
            return
        out = self._out
        if out.close_precharge:
            if self._has_settled(now_s):
                out.close_precharge, self._switched_s = False, now_s
            return
        fallen = self._gear.link_share(now_s) < 1 - 2 * self._settings.precharge_gap
        if self._link.count(fallen) >= _CONVINCING:
            self._give_up(Failure.LINK_NOT_HELD, now_s)
        elif not fallen and self._has_settled(now_s):
            self._attempts = 0
            out.operations += 1
            self._enter(State.CLOSED, now_s, "the positive contactor has closed")

    def _stay_closed(self, now_s: float) -> None:
        faults = self._snapshot.faults
        if cause := faults.blocker if faults.fatal else self._reason_to_stop():
            self._enter(State.STOPPING, now_s, cause)
            self._stop(now_s)

    def _stop(self, now_s: float) -> None:
        settings, faults, out = self._settings, self._snapshot.faults, self._out
        left_s = settings.stop_ramp_s - (now_s - self._switched_s)
        ramping = left_s > _INSTANT_S and not faults.fatal and out.limit_share > 0
        out.limit_share = left_s / settings.stop_ramp_s if ramping else 0.0
        if ramping:
            return
        self._zeroed_s = min(self._zeroed_s, now_s)
        waited_s, current_a = now_s - self._zeroed_s + _INSTANT_S, abs(self._snapshot.measured.current_a)
        if faults.open_at_once:
            self._enter(State.OPENING, now_s, "the fault allows no delay")
        elif current_a <= self._idle_a:
            self._enter(State.OPENING, now_s, "the current is low")
        elif waited_s >= settings.stop_wait_s + (settings.fuse_wait_s if current_a > self._breaking_a else 0.0):
            self._enter(State.OPENING, now_s, f"the current did not fall, and is {current_a:.0f} A")

    def _open(self, now_s: float) -> None:
        waited = now_s - self._switched_s + _INSTANT_S >= self._settings.relay_s
        is_open = self._out.circuit == Circuit.OPEN and self._gear.obeys(now_s)
        if waited and (is_open or self._snapshot.faults.blocker):
            state, cause = self._idle_state(now_s)
            self._enter(state, now_s, cause)
