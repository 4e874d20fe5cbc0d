"""A fault bars what would make it worse, allows what would cure it, and has a way out."""

import pytest

from bmsd.canbus.quantities import SCALARS
from bmsd.protection.fault_table import TABLE
from bmsd.records.contactors import ContactorState
from bmsd.records.faults import FaultState
from bmsd.records.frames import joined, payload
from bmsd.records.measurements import Request
from bmsd.records.obstacles import REMEDIES, Obstacle
from tests.packs import merged, raised, rig_for, standing
from tests.rigs import TINY, clear, commanded, details, every, heal, loaded_rig, plugged_rig, tiny_rig, turn_key

CAPACITY_AH = 60


def state_of(rig, name):
    return rig.snapshot.faults.states[[row.name for row in TABLE].index(name)]


def moved(rig, since_ah=0.0):
    """The net charge that has left the pack, over its capacity."""
    return (rig.plant.world.pack.whole.discharged_ah - since_ah) / CAPACITY_AH


def charge(rig):
    rig.plant.request, rig.plant.load_a = Request.OFF, 0
    rig.run_until(lambda: not rig.plant.connected, 5)
    rig.plant.plugged = True
    return rig.close(Request.CHARGE)


def drive(rig, load_a=30):
    rig.plant.plugged, rig.plant.load_a = False, load_a
    return rig.close()


def test_a_flat_pack_refuses_a_drive_takes_a_charge_and_is_released_by_it():
    rig = loaded_rig({"cells": {"soc": 0.05}}, load_a=0, **every(1))
    rig.inject("load_ignores_limits", 120)
    assert rig.run_until(lambda: "cell_undervoltage" in standing(rig), 10)
    rig.run(2)
    heal(rig)
    rig.run(20)
    assert state_of(rig, "cell_undervoltage") is FaultState.LATCHED
    assert rig.snapshot.contactors.state is ContactorState.FAULT
    turn_key(rig, 5)
    assert not commanded(rig)
    flat_ah = rig.plant.world.pack.whole.discharged_ah
    assert charge(rig)
    assert rig.run_until(lambda: "cell_undervoltage" not in standing(rig), 300)
    assert moved(rig, flat_ah) == pytest.approx(-0.02, abs=0.001)
    assert "cured" in details(rig)


def test_an_overcharged_cell_refuses_a_charge_and_a_drive_goes_on_and_cures_it():
    rig = loaded_rig({"cells": {"soc": 0.99}}, load_a=0, **every(1))
    rig.inject("soc_step", 0.035, cell=1)
    rig.run(5)
    assert "cell_overvoltage" in standing(rig)
    assert rig.plant.connected
    assert not charge(rig)
    assert rig.snapshot.commands.charge_obstacle is Obstacle.FAULT
    assert drive(rig, 60)
    assert rig.run_until(lambda: "cell_overvoltage" not in standing(rig), 200)
    assert moved(rig) == pytest.approx(0.02, abs=0.001)


def test_a_parked_pack_whose_cells_are_all_overcharged_is_bled_to_its_rating_and_no_further():
    rig = tiny_rig({"cells": {"soc": 1}}, closed=False, balancing={"bleed_ohm": 8, "module_power_w": 9}, **every(20))
    for cell in range(4):
        rig.inject("soc_step", 0.025, cell=cell)
    rig.run(60)
    assert "cell_overvoltage" in standing(rig)
    rig.run(12 * 3600)
    assert rig.plant.cells.voltage_v == pytest.approx(4.2, abs=0.005)


@pytest.mark.parametrize(
    ("load_a", "within_s", "name"), [(-20, 2, "charge_while_barred"), (-2, 700, "trickle_while_barred")]
)
def test_a_drive_that_charges_against_a_fault_is_stopped(load_a, within_s, name):
    rig = loaded_rig(load_a=0, **every(0.2 if load_a < -5 else 2))
    rig.inject("reading_offset", 0.4, signal="cell_voltage", cell=0)
    assert rig.run_until(lambda: rig.snapshot.faults.fatal, 5)
    rig.inject("load_ignores_limits", load_a)
    assert rig.run_until(lambda: not rig.plant.connected, within_s)
    assert name in standing(rig)
    assert moved(rig) > -0.0056


def test_a_small_load_that_ignores_the_floor_is_cut_off_until_the_pack_has_been_charged():
    rig = loaded_rig({"cells": {"soc": 0.3}}, load_a=0, limits={"soc_min": 0.5}, **every(2))
    rig.inject("load_ignores_limits", 2)
    assert rig.run_until(lambda: not rig.plant.connected, 400)
    assert moved(rig) == pytest.approx(0.003 * 2 / 1.88, rel=0.05)
    rig.restart(off_s=3600)
    assert not drive(rig)
    assert charge(rig)
    assert rig.run_until(lambda: not standing(rig), 120)


@pytest.mark.parametrize("way_out", ["plug", "operator", "drive"])
def test_a_small_charger_that_ignores_the_frost_is_cut_off_and_there_is_a_way_out(way_out):
    signals = {"charger_plugged": False} if way_out == "drive" else {}
    rig = plugged_rig({"ambient_c": -10, "thermal": {"heater_w": 0}}, signals=signals, **every(2))
    rig.inject("charger_ignores_limits", 2)
    assert rig.run_until(lambda: not rig.plant.connected, 400)
    assert rig.plant.world.oracle.cold_charge == pytest.approx(0.003 * 2 / 1.88, rel=0.05)
    assert not rig.close(Request.CHARGE)
    heal(rig)
    if way_out == "operator":
        clear(rig)
    elif way_out == "plug":
        rig.plant.plugged = False
        rig.tick()
    else:
        assert drive(rig)
        rig.run(30)
    assert "charge_not_allowed" not in standing(rig)


def test_a_charger_that_gives_more_than_the_setting_is_noticed_and_one_a_little_off_is_not():
    for forced_a, stopped in ((11.8, False), (16, True)):
        rig = plugged_rig({"cells": {"soc": 0.3}}, charging={"current_a": 10}, **every(2))
        rig.run(20)
        rig.inject("charger_ignores_limits", forced_a)
        assert rig.run_until(lambda rig=rig: "charge_not_allowed" in standing(rig), 400) == stopped


def test_a_sensor_that_drifts_on_the_plug_is_no_rogue_charger():
    rig = plugged_rig(charging={"target_soc": 0.5}, **every(5))
    rig.inject("reading_offset", -2, signal="current")
    rig.run(600)
    assert not raised(rig)


def sunken_rig():
    """One cell at 2.2 V, half a volt under its window and more."""
    rig = tiny_rig({"cells": {"soc": 0.2}}, closed=False, **every(1))
    rig.run(61)
    rig.inject("reading_offset", -1.25, signal="cell_voltage", cell=1)
    rig.inject("reading_offset", -1.25, signal="pack_voltage")
    rig.inject("reading_gain", 1 - 1.25 / rig.snapshot.measured.cell_sum_v, signal="link_voltage")
    assert rig.run_until(lambda: "deep_discharge" in standing(rig), 12)
    return rig


def test_a_cell_far_outside_its_window_stays_locked_out_until_it_is_inspected_and_is_then_charged_gently():
    rig = sunken_rig()
    clear(rig)
    assert not charge(rig)
    rig.snapshot.host.inspector_uid = 1000
    clear(rig, inspected=True)
    assert "user 1000 states that the cells have been inspected" in details(rig)
    rig.restart(off_s=600)
    assert charge(rig)
    rig.run(30)
    assert 0 < -rig.plant.current_a <= 8
    assert not drive(rig)


@pytest.mark.parametrize("what", ["an hour passes", "another cell sinks"])
def test_an_inspection_covers_one_hour_and_the_cells_that_were_out(what):
    rig = sunken_rig()
    clear(rig, inspected=True)
    rig.restart(off_s=3540 if what == "an hour passes" else 5)
    rig.run(55)
    assert "deep_discharge" not in standing(rig)
    if what == "another cell sinks":
        rig.inject("reading_offset", -1.25, signal="cell_voltage", cell=3)
        rig.inject("reading_offset", -1.25, signal="pack_voltage")
    assert rig.run_until(lambda: "deep_discharge" in standing(rig), 13)


def test_a_reading_far_outside_that_the_pack_voltage_contradicts_needs_no_inspection():
    rig = loaded_rig(load_a=0, **every(0.5))
    rig.inject("reading_fixed", 1.0, signal="cell_voltage", cell=1)
    rig.run(20)
    heal(rig)
    rig.run(8)
    clear(rig)
    assert drive(rig)


@pytest.mark.parametrize("operator_waits_s", [8, 70])
def test_a_sensor_that_trips_and_then_dies_does_not_hold_its_latch(operator_waits_s):
    rig = loaded_rig(**every(0.5))
    rig.inject("reading_fixed", 120, signal="temperature", sensor=0)
    rig.run(3)
    rig.inject("reading_invalid", signal="temperature", sensor=0)
    rig.run(operator_waits_s)
    assert "discharge_overtemperature" in standing(rig)
    assert ("discharge_overtemperature_derate" in standing(rig)) == (operator_waits_s < 60)
    clear(rig)
    assert not [name for name in standing(rig) if "temperature" in name]
    assert drive(rig)


def test_a_monitor_that_fails_its_self_test_has_measured_no_leak():
    rig = rig_for(**merged(TINY, every(0.2)))
    rig.inject("reading_fixed", 0, signal="isolation_resistance")
    rig.inject("isolation_monitor_failed")
    rig.run(5)
    heal(rig)
    rig.run(1.5)
    assert raised(rig) == ["isolation_test_failed"]
    assert rig.close()


@pytest.mark.parametrize(
    ("signal", "value", "lasts_s", "latches"),
    [
        ("isolation_resistance", 0, 55, False),
        ("isolation_resistance", 0, 62, True),
        ("interlock_closed", 0, 5, False),
        ("crash", 1, 5, True),
    ],
)
def test_what_a_device_says_while_it_boots_does_not_latch_unless_it_lasts(signal, value, lasts_s, latches):
    rig = rig_for(**merged(TINY, every(1)))
    rig.inject("reading_fixed", value, signal=signal)
    rig.run(lasts_s)
    assert rig.snapshot.faults.fatal
    assert bool(rig.bms.save()["protection"]["latched"]) == latches
    heal(rig)
    rig.run(3)
    assert rig.snapshot.faults.fatal == latches


def test_a_press_of_the_clear_button_between_two_ticks_counts():
    rig = tiny_rig()
    rig.inject("crash")
    rig.run(0.1)
    heal(rig)
    rig.run(1.1)
    heard = []
    for rig.plant.clear_faults in (True, False):
        rig.now_s += rig.step_s
        heard.append(rig.plant.step(rig.now_s, rig.sent).copy())
    rig.bms.step(rig.now_s, joined(heard))
    assert not standing(rig)


@pytest.mark.parametrize(("down", "fatal"), [(0b10, False), (0b01, True), (0b11, True)])
def test_a_bus_that_goes_down_is_fatal_only_if_it_carries_the_relay_commands(down, fatal):
    rig = tiny_rig(buses={"main": {}, "charger": {"channel": "can1"}})
    for _ in range(10):
        rig.snapshot.host.buses_down, rig.now_s = down, rig.now_s + rig.step_s
        rig.sent = rig.bms.step(rig.now_s, rig.plant.step(rig.now_s, rig.sent))
    assert set(standing(rig)) == {"bus_down"} | ({"bus_off"} if fatal else set())


@pytest.mark.parametrize(("off_s", "kept"), [(0, 1), (10, 1), (10 + 22.4, 1 / 2.718), (float("nan"), 1)])
def test_the_overload_budgets_keep_their_heat_over_a_restart(off_s, kept):
    """The time constant with which 200 A from cold reaches 120 A RMS in 10 s is 22.4 s."""
    rig = loaded_rig(load_a=120, limits={"fuse": {"current_a": 130, "time_constant_s": 22.4}}, **every(0.5))
    rig.run(60)

    def heats(bms):
        return [*bms.controller.limits.state.conductors["heat_a2"][::2], bms.save()["protection"]["discharge_a2"]]

    before = heats(rig.bms)
    assert min(before) > 0.9 * 120**2
    rig.restart(off_s)
    assert heats(rig.bms) == pytest.approx([kept * each for each in before], rel=0.01)


def test_the_last_frames_show_a_fatal_fault_and_an_inverted_ok_bit_low():
    signals = {
        "Stop": {"quantity": "fatal", "factor": -1, "offset": 1},
        "MaxVoltage": "fatal",
        "MaxCurrent": "fault_severity",
    }
    rig = tiny_rig(output={"messages": [{"name": "ElconCommand", "period_s": 0.02, "signals": signals}]})
    catalogue = rig.bms.sensors.mapping.catalogue

    def heard(frames, name):
        message = catalogue.message(name)
        return message.decode(payload(frames[frames["can_id"] == message.frame_id][0]), decode_choices=False)

    assert heard(rig.sent, "ElconCommand")["Stop"] == 1
    last = rig.bms.abort(rig.now_s)
    assert [heard(last, "ElconCommand")[name] for name in signals] == [0, 1, 3]
    assert heard(last, "BmsStatus")["Fatal"] == 1
    assert heard(last, "BmsObstacles")["Closing"] == Obstacle.SHUTTING_DOWN


def test_every_obstacle_has_a_remedy_and_every_latch_names_its_way_out():
    assert set(REMEDIES) == set(Obstacle) - {Obstacle.NONE}
    assert {"closing_obstacle", "charge_obstacle"} <= SCALARS.keys()
    assert all(("clear-faults" in row.diagnosis.advice) for row in TABLE if row.latches)
