"""One wrong reading, with the others right. The true pack says what should have happened."""

import numpy as np
import pytest

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.records.contactors import Circuit
from bmsd.records.measurements import Input, Request
from tests.packs import LFP, NO_FEEDBACK, merged, raised, rig_for, standing
from tests.rigs import TINY, clear, every, heal, least_current_a, loaded_rig, plugged_rig, tiny_rig

ONE_SENSOR = {"second_current": False}
NO_PACK_VOLTAGE = {"pack_voltage": False}
QUIET = {"sensors": {"voltage_noise_v": 0}}


def cell(number):
    return {"signal": "cell_voltage", "cell": number}


def thermistor(number):
    return {"signal": "temperature", "sensor": number}


@pytest.mark.parametrize(
    ("kind", "value", "place", "named"),
    [
        ("reading_fixed", -39, thermistor(2), "thermistor_implausible"),
        ("reading_invalid", None, thermistor(2), "thermistor_dead"),
        ("reading_fixed", 0, {"signal": "link_voltage"}, "signal_contradicted"),
        ("reading_gain", 1.15, {"signal": "link_voltage"}, "signal_contradicted"),
        ("frames_silent", None, {"signal": "link_voltage"}, "signal_late"),
        ("reading_gain", 1.3, {"signal": "pack_voltage"}, "signal_contradicted"),
        ("reading_fixed", 3000, {"signal": "current"}, "current_sensors_disagree"),
        ("reading_gain", -1, {"signal": "current"}, "current_sensors_disagree"),
        ("reading_gain", -1, {"signal": "current"}, "current_sign_reversed"),
        ("reading_fixed", -3000, {"signal": "second_current"}, "current_sensors_disagree"),
        ("reading_invalid", None, {"signal": "current"}, "current_late"),
        ("reading_fixed", 0, {"signal": "negative_closed"}, "signal_contradicted"),
        ("reading_fixed", 0, {"signal": "positive_closed"}, "signal_contradicted"),
        ("reading_fixed", 1, {"signal": "precharge_closed"}, "signal_contradicted"),
        ("reading_fixed", 2, {"signal": "supply_voltage"}, "signal_contradicted"),
        ("reading_fixed", 1, {"signal": "charger_plugged"}, "signal_contradicted"),
        ("reading_fixed", 0, {"signal": "isolation_resistance"}, "isolation_low_warning"),
        ("reading_fixed", 0, {"signal": "chassis_positive_voltage"}, "isolation_low_warning"),
        ("reading_fixed", 2.85, cell(2), "cell_voltage_misread"),
        ("reading_invalid", None, cell(2), "cell_voltage_late"),
    ],
)
def test_one_bad_reading_is_named_and_the_vehicle_keeps_its_power(kind, value, place, named):
    rig = loaded_rig(load_a=40)
    rig.inject(kind, value, **place)
    assert least_current_a(rig, 10) == pytest.approx(40)
    assert named in standing(rig)
    assert not rig.snapshot.faults.fatal
    assert rig.snapshot.believed.current_a == pytest.approx(40, abs=0.3)
    assert rig.snapshot.contactors.circuit is Circuit.CLOSED
    heal(rig)
    assert rig.run_until(lambda: not standing(rig), 8)


@pytest.mark.parametrize(
    ("kind", "value", "place", "named"),
    [
        ("reading_fixed", 120, thermistor(2), "discharge_overtemperature"),
        ("reading_fixed", 2.0, cell(2), "cell_undervoltage"),
        ("reading_fixed", 8, {"signal": "supply_voltage"}, "supply_low"),
        ("frames_silent", None, {"signal": "crash"}, "signal_stale"),
        ("frames_silent", None, cell(0), "cell_voltage_stale"),
        ("isolation_positive", 2000, {}, "isolation_low"),
        ("relay_stuck_open", None, {"relay": "positive"}, "contactor_dropped"),
    ],
)
def test_what_nothing_contradicts_is_believed_and_so_is_a_cell_that_stays_hot_or_low(kind, value, place, named):
    rig = loaded_rig()
    rig.inject(kind, value, **place)
    assert rig.run_until(lambda: named in standing(rig), 6.5)
    assert rig.run_until(lambda: not rig.plant.connected, 1.2)


@pytest.mark.parametrize("signal", ["positive_closed", "link_voltage"])
def test_a_switchgear_reading_that_fails_while_coasting_cuts_nothing_then_or_at_the_next_halt(signal):
    rig = loaded_rig(load_a=0)
    rig.inject("reading_fixed", 0, signal=signal)
    rig.run(8)
    for rig.plant.load_a, duration_s in ((1, 1), (0, 12)):
        rig.run(duration_s)
        assert rig.plant.connected


def test_a_link_that_stays_down_without_any_current_is_a_blown_fuse():
    rig = loaded_rig(load_a=0)
    rig.plant.world.circuit.fuse_blown = True
    assert not rig.run_until(lambda: rig.snapshot.faults.fatal, 9.9)
    assert rig.run_until(lambda: rig.snapshot.faults.fatal, 0.6)


def test_without_feedback_the_current_alone_disproves_a_link_reading():
    rig = loaded_rig(signals=NO_FEEDBACK)
    rig.inject("reading_fixed", 0, signal="link_voltage")
    assert least_current_a(rig, 2) == pytest.approx(50)


@pytest.mark.parametrize(("coasted_s", "drives"), [(9, True), (11, False)])
def test_a_plug_that_appears_within_seconds_of_driving_is_doubted(coasted_s, drives):
    rig = loaded_rig(**every(0.5))
    rig.plant.load_a = 0
    rig.run(coasted_s)
    rig.inject("reading_fixed", 1, signal="charger_plugged")
    rig.run(3)
    rig.plant.load_a = 50
    rig.run(1)
    assert rig.plant.current_a == pytest.approx(50 * drives)


def test_a_vehicle_that_is_truly_plugged_in_cannot_drive_away():
    for load_a, signals in ((0, {"charger_voltage": False}), (30, {})):
        rig = loaded_rig(load_a=load_a, signals=signals)
        rig.plant.plugged = True
        rig.run(1.2)
        rig.plant.load_a = 50
        rig.run(0.5)
        assert rig.plant.current_a == 0


@pytest.mark.parametrize("stuck", ["current", "second_current"])
def test_the_voltage_tells_which_of_two_current_sensors_has_stuck_and_the_other_counts_the_charge(stuck):
    rig = loaded_rig(load_a=0)
    rig.inject("reading_stuck", signal=stuck)
    rig.plant.load_a = 60
    rig.run(20)
    assert rig.snapshot.believed.current_a == pytest.approx(60, abs=0.3)
    assert rig.snapshot.believed.contradicted[Input[stuck.upper()]]
    assert rig.snapshot.estimated.discharged_ah == pytest.approx(rig.plant.world.pack.whole.discharged_ah, rel=0.03)


def test_the_verdict_between_two_current_sensors_outlasts_a_halt_on_a_pack_whose_sag_misleads():
    rig = loaded_rig({"cells": {"resistance": 2.8}}, load_a=10, **every(0.5))
    rig.run(15)
    rig.inject("reading_gain", 3, signal="second_current")
    for rig.plant.load_a in (10, 0, 30):
        rig.run(8)
    assert rig.snapshot.believed.current_a == pytest.approx(30, abs=0.3)
    heal(rig)
    rig.run(62)
    rig.inject("reading_gain", 3, signal="current")
    rig.run(1)
    assert rig.snapshot.believed.current_a == pytest.approx(30, abs=0.3)


@pytest.mark.parametrize("reading_a", [3000, 150, -100])
def test_a_lone_current_sensor_that_jumps_while_the_voltage_does_not_cuts_no_drive(reading_a):
    rig = loaded_rig(load_a=20, signals=ONE_SENSOR)
    wild = rig.inject("reading_fixed", reading_a, signal="current")
    rig.run(1.2)
    rig.plant.load_a = 40
    rig.run(0.3)
    assert least_current_a(rig, 8) == pytest.approx(40)
    assert raised(rig) == ["signal_contradicted"]
    rig.remove(wild)
    rig.tick()
    assert rig.snapshot.believed.current_a == pytest.approx(40, abs=0.3)


@pytest.mark.parametrize("ambient_c", [-10, 45])
def test_true_steps_of_the_load_are_never_doubted(ambient_c):
    rig = loaded_rig({"ambient_c": ambient_c, "cells": {"resistance": 0.4}}, load_a=0, signals=ONE_SENSOR)
    for load_a in (100, 0, 60, -40, 0):
        rig.inject("load_ignores_limits", load_a)
        assert not rig.run_until(lambda: rig.snapshot.believed.contradicted.any(), 0.8)


def test_the_current_sensor_is_zeroed_while_the_contactors_are_open():
    rig = loaded_rig({"sensors": {"current_bias_a": 1.5}})
    assert rig.snapshot.believed.current_a == pytest.approx(51.5, abs=0.15)
    assert rig.snapshot.believed.zeroed_current_a == pytest.approx(50, abs=0.15)


@pytest.mark.parametrize("sensors", [{}, QUIET], ids=["noisy", "quiet"])
@pytest.mark.parametrize(("chemistry", "soc", "top_v"), [({}, 0.88, 4.2), (LFP, 0.85, 3.6)], ids=["NCA", "LFP"])
def test_a_frozen_reading_bars_charge_until_it_moves(chemistry, soc, top_v, sensors):
    cells = {"cells": {"soc": soc, "odd": [{"cell": 3, "soc": 0.97}]}}
    rig = plugged_rig(cells | sensors, **merged(chemistry, every(0.5)))
    frozen = rig.inject("reading_stuck", **cell(2))
    rig.run(150)
    assert raised(rig) == ["cell_voltage_stuck"]
    assert standing(rig)["cell_voltage_stuck"].cell == 2
    assert rig.plant.current_a == pytest.approx(0, abs=1e-6)
    assert rig.plant.world.pack.whole.highest_v < top_v
    rig.remove(frozen)
    assert rig.run_until(lambda: rig.plant.current_a < -1, 15)


def test_a_frozen_reading_among_noisy_ones_is_found_at_rest_and_the_vehicle_may_still_start():
    rig = rig_for({"step_s": 0.1})
    rig.run(8)
    rig.inject("reading_stuck", **cell(0))
    assert not rig.run_until(lambda: standing(rig), 7.5)
    assert rig.run_until(lambda: "cell_voltage_stuck" in standing(rig), 4)
    assert rig.close()


@pytest.mark.parametrize("frozen", [3, 4])
def test_readings_that_all_or_mostly_freeze_are_found_by_the_pack_voltage(frozen):
    rig = plugged_rig({"cells": {"soc": 0.5}}, **every(0.2))
    for number in range(frozen):
        rig.inject("reading_stuck", **cell(number))
    assert rig.run_until(lambda: "cell_voltage_stuck" in standing(rig), 20)
    assert rig.snapshot.believed.cells.suspect.tolist() == [True] * frozen + [False] * (4 - frozen)


@pytest.mark.parametrize(("step_v", "held_s"), [(0.01, 0), (0.001, 2.5)], ids=["coarse", "repeated by a gateway"])
def test_boards_that_repeat_themselves_by_nature_are_not_frozen(step_v, held_s):
    rig = loaded_rig(QUIET, load_a=0, signals={"pack_voltage": False})
    rig.plant.instruments.channels["held"][FIRST_CELL : FIRST_CELL + 4] = True
    readings_v = rig.plant.instruments.readings[FIRST_CELL : FIRST_CELL + 4]
    rig.restart()
    assert rig.close()
    for tick in range(400):
        rig.plant.load_a = 30 + 25 * np.sin(tick / 40)
        converted = (tick + 6 * np.arange(4)) % max(round(held_s / rig.step_s), 1) == 0
        readings_v[converted] = (np.round(rig.plant.cells.voltage_v / step_v) * step_v)[converted]
        rig.tick()
    assert "cell_voltage_stuck" not in raised(rig)


@pytest.mark.parametrize("kind", ["reading_stuck", "reading_invalid"])
def test_the_pack_voltage_keeps_a_cell_without_a_true_reading_from_running_empty(kind):
    rig = loaded_rig({"cells": {"soc": 0.3}}, load_a=10, **every(1))
    rig.run(20)
    rig.inject(kind, **cell(1))
    rig.run(70)
    rig.inject("soc_step", -0.24, cell=1)  # which no count of charge can know of
    rig.run(5)
    rig.plant.load_a = 40
    rig.run(400)
    assert rig.plant.cells.soc[1] < 0.04
    assert rig.plant.world.pack.whole.lowest_v > 2.6
    assert rig.snapshot.believed.cells.voltage_v[1] == pytest.approx(rig.plant.cells.voltage_v[1], abs=0.15)


@pytest.mark.parametrize("offset_v", [-0.1, 0.1])
def test_a_reading_that_steps_alone_bars_charge_over_a_restart_until_it_is_back(offset_v):
    rig = loaded_rig(load_a=0)
    stepped = rig.inject("reading_offset", offset_v, **cell(3))
    assert rig.run_until(lambda: "cell_voltage_misread" in standing(rig), 3)
    assert standing(rig)["cell_voltage_misread"].value == pytest.approx(0.1, abs=0.01)
    rig.restart(off_s=60)
    rig.run(8)
    assert standing(rig)["cell_voltage_misread"].cell == 3
    assert rig.snapshot.faults.charge_share == 0
    assert rig.snapshot.believed.cells.voltage_v[3] == pytest.approx(rig.plant.cells.voltage_v[3], abs=0.01)
    rig.remove(stepped)
    assert rig.run_until(lambda: not standing(rig), 3)


@pytest.mark.parametrize("signals", [{}, NO_PACK_VOLTAGE], ids=["disproved", "unconfirmed"])
def test_a_reading_that_stepped_is_vouched_for_by_a_clearing_or_if_disproved_by_an_inspection(signals):
    rig = loaded_rig(load_a=0, signals=signals)
    rig.inject("reading_offset", -0.1, **cell(3))
    rig.run(3)
    rig.restart()
    rig.run(3)
    clear(rig)
    rig.run(6)
    assert ("cell_voltage_misread" in standing(rig)) == (not signals)
    clear(rig, inspected=True)
    rig.run(6)
    assert set(raised(rig)) == {"cell_voltage_misread"}
    assert not standing(rig)


@pytest.mark.parametrize("number", [0, 1, 3])
@pytest.mark.parametrize(("offset_v", "doubted"), [(-0.07, True), (-0.05, False), (0.18, False), (0.22, True)])
def test_a_jump_that_no_pack_voltage_can_confirm_is_doubted_until_it_is_back(offset_v, doubted, number):
    rig = loaded_rig({"cells": {"soc": 0.5}}, load_a=10, signals=NO_PACK_VOLTAGE)
    stepped = rig.inject("reading_offset", offset_v, **cell(number))
    rig.run(2)
    assert [fault.cell for fault in standing(rig).values()] == [number] * doubted
    true_v = rig.plant.cells.voltage_v[number]
    assert rig.snapshot.believed.cells.voltage_v[number] == pytest.approx(true_v + offset_v * (not doubted), abs=0.01)
    rig.remove(stepped)
    assert not doubted or rig.run_until(lambda: not standing(rig), 4)


def test_a_jump_in_a_long_string_is_doubted_while_the_busbars_blur_the_pack_voltage():
    rig = rig_for({"step_s": 0.5, "cells": {"soc": 0.5}}, pack={"series": 48})
    rig.plant.plugged = True
    assert rig.close(Request.CHARGE)
    rig.run(25)
    rig.inject("reading_offset", -0.08, **cell(7))
    assert rig.run_until(lambda: rig.plant.current_a > -0.5, 15)
    assert standing(rig)["cell_voltage_misread"].cell == 7


@pytest.mark.parametrize("cause", ["a bad joint", "a spike", "a fast leak", "foreign bleeding", "a collapse"])
def test_what_only_looks_like_a_jump_is_believed(cause):
    rig = loaded_rig({"cells": {"soc": 0.5}}, load_a=0, signals=NO_PACK_VOLTAGE)
    if cause == "a bad joint":
        rig.inject("loose_joint", 0.002, cell=1)
        rig.plant.load_a = 60
    elif cause == "a spike":
        rig.inject("reading_offset", -0.2, **cell(1))
        rig.run(0.2)
        heal(rig)
    elif cause == "a fast leak":
        for _ in range(4):
            rig.inject("soc_step", -0.1, cell=1)
            rig.tick()
    elif cause == "foreign bleeding":
        for number, offset_v in enumerate((0.05, -0.1)):
            rig.inject("reading_offset", offset_v, **cell(number))
    else:
        rig.inject("reading_fixed", 2.0, **cell(1))
    assert not rig.run_until(lambda: rig.snapshot.believed.cells.misread_v.any(), 2)


@pytest.mark.parametrize("signals", [{}, NO_PACK_VOLTAGE])
@pytest.mark.parametrize(("boot_v", "lasts_s"), [(2.0, 6), (3.6, 20), (4.15, 8)])
def test_a_board_that_sends_nonsense_while_it_boots_is_believed_afterwards(boot_v, lasts_s, signals):
    rig = rig_for(**merged(TINY, every(0.5) | {"signals": signals}))
    rig.inject("reading_fixed", boot_v, **cell(2))
    rig.run(lasts_s)
    heal(rig)
    rig.run(8)
    assert not rig.snapshot.believed.cells.suspect.any()
    assert rig.close()


@pytest.mark.parametrize(("offset_v", "after_s"), [(-0.14, 5), (0.14, 62)])
def test_a_step_into_line_with_the_others_is_no_boot_if_it_comes_late_or_spoils_the_sum(offset_v, after_s):
    cells = {"soc": 0.75, "odd": [{"cell": 3, "soc": 0.75 - offset_v}]}
    rig = tiny_rig({"cells": cells}, closed=False, **every(0.5))
    rig.run(after_s)
    rig.inject("reading_offset", offset_v, **cell(2))
    assert rig.run_until(lambda: "cell_voltage_misread" in standing(rig), 5)


@pytest.mark.parametrize(("chemistry", "soc", "lowest_v"), [({}, 0.2, 2.8), (LFP, 0.25, 2.5)], ids=["NCA", "LFP"])
def test_counted_charge_ends_the_drive_before_a_frozen_cell_runs_empty(chemistry, soc, lowest_v):
    cells = {"soc": soc + 0.15, "odd": [{"cell": 2, "soc": soc}]}
    rig = loaded_rig({"cells": cells}, load_a=60, **merged(chemistry, every(2) | {"signals": NO_PACK_VOLTAGE}))
    rig.inject("reading_stuck", **cell(1))
    rig.run(1500)
    assert 0.01 < rig.plant.cells.soc[1] < soc - 0.05
    assert rig.plant.world.pack.whole.lowest_v > lowest_v
    assert rig.snapshot.commands.discharge.cell[0] in (1, -1)


@pytest.mark.parametrize("fault", [("soc_step", -0.2, {"cell": 1}), ("reading_offset", 0.03, cell(1))])
def test_a_cell_that_truly_steps_and_a_step_too_small_to_judge_are_believed(fault):
    rig = loaded_rig(load_a=0)
    rig.inject(fault[0], fault[1], **fault[2])
    assert not rig.run_until(lambda: rig.snapshot.believed.cells.suspect.any(), 6)


def test_neighbours_that_are_far_out_of_balance_are_no_open_wire():
    cells = {"soc": 0.06, "odd": [{"cell": 5, "soc": 0.27}, {"cell": 6, "soc": 0.03}]}
    rig, gaps_v = rig_for({"step_s": 0.5, "cells": cells}, **LFP), []
    assert rig.close()
    rig.plant.load_a, true_v = 30, rig.plant.cells.voltage_v
    rig.run_until(lambda: gaps_v.append(min(true_v[4] - true_v.mean(), true_v.mean() - true_v[5])), 400)
    assert max(gaps_v) > 0.25
    assert "open_sense_wire" not in raised(rig)


def test_an_open_wire_is_named_from_the_start_and_neither_of_its_cells_is_bled_or_condemned():
    rig = rig_for({"step_s": 1})
    rig.inject("open_sense_wire", cell=4)
    rig.run(300)
    assert standing(rig)["open_sense_wire"].cell == 4
    assert not rig.plant.cells.bled_ah.any()
    assert "cell_overcharged" not in raised(rig)


def test_what_bleeding_drops_in_the_sense_wires_is_taken_out_of_the_readings():
    scenario = {"sensors": {"bleed_error_v": 0.1}, "cells": {"soc": 0.8, "odd": [{"cell": 12, "soc": 0.7}]}}
    rig, errors_v = rig_for(scenario | {"step_s": 0.2}, balancing={"bleed_s": 5, "pause_s": 2}), []
    believed_v, raw_v = rig.snapshot.believed.cells.reading_v, rig.snapshot.measured.cell_voltage.value
    rig.run(1)
    rig.run_until(lambda: errors_v.append(np.abs([believed_v, raw_v] - rig.plant.cells.voltage_v).max(axis=1)), 20)
    believed_error_v, raw_error_v = np.max(errors_v, axis=0)
    assert believed_error_v < 0.015
    assert raw_error_v > 0.09
    assert rig.run_until(lambda: rig.plant.cells.bleeding.any(), 5)
    rig.run(1)
    bled = int(rig.plant.cells.bleeding.argmax())
    rig.inject("soc_step", 0.1, cell=bled)
    rig.run(0.4)
    assert believed_v[bled] == pytest.approx(rig.plant.cells.voltage_v[bled], abs=0.015)


@pytest.mark.parametrize("wild_c", [-39, 120])
def test_one_wild_temperature_raises_nothing_and_lowers_no_limit(wild_c):
    rig = loaded_rig(signals={"temperature": {"covers": ["1..4"]}})
    wild = rig.inject("reading_fixed", wild_c, **thermistor(0))
    assert rig.run_until(lambda: rig.snapshot.measured.temperature.value[0] == pytest.approx(wild_c), 1)
    rig.remove(wild)
    assert least_current_a(rig, 4) == pytest.approx(50)
    assert not raised(rig)


@pytest.mark.parametrize(
    ("sensors", "from_the_start", "reading_c", "doubted"),
    [(2, False, 15, True), (2, False, 22, False), (3, True, 2, True), (3, True, 8, False), (2, True, -10, False)],
)
def test_a_cold_reading_is_doubted_if_it_jumped_or_if_two_others_are_far_warmer(
    sensors, from_the_start, reading_c, doubted
):
    rig = tiny_rig(closed=False, signals={"temperature": {"covers": ["1..4"] * sensors}}, **every(0.5))
    rig.inject("reading_fixed", reading_c, **thermistor(1))
    if from_the_start:
        rig.restart()
    rig.run(7)
    assert ("thermistor_implausible" in standing(rig)) == doubted
    assert rig.snapshot.believed.temperature_min_c == pytest.approx(25 if doubted else reading_c, abs=1)
    heal(rig)
    assert not rig.run_until(lambda: doubted and rig.snapshot.believed.temperature_min_c < 24, 3)
    assert not standing(rig)


def test_a_pack_too_cold_to_give_any_current_says_why():
    rig = loaded_rig({"ambient_c": -30})
    assert rig.plant.current_a == 0
    assert raised(rig) == ["discharge_undertemperature_warning"]


def test_a_thermistor_on_the_fuse_cuts_no_limit_and_a_pack_with_no_other_is_taken_as_warm():
    for covers in (["1..4", []], [[], []]):
        rig = loaded_rig(signals={"temperature": {"covers": covers}})
        rig.inject("reading_fixed", 90, **thermistor(1))
        assert least_current_a(rig, 3) == pytest.approx(50)
        assert rig.snapshot.commands.charge.current_a[0] == 80
        assert not raised(rig)


@pytest.mark.parametrize("period_s", [0.5, 5, 10])
def test_a_runaway_is_named_within_two_reports_however_slow_they_are(period_s):
    rig = loaded_rig(signals={"temperature": {"covers": [1, 2, 3, 4], "timeout_s": 30}}, **every(0.25))
    rows = rig.plant.transmitters.plan.rows
    rows["period_s"][rows["can_id"] == 0x1C1] = period_s
    rig.run(period_s + 1)
    rig.inject("thermal_runaway", cell=1)
    assert rig.run_until(lambda: "thermal_runaway" in standing(rig), 3 * max(period_s, 1) + 1.3)
    assert standing(rig)["thermal_runaway"].cell == 1


def test_a_step_from_start_up_values_to_real_ones_is_no_rise():
    rig = tiny_rig(closed=False, **every(0.25))
    rig.inject("reading_fixed", 0, **thermistor(0))
    rig.run(3)
    heal(rig)
    rig.plant.request = Request.DRIVE
    rig.run(5)
    assert "temperature_rising" not in raised(rig)


def test_a_limit_that_falls_with_the_voltage_near_empty_is_no_reversed_sensor():
    rig = loaded_rig({"cells": {"soc": 0.1}}, load_a=200, **merged(LFP, every(0.2)))
    rig.run(60)
    assert "current_sign_reversed" not in raised(rig)


@pytest.mark.parametrize("heater_w", [0, 80])
def test_a_lone_current_sensor_that_is_reversed_does_not_make_bmsd_charge_in_frost(heater_w):
    scenario = {"ambient_c": -15, "cells": {"soc": 0.5}, "thermal": {"heater_w": heater_w}}
    rig = plugged_rig(scenario, signals=ONE_SENSOR, **every(0.5))
    rig.inject("reading_gain", -1, signal="current")
    rig.inject("load_ignores_limits", -1)
    assert rig.run_until(lambda: "current_sign_reversed" in standing(rig), 200)
    assert rig.plant.world.oracle.cold_charge < 0.005


def test_a_load_on_a_relaxing_pack_on_the_plug_is_no_reversed_sensor():
    rig = loaded_rig({"cells": {"resistance": 2}, "sensors": {"current_noise_a": 1}}, 120, **every(1))
    rig.run(60)
    rig.inject("charger_failed")
    rig.plant.load_a, rig.plant.plugged = 0, True
    assert rig.close(Request.CHARGE)
    rig.inject("load_ignores_limits", 4)
    rig.run(120)
    assert "current_sign_reversed" not in raised(rig)
