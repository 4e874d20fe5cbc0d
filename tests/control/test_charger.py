"""The charge control, told what the pack does."""

from math import exp, isnan, log, nan

import pytest

from bmsd.control.charging import ChargeControl
from bmsd.errors import InputError
from bmsd.records.commands import DISCHARGING, ChargeState
from bmsd.records.contactors import ContactorState
from bmsd.records.measurements import Request
from bmsd.records.obstacles import Obstacle
from tests.packs import control_inputs
from tests.set_readings import CELLS, Bench


class Plugged(Bench):
    """With `obeys`, an ideal charger feeds `load_a` and the pack, whose voltage the test sets."""

    def __init__(self, step_s=1, obeys=True, **changes):
        super().__init__(step_s, Request.CHARGE, **changes)
        self.control, self.obeys = ChargeControl(self.config, self.cell, self.commands, self.log), obeys
        self.load_a, self.balancing = 0.0, False
        self.estimated, self.current = self.snapshot.estimated, self.control.current
        self.estimated.soc, self.estimated.discharged_ah, self.snapshot.health.soh_capacity = 0.5, 3.0, 0.9
        self.commands.charge.current_a[:] = 40
        self.set(charger_plugged=1)
        self.control.update(control_inputs(self.now_s, self.snapshot), 0.0, False)

    def step(self):
        self.estimated.current_a = self.believed.current_a
        self.control.update(control_inputs(self.now_s, self.snapshot), self.step_s, self.balancing)
        if self.obeys:
            self.flow(self.load_a - self.commands.charger_current_a)
            self.set(charger_current=self.commands.charger_current_a)

    def command(self):
        self.control.command(control_inputs(self.now_s, self.snapshot))

    def at(self, voltage_v):
        self.move(voltage_v - self.cells_v[0])
        self.cells_v += 1e-9
        return self

    def flow(self, current_a):
        """No real reading repeats itself."""
        super().flow(current_a + 1e-12 * self.now_s)

    def hold(self, current_a, duration_s):
        self.obeys = False
        for _ in range(round(duration_s / self.step_s)):
            self.flow(current_a)
            self.at(self.cells_v[0]).tick()
        return self

    def time_to(self, state, timeout_s):
        return self.time_until(lambda: self.at(self.cells_v[0]).state is state, timeout_s)

    @property
    def state(self):
        return self.commands.charge_state

    @property
    def asked_a(self):
        return self.commands.charger_current_a

    @property
    def obstacle(self):
        return self.commands.charge_obstacle


def completed(**changes):
    bench = Plugged(**changes).at(4.2)
    assert bench.time_to(ChargeState.COMPLETE, 30)
    return bench


@pytest.mark.parametrize(("top_v", "accepted"), [(2.8, False), (2.81, True), (4.2, True), (4.21, False)])
def test_the_set_point_lies_in_the_window_and_the_charger_gets_10_mv_a_cell_more(top_v, accepted):
    if accepted:
        bench = Plugged(charging={"cell_voltage_v": top_v}).run(1)
        assert bench.commands.charger_voltage_v == pytest.approx(CELLS * (top_v + 0.01))
    else:
        with pytest.raises(InputError, match="cell_voltage_v"):
            Plugged(charging={"cell_voltage_v": top_v})


@pytest.mark.parametrize(
    ("below_v", "share"), [(0.5, 1), (0.15, 1), (0.075, 0.25), (0.001, 0.001 / 22.5), (-0.001, -0.001)]
)
def test_the_current_rises_over_10_s_and_more_slowly_near_the_top(below_v, share):
    for step_s, rise in ((1, 0.1), (20, 1)):
        assert Plugged(step_s).at(4.2 - below_v).run(step_s).asked_a == pytest.approx(
            min(40 * rise * (share + 0.001), 40)
        )


@pytest.mark.parametrize(("over_v", "kept"), [(0.004, exp(-0.06)), (0.02, exp(-0.3)), (0.04, exp(-0.3))])
def test_a_cell_over_the_set_point_cuts_the_current_in_proportion(over_v, kept):
    bench = Plugged().run(12).at(4.2 + over_v).run(1)
    before_a = bench.asked_a
    assert bench.run(1).asked_a == pytest.approx(kept * before_a)
    assert bench.state is ChargeState.CONSTANT_VOLTAGE
    assert bench.at(4.1).run(1).state is ChargeState.CONSTANT_VOLTAGE


@pytest.mark.parametrize(("step_s", "ahead"), [(0.5, 4), (2, 2)])
def test_a_cell_that_climbs_faster_than_10_mv_a_second_is_taken_as_where_it_will_be(step_s, ahead):
    climb_v = 0.05
    bench = Plugged(step_s).at(4.21 - (ahead + 1) * climb_v - 0.01 * step_s).run(40)
    assert bench.asked_a == pytest.approx(40)
    assert bench.at(4.21 - ahead * climb_v).run(step_s).asked_a == pytest.approx(40 * exp(-0.15 * step_s))


def test_the_charger_follows_the_limit_the_contactors_and_an_unknown_reading_at_once():
    bench = Plugged().run(12)
    bench.commands.charge.current_a[2] = 7
    bench.command()
    assert (bench.asked_a, bench.commands.charger_on) == (7, True)
    assert bench.run(1, current=nan, second_current=nan).asked_a == 0
    assert bench.run(1).asked_a == pytest.approx(4, rel=0.01)
    bench.snapshot.contactors.state = ContactorState.STOPPING
    bench.command()
    assert (bench.asked_a, bench.commands.charger_on, bench.commands.charger_voltage_v) == (0, False, 0)
    assert (bench.run(1).state, bench.obstacle) == (ChargeState.WAITING, Obstacle.NOT_CLOSED)


def test_a_load_is_taken_over_in_20_s_and_given_up_in_5_and_at_once_if_the_pack_gets_too_much():
    bench = Plugged(charging={"power_w": 1e4}).run(12)
    bench.load_a = 10
    bench.run(21)
    assert bench.commands.charger_load_a == pytest.approx(10 * (1 - 0.95**20), rel=0.01)
    bench.run(100).load_a = 9.7
    assert bench.run(6).commands.charger_load_a == pytest.approx(9.7 + 0.3 * 0.8**5, abs=0.04)
    bench.run(30).load_a = 5.5
    assert bench.run(2).commands.charger_load_a == pytest.approx(1.05 * 5.5 + 0.12)
    bench.run(30).load_a = 0.9
    assert bench.run(2).commands.charger_load_a == 0


@pytest.mark.parametrize(("load_a", "fed"), [(0.2, False), (0.3, True)])
def test_a_load_is_fed_from_two_trickle_currents_and_never_against_a_fault(load_a, fed):
    bench = Plugged()
    bench.load_a = load_a
    assert bench.run(150).commands.charger_load_a == pytest.approx(load_a * fed, abs=0.01)
    bench.faults.charge_share = 0
    assert bench.run(1).commands.charger_load_a == 0


def test_a_reading_that_does_not_answer_is_not_pushed_by_more_than_a_quarter_of_the_idle_current():
    bench = Plugged(obeys=False, signals={"second_current": False})
    bench.commands.charge.current_a[:] = 0
    assert bench.run(9, current=2, charger_current=nan).commands.charger_load_a == pytest.approx(0.7, abs=0.11)
    assert bench.run(1, current=-1).run(9).commands.charger_load_a == 0


def cold(**changes):
    bench = Plugged(**changes)
    bench.temperatures_c[:] = -10
    return bench.run(1)


def test_a_cold_pack_takes_nothing_under_a_ceiling_of_150_mv_until_it_is_1_k_above_its_rating():
    bench = cold()
    assert (bench.state, bench.obstacle, bench.commands.charger_on) == (
        ChargeState.PREHEATING,
        Obstacle.TOO_COLD,
        False,
    )
    bench.load_a = 5
    assert bench.at(3.6).run(100).asked_a == pytest.approx(5, abs=0.05)
    assert bench.commands.charger_voltage_v == pytest.approx(CELLS * 3.85)
    for temperature_c, cold_ in ((-5, True), (0, True), (1, True), (1.1, False), (0.1, False), (0, True)):
        bench.temperatures_c[:] = temperature_c
        assert (bench.run(1).state is ChargeState.PREHEATING) == cold_
    assert bench.commands.charger_voltage_v == pytest.approx(CELLS * 3.75)
    bench.snapshot.contactors.state = ContactorState.STOPPING
    bench.command()
    assert not bench.commands.charger_on


@pytest.mark.parametrize(("step_s", "hand_over_s"), [(1, 30), (10, 60)])
def test_a_primed_current_is_allowed_into_the_pack_for_the_hand_over(step_s, hand_over_s):
    bench = cold(step_s=step_s)
    bench.current.prime(bench.now_s, step_s, 500)
    bench.command()
    assert bench.asked_a == bench.current.allowed_a == 40
    bench.load_a = 40
    assert bench.time_until(lambda: not bench.current.allowed_a, 70) == hand_over_s
    bench.current.drop_load()
    bench.command()
    assert bench.asked_a == 0


@pytest.mark.parametrize(
    ("risen_v", "taken_a", "held"), [(0.08, 0.5, True), (0.07, 0.5, False), (0.08, 0.7, False), (0.08, -0.7, True)]
)
def test_at_the_cold_ceiling_the_chargers_voltage_loop_holds_the_pack_to_a_hundredth_of_c(risen_v, taken_a, held):
    bench = cold()
    bench.load_a = 5
    before_a = bench.run(100).asked_a
    bench.at(3.7 + risen_v).hold(-taken_a, 3)
    assert bench.current.allowed_a == pytest.approx(held * bench.capacity_ah / 100)
    assert (bench.asked_a == before_a) == held


@pytest.mark.parametrize(("below_v", "taken_a", "ends"), [(0.014, 1.8, True), (0.014, 2.1, False), (0.016, 0, False)])
def test_a_charge_is_full_after_20_s_below_a_thirtieth_of_c_within_15_mv(below_v, taken_a, ends):
    bench = Plugged().at(4.2 - below_v)
    bench.commands.charge.current_a[:] = 1
    assert bench.hold(-taken_a, 20).commands.charger_on
    assert (bench.hold(-taken_a, 1).state is ChargeState.COMPLETE) == ends
    assert bench.control.save() == {"charges_to_full": ends}
    bench.control.restore({"charges_to_full": 4})
    assert bench.commands.charges_to_full == 4
    bench.control.restore({})
    assert bench.commands.charges_to_full == 0


@pytest.mark.parametrize(
    ("below_v", "best_a", "taken_a", "limit_a", "ends"),
    [(0.14, 9, 1.8, 40, True), (0.16, 9, 1.8, 40, False), (0.14, 9, 2.1, 40, False), (0.14, 3.5, 1.8, 40, False),
     (0.14, 3.7, 1.8, 40, True), (0.14, 9, 0.1, 40, False), (0.14, 9, 1.5, 1.8, False)],
)  # fmt: skip
def test_a_charger_that_fades_by_itself_near_the_top_ends_the_charge_after_a_minute(
    below_v, best_a, taken_a, limit_a, ends
):
    bench = Plugged().at(4.2 - below_v)
    bench.commands.charge.current_a[:] = limit_a
    assert bench.hold(-best_a, 5).hold(-taken_a, 59).commands.charger_on
    assert (bench.hold(-taken_a, 1).state is ChargeState.COMPLETE) == ends


def test_the_best_current_of_an_earlier_charge_makes_no_fading():
    bench = Plugged().at(4.1).hold(-9, 5).run(1, charger_plugged=0)
    bench.flow(0)
    assert bench.run(1, charger_plugged=1).hold(-1.5, 70).state is ChargeState.CONSTANT_CURRENT


@pytest.mark.parametrize(("balancing_s", "held_s"), [(30, 30), (200, 100)])
def test_the_top_is_held_while_the_balancer_needs_it_and_no_longer_than_its_time(balancing_s, held_s):
    bench = Plugged(charging={"balancing_hold_s": 100}).at(4.2)
    bench.balancing = True
    assert bench.time_to(ChargeState.BALANCING, 30)
    bench.commands.charge.current_a[:], bench.temperatures_c[:], start_s = 0, -1, bench.now_s
    assert (bench.run(2).obstacle, bench.commands.time_to_full_s, bench.commands.charger_on) == (Obstacle.NONE, 0, True)
    while bench.state is ChargeState.BALANCING and bench.now_s - start_s < 300:
        bench.balancing = bench.now_s - start_s + 1 < balancing_s
        bench.tick()
    assert (bench.now_s - start_s, bench.obstacle, bench.commands.charges_to_full) == (held_s, Obstacle.CHARGED, 1)
    assert bench.events[-1].detail == "balancing to complete: the balancing hold is over"


@pytest.mark.parametrize(
    ("drawn", "soc", "voltage_v", "resumes"),
    [(0.029, 0.471, 3.65, False), (0.031, 0.5, 4.1, True), (0, 0.469, 4.1, True), (0, 0.5, 3.63, True)],
)
def test_a_full_pack_is_topped_up_after_3_percent_by_count_or_soc_or_if_its_voltage_sinks(
    drawn, soc, voltage_v, resumes
):
    bench = completed().run(5)
    bench.estimated.discharged_ah += drawn * bench.capacity_ah
    bench.estimated.soc = soc
    assert bench.at(voltage_v).run(1).commands.charger_on == resumes


@pytest.mark.parametrize(
    ("drawn", "soc", "resumes"), [(0.2, 0.486, False), (0.2, 0.484, True), (0, 0.471, False), (0, 0.469, True)]
)
def test_a_pack_at_a_lower_target_is_topped_up_from_below_it(drawn, soc, resumes):
    bench = Plugged(charging={"target_soc": 0.5})
    bench.estimated.soc = 0.6
    assert bench.at(3.3).run(3).state is ChargeState.COMPLETE
    bench.estimated.discharged_ah += drawn * bench.capacity_ah
    bench.estimated.soc = soc
    assert bench.run(1).commands.charger_on == resumes


def test_an_soc_of_one_ends_no_charge_and_without_a_plug_signal_the_request_is_the_plug():
    bench = Plugged(signals={"charger_plugged": False})
    bench.estimated.soc = 1.0
    assert bench.run(2).state is ChargeState.CONSTANT_CURRENT
    assert [event.detail for event in bench.events] == []
    bench.switch(Request.DRIVE)
    assert bench.run(1).state is ChargeState.UNPLUGGED
    bench = Plugged()
    bench.switch(Request.DRIVE)
    assert bench.run(1).state is ChargeState.WAITING


def test_the_time_to_full_is_the_missing_charge_over_the_current_and_a_taper():
    bench = Plugged().hold(-20, 2)
    steady_s, folds = 0.5 * 0.9 * bench.capacity_ah * 3600 / 20, log(20 * 30 / bench.capacity_ah)
    assert bench.commands.time_to_full_s == pytest.approx(steady_s + 500 * folds)
    assert bench.at(4.19).hold(-20, 1).commands.time_to_full_s == pytest.approx(steady_s * folds)
    assert bench.hold(-0.5, 1).commands.time_to_full_s == pytest.approx(40 * steady_s)
    assert isnan(bench.hold(0.5, 1).commands.time_to_full_s)
    bench.estimated.soc = 1.01
    assert bench.hold(-20, 1).commands.time_to_full_s == 0
    bench.switch(Request.OFF)
    assert isnan(bench.hold(-20, 1).commands.time_to_full_s)
    assert Plugged(charging={"target_soc": 0.75}).hold(-20, 2).commands.time_to_full_s == pytest.approx(steady_s / 2)


def planned(target_soc=0.8, ready_in_s=30000):
    settings = {"ready_in_s": ready_in_s, "target_soc": target_soc}
    bench = Plugged(60, pack={"cell": "lg-m50-simulated", "parallel": 12}, charging=settings)
    bench.estimated.trusted, bench.estimated.cells.temperature_c[:] = True, 25
    bench.estimated.cells.temperature_c[1:] = -5
    return bench.run(60, charger_plugged=0).run(60, charger_plugged=1)


def test_a_plan_waits_starts_in_time_and_does_not_stop_again():
    bench = planned()
    assert (bench.obstacle, bench.commands.time_to_full_s) == (Obstacle.PLANNED_LATER, 30000 - 60)
    waited_s = bench.time_to(ChargeState.CONSTANT_CURRENT, 30000)
    assert 0 < bench.asked_a < 40
    assert 0.1 < 0.3 * bench.capacity_ah * 3600 / bench.asked_a / (30000 - waited_s) < 1
    bench.estimated.soc = 0.79
    assert bench.run(120).state is ChargeState.CONSTANT_CURRENT
    assert bench.run(60, charger_plugged=0).run(60, charger_plugged=1).obstacle is Obstacle.PLANNED_LATER


def test_a_plan_to_full_allows_25_minutes_for_the_taper():
    waits_s = [planned(soc).time_to(ChargeState.CONSTANT_CURRENT, 30000) for soc in (0.95, 0.9501)]
    assert waits_s[0] - waits_s[1] == pytest.approx(1500, abs=61)


@pytest.mark.parametrize("cause", ["drained", "untrusted"])
def test_a_plan_does_not_wait_on_a_draining_pack_or_an_unknown_soc(cause):
    bench = planned()
    if cause == "drained":
        bench.estimated.soc -= 0.04
    else:
        bench.estimated.trusted = False
    assert bench.run(60).state is ChargeState.CONSTANT_CURRENT
    with pytest.raises(InputError, match="ageing"):
        Plugged(charging={"ready_in_s": 100})


def test_the_pause_after_a_chargers_fault_doubles_up_to_ten_minutes_and_a_new_plug_ends_it():
    bench, pauses_s = Plugged(5), []
    for well_s in [0] * 9 + [590, 610]:
        bench.run(well_s).run(10, charger_fault=1).set(charger_fault=0)
        pauses_s.append(bench.time_to(ChargeState.CONSTANT_CURRENT, 700) - 5)
    assert pauses_s == [5, 10, 20, 40, 80, 160, 320, 600, 600, 600, 5]
    bench.run(5, charger_fault=1).run(5, charger_fault=0, charger_plugged=0)
    assert bench.run(5, charger_plugged=1).commands.charger_on


def test_only_time_with_current_counts_towards_the_time_out_and_a_charger_is_idle_after_30_s():
    bench = Plugged(charging={"timeout_s": 10}).hold(-0.13, 6)
    assert bench.hold(-0.11, 30).obstacle is Obstacle.NONE
    assert bench.hold(-0.11, 1).obstacle is Obstacle.CHARGER_IDLE
    assert bench.hold(-0.13, 5).obstacle is Obstacle.NONE
    assert (bench.hold(-0.13, 1).state, bench.obstacle) == (ChargeState.ABORTED, Obstacle.TIMED_OUT)
    bench.faults.clearings += 1
    assert bench.hold(-0.13, 11).obstacle is Obstacle.NONE
    assert bench.hold(-0.13, 1).obstacle is Obstacle.TIMED_OUT


@pytest.mark.parametrize(
    ("start", "spare_a", "allowance"),
    [(Plugged, 0.13, 0.05), (Plugged, 0.11, 0.004), (completed, 0, 0.004), (completed, 9, None)],
)
def test_a_drain_counts_net_while_the_pack_should_charge_or_has_nothing_to_give(start, spare_a, allowance):
    bench = start()
    bench.commands.allowed_a[DISCHARGING] = spare_a
    hundredth_a = (allowance or 0.05) * bench.capacity_ah * 36
    bench.hold(-hundredth_a, 5).hold(hundredth_a, 60).hold(-hundredth_a, 10).hold(0.11, 30)
    assert not bench.hold(hundredth_a, 49).commands.drained_on_plug
    assert bench.hold(hundredth_a, 2).commands.drained_on_plug == bool(allowance)
    assert bench.run(1, charger_fault=nan).commands.drained_on_plug == bool(allowance)
    assert not bench.run(1, charger_fault=0).commands.drained_on_plug


def test_retries_after_a_drain_grow_to_a_day_and_start_again_once_the_charge_is_back():
    bench, waits_s = Plugged(300).hold(0, 300), []
    share_a = 0.05 * bench.capacity_ah * 12
    for drained in [1.01] + [0.06] * 8 + [None]:
        if drained is None:
            bench.hold(-share_a, 1800)
        assert bench.hold((drained or 1.01) * share_a / 2, 600).commands.drained_on_plug
        bench.flow(0)
        waits_s.append(bench.time_until(lambda: not bench.commands.drained_on_plug, 90000))
    assert waits_s == pytest.approx([900, 1800, 3600, 7200, 14400, 28800, 57600, 86400, 86400, 900], abs=300)
