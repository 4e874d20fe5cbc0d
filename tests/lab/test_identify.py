import csv

import numpy as np
import pytest

from bmsd.cell.equations import CellState, advance, hold_for, terminal_v
from bmsd.cell.lookup import curve_doubt_v, open_circuit_v, parameters_at
from bmsd.cell.model import datasheet_resistance_ohm, scaled_cell
from bmsd.config.cell_file import load_cell_file
from bmsd.errors import InputError
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.files.cycler.reader import ReadOptions, read_test
from bmsd.lab.identify.api import identify as identify_files
from bmsd.lab.identify.procedure import identify
from bmsd.lab.literature.catalogue import ESTIMATORS
from bmsd.lab.time_series import estimate

LG = shipped.CELLS / "lg-18650hg2.toml"


def cycled(tables, currents_a, step_s, path="test", noise_v=0.001):
    """A cell that is exactly the model, from full. Returns its test and its true SOC."""
    state, hold, rows = CellState(1.0, 25.0, 1.0), hold_for(tables, step_s), []
    for current_a in currents_a:
        state = advance(tables, state, current_a, hold) if rows else state
        rows.append((len(rows) * step_s, current_a, terminal_v(tables, state, current_a), 25.0, state.soc))
        if state.soc <= 0:
            break
    time_s, current_a, voltage_v, temperature_c, soc = np.array(rows).T.copy()
    noise = np.random.default_rng(0).normal(0, noise_v, len(rows))
    return LabRun(path, time_s, current_a, voltage_v + noise, temperature_c, False), soc


def pulses(seed):
    return [0.0, *np.random.default_rng(seed).choice([0, 0, 1, 3, 6, -1.0], 400).repeat(20)]


def test_identify_recovers_a_known_cell_from_files_and_estimate_runs_on_it(bmsd, tmp_path):
    true, files = scaled_cell(load_cell_file(LG)).tables, [tmp_path / "slow.csv", tmp_path / "<i>drive.csv"]
    for path, (run, _) in zip(
        files, (cycled(true, [0.0] + [0.139] * 1300, 60.0), cycled(true, pulses(0), 1.0)), strict=True
    ):
        rows = np.column_stack([run.time_s, -1e3 * run.current_a, run.voltage_v])
        text = "Test 7\nZeit [s];Strom [mA];Spannung [V]\n" + "".join(
            "{:.1f};{:.1f};{:.4f}\n".format(*row) for row in rows
        )
        path.write_text(text.replace(".", ","), "utf-16")
    done = bmsd("identify", *files, "--out", tmp_path / "cell.toml")
    assert done.returncode == 0, done.stderr
    found = scaled_cell(load_cell_file(tmp_path / "cell.toml")).tables
    assert found.capacity_ah == pytest.approx(true.capacity_ah, rel=0.003)
    assert datasheet_resistance_ohm(found) == pytest.approx(datasheet_resistance_ohm(true), rel=0.05)
    unseen = [cycled(tables, pulses(1), 1.0, noise_v=0)[0].voltage_v[:4000] for tables in (true, found)]
    assert np.sqrt(np.mean(np.subtract(*unseen) ** 2)) < 0.004
    assert max(load_cell_file(tmp_path / "cell.toml").doubt.curve_v) < 0.003
    assert "could not determine temperatures below 25 °C" in done.stderr
    assert "&lt;i&gt;drive.csv" in (tmp_path / "cell.html").read_text()

    assert bmsd("estimate", files[1], "--cell", tmp_path / "cell.toml", "--out", tmp_path / "out").returncode == 0
    rows = list(csv.DictReader((tmp_path / "out" / files[1].name).open()))
    np.testing.assert_allclose([float(row["soc"]) for row in rows], cycled(true, pulses(0), 1.0)[1], atol=0.01)
    assert "overwrite" in bmsd("estimate", files[1], "--cell", LG, "--out", tmp_path).stderr


def test_a_steady_discharge_leaves_curve_and_dynamics_in_doubt_and_the_doubt_covers_the_truth(tmp_path):
    true = scaled_cell(load_cell_file(LG)).tables
    run, _ = cycled(true, [0.0] + [2.8] * 400, 10.0)
    columns = {name: getattr(run, name) for name in ("time_s", "current_a", "voltage_v", "temperature_c")}
    result = identify_files(columns, out=tmp_path / "cell.toml")
    found = scaled_cell(load_cell_file(tmp_path / "cell.toml")).tables
    for soc in (0.2, 0.4, 0.6, 0.8):
        assert abs(open_circuit_v(found, soc) - open_circuit_v(true, soc)) < 3 * curve_doubt_v(found, soc) < 0.25
    error_ohm = parameters_at(found, 0.5, 25.0).error_load_ohm
    assert abs(datasheet_resistance_ohm(found) - datasheet_resistance_ohm(true)) < 3 * error_ohm
    for what in ("open-circuit curve between", "response to a changing load", "no other discharge"):
        assert what in " ".join(result.notes)
        assert what in (tmp_path / "cell.html").read_text()


def test_tests_that_never_show_the_capacity_are_refused():
    run, _ = cycled(scaled_cell(load_cell_file(LG)).tables, [0.0] + [0.5] * 200, 1.0)
    with pytest.raises(InputError, match="Add a discharge from full to empty"):
        identify([run], "short")


def test_a_sweep_is_fitted_beside_the_time_series(data):
    files = data / "cells/panasonic_18650pf/cap1c_new1_25C.csv.gz", data / "cycler_exports/digatron_18650pf_eis.csv"
    identified = identify([read_test(path, ReadOptions()) for path in files], "with a sweep")
    assert identified.sweeps[0].magnitude_error < 0.03
    assert identified.cell.capacity_ah == pytest.approx(2.80, abs=0.01)


def test_a_borrowed_chemistry_takes_the_datasheets_figures_and_gets_wider_bounds():
    own, borrowed = scaled_cell(load_cell_file(LG)), scaled_cell(load_cell_file(LG), 1, 2.778, 0.03)
    assert datasheet_resistance_ohm(borrowed.tables) == pytest.approx(0.03, rel=0.01)
    assert abs(open_circuit_v(borrowed.tables, 0.5) - open_circuit_v(own.tables, 0.5)) < 0.03
    run, _ = cycled(own.tables, pulses(0)[:3000], 1.0)
    assert estimate(run, borrowed).soc_sigma[-1] > 1.5 * estimate(run, own).soc_sigma[-1]


def test_an_estimate_uses_no_later_row():
    cell = scaled_cell(load_cell_file(LG))
    whole, part = (estimate(cycled(cell.tables, pulses(0)[:rows], 1.0)[0], cell, 0.8) for rows in (2000, 700))
    np.testing.assert_array_equal(np.array(whole)[:, :700], part)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * ("kf" in name)) for name in ESTIMATORS])
def test_every_estimator_finds_a_wrong_start_on_the_model_itself(name):
    cell = scaled_cell(load_cell_file(LG))
    run, soc = cycled(cell.tables, [0.0] * 2000 + pulses(2)[:3000], 1.0)
    results = ESTIMATORS[name](run, cell, 0.8)
    assert np.abs(results.soc - soc)[2000:].max() < 0.025
    assert (results.discharge_limit_a[2000:] > 6).all()
