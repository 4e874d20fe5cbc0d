"""Leaks, lost capacity and hot cells: what is named, and what must not be."""

import json
import math

import numpy as np
import pytest

from bmsd.core import Bms
from bmsd.files import shipped
from bmsd.kernels.arrays import NO_CELL
from bmsd.records.assessment import Assessment
from bmsd.records.measurements import Request
from bmsd.records.stored import StoredState
from bmsd.records.stored_arrays import packed
from tests.estimation.health.test_health import WARNINGS, charge, cycle, drive, first_raised, rest, settled_rig
from tests.packs import LFP, closed_rig, merged, raised, rig_for, standing

HOUR, DAY = 3600, 86400
SIZE_AH = 60
NO_BALANCING = {"balancing": {"enabled": False}}
UNKIND = {
    "cell_period_s": 10,
    "voltage_lag_s": 2,
    "voltage_offsets_v": {5: 0.047},
    "voltage_step_v": 0.005,
    "current_step_a": 0.5,
    "temperature_offset_spread_k": 1.5,
    "temperature_step_k": 1,
}


def warned(rig):
    return {(event.name, event.cell) for event in rig.events if event.name in WARNINGS - {"cell_resistance_high"}}


def parked_rig(soc=0.7, sensors=None, **changes):
    """With a spread that keeps the balancer at work."""
    scenario = {"step_s": 60, "cells": {"soc": soc, "soc_spread": 0.01}, "sensors": sensors or {}}
    return rig_for(scenario, **changes)


def wake(rig, off_s, timed=True):
    """Switches bmsd off, and on again for a minute."""
    stored = json.loads(json.dumps(rig.bms.save()))
    rig.restart(off_s)
    if not timed:
        rig.bms = Bms(rig.config, StoredState(stored, math.nan))
    rig.run(60)


def days_to_name(rig, rate, go_on, most_days):
    start_s = rig.now_s
    rig.inject("leak", SIZE_AH / rate, cell=7)
    while rig.now_s < start_s + most_days * DAY and not first_raised(rig, "cell_leaking"):
        go_on()
    assert {cell for _, cell in warned(rig)} == {7}
    days = (first_raised(rig, "cell_leaking").time_s - start_s) / DAY
    print(f"C/{rate} named after {days:.1f} days, having taken {2400 * days / rate:.1f}%")
    return days


def by_hand(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.by_hand])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(("rate", "days"), [(500, 1), by_hand(2000, 4), by_hand(10_000, 25)])
def test_a_parked_pack_names_a_leak_while_it_balances(rate, days):
    rig = parked_rig()
    rig.run(6 * HOUR)
    assert rig.plant.world.pack.cells["bled_ah"].max() > 0.1
    assert days_to_name(rig, rate, lambda: rig.run(HOUR), days) < days


@pytest.mark.parametrize(
    ("rate", "off_h", "timed", "days"),
    [slow(2000, 24, True, 6), slow(2000, 24, False, 7), by_hand(500, 6, True, 1.5), by_hand(10_000, 24, True, 20)],
)
def test_a_leak_adds_up_over_short_wakes(rate, off_h, timed, days):
    rig = rig_for({"step_s": 2, "cells": {"soc": 0.7, "soc_spread": 0.01}})
    rig.run(60)
    assert days_to_name(rig, rate, lambda: wake(rig, off_h * HOUR, timed), days) < days
    rig.restart(off_s=60)
    rig.run(10)
    assert standing(rig)["cell_leaking"].cell == 7


@pytest.mark.slow
@pytest.mark.by_hand
@pytest.mark.parametrize(
    ("rate", "days", "changes", "sensors"),
    [(2000, 4, {}, {}), (500, 2, LFP, {}), (500, 2, {}, UNKIND)],
    ids=["slow", "lfp", "unkind"],
)
def test_a_cycling_pack_names_a_leak_while_it_balances(rate, days, changes, sensors):
    rig = rig_for({"step_s": 5, "cells": {"soc": 0.9}, "sensors": sensors}, **changes)
    for _ in range(2):
        varied_cycle(rig, 0.2)
    assert days_to_name(rig, rate, lambda: varied_cycle(rig, 0.2), days) < days


def varied_cycle(rig, until_soc, rests=((25, 1800), (25, 1800))):
    """Each rest has its ambient temperature and duration. The first load is steady: a full pack takes no braking."""
    whole = rig.plant.world.pack.whole
    assert rig.close()
    rig.plant.load_a = 30
    rig.run(300)
    drive(rig, until_soc)
    whole.ambient_c = rests[0][0]
    rest(rig, rests[0][1])
    whole.ambient_c = 25
    assert rig.run_until(lambda: rig.plant.cells.core_c.min() > 15, 6 * HOUR)
    charge(rig)
    whole.ambient_c = rests[1][0]
    rest(rig, rests[1][1])
    whole.ambient_c = 25


GENERIC_LFP = merged(LFP, {"pack": {"cell": "generic-lfp", "parallel": 20}})
HEALTHY = {
    "a123": (LFP, {}),
    "generic-lfp": (GENERIC_LFP, {}),
    "borrowed-lfp": (GENERIC_LFP, {"cells": {"file": "a123-lfp"}}),
    "nca": ({}, {}),
    "nmc": ({"pack": {"cell": "lg-18650hg2"}}, {}),
    "borrowed-nmc": ({"pack": {"cell": "generic-nmc-high-nickel"}}, {"cells": {"file": "lg-18650hg2"}}),
    "unkind": ({}, {"sensors": UNKIND}),
    "unkind-lfp": (LFP, {"sensors": UNKIND | {"voltage_offsets_v": {5: 0.01}}}),
}


@pytest.mark.parametrize(("kind", "seed"), [slow("a123", 1), *(by_hand(kind, 0) for kind in HEALTHY)])
def test_days_of_healthy_cycles_with_cold_and_warm_rests_raise_no_warning(kind, seed):
    changes, scenario = HEALTHY[kind]
    rig = rig_for(merged({"step_s": 10, "seed": seed, "cells": {"soc": 0.9, "soc_spread": 0.01}}, scenario), **changes)
    rng = np.random.default_rng(seed)
    while rig.now_s < 4 * DAY:
        low = rng.choice([-5, 0, 10, 25, 40]), rng.choice([1800, HOUR, 4 * HOUR])
        full = rng.choice([10, 25, 40]), rng.choice([1800, HOUR, 4 * HOUR])
        varied_cycle(rig, rng.choice([0.1, 0.2, 0.4, 0.6]), (low, full))
    assert rig.plant.world.pack.cells["bled_ah"].max() > 0.3
    assert not warned(rig)
    assert rig.snapshot.health.leak_assessment == Assessment.ASSESSED


@pytest.mark.slow
@pytest.mark.by_hand
def test_lost_capacity_is_no_leak_however_long_the_pack_then_stands_empty():
    rig = settled_rig(3)
    rig.inject("lost_capacity", 0.08, cell=2)
    drive(rig)
    rest(rig, DAY)
    charge(rig)
    cycle(rig)
    assert warned(rig) == {("cell_capacity_step", 2)}


def test_a_reading_that_shifts_once_is_no_leak():
    rig = parked_rig(**NO_BALANCING)
    rig.run(6 * HOUR)
    rig.inject("reading_offset", -0.03, signal="cell_voltage", cell=3)
    rig.run(DAY)
    assert not warned(rig)


def test_cells_that_drain_together_are_not_named():
    rig = parked_rig(**NO_BALANCING)
    for cell in range(4, 8):
        rig.inject("leak", SIZE_AH / 500, cell=cell)
    rig.run(DAY)
    assert not warned(rig)


@pytest.mark.parametrize(("soc", "named"), [(0.78, set()), (0.7, {("cell_leaking", 4)})])
def test_beside_another_balancer_a_cell_is_named_only_once_it_is_below_the_others(soc, named):
    rig = rig_for({"step_s": 60, "cells": {"soc": 0.7, "odd": [{"cell": 5, "soc": soc}]}}, mode="observe")
    rig.inject("bleed_stuck", cell=4)
    rig.run(DAY)
    assert warned(rig) == named


def test_one_silent_cell_does_not_hide_anothers_leak():
    rig = parked_rig(**NO_BALANCING)
    rig.run(HOUR)
    rig.inject("reading_invalid", signal="cell_voltage", cell=6)
    assert days_to_name(rig, 500, lambda: rig.run(HOUR), 1) < 1


@pytest.mark.parametrize(("changes", "later"), [({}, Assessment.ASSESSED), (LFP, Assessment.FLAT_CURVE)])
def test_what_cannot_be_told_is_said(changes, later):
    rig = parked_rig(0.55, **changes)
    rig.run(HOUR)
    assert rig.snapshot.health.leak_assessment == Assessment.FEW_RESTS
    rig.run(8 * HOUR)
    assert rig.snapshot.health.leak_assessment == later
    assert rig.snapshot.health.capacity_step_assessment == Assessment.SHALLOW_CYCLES


def test_three_cells_are_too_few_to_compare():
    rig = parked_rig(pack={"series": 3})
    rig.run(600)
    assert rig.snapshot.health.leak_assessment == rig.snapshot.health.capacity_step_assessment == Assessment.FEW_CELLS


def test_state_stored_by_the_first_release_opens():
    rig = parked_rig()
    rig.run(600)
    stored = rig.bms.save()
    kept = {key: value for key, value in stored["health"].items() if not key.startswith(("drift_", "leak_", "step_"))}
    shapes = {"peers_mean": (12, 5), "peers_covariance": (12, 5, 5), "peers_leaked": 12, "peers_baseline": 12}
    stored["health"] = kept | {name: packed(np.ones(shape)) for name, shape in shapes.items()}
    rig.bms = Bms(rig.config, StoredState(stored, 60.0))
    assert days_to_name(rig, 500, lambda: rig.run(HOUR), 1) < 1


def test_looks_on_one_curve_are_not_compared_with_looks_on_another():
    rig = parked_rig()
    rig.run(HOUR)
    pack = rig.config.pack.model_copy(update={"cell": shipped.CELLS / "lg-18650hg2.toml"})
    rig.config = rig.config.model_copy(update={"pack": pack})
    rig.restart(off_s=DAY)
    rig.run(HOUR)
    assert rig.snapshot.health.leak_assessment == Assessment.FEW_RESTS


@pytest.mark.parametrize(
    ("others_k", "duration_s", "named"),
    [(np.zeros(11), 30, False), (np.zeros(11), 90, True), (np.linspace(-6, 6, 11), 90, False)],
)
def test_a_warm_cell_is_named_only_if_it_lasts_and_stands_out(others_k, duration_s, named):
    rig = closed_rig({"step_s": 2}, signals={"temperature": {"covers": list(range(1, 13))}})
    rig.plant.request = Request.OFF
    cells = rig.plant.world.pack.cells
    for _ in range(duration_s // 2):
        cells["core_c"] = cells["surface_c"] = 25 + np.append(others_k, 9)
        rig.tick()
    assert rig.snapshot.health.hot_cell == (11 if named else NO_CELL)
    assert ("cell_hot" in raised(rig)) == named
