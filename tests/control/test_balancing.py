import numpy as np
import pytest

from tests.goals import goal
from tests.packs import LFP, closed_rig, merged, raised, rig_for, run_phases, standing

EVEN = {"soc_spread": 0, "capacity_spread": 0, "leakage_spread": 0}


def uneven(*cells, soc=0.8):
    return {"step_s": 5, "cells": EVEN | {"soc": soc, "odd": [{"cell": cell, "soc": soc + 0.04} for cell in cells]}}


def test_the_surplus_is_removed_from_the_full_cells_alone_within_the_hardware_limits():
    rig = rig_for(uneven(3, 4, 5, 9, 11), balancing={"channels_per_module": 2, "bleed_ohm": 10})

    def keeps_its_limits():
        bleeding = rig.plant.cells.bleeding
        assert bleeding.sum() <= 2
        assert not (bleeding[1:] & bleeding[:-1]).any()
        assert np.sum(bleeding * rig.plant.cells.voltage_v**2 / 10) <= 3.0

    rig.run_until(keeps_its_limits, 30 * 3600)
    bled_ah = rig.plant.cells.bled_ah
    assert np.flatnonzero(bled_ah).tolist() == [2, 3, 4, 8, 10]
    assert np.ptp(rig.plant.cells.soc) < 0.02
    goal("SOC spread left", np.ptp(rig.plant.cells.soc), 0.008)


def test_reading_errors_from_bleeding_move_neither_soc_nor_the_choice_of_cells():
    rigs = [rig_for(uneven(6) | {"sensors": {"bleed_error_v": error_v}}) for error_v in (0.0, 0.02)]
    for rig in rigs:
        rig.run(3 * 3600)
    assert rigs[1].plant.cells.bled_ah[5] > 0.2
    np.testing.assert_allclose(*(rig.plant.cells.bled_ah for rig in rigs), atol=1e-3)
    np.testing.assert_allclose(*(rig.snapshot.estimated.cells.soc for rig in rigs), atol=1e-4)


def test_cells_of_equal_charge_and_unequal_resistance_are_not_bled_under_load():
    rig = closed_rig({"step_s": 1, "cells": EVEN | {"soc": 0.9, "resistance_spread": 0.12}})
    for rig.plant.load_a in (60, -30):
        rig.run(1800)
    assert not rig.plant.cells.bled_ah.any()


def test_a_low_cell_is_never_bled():
    rig = rig_for(uneven(2, soc=0.15))
    rig.bms.controller.restore({"plan_ah": [1.0] * 12}, 0.0)
    rig.run(3600)
    assert not rig.plant.cells.bled_ah.any()


@pytest.mark.slow
def test_a_plan_made_at_the_top_outlasts_a_restart_and_is_worked_off_on_the_plateau():
    phases = [{"kind": "charge"}, {"kind": "load", "current_a": 60, "until_soc": 0.55}]
    rig = rig_for(uneven(7, soc=0.9) | {"phases": phases}, **merged(LFP, {"charging": {"balancing_hold_s": 600}}))
    run_phases(rig)
    rig.restart(off_s=3600)
    rig.run(30 * 3600)
    assert np.flatnonzero(rig.plant.cells.bled_ah > 0.3).tolist() == [6]
    assert np.ptp(rig.plant.cells.soc) < 0.02
    goal("SOC spread left", np.ptp(rig.plant.cells.soc), 0.015)


def bleed_by_voltage(rig, threshold_v):
    """As most firmware does it: near the top, bleed each cell this far above the lowest, with pauses to measure."""
    commands, voltage_v = rig.snapshot.commands, rig.snapshot.measured.cell_voltage.value
    floor_v = rig.config.ratings.cell_voltage_max_v - 0.25

    def update(tick, duration_s):
        if tick.now_s % 60 >= 50:
            commands.bleed[:] = False
        elif tick.now_s % 60 < duration_s:
            commands.bleed[:] = (voltage_v > voltage_v.min() + threshold_v) & (voltage_v > floor_v)
        commands.bleed_a[:] = commands.bleed * voltage_v / rig.config.balancing.bleed_ohm

    rig.bms.controller.balancer.update = update


@pytest.mark.slow
@pytest.mark.by_hand
@pytest.mark.parametrize(
    ("chemistry", "thresholds_v"), [({}, (0.01, 0.02, 0.025, 0.03)), (LFP, (0.03, 0.1, 0.15, 0.2))], ids=["NCA", "LFP"]
)
def test_thirty_cycles_end_balanced_for_no_more_energy_than_a_voltage_threshold_needs(chemistry, thresholds_v):
    rest = {"kind": "rest", "duration_s": 2 * 3600}
    scenario = {
        "step_s": 10,
        "repeat": 30,
        "cells": {"soc": 0.95, "leakage_per_month": 0.05, "leakage_spread": 0.4, "efficiency_spread": 0.0004},
        "phases": [{"kind": "load", "current_a": 40, "until_soc": 0.2}, rest, {"kind": "charge"}, rest],
    }
    results = {}
    for threshold_v in (None, *thresholds_v, 9.0):
        rig = rig_for(scenario, **chemistry)
        if threshold_v:
            bleed_by_voltage(rig, threshold_v)
        cells, errors = rig.plant.cells, [0.0]
        while not rig.plant.finished:
            rig.tick()
            if cells.soc.min() > 0.97 and not rig.plant.connected:
                errors.append(np.abs(rig.snapshot.estimated.cells.soc - cells.soc).max())
        assert max(errors) < 0.025, "SOC drifted while the full pack rested"
        usable_ah = (cells.soc * cells.capacity_ah).min() + ((1 - cells.soc) * cells.capacity_ah).min()
        results[threshold_v] = round(100 * (1 - usable_ah / cells.capacity_ah.min()), 2), round(cells.bled_wh.sum(), 1)
    print(np.array(list(results.values())).tolist())
    short, burnt_wh = results.pop(None)
    assert short < 1 < results[9.0][0]
    assert burnt_wh <= min(other_wh for other_short, other_wh in results.values() if other_short <= short)
    least_wh = min(other_wh for other_short, other_wh in results.values() if other_short < 1)
    goal("Wh burnt, against the threshold that just stays within 1%", burnt_wh, least_wh)


def test_healthy_cells_are_not_bled_down_after_a_leaking_one_which_is_named():
    rig = rig_for({"step_s": 60}, balancing={"bleed_ohm": 10})
    rig.inject("leak", 0.1, cell=4)
    for _ in range(2):
        rig.run(2 * 86400)
        rig.restart(off_s=60)
    assert np.median(rig.plant.cells.soc) > 0.8 - 0.04
    assert rig.plant.cells.soc[4] < 0.65
    assert rig.run_until(lambda: "cell_leaking" in standing(rig), 600)
    assert standing(rig)["cell_leaking"].cell == 4


def test_a_reading_that_has_always_been_too_high_does_not_get_its_cell_bled_flat():
    rig = rig_for({"step_s": 60, "cells": {"soc": 0.4}}, balancing={"bleed_ohm": 10})
    rig.inject("reading_offset", 0.4, signal="cell_voltage", cell=4)
    rig.run(4 * 86400)
    assert rig.plant.cells.soc[4] == pytest.approx(0.4 - 0.15, abs=0.02)


def test_bleeding_in_the_cold_after_a_charge_is_no_leak():
    scenario = {"step_s": 2, "ambient_c": -3, "cells": {"soc": 0.5, "temperature_c": 3}, "thermal": {"heater_w": 0}}
    rig = rig_for(scenario | {"phases": [{"kind": "charge", "duration_s": 4 * 3600}]})
    run_phases(rig)
    assert rig.plant.cells.bled_ah.any()
    assert not raised(rig)
