"""The estimator inside a pack, in closed loop."""

import numpy as np
import pytest

from bmsd.cell.model import scaled_cell
from bmsd.config.cell_file import load_cell_file
from bmsd.estimation.soc.bank import BIAS
from bmsd.estimation.soc.srukf import sigma_of
from bmsd.files import shipped
from bmsd.files.cycler.reader import ReadOptions, read_lab_file
from bmsd.lab.time_series import estimate
from bmsd.records.measurements import Request
from tests.packs import Stand, closed_rig, rig_for, run_phases


def error(rig):
    return rig.snapshot.estimated.cells.soc - rig.plant.cells.soc


def test_bias_is_zeroed_while_open_but_not_by_an_observer():
    biases = []
    for mode in ("control", "observe"):
        rig = rig_for({"step_s": 0.1, "sensors": {"current_bias_a": 1.5}}, mode=mode)
        rig.run(20)
        biases.append(rig.snapshot.estimated.current_bias_a)
    assert biases[0] == pytest.approx(1.5, abs=0.05)
    assert biases[1] < 0.5


@pytest.mark.slow
def test_soc_error_does_not_grow_over_thirty_partial_cycles_with_a_biased_sensor():
    rig = closed_rig({"step_s": 5, "cells": {"soc": 0.75}})
    rig.inject("reading_offset", 1.0, signal="current")
    errors = []
    for _ in range(30):
        for rig.plant.load_a in (30, -30):
            rig.run(2400)
        errors.append(np.abs(error(rig)).max())
    assert rig.plant.connected
    assert max(errors[-10:]) < 0.015
    assert (np.abs(error(rig)) < 3 * rig.snapshot.estimated.cells.soc_sigma).all()


def test_a_drain_too_small_for_the_sensor_does_not_freeze_soc():
    rig = rig_for({"step_s": 30})
    for cell in range(12):
        rig.inject("leak", 0.1, cell=cell)
    rig.run(100 * 3600)
    assert rig.plant.cells.soc.mean() < 0.65
    assert np.abs(error(rig)).max() < 0.03


def test_a_cell_that_stands_above_the_whole_curve_starts_full():
    rig = rig_for({"step_s": 1, "cells": {"soc": 1}})
    rig.inject("soc_step", 0.025, cell=0)
    rig.run(5)
    assert rig.snapshot.estimated.cells.soc[0] == pytest.approx(1, abs=0.011)


def test_busbars_are_not_taken_for_cell_resistance():
    rig = closed_rig(
        {"step_s": 0.5, "cells": {"resistance_spread": 0}}, pack={"busbar_resistance_ohm": [1e-3] + [0] * 11}
    )
    for step in range(100):
        rig.plant.load_a = 100 * (step % 2)
        rig.run(3)
    resistance = rig.snapshot.health.cells.soh_resistance
    assert resistance[0] == pytest.approx(resistance[1:].mean(), rel=0.03)


def test_the_gauge_never_jumps_and_reads_full_and_empty():
    phases = [
        {"kind": "charge"},
        {"kind": "rest", "duration_s": 60},
        {"kind": "load", "current_a": 25, "duration_s": 9000},
    ]
    rig, shown = rig_for({"step_s": 1, "phases": phases, "cells": {"soc": 0.7, "capacity": 0.95}}), []
    run_phases(rig, lambda: shown.append(rig.snapshot.estimated.soc_display))
    assert np.nanmax(np.abs(np.diff(shown))) <= 0.0101
    assert np.nanmax(shown) == 1
    assert shown[-1] == 0


def test_a_restart_keeps_a_sound_state_and_drops_one_that_the_voltage_contradicts():
    rig = rig_for({"step_s": 1})
    rig.run(3600)
    sigma = rig.snapshot.estimated.soc_sigma
    rig.restart(off_s=600)
    rig.run(3)
    assert rig.snapshot.estimated.soc_sigma < 1.2 * sigma
    rig.inject("soc_step", -0.3, cell=2)
    rig.restart(off_s=600)
    rig.run(3)
    assert np.abs(error(rig)).max() < 0.03
    rig.restart(remember=False)
    rig.run(3)
    assert rig.snapshot.estimated.soc_sigma > 1.5 * sigma


@pytest.mark.slow
def test_a_lab_drive_cycle_through_slow_can_scores_as_estimate_does(data):
    run = read_lab_file(data / "cells/panasonic_18650pf/us06_25C.csv.gz", ReadOptions())
    truth = 1 - np.cumsum(np.diff(run.time_s, prepend=0) * run.current_a) / 3600 / 2.997
    direct = estimate(run, scaled_cell(load_cell_file(shipped.CELLS / "panasonic-18650pf.toml")), limits=False).soc
    rig = rig_for(
        {"step_s": 0.1, "sensors": {"cell_period_s": 2.35}}, mode="observe", signals={"cell_voltage": {"timeout_s": 5}}
    )
    rig.plant.request = Request.DRIVE
    rows = np.searchsorted(run.time_s, np.arange(run.time_s[0], run.time_s[-1], 0.1) - 0.02)
    stand, through_can = Stand(rig, 0, run.voltage_v[0], 25), []
    for row in rows:
        stand.show(run.current_a[row], run.voltage_v[row], run.temperature_c[row])
        rig.tick()
        through_can.append(rig.snapshot.estimated.cells.soc.copy())
    rmse_can = 100 * np.sqrt(np.mean((np.array(through_can) - truth[rows, None])[3000:] ** 2))
    rmse_direct = 100 * np.sqrt(np.mean((direct - truth)[rows][3000:] ** 2))
    print(f"through CAN {rmse_can:.2f}, direct {rmse_direct:.2f}")
    assert rmse_can - rmse_direct < 0.3


@pytest.mark.parametrize(("bias_a", "load_a"), [(0.6, 0.0), (0.0, 0.6), (-0.3, 0.6)])
def test_an_observer_bounds_the_bias_at_a_standstill_but_cannot_tell_it_from_a_small_load(bias_a, load_a):
    rig = rig_for({"step_s": 1, "sensors": {"current_bias_a": bias_a}}, mode="observe")
    rig.plant.request, rig.plant.load_a = Request.DRIVE, load_a
    rig.run(600)
    bank = rig.bms.estimator.bank
    sigma_a = sigma_of(bank.belief, BIAS, 0) * bank.tables.capacity_ah
    assert abs(rig.snapshot.estimated.current_bias_a - bias_a) < 3 * sigma_a < 1.3
