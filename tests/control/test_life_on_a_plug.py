"""A pack that is left plugged in: mains that come and go, loads on the link, frost."""

import pytest

from bmsd.records.commands import ChargeState
from bmsd.records.measurements import Request
from bmsd.records.obstacles import Obstacle
from tests.packs import raised, standing
from tests.rigs import clear, every, heal, loaded_rig, plugged_rig, tiny_rig

NO_BALANCING = {"balancing": {"enabled": False}}
UNREPORTED = {"charger_current": False}


def is_in(rig, state):
    return lambda: rig.snapshot.commands.charge_state is state


def obstacle(rig):
    return rig.snapshot.commands.charge_obstacle


def test_a_charge_goes_on_after_each_dip_of_the_mains_with_longer_pauses_while_they_keep_coming():
    rig, pauses_s = plugged_rig({"cells": {"soc": 0.2}}, **every(1)), []
    for quiet_s in (10, 10, 10, 700):
        rig.run(quiet_s)
        rig.inject("charger_failed")
        rig.run(2)
        assert not rig.snapshot.commands.charger_on
        assert (rig.snapshot.commands.charge_state, obstacle(rig)) == (ChargeState.WAITING, Obstacle.CHARGER_FAULT)
        heal(rig)
        healed_s = rig.now_s
        assert rig.run_until(lambda: rig.snapshot.commands.charger_on, 60)
        pauses_s.append(rig.now_s - healed_s)
    assert pauses_s == pytest.approx([5, 10, 20, 5], abs=1.1)


def test_a_charger_that_stays_broken_shows_as_aborted_and_is_still_tried_again():
    rig = plugged_rig(**every(1))
    rig.inject("charger_failed")
    assert not rig.run_until(is_in(rig, ChargeState.ABORTED), 59)
    assert rig.run_until(is_in(rig, ChargeState.ABORTED), 4)
    heal(rig)
    assert rig.run_until(lambda: rig.plant.current_a < -30, 30)
    assert obstacle(rig) is Obstacle.NONE


@pytest.mark.parametrize(("target", "soc"), [(1, 0.98), (0.8, 0.79)])
def test_a_pack_with_a_load_on_it_is_topped_up_again_and_again_without_timing_out(target, soc):
    rig = plugged_rig(
        {"cells": {"soc": soc}}, charging={"target_soc": target, "timeout_s": 2400}, **every(5), **NO_BALANCING
    )
    rig.inject("load_ignores_limits", 12)
    for _ in range(4):
        assert rig.run_until(is_in(rig, ChargeState.COMPLETE), 2400)
        assert obstacle(rig) is Obstacle.CHARGED
        full = rig.plant.cells.soc.mean()
        assert full == pytest.approx(target, abs=0.015)
        assert rig.run_until(lambda: rig.snapshot.commands.charger_on, 900)
        assert full - rig.plant.cells.soc.mean() == pytest.approx(0.03, abs=0.006)
    assert not raised(rig)


def test_a_pack_that_drains_past_the_sensor_is_topped_up_too():
    rig = plugged_rig({"cells": {"soc": 0.99}}, **every(10), **NO_BALANCING)
    assert rig.run_until(is_in(rig, ChargeState.COMPLETE), 2400)
    for cell in range(4):
        rig.inject("soc_step", -0.1, cell=cell)
    assert rig.run_until(lambda: rig.snapshot.commands.charger_on, 600)


def test_a_pack_above_its_target_may_drain_down_to_it():
    rig = plugged_rig({"cells": {"soc": 0.9}}, charging={"target_soc": 0.7}, **every(10))
    rig.inject("load_ignores_limits", 30)
    assert rig.run_until(lambda: rig.snapshot.commands.charger_on, 2400)
    assert rig.plant.cells.soc.mean() == pytest.approx(0.685, abs=0.02)
    assert not raised(rig)


@pytest.mark.parametrize("signals", [{}, UNREPORTED], ids=["reported", "seen as a drain"])
def test_the_charger_feeds_a_load_beside_the_pack_and_lets_go_of_it_at_once(signals):
    rig = tiny_rig({"cells": {"soc": 0.3}, "charger": {"lag_s": 0}}, closed=False, signals=signals, **every(0.5))
    rig.inject("load_ignores_limits", 20)
    rig.plant.plugged = True
    assert rig.close(Request.CHARGE)
    rig.run(150)
    assert rig.plant.current_a == pytest.approx(-40, abs=0.5)
    heal(rig)
    rig.run(1.5)
    assert rig.plant.current_a == pytest.approx(-40, abs=0.5)
    assert not raised(rig)


@pytest.mark.parametrize("setting", [{"current_a": 25}, {"power_w": 360}])
def test_the_chargers_own_settings_cap_the_pack_and_the_load_together(setting):
    rig = plugged_rig({"cells": {"soc": 0.3}}, charging=setting, **every(1))
    rig.inject("load_ignores_limits", 10)
    rig.run(100)
    assert rig.plant.world.charger.current_a == pytest.approx(25, abs=0.4)


def test_a_small_charger_is_not_mistaken_for_a_load_or_for_a_taper():
    rig = plugged_rig({"cells": {"soc": 0.93}, "charger": {"current_max_a": 1.5}}, **every(2))
    rig.run(300)
    assert rig.snapshot.commands.charger_load_a == 0
    assert rig.snapshot.commands.charge_state is ChargeState.CONSTANT_CURRENT


def regulating_at(share):
    signals = {
        "MaxVoltage": {"quantity": "charger_voltage_v", "factor": share},
        "MaxCurrent": "charger_current_a",
        "Stop": {"quantity": "charger_on", "factor": -1, "offset": 1},
    }
    return {"output": {"messages": [{"name": "ElconCommand", "period_s": 0.25, "signals": signals}]}}


@pytest.mark.parametrize(("share", "soc", "ends"), [(0.98, 0.92, True), (0.95, 0.79, False)])
def test_a_charger_that_regulates_a_little_low_ends_its_charge_and_the_pack_is_not_called_full(share, soc, ends):
    rig = plugged_rig({"cells": {"soc": soc}}, **regulating_at(share), **every(5), **NO_BALANCING)
    currents_a = []
    ended = rig.run_until(lambda: is_in(rig, ChargeState.COMPLETE)() or currents_a.append(-rig.plant.current_a), 2400)
    assert ended == ends
    assert rig.snapshot.commands.charges_to_full == 0
    assert not ends or 1.3 < currents_a[-1] < 2


def test_a_charger_without_mains_neither_completes_nor_times_out_and_is_named():
    rig = plugged_rig({"cells": {"soc": 0.95}}, charging={"timeout_s": 100}, **every(2))
    rig.run(20)
    rig.inject("charger_ignores_limits", 0)
    rig.run(26)
    assert obstacle(rig) is Obstacle.NONE
    rig.run(200)
    assert obstacle(rig) is Obstacle.CHARGER_IDLE
    heal(rig)
    assert rig.run_until(lambda: "charge_timeout" in standing(rig), 100)
    assert obstacle(rig) is Obstacle.TIMED_OUT
    clear(rig)
    assert rig.run_until(lambda: rig.plant.current_a < -1, 10)


@pytest.mark.parametrize(
    ("limits", "drained"), [({}, 0.05), ({"soc_min": 0.9}, 0.004)], ids=["with charge", "at its floor"]
)
@pytest.mark.parametrize("way_out", ["mains", "plug"])
def test_a_dead_charger_does_not_let_a_load_drain_the_pack(limits, drained, way_out):
    rig = plugged_rig(limits=limits, **every(5))
    rig.inject("charger_failed")
    rig.inject("load_ignores_limits", 100 * drained + 1)
    start_ah = rig.plant.world.pack.whole.discharged_ah
    assert rig.run_until(lambda: not rig.plant.connected, 2400)
    assert (rig.plant.world.pack.whole.discharged_ah - start_ah) / 60 == pytest.approx(drained, rel=0.05)
    assert not rig.close(Request.CHARGE)
    if way_out == "mains":
        heal(rig)
    else:
        rig.plant.plugged = False
    assert rig.run_until(lambda: "drained_on_plug" not in standing(rig), 15)


def test_a_drained_pack_is_tried_again_ever_more_rarely_and_charged_once_the_mains_are_back():
    rig, stood_s = plugged_rig(signals={"charger_fault": False}, **every(10)), []
    outage = rig.inject("charger_failed")
    rig.inject("load_ignores_limits", 10)
    for mains_are_back in (False, False, True):
        assert rig.run_until(lambda: "drained_on_plug" in standing(rig), 1200)
        raised_s = rig.now_s
        if mains_are_back:
            rig.remove(outage)
        assert rig.run_until(lambda: "drained_on_plug" not in standing(rig), 3700)
        stood_s.append(rig.now_s - raised_s)
        assert rig.close(Request.CHARGE)
    assert stood_s == pytest.approx([900, 1800, 3600], abs=40)
    assert rig.plant.cells.soc.mean() == pytest.approx(0.8 - 0.05 - 2 * 0.0025, abs=0.005)
    assert rig.run_until(lambda: rig.plant.current_a < -20, 100)


def test_the_heater_does_not_drain_a_pack_that_a_fault_keeps_from_charging():
    rig = plugged_rig({"ambient_c": -15, "thermal": {"heater_w": 60}}, **every(2))
    whole = rig.plant.world.pack.whole
    assert rig.run_until(lambda: whole.heating, 20)
    rig.inject("reading_offset", 20, signal="second_current")
    assert not rig.run_until(lambda: not whole.heating, 55)
    assert rig.run_until(lambda: not whole.heating, 25)
    assert not rig.run_until(lambda: whole.heating, 100)
    heal(rig)
    assert rig.run_until(lambda: whole.heating, 30)


def test_a_stuck_current_reading_does_not_wind_the_charger_up():
    rig = plugged_rig({"cells": {"soc": 0.3}}, signals={"second_current": False}, **every(1))
    rig.inject("reading_fixed", 0, signal="current")
    assert not rig.run_until(lambda: rig.plant.current_a < -43, 100)
    assert rig.plant.current_a < -39


def test_why_nothing_flows_is_always_said():
    assert obstacle(tiny_rig(mode="observe")) is Obstacle.OBSERVING
    rig = tiny_rig({"ambient_c": 46}, closed=False, **every(1))
    assert obstacle(rig) is Obstacle.UNPLUGGED
    rig.plant.plugged = True
    rig.run(2)
    assert obstacle(rig) is Obstacle.NOT_CLOSED
    assert rig.close(Request.CHARGE)
    rig.run(2)
    assert obstacle(rig) is Obstacle.TOO_HOT
    rig.inject("reading_gain", 2, signal="second_current")
    rig.inject("reading_offset", 20, signal="second_current")
    rig.run(5)
    assert obstacle(rig) is Obstacle.FAULT
    assert obstacle(plugged_rig(limits={"soc_max": 0.5}, **every(1))) is Obstacle.LIMIT_ZERO


def test_the_heater_draws_its_power_from_the_link_and_gives_way_to_the_vehicle():
    rig = loaded_rig({"ambient_c": -10, "thermal": {"heater_w": 80}}, load_a=0, **every(0.5))
    assert rig.plant.current_a * rig.plant.world.pack.whole.voltage_v == pytest.approx(80, rel=0.01)
    rig.plant.load_a = 200
    rig.run(3)
    assert not rig.plant.world.pack.whole.heating
    rig.plant.load_a = 0
    assert rig.run_until(lambda: rig.plant.world.pack.whole.heating, 5)


@pytest.mark.parametrize("signals", [{}, UNREPORTED], ids=["reported", "unreported"])
@pytest.mark.parametrize(("soc", "ambient_c"), [(0.03, -15), (0.3, -22), (0.6, -10)])
def test_a_cold_pack_is_warmed_by_the_charger_however_empty_it_is(soc, ambient_c, signals):
    rig = plugged_rig(
        {"ambient_c": ambient_c, "cells": {"soc": soc}, "thermal": {"heater_w": 110}}, signals=signals, **every(1)
    )
    start = rig.plant.cells.soc.mean()
    rig.run(60)
    assert obstacle(rig) is Obstacle.TOO_COLD
    assert rig.run_until(is_in(rig, ChargeState.CONSTANT_CURRENT), 1500)
    assert rig.plant.cells.surface_c.min() == pytest.approx(1, abs=0.3)
    assert rig.plant.cells.soc.mean() == pytest.approx(start, abs=0.003)
    assert rig.plant.world.pack.whole.lowest_v > 2.8
    rig.run(120)
    assert rig.plant.world.pack.whole.highest_v < 4.22
    assert not [name for name in raised(rig) if "charge_" in name or "voltage" in name]


def test_the_charger_lets_go_of_the_heaters_current_before_the_heater_goes_off():
    rig = plugged_rig(
        {"ambient_c": 5, "cells": {"soc": 0.4}, "thermal": {"heater_w": 200}}, charging={"power_w": 5e3}, **every(0.5)
    )
    whole = rig.plant.world.pack.whole
    assert rig.run_until(lambda: whole.heating, 5)
    assert rig.run_until(lambda: not whole.heating, 300)
    assert rig.snapshot.believed.temperature_min_c == pytest.approx(10, abs=0.6)
    assert not rig.run_until(lambda: rig.plant.current_a < -41, 10)
