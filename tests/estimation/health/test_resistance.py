import json

import numpy as np
import pytest

from bmsd.records.early_warnings import not_assessable
from tests.packs import closed_rig, raised, standing

NAME = "cell_resistance_high"
SLOW_SWEEP = {"cell_period_s": 2.35, "voltage_lag_s": 0.2, "voltage_step_v": 0.002}


def race(rig, duration_s):
    """A load that changes about every second, with a mean near zero."""
    rng, end_s = np.random.default_rng(round(rig.now_s)), rig.now_s + duration_s
    while rig.now_s < end_s:
        rig.plant.load_a = rng.uniform(-60, 90)
        rig.run(rng.uniform(0.4, 1.6))
    rig.plant.load_a = 0


def pack(sensors, series=24, **cells):
    scenario = {"step_s": 0.2, "cells": {"soc": 0.7} | cells, "sensors": sensors}
    return closed_rig(scenario, pack={"series": series})


def test_on_a_slow_late_sweep_the_loose_joint_alone_is_named_and_released_once_it_is_mended():
    rig = pack(SLOW_SWEEP)
    assert "load" in not_assessable(rig.snapshot.health)[NAME]
    race(rig, 240)
    assert NAME not in raised(rig)
    assert NAME not in not_assessable(rig.snapshot.health)
    assert rig.snapshot.measured.cell_voltage_lag_s == pytest.approx(0.2)
    np.testing.assert_allclose(rig.snapshot.health.cells.soh_resistance, rig.plant.cells.resistance, rtol=0.15)
    joint = rig.inject("resistance_step", 1.5, cell=6)
    race(rig, 120)
    assert standing(rig)[NAME].cell == 6
    rig.plant.remove(joint)
    race(rig, 300)
    assert NAME not in standing(rig)
    assert raised(rig).count(NAME) == 1


def test_evidence_adds_up_over_drives_that_are_each_too_short():
    rig, drives = pack({}, odd=[{"cell": 5, "resistance": 1.4}]), 0
    while NAME not in raised(rig) and drives < 8:
        race(rig, 9)
        rig.restart(600)
        assert rig.close()
        drives += 1
    assert drives > 1
    assert standing(rig)[NAME].cell == 4


def test_neither_a_wide_scatter_nor_a_whole_module_that_reads_high_names_a_cell():
    module = [{"cell": cell, "resistance": 1.3} for cell in range(9, 15)]
    for rig in (pack({}, resistance_spread=0.12), pack({}, odd=module)):
        race(rig, 120)
        resistance = rig.plant.cells.resistance
        assert resistance.max() > 1.16 * np.median(resistance)
        assert NAME not in raised(rig)


def test_voltages_that_have_little_to_do_with_the_current_give_a_positive_figure_with_a_wide_bound():
    rig = pack({"cell_period_s": 2.35, "voltage_lag_s": 9}, series=12)
    race(rig, 300)
    health = rig.snapshot.health
    assert (health.cells.soh_resistance > 0).all()
    assert (np.abs(health.cells.soh_resistance - 1) < 3 * health.cells.soh_resistance_sigma).all()
    assert not health.resistance_valid
    assert NAME in not_assessable(health)
    assert NAME not in raised(rig)


def test_a_negative_figure_that_an_earlier_release_stored_does_not_come_back():
    rig = pack({}, series=12)
    race(rig, 20)
    rig.bms.health.state.steps["response_v2"] *= -1
    saved = json.loads(json.dumps(rig.bms.health.save()))
    fresh = pack({}, series=12)
    fresh.bms.health.restore({key: each for key, each in saved.items() if "square" not in key}, 60.0)
    fresh.run(2)
    assert (fresh.snapshot.health.cells.soh_resistance > 0.5).all()
