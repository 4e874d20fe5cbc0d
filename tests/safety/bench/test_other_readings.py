from math import exp, isnan, nan

import numpy as np
import pytest

from bmsd.records.measurements import Input, Request
from tests.packs import NO_FEEDBACK
from tests.safety.bench import CELLS, IDLE_A, ONE_SENSOR, PACK_V, Bench


def driving(current_a=50, step_s=0.1, **changes):
    bench = Bench(step_s, **changes)
    bench.flow(current_a)
    return bench.run(0.3)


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


@pytest.mark.parametrize(
    ("current_a", "link", "pack", "contradicted"),
    [
        (0.7, 0.89, 1, ["link_voltage"]), (-0.7, 1.11, 1, ["link_voltage"]), (0.5, 0.89, 1, []), (9, 0.91, 1, []),
        (9, 0.85, 0.85, []), (9, 1, 1.031, ["pack_voltage"]), (9, 1, 0.969, ["pack_voltage"]), (9, 1, 1.029, []),
        (9, 1.019, 1.08, ["pack_voltage"]), (9, 1.021, 1.08, []), (9, 0.979, 0.92, []),
        (9, 0.85, nan, ["link_voltage"]),
    ],
)  # fmt: skip
def test_the_link_the_pack_voltage_and_the_cells_outvote_one_another(current_a, link, pack, contradicted):
    bench = driving(current_a, signals=NO_FEEDBACK).run(1.2, link_voltage=link * PACK_V, pack_voltage=pack * PACK_V)
    assert bench.contradicted == contradicted
    assert (bench.symptom("sum_mismatch")[0] == 0) == (pack == 1 or "pack_voltage" in contradicted)
    for name in ("link_gap", "idle_link_gap"):
        assert bench.symptom(name, "disputed")[0] == ("link_voltage" in contradicted)
    bench.switch(Request.OFF)
    assert bench.run(0.1, link_voltage=link * PACK_V).contradicted == []


@pytest.mark.parametrize(("flowed_s", "stays"), [(0.4, False), (0.6, True)])
def test_a_link_reading_that_current_has_disproved_for_half_a_second_stays_suspect_until_it_is_back(flowed_s, stays):
    bench = driving(signals=NO_FEEDBACK).run(flowed_s, link_voltage=0)
    bench.flow(0)
    assert bool(bench.run(1).contradicted) == stays
    assert not bench.run(0.1, link_voltage=PACK_V).run(0.1, link_voltage=0).contradicted


def test_closed_feedback_stands_against_a_dead_link_reading_for_ten_seconds():
    bench = driving(0, 0.5)
    bench.set(link_voltage=0)
    assert bench.time_until(lambda: not bench.contradicted, 12) == 10
    assert not driving(0).run(0.1, link_voltage=0, positive_closed=nan).run(0.5).contradicted


@pytest.mark.parametrize(
    ("readings", "contradicted"),
    [
        ({"negative_closed": 0}, ["negative_closed"]), ({"positive_closed": 0}, ["positive_closed"]),
        ({"negative_closed": 0, "positive_closed": 0}, []), ({"precharge_closed": 1}, ["precharge_closed"]),
        ({"supply_voltage": 5.9}, ["supply_voltage"]), ({"supply_voltage": 6.1}, []),
    ],
)  # fmt: skip
def test_a_circuit_that_conducts_contradicts_one_open_contact_or_a_dead_supply(readings, contradicted):
    for current_a, link, conducts in ((0, 0.96, True), (0, 0.94, False), (1, 0.94, True)):
        bench = driving(current_a).run(0.1, link_voltage=link * PACK_V, **readings)
        assert bench.contradicted == contradicted * conducts
        disputed = [*bench.symptom("relay_open", "disputed")[:3], bench.symptom("supply", "disputed")[0]]
        assert sum(disputed) == len(bench.contradicted)
    bench.switch(Request.OFF)
    assert not bench.run(0.1, **readings).contradicted


@pytest.mark.parametrize(
    ("current_a", "charger", "purpose", "plugged"),
    [
        (2.5, 0.45, Request.DRIVE, False), (-2.5, 0, Request.DRIVE, False), (2.3, 0, Request.DRIVE, True),
        (50, 0.55, Request.DRIVE, True), (50, 0, Request.CHARGE, True),
    ],
)  # fmt: skip
def test_a_plug_is_doubted_for_as_long_as_the_drive_in_which_it_appeared(current_a, charger, purpose, plugged):
    bench = driving(current_a, 1, purpose=purpose)
    assert not bench.believed.plugged
    bench.flow(0)
    assert bench.run(12, charger_plugged=1, charger_voltage=charger * PACK_V).believed.plugged == plugged
    bench.flow(50)
    assert bench.run(1).believed.plugged == plugged
    bench.switch(Request.OFF)
    assert bench.run(1).believed.plugged


def test_each_cell_gets_the_mean_of_its_believed_thermistors():
    bench = Bench(0.5)
    bench.temperatures_c[:] = 22, 20, 24, 27
    assert bench.run(0.5).believed.cells.temperature_c == pytest.approx([22, 22, 20, 20, 25.5, 25.5])
    assert (bench.believed.temperature_min_c, bench.believed.temperature_max_c) == (20, 27)
    bench.temperatures_c[[1, 3]] = nan
    assert bench.run(5.5).believed.cells.temperature_c == pytest.approx([22, 22, nan, nan, 24, 24], nan_ok=True)
    assert (bench.believed.temperature_min_c, bench.believed.temperature_max_c) == (22, 24)


@pytest.mark.parametrize("step_k", [4.9, 5.1, -4.9, -5.1])
def test_a_temperature_that_jumps_by_more_than_5_k_waits_for_the_next_sample(step_k):
    bench = Bench().run(0.1)
    bench.temperatures_c += step_k
    assert bench.run(0.1).believed.temperature_max_c == 25 + step_k * (abs(step_k) < 5)
    bench.temperatures_c[:], sent_c = nan, bench.temperatures_c.copy()
    bench.temperatures_c[0] = sent_c[0]
    assert bench.run(0.1).believed.sensors.temperature_c[:2] == pytest.approx(
        [25 + step_k, 25 + step_k * (abs(step_k) < 5)]
    )


def test_a_thermistor_that_fell_is_suspect_while_it_stays_5_k_below_and_one_that_sank_from_20_k():
    bench = Bench().run(0.1)
    for reading_c, suspect in ((19.9, True), (19, True), (20.1, False), (16, False), (12, False), (8, False)):
        bench.temperatures_c[1] = reading_c
        assert bench.run(0.2).believed.sensors.suspect.tolist() == [False, suspect, False, False]
        assert bench.symptom("temperature")[1] == (25 if suspect else reading_c)
    for reading_c, suspect in ((5.1, 0), (4.9, 1)):
        bench.temperatures_c[1] = reading_c
        assert bench.run(0.1).symptom("temperature_suspect")[:4].tolist() == [0, suspect, 0, 0]


def test_the_resistance_is_that_of_the_coldest_cell_and_falls_with_warmth():
    def ohm(*temperatures_c):
        bench = Bench()
        bench.temperatures_c[:] = temperatures_c
        return bench.run(0.1).ohm

    assert ohm(nan) == ohm(25) == ohm(29.9) == ohm(25, 35, 35, 35) == pytest.approx(0.03 / 20, rel=0.25)
    assert ohm(-60) == ohm(-40) > ohm(-34) > ohm(24.9) > ohm(25) >= ohm(60) == ohm(90)


def test_a_rise_is_the_lesser_of_two_slopes_and_a_runaway_only_where_a_covered_cell_has_dropped():
    bench = Bench(2).run(2)
    bench.move(np.array([0, 0, -0.045, 0, 0, -0.06]))
    for rise_k, rate in ((4, 0), (3, 1.5), (4, 1.5), (1, 0.5), (-1, -0.5)):
        bench.temperatures_c += rise_k
        assert bench.run(2).symptom("temperature_rate")[:4] == pytest.approx(rate)
        assert bench.symptom("runaway_rate")[:4] == pytest.approx([min(rate, 0)] * 2 + [rate] * 2)


def test_the_one_other_thermistor_stands_in_for_a_suspect_one():
    bench = Bench(signals={"temperature": {"covers": [1, 2]}}).run(0.1)
    bench.temperatures_c[1] = -39
    assert bench.run(0.2).symptom("temperature")[:2].tolist() == [25, 25]


def test_a_thermistor_that_stands_still_is_held_against_the_mean_of_all():
    for sign in (1, -1):
        bench = Bench().run(0.1)
        bench.temperatures_c[1:] += sign * 4
        assert bench.run(0.1).symptom("temperature_frozen")[:4] == pytest.approx([3, 0, 0, 0])
    bench.temperatures_c[0] = nan
    assert isnan(bench.run(5.2).symptom("temperature_frozen")[0])


@pytest.mark.parametrize(
    ("covers", "lost", "share"),
    [
        ([1, 2, 3, 4], [0], 0),
        ([1, 2, 3, 4], [0, 1], 50),
        ([1, 2], [1], 0),
        ([1, []], [0], 100),
        ([1, 2, []], [0, 2], 0),
    ],
)
def test_the_other_thermistors_on_cells_stand_in_for_one_that_is_lost(covers, lost, share):
    bench = Bench(0.5, signals={"temperature": {"covers": covers}}).run(0.5)
    bench.temperatures_c[lost] = nan
    assert bench.run(5).symptom("temperatures_lost")[0] == 0
    assert bench.run(0.5).symptom("temperatures_lost")[0] == share
    assert bench.symptom("temperature_overdue")[lost] == pytest.approx(0.5)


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
        for by_v, swing_v in ((0.1, 0), (-0.1, 0), (0, 0), (0, 0), (0.08, 0), (-0.03, 0.03), (-0.07, 0.08)):
            bench.move(sign * by_v)
            assert bench.run(1).symptom("current_frozen")[0] == pytest.approx(swing_v)
        bench.flow(21)
        assert bench.run(1).symptom("current_frozen")[0] == 0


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
    assert [wrong_steps(times=times) for times in (1, 3, 9)] == [1, 3, 6]
    assert wrong_steps(-13, -0.006) == wrong_steps(level_v=3.23) == wrong_steps(level_v=4.08) == 1
    assert wrong_steps(11) == wrong_steps(step_v=0.004) == wrong_steps(step_v=-0.006) == wrong_steps(wait_s=0.25) == 0
    assert wrong_steps(level_v=3.2) == wrong_steps(level_v=4.1) == 0


def test_a_slow_change_casts_no_vote_and_a_right_step_takes_one_back():
    bench = driving(0, 0.5)
    for current_a in range(2, 40, 2):
        bench.flow(current_a)
        bench.move(0.005)
        assert bench.run(0.5).symptom("current_reversed")[0] == 0
    for current_a, by_v, votes in ((60, 0.05, 1), (80, 0.05, 2), (100, -0.05, 1)):
        bench.flow(current_a)
        bench.move(by_v)
        assert bench.run(0.5).symptom("current_reversed")[0] == votes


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


@pytest.mark.parametrize(("sign", "name"), [(1, "discharge"), (-1, "charge")])
@pytest.mark.parametrize(("allowed_a", "slack_a"), [(0, 0.12), (1, 0.62), (10, 1.32)])
def test_charge_beyond_110_percent_and_a_slack_adds_up_and_less_works_it_off(sign, name, allowed_a, slack_a):
    bench = Bench(2).run(2)
    bench.commands.allowed_a[:], percent_per_as, total_as = allowed_a, 100 / 3600 / bench.capacity_ah, 0
    for beyond_a, added_a in ((0.9 * slack_a, 0), (slack_a + 3, 3), (-0.9 * slack_a, 0), (-slack_a - 1, -1)):
        bench.flow(sign * (1.1 * allowed_a + beyond_a))
        total_as += 2 * added_a
        assert bench.run(2).symptom(f"unwanted_{name}")[0] == pytest.approx(total_as * percent_per_as)
        assert bench.symptom(f"{name}_excess")[0] == pytest.approx(beyond_a)
    bench.restart()
    assert bench.run(2).symptom(f"unwanted_{name}")[0] == pytest.approx(total_as * percent_per_as)
    bench.switch(Request.DRIVE)
    for current_a, total in ((5000, 1), (-5000, 0), (5000, 1)):
        bench.flow(sign * current_a)
        assert bench.run(2).symptom(f"unwanted_{name}")[0] == total
    bench.flow(0)
    bench.commands.allowed_a[:] = 0
    bench.clear()
    assert bench.symptom(f"unwanted_{name}")[0] == 0


@pytest.mark.parametrize(
    ("current_a", "reported_a", "purpose", "counts"),
    [(-2.3, 0.1, Request.CHARGE, False), (-2.5, 0, Request.CHARGE, True), (-2.3, 0.2, Request.CHARGE, True),
     (-2.3, 0, Request.DRIVE, True), (0.5, 0, Request.CHARGE, True), (-9, 9, Request.OFF, False)],
)  # fmt: skip
def test_a_small_charge_that_the_charger_denies_is_drift_and_another_plug_starts_a_new_sum(
    current_a, reported_a, purpose, counts
):
    bench = driving(current_a, purpose=purpose)
    bench.commands.allowed_a[:] = 0
    bench.run(0.2, charger_current=reported_a)
    assert (bench.symptom("unwanted_charge")[0] + bench.symptom("unwanted_discharge")[0] > 0) == counts
    bench.flow(0)
    before = bench.run(1.5, charger_plugged=nan).symptom("unwanted_charge")[0]
    assert bench.run(0.1, charger_plugged=0).symptom("unwanted_charge")[0] == before
    assert bench.run(0.1, charger_plugged=1).symptom("unwanted_charge")[0] == 0


@pytest.mark.parametrize(("current_a", "idle_gap"), [(2.3, 30), (-2.3, 30), (2.5, 0), (-2.5, 0)])
def test_the_links_gap_is_taken_from_the_nearer_pack_voltage(current_a, idle_gap):
    for pack, gap in ((1.2, 30), (nan, 30), (0.875, 20), (0.2, 30)):
        bench = driving(current_a).run(1.2, link_voltage=0.7 * PACK_V, pack_voltage=pack * PACK_V)
        assert bench.symptom("link_gap")[0] == pytest.approx(gap)
        assert bench.symptom("idle_link_gap")[0] == pytest.approx(gap * bool(idle_gap))


def test_a_link_is_live_until_it_moves_after_opening_and_again_if_it_leaps_back():
    bench = driving(0).run(0.1, link_voltage=0.9 * PACK_V).run(0.1, link_voltage=PACK_V)
    bench.switch(Request.OFF)
    for share, live in (
        (100, 1),
        (99.6, 1),
        (99.4, 0),
        (99.6, 0),
        (50, 0),
        (99.4, 0),
        (98.9, 0),
        (99.6, 1),
        (100.2, 0),
    ):
        assert bench.run(0.1, link_voltage=share / 100 * PACK_V).symptom("link_share")[0] == pytest.approx(share * live)


def test_feedback_is_held_against_each_command_and_a_pause_counts_only_with_a_relay_closed():
    bench = driving().run(0.1, negative_closed=0, positive_closed=1, precharge_closed=1)
    assert bench.symptom("relay_open")[:3].tolist() == [1, 0, 0]
    assert bench.symptom("relay_closed")[:3].tolist() == [0, 1, 0]
    assert bench.symptom("relay_closed", "disputed")[:3].tolist() == [True, True, False]
    assert bench.symptom("tick_gap")[0] == pytest.approx(0.1)
    bench.switch(Request.OFF)
    assert bench.run(0.1).symptom("tick_gap")[0] == 0


def switched_cycle(bench, positive_ohm, negative_ohm, both_off_by=0.0):
    """A divider of the two leaks, with 1 MΩ switched in beside them."""
    for switches in (1, 2, 3, 0):
        upper, lower = (1 / ohm + 1e-6 * bool(switches & bit) for ohm, bit in ((positive_ohm, 1), (negative_ohm, 2)))
        share = lower / (upper + lower) + both_off_by * (switches == 3)
        voltages = {"chassis_positive_voltage": share * PACK_V, "chassis_negative_voltage": (share - 1) * PACK_V}
        bench.run(bench.step_s, isolation_switches=switches, chassis_positive_voltage=-9).run(bench.step_s, **voltages)
    return bench.symptom("isolation")[1] * CELLS * 4.2, bench.symptom("isolation_test")[1]


@pytest.mark.parametrize("leaks_ohm", [(2e6, 2e6), (1e5, 4e6), (9e6, 3e4), (100, 1e9), (1e9, 100)])
def test_the_switched_test_gives_both_leaks_in_parallel_and_checks_itself(leaks_ohm):
    bench, parallel_ohm = Bench(), 1 / sum(1 / np.array(leaks_ohm))
    assert switched_cycle(bench, *leaks_ohm) == pytest.approx((parallel_ohm, 0))
    assert bench.run(0.3).faults.isolation_ohm == pytest.approx(parallel_ohm)
    off_by = 0.01 if leaks_ohm[0] < leaks_ohm[1] else -0.01
    assert [switched_cycle(bench, *leaks_ohm, times * off_by)[1] for times in (4, 6)] == [0, 1]


@pytest.mark.parametrize(
    "readings",
    [
        {"isolation_switches": 7},
        {"chassis_positive_voltage": 0, "chassis_negative_voltage": 0},
        {"chassis_positive_voltage": nan},
    ],
)
def test_a_reading_in_no_position_of_no_voltage_or_from_the_last_position_is_not_taken(readings):
    bench = Bench()
    bench.measured.inputs.timeout_s[Input.CHASSIS_POSITIVE_VOLTAGE] = 1
    for switches, share in ((1, 0.25), (2, 0.75), (3, 0.5), (0, 0.5)):
        voltages = {"chassis_positive_voltage": share * PACK_V, "chassis_negative_voltage": (1 - share) * PACK_V}
        bench.run(0.1, isolation_switches=switches, **voltages)
        bench.run(0.1, **{"isolation_switches": (switches + 1) % 4} | readings)
    assert bench.symptom("isolation")[1] * CELLS * 4.2 == pytest.approx(1e6)


def test_a_chassis_that_does_not_swing_or_a_cycle_that_never_ends_has_measured_nothing():
    assert switched_cycle(Bench(), 1e3, 1e3) == pytest.approx((nan, 1), nan_ok=True)
    for step_s, after_s in ((2, 62), (10, 90)):
        bench = Bench(step_s)
        switched_cycle(bench, 2e6, 2e6)
        assert bench.time_until(lambda bench=bench: bench.symptom("isolation_test")[1], 100) == after_s - step_s
        assert isnan(bench.symptom("isolation")[1])


@pytest.mark.parametrize(("monitor_ohm", "disputed"), [(9e4, [1, 0]), (1.1e5, [0, 0]), (9e6, [0, 0]), (1.1e7, [0, 1])])
def test_one_isolation_figure_is_disputed_by_another_ten_times_as_high(monitor_ohm, disputed):
    bench = Bench()
    bench.set(isolation_resistance=monitor_ohm)
    switched_cycle(bench, 2e6, 2e6)
    assert bench.symptom("isolation", "disputed")[:2].tolist() == disputed
    assert bench.run(0.3).faults.isolation_ohm == pytest.approx(min(monitor_ohm, 1e6))
    assert bench.run(0.3, isolation_monitor_ok=0).faults.isolation_ohm == pytest.approx(1e6)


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
