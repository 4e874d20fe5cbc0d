import math

import numpy as np
import pytest

from bmsd.estimation.health.remaining_life import Trend
from bmsd.files import shipped
from bmsd.records.events import EventKind
from bmsd.records.measurements import Request
from tests.goals import goal
from tests.packs import LFP, closed_rig, raised, rig_for, standing

WARNINGS = {
    "cell_leaking",
    "cell_capacity_step",
    "cell_resistance_high",
    "cell_hot",
    "bleed_switch_stuck",
    "bleed_switch_open",
}


def drive(rig, until_soc=0.2, until=lambda: False):
    """A load that changes every ten seconds, with a mean of about 0.6C."""
    rng = np.random.default_rng(round(rig.now_s))
    assert rig.plant.connected or rig.close()
    while rig.plant.cells.soc.min() > until_soc and rig.plant.connected and not until():
        rig.plant.load_a = rng.uniform(-25, 100)
        rig.run(10)
    rig.plant.load_a = 0


def rest(rig, duration_s=1800):
    rig.plant.request = Request.OFF
    rig.run(duration_s)


def charge(rig):
    rig.plant.plugged = True
    assert rig.close(Request.CHARGE)
    assert rig.run_until(lambda: rig.snapshot.commands.charge_state.name == "COMPLETE", 6 * 3600)
    rig.plant.plugged = False


def cycle(rig):
    drive(rig)
    rest(rig)
    charge(rig)
    rest(rig)


def first_raised(rig, name):
    return next((event for event in rig.events if event.name == name and event.kind is EventKind.RAISED), None)


@pytest.mark.slow
def test_an_aged_pack_with_new_cell_priors_learns_its_capacity_and_keeps_its_soc():
    rig, errors = rig_for({"step_s": 2, "cells": {"soc": 0.98, "capacity": 0.8, "resistance": 1.5}}), []
    tick = rig.tick
    rig.tick = lambda: (tick(), errors.append(rig.snapshot.estimated.cells.soc - rig.plant.cells.soc))
    for _ in range(4):
        cycle(rig)
    health, true = rig.snapshot.health.cells, rig.plant.cells.capacity_ah / (20 * 2.997)
    rmse = [100 * np.sqrt(np.nanmean(np.square(part))) for part in (errors, errors[len(errors) // 4 :])]
    print("SOC RMSE, and after the first cycle:", rmse, "capacity:", np.abs(health.soh_capacity - true).max())
    assert rmse[0] < 1.5
    assert (np.abs(health.soh_capacity - true) < np.minimum(3 * health.soh_capacity_sigma, 0.02)).all()
    learnt = health.soh_capacity.copy()
    rig.restart(off_s=86400)
    rig.run(10)
    np.testing.assert_allclose(rig.snapshot.health.cells.soh_capacity, learnt, atol=0.003)
    goal("worst capacity error", np.abs(learnt - true).max(), 0.015)


@pytest.mark.slow
def test_the_capacity_stays_inside_its_bound_while_a_gain_error_repeats_in_every_cycle():
    rig = rig_for({"step_s": 5, "cells": {"soc": 0.98, "capacity": 0.9}, "sensors": {"current_gain": 1.01}})
    for _ in range(20):
        cycle(rig)
    health, true = rig.snapshot.health.cells, rig.plant.cells.capacity_ah / (20 * 2.997)
    print("capacity errors:", health.soh_capacity - true, "sigmas:", health.soh_capacity_sigma)
    assert (np.abs(health.soh_capacity - true) < 3 * health.soh_capacity_sigma).all()


def test_the_count_finds_the_capacity_between_rested_points():
    rig = rig_for({"step_s": 5, "cells": {"soc": 0.98, "capacity": 0.85}})
    for _ in range(4):
        drive(rig, 0.45)
        rest(rig)
        charge(rig)
        rest(rig)
    health, true = rig.snapshot.health.cells, rig.plant.cells.capacity_ah / (20 * 2.997)
    errors, sigmas = health.counted_capacity - true, health.counted_capacity_sigma
    assert (np.abs(errors) < np.minimum(3 * sigmas, 0.03)).all()
    assert max(np.sqrt(np.mean(errors**2)), sigmas.mean()) < 0.025


@pytest.mark.slow
def test_capacity_settles_within_ten_hours_of_a_start_that_is_wrong_by_100_points():
    rig = rig_for({"step_s": 2, "cells": {"soc": 1.0, "capacity": 0.9}})
    rig.bms.estimator.bank.cells["stored_soc"], rig.bms.estimator.bank.cells["stored_sigma"] = 0.0, 0.01
    true, wrong_s, tick = rig.plant.cells.capacity_ah / (20 * 2.997), [0.0], rig.tick

    def watched():
        tick()
        if not np.abs(rig.snapshot.health.cells.soh_capacity - true).max() < 0.02:
            wrong_s.append(rig.now_s)

    rig.tick = watched
    while rig.now_s < 15 * 3600:
        cycle(rig)
    print(f"within 2 points from {wrong_s[-1] / 3600:.1f} h on")
    assert wrong_s[-1] < 10 * 3600


def test_capacity_is_not_learnt_from_small_swings_on_a_flat_curve():
    rig = closed_rig({"step_s": 5, "cells": {"soc": 0.6, "capacity": 0.9}}, **LFP)
    for rig.plant.load_a in (30, 0, -30, 0) * 10:
        rig.run(600 if rig.plant.load_a else 1200)
    assert rig.snapshot.health.soh_capacity_sigma >= 0.011
    assert np.isnan(rig.snapshot.health.cells.counted_capacity).all()


@pytest.mark.parametrize("ambient_c", [25, 5])
def test_a_doubled_resistance_is_found_at_any_temperature_and_holds_through_a_charge(ambient_c):
    rig = rig_for({"step_s": 1, "ambient_c": ambient_c, "cells": {"soc": 0.9, "odd": [{"cell": 4, "resistance": 2}]}})
    drive(rig, 0.45)
    found = rig.snapshot.health.cells.soh_resistance.copy()
    print(f"found {found[3]:.2f}")
    assert found[3] == pytest.approx(2, rel=0.1)
    assert np.delete(found, 3).mean() == pytest.approx(1, rel=0.1)
    assert rig.snapshot.health.resistance_valid
    rest(rig, 60)
    charge(rig)
    np.testing.assert_allclose(rig.snapshot.health.cells.soh_resistance, found, rtol=0.02)
    goal("worst relative error of any cell", np.abs(found / rig.plant.cells.resistance - 1).max(), 0.1)


def test_the_core_temperature_follows_the_truth_even_where_there_is_no_sensor():
    rig = closed_rig(
        {"step_s": 0.5, "cells": {"soc": 0.95, "temperature_spread_k": 0.2}},
        signals={"temperature": {"covers": [1, 2, 3]}},
    )
    rig.plant.load_a = 120
    rig.run(600)
    true, estimated = rig.plant.cells, rig.snapshot.health.cells.core_temperature_c
    assert (true.core_c - true.surface_c).min() > 0.8
    np.testing.assert_allclose(estimated[:3], true.core_c[:3], atol=0.7)
    np.testing.assert_allclose(estimated[3:], true.core_c[3:], atol=2.0)
    goal("worst error beside a sensor, K", np.abs(estimated - true.core_c)[:3].max(), 0.5)


def test_the_trend_waits_for_history_and_then_brackets_the_truth():
    trend, rng = Trend(0.8), np.random.default_rng(0)
    for cycles in range(300):
        trend.add(cycles, 1 - cycles / 5000 + rng.normal(0, 0.003))
        assert cycles > 45 or math.isnan(trend.cycles_left()[0])
    left, low, high = trend.cycles_left()
    assert low < 700 < high
    assert left == pytest.approx(700, rel=0.15)


def settled_rig(cycles=2, seed=0, **cells):
    rig = rig_for({"step_s": 5, "seed": seed, "cells": {"soc": 0.95} | cells})
    for _ in range(cycles):
        cycle(rig)
    return rig


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "hours"), [(500, 24), (700, 48)])
def test_a_leak_is_found_in_time(rate, hours):
    rig = settled_rig()
    start_s = rig.now_s
    rig.inject("leak", 60 / rate, cell=7)
    while rig.now_s < start_s + hours * 3600:
        cycle(rig)
    found = first_raised(rig, "cell_leaking")
    print(f"C/{rate} found after {(found.time_s - start_s) / 3600:.1f} h")
    assert found.cell == 7
    assert found.time_s - start_s < hours * 3600


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.05, 0.04])
def test_a_lost_parallel_cell_is_found_within_three_cycles(share):
    rig = settled_rig(3, branches=4)
    rig.inject("lost_capacity", share, cell=2)
    for _ in range(3):
        cycle(rig)
    assert standing(rig)["cell_capacity_step"].cell == 2


@pytest.mark.parametrize("factor", [1.3, 1.22])
def test_a_resistance_step_is_found_within_one_drive(factor):
    rig = settled_rig(1)
    rig.inject("resistance_step", factor, cell=9)
    drive(rig)
    assert first_raised(rig, "cell_resistance_high").cell == 9


def test_a_hot_cell_is_named_until_it_has_cooled():
    rig = closed_rig({"step_s": 2}, signals={"temperature": {"covers": list(range(1, 13))}})
    heat = rig.inject("hot_cell", 3, cell=5)
    rig.run(7200)
    assert "cell_hot" not in raised(rig)
    rig.inject("hot_cell", 3, cell=5)
    assert rig.run_until(lambda: "cell_hot" in standing(rig), 7200)
    assert standing(rig)["cell_hot"].cell == 5
    rig.remove(heat)
    assert rig.run_until(lambda: "cell_hot" not in standing(rig), 7200)


@pytest.mark.parametrize(("kind", "name"), [("bleed_stuck", "bleed_switch_stuck"), ("bleed_open", "bleed_switch_open")])
def test_a_failed_bleed_switch_is_named(kind, name):
    rig = rig_for({"step_s": 5, "cells": {"soc": 0.7, "odd": [{"cell": 5, "soc": 0.78}]}})
    rig.inject(kind, cell=4 if kind == "bleed_open" else 9)
    assert rig.run_until(lambda: name in standing(rig), 24 * 3600)
    assert standing(rig)[name].cell == rig.plant.faults[0].cell


@pytest.mark.slow
@pytest.mark.by_hand
@pytest.mark.parametrize("seed", range(4))
def test_a_hundred_healthy_cycles_raise_no_warning(seed):
    assert not WARNINGS & set(raised(settled_rig(100, seed)))


@pytest.mark.slow
def test_on_a_borrowed_curve_cells_that_stand_apart_raise_no_warning_but_a_leak_does():
    odd = [{"cell": 3, "soc": 0.87}, {"cell": 8, "capacity": 0.94}]
    rig = rig_for({"step_s": 5, "cells": {"soc": 0.95, "odd": odd}})
    datasheet = {"cell": shipped.CELLS / "lg-18650hg2.toml", "cell_capacity_ah": 3.0, "cell_resistance_ohm": 0.04}
    rig.config = rig.config.model_copy(update={"pack": rig.config.pack.model_copy(update=datasheet)})
    rig.restart(remember=False)
    for _ in range(8):
        cycle(rig)
    assert not WARNINGS & set(raised(rig))
    start_s = rig.now_s
    rig.inject("leak", 60 / 500, cell=7)
    while rig.now_s < start_s + 48 * 3600 and not first_raised(rig, "cell_leaking"):
        cycle(rig)
    print(f"C/500 found after {(first_raised(rig, 'cell_leaking').time_s - start_s) / 3600:.1f} h")
    assert first_raised(rig, "cell_leaking").cell == 7
