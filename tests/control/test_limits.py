import numpy as np
import pytest

from bmsd.records.commands import Constraint, Horizon
from tests.packs import LFP, closed_rig, control_inputs, raised

UNRATED = {
    "discharge_current_a": 2000,
    "peak_discharge_current_a": 2000,
    "charge_current_a": 2000,
    "peak_charge_current_a": 2000,
}
TEN_S = Horizon.PULSE_10S


@pytest.mark.parametrize("chemistry", [{}, LFP], ids=["NCA", "LFP"])
@pytest.mark.parametrize(("soc", "ambient_c", "sign"), [(0.25, 25, 1), (0.5, 0, 1), (0.92, 25, -1), (0.7, 10, -1)])
def test_holding_the_limit_for_its_horizon_stays_inside_the_window(soc, ambient_c, sign, chemistry):
    scenario = {"step_s": 0.1, "ambient_c": ambient_c, "cells": {"soc": soc}, "circuit": {"fuse_a": 1e4}}
    rig = closed_rig(scenario, **chemistry | {"ratings": chemistry.get("ratings", {}) | UNRATED})
    for rig.plant.load_a in (30, 0, -20, 0) * 5:
        rig.run(15)
    limits = rig.snapshot.commands.discharge if sign > 0 else rig.snapshot.commands.charge
    current_a, power_w = limits.current_a[TEN_S], limits.power_w[TEN_S]
    assert limits.constraint[TEN_S] == Constraint.VOLTAGE
    rig.inject("load_ignores_limits", sign * current_a)
    rig.run(10)
    whole, ratings = rig.plant.world.pack.whole, rig.config.ratings
    assert rig.plant.connected
    assert ratings.cell_voltage_min_v <= whole.lowest_v
    assert whole.highest_v <= ratings.cell_voltage_max_v
    assert power_w == pytest.approx(current_a * whole.voltage_v, rel=0.05)


def test_the_binding_cell_and_constraint_are_named():
    rig = closed_rig(
        {"step_s": 0.1, "cells": {"soc": 0.5, "odd": [{"cell": 8, "soc": 0.2}]}},
        ratings=UNRATED | {"charge_current_a": 10, "peak_charge_current_a": 10},
    )
    rig.run(30)
    commands = rig.snapshot.commands
    assert (commands.discharge.constraint[TEN_S], commands.discharge.cell[TEN_S]) == (Constraint.VOLTAGE, 7)
    assert commands.charge.constraint[TEN_S] == Constraint.CELL_RATING


def test_a_load_that_takes_all_that_is_allowed_settles_at_the_fuse_and_trips_nothing():
    rig = closed_rig({"step_s": 0.1}, limits={"fuse": {"current_a": 90, "time_constant_s": 20}})
    rig.plant.load_a = 1000
    rig.run(3)
    assert rig.plant.current_a > 110
    rig.run(200)
    assert rig.plant.current_a == pytest.approx(90, rel=0.01)
    assert rig.snapshot.commands.discharge.constraint[TEN_S] == Constraint.FUSE
    assert not raised(rig)


def test_limits_fall_at_once_and_recover_on_a_ramp():
    rig = closed_rig()
    rig.run(3)
    current_a = rig.snapshot.commands.discharge.current_a
    rig.plant.plugged = True
    rig.run(0.03)
    assert not current_a.any()
    rig.plant.plugged = False
    rig.run(1)
    assert current_a[Horizon.PULSE_2S] == pytest.approx(100, abs=12)


def test_there_is_no_charging_in_the_cold():
    rig = closed_rig({"step_s": 0.1, "ambient_c": -2})
    rig.run(5)
    assert not rig.snapshot.commands.charge.current_a.any()
    assert rig.snapshot.commands.charge.constraint[TEN_S] == Constraint.TEMPERATURE
    assert rig.snapshot.commands.discharge.current_a.all()


def limits_for(rig, **state):
    limits, cells = rig.bms.controller.limits, rig.snapshot.estimated.cells
    for name, values in state.items():
        getattr(cells, name)[...] = values
    for _ in range(2):
        rig.now_s += 5
        limits.update(control_inputs(rig.now_s, rig.snapshot))
    commands = rig.snapshot.commands
    return np.array(
        [commands.discharge.current_a, commands.charge.current_a, commands.discharge.power_w, commands.charge.power_w]
    )


def test_whatever_the_inputs_limits_are_finite_not_negative_and_zero_under_a_fatal_fault():
    rig, rng = closed_rig(), np.random.default_rng(0)
    snapshot, oddities = rig.snapshot, [np.nan, np.inf, -np.inf, 0, -1, 1e12]
    for _ in range(1500):
        state = {
            name: rng.uniform(-0.2, 1.5, 12)
            for name in ("soc", "soc_sigma", "soh_capacity", "soh_resistance", "hysteresis")
        }
        state[rng.choice(list(state))][rng.integers(12)] = rng.choice(oddities)
        snapshot.believed.current_a = rng.choice([*oddities, *rng.uniform(-300, 300, 20)])
        snapshot.believed.cells.voltage_v[rng.integers(12)] = rng.choice([np.nan, *rng.uniform(2, 4.5, 40)])
        snapshot.estimated.trusted, barred = rng.random() < 0.7, rng.random() < 0.2
        snapshot.faults.discharge_share = snapshot.faults.charge_share = float(not barred)
        limits = limits_for(rig, temperature_c=rng.uniform(-60, 100), **state)
        assert np.isfinite(limits).all()
        assert (limits >= 0).all()
        assert (limits[0] <= 200).all()
        assert not (barred and limits.any())


def test_a_worse_cell_never_raises_a_limit():
    rig, rng = closed_rig(ratings=UNRATED), np.random.default_rng(1)
    rig.snapshot.believed.current_a = rig.snapshot.estimated.current_bias_a
    for _ in range(500):
        state = {
            "soc": np.full(12, rng.uniform(0.05, 0.98)),
            "soc_sigma": np.full(12, rng.uniform(0.003, 0.02)),
            "soh_resistance": np.full(12, rng.uniform(0.8, 2)),
            "soh_capacity": np.full(12, rng.uniform(0.7, 1)),
            "temperature_c": np.full(12, rng.uniform(-15, 40)),
        }
        before, name = limits_for(rig, **state)[:2], rng.choice(list(state))
        state[name][rng.integers(12)] *= rng.uniform(0.5, 1.5)
        assert (limits_for(rig, **state)[:2] <= before + 2000 / 1024).all()


def test_the_fallback_is_no_bolder_than_the_model():
    for soc in (0.2, 0.5, 0.9):
        rig = closed_rig({"step_s": 0.1, "cells": {"soc": soc}}, ratings=UNRATED)
        rig.plant.load_a = 40
        rig.run(600 * (soc > 0.2) + 30)
        by_model = limits_for(rig)[:2, TEN_S]
        rig.snapshot.estimated.trusted = False
        by_formula = limits_for(rig)[:2, TEN_S]
        assert (by_formula > 0).all()
        assert (by_formula < 1.05 * by_model).all()
