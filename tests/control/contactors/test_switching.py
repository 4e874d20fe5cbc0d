"""The contactor control, with relays that report at once and a link that the test sets."""

from math import exp, nan

import pytest

from bmsd.control.contactors.stage import ContactorControl
from bmsd.records.contactors import Circuit, Failure
from bmsd.records.contactors import ContactorState as State
from bmsd.records.faults import Bar
from bmsd.records.measurements import Input, Request
from bmsd.records.obstacles import Obstacle
from tests.packs import NO_FEEDBACK
from tests.set_readings import PACK_V, Bench

RELAYS = ("negative", "precharge", "positive")


class Switching(Bench):
    """`link(seconds of precharge)` gives the link's share. Protection does not run, so the test sets the faults."""

    def __init__(self, step_s=0.02, stored=None, off_s=0.0, **changes):
        super().__init__(step_s, Request.OFF, **changes)
        self.out = self.snapshot.contactors
        self.control = ContactorControl(self.config, self.measured, out=self.out, log=self.log)
        if stored is not None:
            self.control.restore(stored, off_s)
        self.link, self.precharged_s, self.reports = lambda time_s: 1 - exp(-time_s / 0.1), 0.0, True
        self.request(Request.OFF).tick()

    def request(self, *requests):
        ring, total = self.measured.requests
        for request in requests:
            ring[total[0] % len(ring)] = request
            total[0] += 1
        return self

    def tick(self):
        out = self.out
        closed = [getattr(out, f"close_{relay}") for relay in RELAYS]
        self.precharged_s = self.precharged_s + self.step_s if closed[0] and any(closed[1:]) else 0.0
        if self.reports:
            self.set(**{f"{relay}_closed": its for relay, its in zip(RELAYS, closed, strict=True)})
        self.set(link_voltage=PACK_V * self.link(self.precharged_s))
        super().tick()

    def step(self):
        self.control.decide(self.now_s, self.measured, self.believed, self.faults, self.snapshot.host)

    def time_to(self, state, timeout_s=3):
        return self.time_until(lambda: self.out.state is state, timeout_s)

    def reach(self, state):
        assert self.request(Request.DRIVE).time_to(state, 5)
        return self

    def time_to_failure(self, timeout_s=1):
        return self.time_until(lambda: self.out.failure, timeout_s), self.out.failure


@pytest.mark.parametrize(
    ("signals", "relays", "durations_s"),
    [
        ({}, ["100", "110", "111", "101"], [0.06, 0.42, 0.06, 0.06]),
        ({"positive_closed": False}, ["100", "110", "111", "101"], [0.18, 0.42, 0.06, 0.06]),
        (NO_FEEDBACK, ["010", "000", "100", "110", "111", "101"], [0.18, 0.06, 0.18, 0.42, 0.06, 0.06]),
    ],
)
def test_the_relays_close_in_order_and_each_gets_its_time(signals, relays, durations_s):
    bench, seen = Switching(signals=signals).request(Request.DRIVE), []
    while bench.out.state is not State.CLOSED and len(seen) < 99:
        assert bench.out.limit_share == 0
        bench.tick()
        seen.append("".join(str(int(getattr(bench.out, f"close_{relay}"))) for relay in RELAYS))
    assert list(dict.fromkeys(seen)) == relays
    assert [0.02 * seen[:-1].count(each) for each in relays] == pytest.approx(durations_s)
    assert (bench.out.operations, bench.out.limit_share, bench.out.purpose) == (1, 1, Request.DRIVE)


@pytest.mark.parametrize(("risen", "ticks", "fails"), [(0.06, 2, True), (0.04, 5, False), (0.06, 1, False)])
def test_a_link_that_rises_by_the_gap_for_two_samples_with_one_relay_closed_shows_a_weld(risen, ticks, fails):
    for signals in ({"positive_closed": False}, NO_FEEDBACK, {}):
        bench = Switching(signals=signals)
        bench.link = lambda _: 0.3
        bench.request(Request.DRIVE).run(0.04).link = lambda _: 0.3 + risen
        bench.run(0.02 * ticks).link = lambda _: 0.3
        assert (bench.out.failure is Failure.LINK_ROSE_EARLY) == (fails and bool(signals))
        assert bench.run(0.02).out.failure is Failure.NONE


def test_a_risen_or_fallen_sample_holds_the_sequence_up_until_the_next():
    bench = Switching(signals={"positive_closed": False}).reach(State.CLOSING_NEGATIVE).run(0.16)
    usual, bench.link = bench.link, lambda _: 0.2
    assert bench.run(0.02).out.state is State.CLOSING_NEGATIVE
    bench.link = usual
    assert bench.time_to(State.CLOSING_POSITIVE)
    bench.run(0.1).link = lambda _: 0.5
    assert bench.run(0.02).out.state is State.CLOSING_POSITIVE


@pytest.mark.parametrize(("share", "outcome"), [(0.89, (0.04, Failure.LINK_NOT_HELD)), (0.91, (None, Failure.NONE))])
def test_a_link_that_falls_by_twice_the_gap_without_the_precharge_relay_is_not_held(share, outcome):
    bench = Switching().reach(State.CLOSING_POSITIVE).run(0.06)
    bench.link = lambda _: share
    assert bench.time_to_failure() == outcome


@pytest.mark.parametrize(
    ("before", "jumps_at_s", "too_fast"), [(0, 0.07, True), (0, 0.11, False), (0.45, 0.07, True), (0.55, 0.01, False)]
)
def test_a_link_that_was_under_half_full_cannot_charge_in_less_than_the_shortest_time(before, jumps_at_s, too_fast):
    bench = Switching()
    bench.link = lambda time_s: 1 if time_s > jumps_at_s else before
    assert bench.request(Request.DRIVE).time_to_failure(0.3)[1] == (Failure.PRECHARGE_TOO_FAST if too_fast else 0)


@pytest.mark.parametrize(
    ("stored_s", "link", "lasts_s", "remembered_s"),
    [
        (None, lambda time_s: 1 - exp(-time_s / 0.2), 0.84, 0.6),
        (1.0, lambda time_s: 1 - exp(-time_s / 0.2), 1.4, 0.8),
        (0.3, lambda time_s: 1 - exp(-time_s / 0.2), 0.84, 0.6),
        (None, lambda time_s: 1 - exp(-time_s / 0.6), 2.0, 1.8),
        (None, lambda time_s: 1 - 0.85 * exp(-time_s / 0.2), 2.0, None),
        (0.5, lambda time_s: 1 - 0.3 * exp(-time_s / 0.2), 0.7, 0.5),
        (None, lambda time_s: 1 - 0.92 * exp(-time_s / 0.3) * (time_s < 0.21), 1.24, 0.7),
        (None, lambda time_s: 1 - exp(-time_s / 3) * (time_s < 0.21), 0.32, 0.22),
        (None, lambda time_s: 1.06 if 0.39 < time_s < 0.49 else 1 - exp(-time_s / 0.1), 0.7, 0.5),
    ],
    ids=["first", "quicker", "slower", "slow", "not empty", "half full", "jumps", "jumps early", "overshoots"],
)
def test_a_precharge_lasts_40_percent_longer_than_it_took_or_usually_takes(stored_s, link, lasts_s, remembered_s):
    bench = Switching(stored={"precharge_s": stored_s})
    bench.link = link
    assert bench.reach(State.PRECHARGING).time_to(State.CLOSING_POSITIVE) == pytest.approx(lasts_s, abs=0.021)
    assert bench.control.save()["precharge_s"] == (remembered_s and pytest.approx(remembered_s, abs=0.021))


@pytest.mark.parametrize(("current_a", "closes"), [(2.3, True), (2.5, False), (-2.5, False)])
def test_the_main_contact_waits_for_the_precharge_current_to_die_away(current_a, closes):
    bench = Switching().reach(State.PRECHARGING)
    bench.flow(current_a)
    assert bool(bench.time_to(State.CLOSING_POSITIVE, 1)) == closes


def test_a_relay_that_does_not_report_as_commanded_holds_the_sequence_up():
    for state, then in ((State.CLOSING_NEGATIVE, State.PRECHARGING), (State.PRECHARGING, State.CLOSING_POSITIVE)):
        bench = Switching().reach(state)
        bench.reports = False
        assert not bench.time_to(then, 1)


def test_failed_precharges_are_counted_in_a_row_and_over_a_restart():
    def fails(stored):
        bench = Switching(0.1, stored)
        bench.link = lambda _: 0
        assert bench.reach(State.PRECHARGING).time_to(State.OPENING) == 2
        return bench.out.failure, bench.control.save()["attempts"]

    assert [fails({}), fails({"attempts": 1})] == [(Failure.NONE, 1), (Failure.NONE, 2)]
    assert fails({"attempts": 2}) == (Failure.PRECHARGE_TOO_SLOW, 0)
    assert Switching(stored={"attempts": 2}).reach(State.CLOSED).control.save()["attempts"] == 0


def test_the_resistor_rests_for_the_share_of_its_time_that_was_used_whatever_happens_to_the_power():
    bench = Switching(0.1)
    assert bench.control.save()["rest_s"] == 0
    bench.link = lambda _: 0
    assert bench.reach(State.PRECHARGING).run(0.3).control.save()["rest_s"] == 10
    assert bench.request(Request.OFF).run(1.6).control.save()["rest_s"] == pytest.approx(0.5)
    assert bench.run(2).control.save()["rest_s"] == 0
    for off_s, left_s in ((0, 3), (0.5, 2.5), (-1, 3), (nan, 3), (9, 0.1)):
        assert Switching(0.1, {"rest_s": 3}, off_s).time_to(State.OPEN, 5) == pytest.approx(left_s)
    assert Switching(0.1, {}).out.state is State.OPEN
    assert Switching(stored={"precharge_s": 1}).reach(State.CLOSING_POSITIVE).control.save()["rest_s"] == pytest.approx(
        5
    )
    assert Switching(stored={"precharge_s": 3}).reach(State.CLOSING_POSITIVE).control.save()["rest_s"] == pytest.approx(
        10
    )


@pytest.mark.parametrize(
    ("stops", "at_once", "current_a", "opens_after_s"),
    [(False, False, 0, 0.5), (False, False, 2.5, 1.5), (True, False, -2.3, 0), (True, False, -2.5, 1),
     (True, True, 399, 0), (True, True, -401, 4), (True, False, nan, 1)],
)  # fmt: skip
def test_a_stop_ramps_unless_it_is_a_fault_and_then_waits_for_the_current_or_the_fuse(
    stops, at_once, current_a, opens_after_s
):
    bench = Switching(0.05).reach(State.CLOSED)
    bench.flow(current_a)
    bench.faults.drive_bar, bench.faults.open_at_once = Bar("some", stops=stops), at_once
    if not stops:
        assert bench.run(0.5).out.state is State.CLOSED
        bench.request(Request.OFF)
    assert bench.time_to(State.OPENING, 5) == pytest.approx(opens_after_s + 0.05)
    assert (bench.out.purpose, bench.out.limit_share) == (Request.OFF, 0)


def test_a_ramp_that_a_fault_has_cut_short_does_not_rise_again():
    bench = Switching(0.1).reach(State.CLOSED)
    bench.flow(50)
    assert bench.request(Request.OFF).run(0.2).out.limit_share == pytest.approx(0.8)
    for bench.faults.drive_bar in (Bar("some", stops=True), Bar()):
        assert bench.run(0.1).out.limit_share == 0


@pytest.mark.parametrize(("sag_a", "opens_after_s"), [(390, 1), (420, 4)])
def test_a_sag_beyond_the_breaking_current_counts_for_as_long_as_there_is_no_reading(sag_a, opens_after_s):
    bench = Switching(0.05).reach(State.CLOSED)
    bench.flow(nan)
    bench.move(-sag_a * bench.ohm)
    bench.faults.drive_bar = Bar("some", stops=True)
    assert bench.time_to(State.OPENING, 5) == pytest.approx(opens_after_s + 0.05)


def test_an_unknown_request_ends_no_drive_and_opening_lasts_until_the_relays_are_seen_open():
    bench = Switching().reach(State.CLOSED)
    assert bench.run(1, request=nan).out.state is State.CLOSED
    assert bench.run(0.02, request=0).request(Request.OFF).time_to(State.OPENING)
    assert bench.time_to(State.OPEN) == 0.06
    bench = Switching().reach(State.CLOSED).request(Request.OFF)
    bench.reports = False
    assert (bench.run(2).out.state, bench.out.obstacle) == (State.OPENING, Obstacle.RELAYS_NOT_OPEN)
    bench.faults.drive_bar = bench.faults.charge_bar = Bar("some", 7, 3)
    assert bench.run(0.1).out.state is State.FAULT
    assert (bench.out.obstacle, bench.out.refusal_code, bench.out.refusal_cell) == (Obstacle.FAULT, 7, 3)


@pytest.mark.parametrize(("bar", "kept_s"), [(Bar("some"), 2), (Bar("some", latches=True), 0)])
def test_a_request_is_kept_for_two_seconds_against_what_may_pass_and_logged_once_when_dropped(bar, kept_s):
    bench = Switching(0.1)
    bench.faults.drive_bar = bar

    def dropped():
        return [event.name for event in bench.events].count("closing_refused")

    for times in (1, 2):
        bench.request(Request.OFF).run(0.1).request(Request.DRIVE)
        assert bench.time_until(lambda times=times: dropped() == times, 3) == pytest.approx(kept_s + 0.1)
    bench.run(3)
    assert dropped() == 2


def test_a_request_outlasts_the_resistors_rest_and_of_many_between_two_ticks_the_last_eight_count():
    bench = Switching(0.1, {"rest_s": 5}).request(Request.DRIVE)
    assert bench.time_to(State.CLOSING_NEGATIVE, 6) == 5
    bench = Switching(0.1).request(*[Request.DRIVE, Request.OFF] * 3, *[Request.OFF] * 7, Request.CHARGE)
    assert (bench.time_to(State.CLOSING_NEGATIVE), bench.out.purpose) == (0.8, Request.CHARGE)
    assert not Switching().request(7).time_to(State.CLOSING_NEGATIVE, 0.2)


@pytest.mark.parametrize(("plugged", "obstacle"), [(0, Obstacle.FAULT), (1, Obstacle.NO_REQUEST)])
def test_without_a_request_the_obstacle_is_that_of_the_likely_one(plugged, obstacle):
    bench = Switching()
    bench.faults.drive_bar = Bar("some")
    assert bench.run(0.2, charger_plugged=plugged).out.obstacle is obstacle


@pytest.mark.parametrize("signal", [Input.CRASH, Input.ISOLATION_RESISTANCE, Input.CURRENT])
def test_a_closing_is_called_off_when_a_signal_that_it_needs_is_lost(signal):
    bench = Switching().reach(State.PRECHARGING).run(0.02, **{signal.name: nan})
    assert bench.events[-1].detail == f"precharging to opening: {signal.name.lower()} is unknown"


@pytest.mark.parametrize(
    ("feedback", "circuit"),
    [
        ((0, 1, 1), Circuit.OPEN), ((1, 0, 1), Circuit.CLOSED), ((1, 1, 0), Circuit.CLOSED), ((1, 0, 0), Circuit.OPEN),
        ((nan, 0, 0), Circuit.OPEN), ((nan, 1, 1), Circuit.UNKNOWN), ((1, nan, 0), Circuit.UNKNOWN),
        ((1, 0, nan), Circuit.UNKNOWN),
    ],
)  # fmt: skip
def test_an_observer_takes_the_circuit_from_the_feedback(feedback, circuit):
    bench = Switching(mode="observe")
    bench.reports = False
    readings = {f"{relay}_closed": its for relay, its in zip(RELAYS, feedback, strict=True)}
    assert bench.run(0.02, **readings).out.circuit is circuit


@pytest.mark.parametrize(
    ("state", "share", "circuit"),
    [
        (None, 0.89, Circuit.OPEN), (None, 0.91, Circuit.UNKNOWN), (State.TESTING, 0, Circuit.UNKNOWN),
        (State.CLOSING_NEGATIVE, 0, Circuit.UNKNOWN), (State.CLOSED, 0.81, Circuit.CLOSED),
        (State.CLOSED, 0.79, Circuit.UNKNOWN),
    ],
)  # fmt: skip
def test_without_feedback_the_link_tells_the_circuit_only_where_it_agrees_with_the_command(state, share, circuit):
    bench = Switching(signals=NO_FEEDBACK)
    if state:
        bench.reach(state)
    bench.link = lambda _: share
    assert bench.run(0.02).out.circuit is circuit
