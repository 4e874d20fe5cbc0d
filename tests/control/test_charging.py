import numpy as np
import pytest

from bmsd.records.measurements import Request
from tests.packs import LFP, closed_rig, merged, raised, rig_for, run_phases, standing

CHARGE = {"step_s": 0.25, "phases": [{"kind": "charge"}]}


@pytest.mark.parametrize("charger", [{}, {"delay_s": 5}, {"lag_s": 5}], ids=["quick", "dead time", "lag"])
@pytest.mark.parametrize(("chemistry", "soc"), [({}, 0.85), (LFP, 0.9), ({}, 0.99)], ids=["NCA", "LFP", "nearly full"])
def test_a_charge_tapers_to_full_without_overshoot_or_oscillation(chemistry, soc, charger):
    rig, currents_a = (
        rig_for(
            CHARGE | {"cells": {"soc": soc}, "charger": charger}, **merged(chemistry, {"balancing": {"enabled": False}})
        ),
        [],
    )
    run_phases(rig, lambda: currents_a.append(-rig.plant.current_a))
    over_v = rig.plant.world.pack.whole.highest_v - rig.config.ratings.cell_voltage_max_v
    after_peak = np.array(currents_a[int(np.argmax(currents_a)) :])
    rebound_a = (after_peak - np.minimum.accumulate(after_peak)).max()
    print(f"overshoot {1e3 * over_v:.1f} mV, rebound {rebound_a:.1f} A, {rig.now_s:.0f} s")
    assert over_v < 0.005
    assert rebound_a < 2
    assert rig.snapshot.commands.charges_to_full == 1
    assert rig.plant.cells.soc.max() > 0.985
    assert not raised(rig)


def test_a_charge_keeps_its_power_ends_at_its_target_and_knows_when():
    rig = rig_for(CHARGE | {"step_s": 1, "cells": {"soc": 0.4}}, charging={"target_soc": 0.7, "power_w": 1000})
    rig.run(900)
    assert -rig.plant.current_a * rig.plant.world.pack.whole.voltage_v == pytest.approx(1000, rel=0.02)
    expected_s = rig.now_s + rig.snapshot.commands.time_to_full_s
    run_phases(rig)
    assert rig.now_s == pytest.approx(expected_s, rel=0.1)
    assert rig.plant.cells.soc.mean() == pytest.approx(0.7, abs=0.02)


def test_a_charge_that_takes_too_long_is_given_up_until_the_plug_is_pulled():
    rig = rig_for({"step_s": 1}, charging={"timeout_s": 300})
    rig.plant.plugged = True
    assert rig.close(Request.CHARGE)
    rig.run(280)
    assert rig.snapshot.commands.charger_on
    rig.run(40)
    assert "charge_timeout" in standing(rig)
    assert rig.plant.current_a == pytest.approx(0, abs=0.01)
    rig.plant.plugged = False
    rig.run(5)
    assert not standing(rig)


def test_a_cold_pack_is_warmed_before_any_charge_flows():
    rig = rig_for(CHARGE | {"step_s": 1, "ambient_c": -12})
    assert rig.run_until(lambda: rig.plant.current_a < -1, 3600)
    assert rig.plant.cells.surface_c.mean() > 0
    run_phases(rig)
    assert rig.snapshot.commands.charges_to_full == 1
    assert not raised(rig)


def test_cooling_holds_the_temperature_without_chatter():
    rig, states = closed_rig({"step_s": 1, "ambient_c": 25, "cells": {"soc": 1.0}, "thermal": {"cooling_gain": 10}}), []
    rig.plant.load_a = 80
    rig.run_until(lambda: states.append(rig.snapshot.commands.cooling), 2000)
    assert 2 <= np.count_nonzero(np.diff(states)) <= 12
    assert rig.plant.world.pack.whole.hottest_c < 36.5
