"""What boards send while they wake is no measurement, and a way back from it is no heat."""

from math import exp, isnan, nan

import numpy as np
import pytest

from bmsd.records.measurements import Request
from tests.packs import raised, rig_for
from tests.rigs import every, heal, tiny_rig
from tests.set_readings import REST_V, Bench

ALARMS = {"temperature_rising", "thermal_runaway"}
RAMPS = {
    "step": lambda after_s: 1.0 * (after_s > 0),
    "low pass": lambda after_s: 1 - exp(-max(after_s, 0) / 4),
    "moving mean": lambda after_s: min(max(after_s / 10, 0), 1),
}


def names(bench):
    return {event.name for event in bench.events} - {"isolation_test_failed"}  # the bench throws no switches


def parked(step_s=1, **changes):
    return Bench(step_s, Request.OFF, **changes)


def follow(bench, sensors, readings_c):
    for reading_c in readings_c:
        bench.temperatures_c[sensors] = reading_c
        bench.tick()
    return bench


def test_round_first_values_are_unknown_and_so_is_the_ramp_that_leaves_them():
    bench = parked()
    for volts, degrees in ((3.5, 0), (3.5, 0), (3.6, 12), (3.68, 22), (REST_V, 25)):
        bench.cells_v[:2], bench.temperatures_c[:2] = volts, degrees
        believed = bench.run(1).believed
        assert np.isnan(believed.cells.voltage_v[:2]).all()
        assert (bench.suspects, believed.temperature_min_c) == ([0, 1], 25)
        assert np.isnan(bench.symptom("temperature")[:2]).all()
    assert bench.run(1).believed.cells.voltage_v == pytest.approx(REST_V)
    assert believed.sensors.temperature_c == pytest.approx(25)
    assert not bench.suspects
    assert not names(bench)


def test_a_start_up_value_stays_unknown_between_the_reports_of_a_slow_board():
    bench = follow(parked(), 0, [0, nan, nan])
    assert bench.believed.temperature_min_c == 25


def test_a_pack_that_truly_stands_at_round_values_is_believed_after_ten_seconds():
    bench = parked()
    bench.move(3.5 - REST_V)
    bench.temperatures_c[:] = 0
    assert isnan(bench.run(10).believed.cell_sum_v + bench.believed.temperature_min_c)
    assert (bench.run(1).believed.cell_sum_v, bench.believed.temperature_min_c) == (21, 0)
    assert not names(bench)


@pytest.mark.parametrize(("cells", "volts"), [([2], 3.5), ([2, 3], 3.501), ([2, 3], 2.5), ([2, 3], 4.5)])
def test_a_voltage_is_believed_at_once_if_it_is_alone_not_round_or_outside_the_window(cells, volts):
    bench = parked()
    bench.cells_v[cells] = volts
    assert bench.run(1).believed.cells.reading_v[cells] == pytest.approx(volts)


def asleep(volts, degrees=25, true_v=3.9, cells=12, **changes):
    bench = parked(2, pack={"series": cells}, **changes)
    bench.cells_v[:], bench.temperatures_c[:] = volts, degrees
    bench.measured.cell_voltage.timeout_s[:] = 5
    return bench.run(2, pack_voltage=cells * true_v)


@pytest.mark.parametrize("ramp", ["step", "low pass"])
@pytest.mark.parametrize(("volts", "degrees", "asleep_s"), [(3.5, 0, 70), (3.6, 25, 20), (3.7, 25, 4)])
def test_first_values_that_the_pack_voltage_denies_are_unknown_until_the_boards_wake(ramp, volts, degrees, asleep_s):
    bench, true_v = asleep(volts, degrees).run(asleep_s), 3.9 + 0.07 * np.sin(np.arange(12))
    assert isnan(bench.believed.cell_sum_v)
    assert isnan(bench.believed.temperature_min_c)
    for time_s in range(2, 30, 2):
        shares = np.array([RAMPS[ramp](time_s - 2 * board) for board in range(4)])
        bench.cells_v[:] = volts + shares.repeat(3) * (true_v - volts)
        follow(bench, slice(None), [degrees + shares * (42 - degrees)])
    assert bench.believed.cells.voltage_v == pytest.approx(true_v, abs=0.002)
    assert bench.believed.temperature_min_c == pytest.approx(42, abs=0.5)
    assert not names(bench)


def test_boards_that_never_wake_are_reported_after_two_minutes():
    bench = asleep(3.6).run(116)
    assert not names(bench)
    assert "cell_sum_mismatch" in bench.run(12).standing


def test_a_board_that_sleeps_while_the_others_move_is_unknown_and_not_stuck():
    bench = asleep(3.6, signals={"pack_voltage": False})
    for _ in range(25):
        bench.cells_v[4:] -= 0.003
        bench.tick()
    assert np.isnan(bench.believed.cells.reading_v).tolist() == [True] * 4 + [False] * 8
    assert not names(bench)


@pytest.mark.parametrize(
    ("cells", "current_a", "readings_v", "retracted"),
    [(8, 0, [3.66], True), (7, 0, [3.66], False), (8, 0, [3.64], False), (8, 0, [3.63, 3.66], True),
     (8, 0, [3.61, 3.6, 3.66], False), (8, 50, [3.5], False), (8, 50, [3.66], True)],
)  # fmt: skip
def test_many_equal_first_values_are_believed_unless_they_end_in_a_jump_that_no_load_explains(
    cells, current_a, readings_v, retracted
):
    bench = asleep(3.6, cells=cells, signals={"pack_voltage": False})
    assert bench.believed.cells.reading_v == pytest.approx(3.6)
    bench.flow(current_a)
    for reading_v in readings_v:
        bench.cells_v[:] = reading_v
        bench.tick()
    assert isnan(bench.believed.cell_sum_v) == retracted


@pytest.mark.parametrize("volts", [3.5, 3.6])
def test_a_filter_that_began_on_start_up_values_begins_again_on_the_real_ones(volts):
    rig = rig_for({"cells": {"soc": 0.9}}, mode="observe", signals={"pack_voltage": False}, **every(0.5))
    for cell in range(len(rig.plant.cells.soc)):
        rig.inject("reading_fixed", volts, signal="cell_voltage", cell=cell)
    rig.run(25)
    assert rig.snapshot.estimated.soc < 0.5
    heal(rig)
    rig.run(3)
    assert rig.snapshot.estimated.cells.soc == pytest.approx(rig.plant.cells.soc, abs=0.03)
    rig.run(40)
    assert not raised(rig)


def test_a_board_that_reboots_in_a_drive_is_stood_in_for_until_it_would_be_late():
    bench = Bench(0.25).run(12)
    bench.cells_v[:3], bench.temperatures_c[:2] = 3.5, 0
    assert bench.run(0.75).believed.cells.voltage_v == pytest.approx(REST_V)
    assert (bench.believed.temperature_min_c, bench.suspects) == (25, [0, 1, 2])
    assert bench.run(0.25).believed.cells.reading_v[0] == 3.5


def test_a_wild_reading_is_not_held_in_place_of_round_ones_that_follow_it():
    bench = Bench(0.25).run(1)
    bench.cells_v[:], bench.temperatures_c[:] = 1.1, 150
    bench.tick()
    bench.cells_v[:], bench.temperatures_c[:] = 4.0, 0
    assert bench.run(0.5).believed.cells.reading_v == pytest.approx(4.0)
    assert bench.believed.temperature_max_c == 0


@pytest.mark.parametrize("ramp", RAMPS)
@pytest.mark.parametrize(("start_c", "apart_s"), [(0, 0), (0, 4), (25, 0)])
@pytest.mark.parametrize("running_s", [0, 70])
def test_no_way_from_a_start_up_value_to_a_warm_pack_is_a_rise(ramp, start_c, apart_s, running_s):
    bench = follow(parked(2), slice(None), [42] * (running_s // 2))
    for time_s in range(0, 36, 2):
        shares = np.array([RAMPS[ramp](time_s - 4 - apart_s * board) for board in range(4)])
        follow(bench, slice(None), [start_c + shares * (42 - start_c)])
    assert not ALARMS & names(bench)
    assert bench.believed.temperature_min_c == pytest.approx(42, abs=0.5)


@pytest.mark.parametrize(
    ("pack_c", "readings_c"),
    [(11, [24, 24, 12, 18, 24, 24]), (40, [19, 24, 40, 40]), (25, [25, 25, 55, 25, 25]), (24, [14, 19, 24, 24])],
)
def test_a_loose_thermistor_that_comes_back_is_no_rise(pack_c, readings_c):
    bench = parked(2)
    bench.temperatures_c[:] = pack_c
    assert not ALARMS & names(follow(bench, 1, readings_c))


@pytest.mark.parametrize("period_s", [1, 5])
@pytest.mark.parametrize(
    ("sensors", "first_c", "found_by_c"), [([0], 30, 60), ([0], 0, 70), ([0, 1, 2], 30, 80)], ids=str
)
def test_a_runaway_that_is_under_way_at_the_start_is_found(period_s, sensors, first_c, found_by_c):
    """At 2 K/s from 30 °C, beside sensors whose last digit flickers."""
    bench = follow(parked(period_s), sensors, [first_c])
    for report in range(1, (found_by_c - 30) // (2 * period_s) + 1):
        bench.temperatures_c[:] = 25 + 0.01 * report
        bench.move(-0.03 * period_s * (report * period_s < 20), 0)
        follow(bench, sensors, [30 + 2 * period_s * report])
    assert bench.standing["thermal_runaway"].cell == 0


@pytest.mark.parametrize("wild_v", [(1.0, nan), (4.6, 2.8)])
def test_a_wild_first_row_of_slow_telemetry_accuses_no_cell(wild_v):
    bench = parked(30, signals={"pack_voltage": False})
    bench.cells_v[2:4] = np.nan_to_num(wild_v, nan=REST_V)
    bench.run(30).cells_v[:] = REST_V
    assert not names(bench.run(300))


def test_the_contactors_wait_for_real_voltages_and_the_filter_never_sees_the_others():
    rig = tiny_rig(closed=False, **every(0.25))
    for cell in range(4):
        rig.inject("reading_fixed", 3.5, signal="cell_voltage", cell=cell)
    rig.restart(0)
    rig.run(1)
    rig.plant.request = Request.DRIVE
    rig.run(5)
    assert not rig.plant.connected
    heal(rig)
    rig.run(2)
    assert rig.snapshot.estimated.cells.soc == pytest.approx(rig.plant.cells.soc, abs=0.03)
    assert not raised(rig)


@pytest.mark.parametrize(("readings_c", "rises"), [((35, 45), True), ((35, 35, 45, 45), False), ((35, 25, 35), False)])
def test_conversions_that_are_repeated_for_five_seconds_still_show_a_rise(readings_c, rises):
    bench = parked().run(10)
    follow(bench, 0, np.repeat(readings_c, 5))
    assert ("temperature_rising" in names(bench)) == rises


@pytest.mark.parametrize(("then_v", "lowest_v"), [(3.731, 3.731), (3.503, 3.5)])
def test_the_range_of_a_cell_holds_a_round_first_value_only_if_the_next_bears_it_out(then_v, lowest_v):
    bench = parked(signals={"pack_voltage": False})
    bench.cells_v[:] = 3.5
    bench.run(1).cells_v[:] = then_v
    bench.run(1).measured.cell_voltage_span[0] = then_v, 3.9
    lowest, highest = bench.run(1).plausibility.passed_range()
    assert (lowest[0], highest[0], highest[1]) == (lowest_v, 3.9, then_v)
