"""Evidence on measurements that no shipped cell file was fitted to, unless a test says otherwise."""

import re

import numpy as np
import pytest

from bmsd.cell.lookup import open_circuit_v
from bmsd.cell.model import scaled_cell
from bmsd.config.cell_file import load_cell_file
from bmsd.control.remaining_energy import RecentLoad, remaining_wh
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.files.cycler.reader import ReadOptions, read_lab_file
from bmsd.lab.identify.procedure import identify
from bmsd.lab.identify.thermal_fit import evenly, surface_rise_k
from bmsd.lab.time_series import estimate
from bmsd.records.estimates import Estimates
from bmsd.records.health import Health
from tests.goals import goal
from tools import fit_cells

pytestmark = pytest.mark.slow


def shipped_cell(stem):
    return scaled_cell(load_cell_file(shipped.CELLS / f"{stem}.toml"))


def runs_of(data, folder, *patterns):
    paths = [path for pattern in patterns for path in sorted((data / "cells" / folder).glob(pattern))]
    assert paths
    return [read_lab_file(path, ReadOptions()) for path in paths]


def steps_h(run):
    return np.diff(run.time_s, prepend=run.time_s[0]) / 3600


@pytest.mark.by_hand
@pytest.mark.parametrize("stem", fit_cells.RECIPES)
def test_the_shipped_cell_file_is_what_its_recipe_gives(data, stem):
    identified = fit_cells.fit(fit_cells.RECIPES[stem], data)
    print(stem, identified.validation)
    np.testing.assert_allclose(scaled_cell(identified.cell).tables.curves, shipped_cell(stem).tables.curves, atol=0.003)
    assert identified.validation.fit_percent > identified.validation.constant_fit_percent + 10
    goal(
        "the constant model's fit figure",
        identified.validation.constant_fit_percent,
        identified.validation.fit_percent - 20,
    )


@pytest.mark.parametrize(
    ("stem", "pattern"),
    [
        ("panasonic-18650pf", "us06_25C*"),
        ("panasonic-18650pf", "hwfet_25C*"),
        ("lg-18650hg2", "us06_25C*"),
        ("lg-18650hg2", "mixed5_25C*"),
    ],
)
def test_available_energy_is_what_the_cell_went_on_to_deliver(data, stem, pattern):
    cell, cells, health = shipped_cell(stem), Estimates.allocate(1).cells, Health.allocate(1).cells
    (run,) = runs_of(data, fit_cells.RECIPES[stem].folder, pattern)
    results, hours = estimate(run, cell, limits=False), steps_h(run)
    delivered_wh, errors = np.cumsum((run.current_a * run.voltage_v * hours)[::-1])[::-1], []
    for row in np.searchsorted(np.cumsum(hours), np.linspace(0.1, 0.85, 12) * hours.sum()):
        cells.soc[0], cells.temperature_c[0] = results.soc[row], results.core_temperature_c[row]
        cells.soh_resistance[0], health.soh_capacity[0] = results.soh_resistance[row], results.soh_capacity[row]
        health.soh_capacity_sigma[0], cells.soc_sigma[0] = results.soh_capacity_sigma[row], results.soc_sigma[row]
        recent = RecentLoad(cell.tables.capacity_ah)
        for current_a in np.interp(np.arange(run.time_s[0], run.time_s[row]), run.time_s, run.current_a).tolist():
            recent.add(1.0, current_a)
        _, available_wh, sigma_wh = remaining_wh(cell.tables, cells, health, cell.file.voltage_min_v, recent.load)
        assert abs(available_wh - delivered_wh[row]) < 3 * sigma_wh < 0.2 * delivered_wh[0]
        errors.append(100 * (available_wh - delivered_wh[row]) / delivered_wh[0])
    worst = max(errors, key=abs)
    print(stem, run.path.name, f"worst {worst:+.1f}% of a full charge, mean {np.mean(errors):+.1f}%")
    assert abs(worst) < 7, "worse than the docs say"
    goal("worst error in % of a full charge", abs(worst), 3)


def test_the_thermal_model_predicts_the_surface_open_loop(data):
    cell, errors_k = shipped_cell("panasonic-18650pf"), {}
    for run in runs_of(data, "panasonic_18650pf", "us06_*", "hwfet_*"):
        first, ambient_c = np.argmax(np.abs(run.current_a) > 0.02), float(re.search(r"_(-?\d+)C", run.path.name)[1])
        soc = 1 - np.cumsum(run.current_a * steps_h(run)) / cell.tables.capacity_ah
        heat_w = (run.current_a * ([open_circuit_v(cell.tables, each) for each in soc] - run.voltage_v)).clip(0)
        time_s, heat_w = evenly(run.time_s[first:], heat_w[first:], 1.0)
        error_k = (
            ambient_c + surface_rise_k(cell.thermal, heat_w, 1.0) - np.interp(time_s, run.time_s, run.temperature_c)
        )
        errors_k[run.path.name] = round(float(np.sqrt(np.mean(error_k**2))), 2)
    print(errors_k, np.mean(list(errors_k.values())))
    assert np.mean(list(errors_k.values())) < 1
    goal("RMSE of the worst run, K", max(errors_k.values()), 1)


def test_aged_cells_move_toward_their_measured_capacity(data):
    ends = []
    for run in runs_of(data, "panasonic_18650pf", "cap1c_aged*", "trise_*"):
        end = estimate(run, shipped_cell("panasonic-18650pf"), limits=False).soh_capacity[-1]
        print(run.path.name, f"{end:.3f}")
        ends.append(end)
        # The coldest tables were fitted to the cell when it had aged as much, so there it shows no loss.
        assert 0.8 < end < 0.995 or "-20C" in run.path.name
    (life,) = runs_of(data, "nasa_b0047", "life_*")
    cycles = np.genfromtxt(data / "cells/nasa_b0047/capacity.csv", delimiter=",", names=True)
    cycles, rows = cycles[cycles["valid"] == 1], np.searchsorted(life.time_s, cycles["start_s"][3])
    early = LabRun(
        life.path,
        *(column[:rows] for column in (life.time_s, life.current_a, life.voltage_v, life.temperature_c)),
        True,
    )
    capacity = estimate(life, scaled_cell(identify([early], "NASA").cell), limits=False).soh_capacity
    end, true = (
        capacity[np.searchsorted(life.time_s, cycles["start_s"][-1]) - 1],
        cycles["capacity_ah"][-1] / cycles["capacity_ah"][0],
    )
    print(f"NASA {end:.3f} for {true:.3f}")
    assert abs(end - true) < (1 - true) / 2
    goal("highest capacity of the aged Panasonic cell", max(ends), 0.995)


@pytest.mark.by_hand
def test_limits_from_a_cell_file_fitted_without_the_pulse_tests(data):
    recipe = fit_cells.RECIPES["panasonic-18650pf"]
    cell = scaled_cell(
        fit_cells.fit(recipe._replace(patterns=[each for each in recipe.patterns if "hppc" not in each]), data).cell
    )
    harmful, comfortable = [], []
    for run in runs_of(data, "panasonic_18650pf", "hppc_*"):
        limit_a, edges = estimate(run, cell).discharge_limit_a, np.flatnonzero(np.diff(run.current_a > 1.2)) + 1
        for start, end in zip(edges[::2], edges[1::2], strict=False):
            allowed, lowest_v = (
                limit_a[start - 1] >= np.median(run.current_a[start:end]),
                run.voltage_v[start:end].min(),
            )
            harmful += [allowed] * bool(lowest_v < 2.51)
            comfortable += [allowed] * bool(lowest_v > 2.7 and run.time_s[end - 1] - run.time_s[start] > 9)
    print(f"{sum(harmful)} of {len(harmful)} harmful, {sum(comfortable)} of {len(comfortable)} comfortable")
    assert len(harmful) == 35
    assert sum(harmful) <= 1
    assert np.mean(comfortable) > 0.9
    goal("harmful pulses allowed", sum(harmful), 0)
