from math import copysign, exp, isnan, log, nan
from random import Random

import numpy as np
import pytest

from bmsd.records.measurements import Input, Request
from tests.set_readings import CELLS, IDLE_A, ONE_SENSOR, PACK_V, Bench, driving

DOUBTFUL = log(1.5) / 4  # what a wrong step weighs, unless it repeats the last


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("signal", "other"), [("current", "second_current"), ("second_current", "current")])
def test_of_two_sensors_that_part_by_two_idle_currents_and_5_percent_the_one_that_the_voltage_denies_loses(
    signal, other, sign
):
    bench = driving(sign * 40)
    assert bench.run(0.1, **{signal: sign * 46.7}).contradicted == []
    assert bench.run(0.1, **{signal: sign * 47.3}).contradicted == [signal]
    assert bench.believed.current_a == sign * 40
    assert bench.symptom("any_current")[[Input[signal.upper()], Input[other.upper()]]] == pytest.approx([0, 40])
    for share, loser in ((0.45, signal), (0.55, other)):
        bench = driving(sign * 40)
        bench.move(-sign * share * 50 * bench.ohm)
        assert bench.run(0.1, **{signal: sign * 90}).contradicted == [loser]


def test_a_late_voltage_may_turn_the_verdict_for_five_seconds_and_sensors_that_always_differed_get_none():
    for late_s, loser in ((1, "second_current"), (5.2, "current")):
        bench = driving().run(late_s, current=100)
        bench.move(-100 * bench.ohm)
        assert bench.run(0.1, current=150).contradicted == [loser]
    assert Bench().run(1, current=50, second_current=20).run(0.1, current=75).contradicted == []
    assert Bench().run(1, current=50, second_current=20).run(0.1, current=85).contradicted == ["current"]


@pytest.mark.parametrize(("agreed_s", "loser"), [(58, "current"), (62, "second_current")])
def test_a_verdict_is_forgotten_after_a_minute_of_agreement(agreed_s, loser):
    bench = driving(step_s=2).run(8, current=100)
    assert bench.run(agreed_s, current=50).contradicted == []
    assert bench.run(2, second_current=100).contradicted == [loser]


def test_the_second_sensor_stands_in_for_a_lost_first_and_none_for_both():
    bench = driving().run(0.5, current=nan, second_current=51)
    assert (bench.believed.current_a, bench.believed.current_signal) == (51, Input.SECOND_CURRENT)
    assert bench.symptom("current_overdue", "disputed")[0]
    assert isnan(bench.run(1.5, second_current=nan).believed.current_a)
    assert not bench.symptom("current_overdue", "disputed")[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("jump_a", "cells_share", "link_share", "vetoed_after_s"),
    [(60, 0.08, 0.08, 0.4), (60, 0.12, 0, None), (60, 0, 0.12, None), (29, 0, 0, None), (225, 0, 0, 0.1)],
)
def test_a_lone_sensor_is_vetoed_if_it_jumps_by_a_quarter_rating_and_no_voltage_moves_a_tenth(
    sign, jump_a, cells_share, link_share, vetoed_after_s
):
    bench = driving(20, signals=ONE_SENSOR)
    bench.cells_v -= sign * cells_share * jump_a * bench.ohm
    bench.set(current=20 + sign * jump_a, link_voltage=PACK_V - sign * link_share * jump_a * CELLS * bench.ohm)
    assert bench.time_until(lambda: bench.contradicted == ["current"], 1) == vetoed_after_s
    assert isnan(bench.believed.current_a) == isnan(bench.believed.zeroed_current_a) == bool(vetoed_after_s)


@pytest.mark.parametrize(("late_s", "lifted"), [(0.9, True), (1.15, False)])
def test_a_voltage_that_is_late_by_under_a_second_lifts_the_veto_and_so_does_a_reading_halfway_back(late_s, lifted):
    bench = driving(20, 0.05, signals=ONE_SENSOR).run(late_s, current=220)
    bench.move(-200 * bench.ohm)
    assert bench.run(0.05).contradicted == ([] if lifted else ["current"])
    assert bool(bench.run(0.05, current=130).contradicted) != lifted
    assert not bench.run(0.05, current=115).contradicted


def test_no_reading_is_vetoed_on_a_plug_or_against_a_link_from_before_the_closing():
    assert not driving(0, purpose=Request.CHARGE, signals=ONE_SENSOR).run(1, current=-100).contradicted
    bench = driving(0, purpose=Request.OFF, signals=ONE_SENSOR).run(0.1, link_voltage=PACK_V)
    bench.switch(Request.DRIVE)
    assert not bench.run(1, current=100, link_voltage=PACK_V - 100 * CELLS * bench.ohm).contradicted


@pytest.mark.parametrize(("read_a", "zero_a"), [(4.7, 4.7), (-4.7, -4.7), (4.9, 0), (-4.9, 0)])
def test_a_sensor_is_zeroed_from_half_a_second_after_opening_by_up_to_two_idle_currents(read_a, zero_a):
    bench = driving(3)
    bench.switch(Request.OFF)
    bench.run(0.4).flow(read_a)
    bench.run(0.5).switch(Request.DRIVE)
    bench.flow(4)
    assert bench.run(0.5).believed.zeroed_current_a == pytest.approx(4 - zero_a)


@pytest.mark.parametrize(("step_s", "memory_s"), [(0.25, 5), (2, 20)])
def test_the_zero_is_a_mean_over_five_seconds_or_ten_samples(step_s, memory_s):
    bench = Bench(step_s, Request.OFF).run(2 * memory_s)
    bench.flow(1)
    assert bench.run(memory_s).believed.zeroed_current_a == pytest.approx(exp(-1), abs=0.025)


def test_a_sag_counts_in_full_without_a_reading_by_half_with_a_clipped_one_and_else_not():
    def unmeasured_a(readings_a, invalid=0):
        bench = Bench(0.2, Request.CHARGE, signals=ONE_SENSOR).run(0.2)
        for reading_a in readings_a[:-1]:
            bench.run(0.2, current=reading_a)
        bench.move(-500 * bench.ohm)
        bench.measured.inputs.invalid_run[Input.CURRENT] = invalid
        return bench.run(0.2, current=readings_a[-1]).symptom("unmeasured_current")[0]

    assert [unmeasured_a([nan]), unmeasured_a([1], invalid=1)] == pytest.approx([500, 500])
    assert [unmeasured_a([9] * 4), unmeasured_a([9] * 3), unmeasured_a([9, 9, 9, 8])] == pytest.approx([250, 0, 0])


@pytest.mark.parametrize(("current_a", "name", "counted_a"), [(100, "discharge", 100), (900, "discharge", 300),
                                                              (-60, "charge", 60), (-900, "charge", 120)])  # fmt: skip
def test_the_rms_current_rises_with_its_time_constant_and_a_wild_reading_counts_as_one_and_a_half_peaks(
    current_a, name, counted_a
):
    """From cold, the peak rating reaches the continuous one in 10 s."""
    bench = Bench(1).run(1)
    bench.flow(current_a)
    bench.run(10).flow(nan)
    share = {"discharge": 120 / 200, "charge": 40 / 80}[name]
    loads_a = {each: bench.run(1).symptom(f"{each}_load")[0] for each in ("discharge", "charge")}
    assert loads_a == pytest.approx({"discharge": 0, "charge": 0} | {name: share * counted_a})


def test_a_current_that_stands_still_is_held_against_the_lesser_of_the_voltages_rise_and_fall():
    for sign in (1, -1):
        bench = driving(20, 1)
        for by_v, swing_v in ((0.1, 0), (-0.1, 0), (0.08, 0), (-0.03, 0.03), (-0.07, 0.08)):
            bench.move(sign * by_v)
            assert bench.run(2).symptom("current_frozen")[0] == pytest.approx(swing_v)
        bench.move(sign * 0.3)
        bench.run(1).move(-sign * 0.3)
        assert bench.run(2).symptom("current_frozen")[0] == pytest.approx(0.08)
        bench.flow(21)
        assert bench.run(1).symptom("current_frozen")[0] == 0


def test_a_voltage_that_relaxes_and_then_runs_down_under_a_constant_current_is_no_stuck_sensor():
    bench = driving(20, 10)
    for time_s in range(10, 900, 10):
        bench.move(3.7 + 0.2 * (1 - exp(-time_s / 100)) - 0.0003 * time_s - bench.cells_v[0])
        bench.tick()
    assert bench.symptom("current_frozen")[0] < 0.05


def test_slow_boards_may_show_the_last_changes_of_load_for_four_sweeps():
    bench = driving(20, 10).run(30)
    bench.flow(50)
    for by_v in (-0.1, 0, 0.2, 0, -0.2, 0, 0, 0, 0):
        bench.move(by_v)
        bench.tick()
    assert bench.symptom("current_frozen")[0] < 0.05


@pytest.mark.parametrize(("cells", "stuck"), [([2], False), (slice(None), True)])
def test_one_cell_alone_shows_no_stuck_current_and_the_operator_can_clear_one(cells, stuck):
    bench = driving(0, 1).run(6)
    for by_v in (-0.45, 0.45):
        bench.move(by_v, cells)
        bench.run(5)
    assert ("current_stuck" in bench.run(130).standing) == stuck
    bench.clear()
    assert "current_stuck" not in bench.run(5).standing


def test_a_voltage_that_answers_the_step_before_is_no_reversed_sensor():
    """The load changes every 0.5 s, and the voltage follows 0.5 s later."""
    bench, loads_a = driving(40, 0.5, signals=ONE_SENSOR), np.random.default_rng(0).uniform(0, 80, 240)
    for before_a, load_a in zip([40, *loads_a], loads_a, strict=False):
        bench.flow(load_a)
        bench.move(3.7 - 0.002 * (before_a - 40) - bench.cells_v[0])
        bench.tick()
    assert "current_sign_reversed" not in {event.name for event in bench.events}


def wrong_steps(step_a=13, step_v=0.006, level_v=3.7, wait_s=0.5, times=1):
    bench = Bench(0.25)
    bench.move(level_v - 3.7)
    bench.flow(20)
    bench.run(0.25)
    for time in range(times):
        sign = 1 - 2 * (time % 2)
        bench.flow(20 + step_a * (sign > 0))
        bench.move(sign * step_v)
        bench.run(wait_s)
    return bench.symptom("current_reversed")[0]


def test_a_quick_step_of_five_idle_currents_votes_on_the_sign_away_from_the_ends_of_the_window():
    assert [wrong_steps(times=times) for times in (1, 3, 9)] == pytest.approx([DOUBTFUL, DOUBTFUL + 2, 6])
    assert wrong_steps(-13, -0.006) == wrong_steps(level_v=3.23) == wrong_steps(level_v=4.08) == DOUBTFUL
    assert wrong_steps(11) == wrong_steps(step_v=0.004) == wrong_steps(step_v=-0.006) == wrong_steps(wait_s=0.25) == 0
    assert wrong_steps(level_v=3.2) == wrong_steps(level_v=4.1) == 0


def test_a_slow_change_casts_no_vote_and_a_right_step_takes_one_back():
    bench = driving(0, 0.5)
    for current_a in range(2, 40, 2):
        bench.flow(current_a)
        bench.move(0.005)
        assert bench.run(0.5).symptom("current_reversed")[0] == 0
    for current_a, by_v, votes in ((60, 0.05, 0), (80, 0.05, 1), (100, 0.05, 2), (120, -0.05, 1)):
        bench.flow(current_a)
        bench.move(by_v)
        assert bench.run(0.5).symptom("current_reversed")[0] == pytest.approx(DOUBTFUL + votes)


@pytest.mark.parametrize(("wrong_share", "found"), [(0.5, False), (0.85, True)])
def test_rows_that_are_seconds_apart_add_up_over_restarts_and_a_coin_proves_nothing(wrong_share, found):
    rng, bench = Random(1), driving(20, 30, signals=ONE_SENSOR)
    for row in range(300):
        step_a = 30 * (1 - 2 * (row % 2))
        bench.flow(35 + step_a / 2)
        bench.move(copysign(0.02, step_a) * (1 if rng.random() < wrong_share else -1))
        bench.run(30)
        if row == 30:
            votes = bench.symptom("current_reversed")[0]
            bench.restart(3600)
            assert bench.run(30).symptom("current_reversed")[0] == votes
    assert any(event.name == "current_sign_reversed" for event in bench.events) == found


@pytest.mark.parametrize(
    ("drawn", "rise_v", "votes"), [(0.6, 0.42, 3), (-0.3, -0.42, 2), (0.6, -0.42, 0), (0.015, 0.28, 0.1), (0.1, 0.1, 0)]
)
def test_a_voltage_that_ends_a_discharge_higher_votes_by_15_percent_and_by_tenths_of_the_window(drawn, rise_v, votes):
    bench = driving(0, 60, purpose=Request.OFF, mode="observe").run(180)
    bench.flow(drawn * bench.capacity_ah * 15)
    bench.run(60).move(rise_v)
    bench.run(180).flow(0)
    assert bench.run(60).symptom("current_reversed")[0] == pytest.approx(votes)


@pytest.mark.parametrize(
    ("stages", "reversed_"),
    [
        ([(2.5, 0.021, 5), (5, 0.021, 5)], True), ([(2.5, 0.021, 5)], False),
        ([(2.5, 0.021, 5), (4.8, 0.05, 5)], False),
        ([(2.5, 0.021, 5), (9, 0.019, 5)], False), ([(2.5, 0.021, 65), (5, 0.021, 5)], False),
        ([(2.5, 0.021, 5), (2.5, -0.021, 5), (5, 0.05, 5)], False),
        ([(-9, -0.03, 5), (-5, 0.03, 5), (2, 0.03, 5)], False),
    ],
)  # fmt: skip
def test_on_a_plug_a_voltage_that_twice_rises_with_the_discharge_means_a_reversed_sensor(stages, reversed_):
    for purpose in (Request.CHARGE, Request.DRIVE):
        bench = driving(0, 5, purpose=purpose)
        for current_a, by_v, duration_s in stages:
            bench.flow(current_a)
            bench.move(by_v)
            bench.run(duration_s)
        assert ("current_sign_reversed" in bench.standing) == (reversed_ and purpose is Request.CHARGE)


@pytest.mark.parametrize(
    ("first_a", "second_a", "mirrored"), [(-13, 13, True), (50, -46, True), (50, -44, False), (-11, 11, False)]
)
def test_a_first_sensor_that_mirrors_the_second_is_reversed(first_a, second_a, mirrored):
    bench = driving(second_a).run(0.1, current=first_a)
    assert ("current_sign_reversed" in bench.standing) == mirrored
    assert bench.symptom("current_mismatch")[0] == pytest.approx(abs(first_a - second_a) - 0.05 * abs(first_a))


def test_the_idle_current_parts_charging_from_discharging_for_the_rows_that_need_to_know():
    def rows(current_a, temperature_c=-30, purpose=Request.DRIVE, handed_over_a=0):
        bench = Bench(0.5, purpose)
        bench.commands.charge.current_a[0] = 80 - handed_over_a
        bench.temperatures_c[:] = temperature_c
        bench.flow(current_a)
        return {name for name in bench.run(2).standing if "temperature" in name and "derate" not in name}

    warned = {"discharge_undertemperature_warning"}
    assert rows(0.95 * IDLE_A) == rows(-0.95 * IDLE_A) == warned
    assert rows(1.05 * IDLE_A) == rows(1.05 * IDLE_A, purpose=Request.OFF) == warned | {"discharge_undertemperature"}
    assert rows(9, purpose=Request.CHARGE) == rows(0, purpose=Request.OFF) == set()
    charged = {"charge_undertemperature_warning", "charge_undertemperature"}
    assert rows(-1.05 * IDLE_A, -10) == rows(-12.5, -10, handed_over_a=10) == charged
    assert rows(-12.3, -10, handed_over_a=10) == rows(-2.3, -10, handed_over_a=-10) == set()
