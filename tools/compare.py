"""The estimators side by side on real drive cycles: `make accuracy` rewrites the tables of docs/accuracy.md.

With --tune, it searches the rivals' settings on fitting data instead, by the rule that the default was held to: the
least mean ratio of SOC error to its target.
"""

import argparse
import functools
import itertools
import os
import re
import tempfile
import time
from collections import defaultdict
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.cell.model import PackCell, scaled_cell
from bmsd.config.cell_file import load_cell_file
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.procedure import identify
from bmsd.lab.literature.catalogue import ESTIMATORS, SETTINGS, run_rival
from bmsd.lab.literature.kalman import Noise
from bmsd.lab.literature.observers import Gains
from bmsd.lab.time_series import Results
from bmsd.results.html.page import render
from bmsd.results.html.plots import band, line, plot, side_by_side
from tools.browser import chromium, open_report, save_picture
from tools.fit_cells import RECIPES
from tools.pages import DOCS, replace_block, table

_FIGURE_PAGE = '{% extends "shell.html" %}{% block content %}<section>{{ plots }}</section>{% endblock %}'
SCENARIOS = ("wrong start", "sensor errors", "mid-drive start")
# For each cell: the scoring files, the fitting files to tune on, and the targets.
SETS = {
    "panasonic-18650pf": (("us06_*", "hwfet_*"), ("cycle1_-10C*", "nn_0C*", "cycle4_25C*"), (1.0, 1.2, 2.0)),
    "lg-18650hg2": (("us06_*", "mixed5_*"), ("mixed1_-10C*", "mixed1_25C*"), (1.0, 1.2, 2.0)),
    "a123-lfp": (
        ("dyn_s1_drive_-15C*", "dyn_s1_drive_25C*"),
        ("dyn_s1_drive_-5C*", "dyn_s1_drive_15C*"),
        (1.5, 3.0, 5.0),
    ),
}
_NOISES = [Noise(ratio, walk) for ratio in (3.0, 10.0, 30.0) for walk in (0.0003, 0.001, 0.003, 0.01)]
GRIDS = {
    "pi": [
        Gains(gain, gain**2 * share, start_s=start_s)
        for gain in (3e-5, 1e-4, 3e-4, 1e-3)
        for share in (0.01, 0.1)
        for start_s in (100.0, 300.0, 1000.0)
    ],
    "sliding-mode": [
        Gains(switching=rate, boundary=width, start_s=start_s)
        for rate in (6e-6, 2e-5, 6e-5)
        for width in (0.003, 0.01, 0.05)
        for start_s in (100.0, 300.0, 1000.0)
    ],
    **dict.fromkeys(("ekf", "joint-ekf", "dual-ekf", "ukf"), _NOISES),
}


class Trial(NamedTuple):
    stem: str
    scenario: int
    run: LabRun
    true_soc: Floats

    def judge(self, results: Results) -> tuple[float, float, float]:
        """RMSE and mean sigma in points, and the share inside 3 sigma, by time, after the first five minutes."""
        weights = np.diff(self.run.time_s, prepend=self.run.time_s[0]) * (self.run.time_s > self.run.time_s[0] + 300)
        error = results.soc - self.true_soc
        squared, sigma, inside = (
            np.average(each, weights=weights)
            for each in (error**2, results.soc_sigma, abs(error) <= 3 * results.soc_sigma)
        )
        return 100 * squared**0.5, 100 * sigma, inside if np.isfinite(sigma) else np.nan

    @property
    def initial_soc(self) -> float | None:
        return None if self.scenario == 2 else 0.8


@functools.cache
def cell_of(stem: str) -> PackCell:
    return scaled_cell(load_cell_file(shipped.CELLS / f"{stem}.toml"))


def columns_of(*parts: str) -> Floats:
    return np.loadtxt(Path(os.environ["BMSD_DATA"], "cells", *parts), delimiter=",", skiprows=1).T


@functools.cache
def trials(tuning: bool) -> list[Trial]:
    found = []
    for stem, patterns in SETS.items():
        folder, size_ah = Path(os.environ["BMSD_DATA"], "cells", RECIPES[stem].folder), cell_of(stem).tables.capacity_ah
        for path in (path for pattern in patterns[tuning] for path in sorted(folder.glob(pattern))):
            time_s, current_a, voltage_v, temperature_c, removed_ah = columns_of(folder.name, path.name)
            loaded, midway = (
                max(np.argmax(abs(current_a) > 0.02) - 1, 0),
                np.argmax(removed_ah > 0.35 * removed_ah.max()),
            )
            clean = time_s, current_a, voltage_v, temperature_c
            biased = time_s, 1.01 * current_a + 0.02 * size_ah, voltage_v + 0.004, temperature_c + 2
            for scenario, (first, columns) in enumerate(((loaded, clean), (loaded, biased), (midway, clean))):
                run = LabRun(path, *(column[first:] for column in columns), True)
                found.append(Trial(stem, scenario, run, 1 - removed_ah[first:] / size_ah))
    return found


def tuning_cost(job: tuple[str, Gains | Noise]) -> float:
    errors = (
        each.judge(run_rival(*job, each.run, cell_of(each.stem), each.initial_soc, False))[0] for each in trials(True)
    )
    return float(
        np.mean([error / SETS[each.stem][2][each.scenario] for error, each in zip(errors, trials(True), strict=True)])
    )


def capacity_rmse(name: str) -> float:
    """Over the life of the CALCE cell down to 75%, from a cell file of its first three cycles."""
    life, cycles = columns_of("calce_cs2_35", "life_25C.csv.gz")[:4], columns_of("calce_cs2_35", "capacity.csv")
    firsts, true = np.searchsorted(life[0], cycles[1]), cycles[3] / cycles[3, 0]
    scored = np.flatnonzero(
        (cycles[-1] == 1) & (np.arange(len(true)) <= np.flatnonzero((cycles[-1] == 1) & (true > 0.75))[-1])
    )[3:]
    cell = scaled_cell(
        identify([LabRun(Path("early"), *life[:, firsts[0] - 1 : firsts[3]].copy(), False)], "CALCE").cell
    )
    capacity = ESTIMATORS[name](LabRun(Path("life"), *life.copy(), False), cell, None, limits=False).soh_capacity
    return 100 * float(np.sqrt(np.mean((capacity[firsts[scored] - 1] - true[scored]) ** 2)))


def scored(name: str) -> tuple[Floats, float, float]:
    figures, costs_us = [], []
    for trial in trials(False):
        start_s = time.perf_counter()
        results = ESTIMATORS[name](trial.run, cell_of(trial.stem), trial.initial_soc, limits=False)
        costs_us.append(1e6 * (time.perf_counter() - start_s) / len(trial.true_soc))
        figures.append(trial.judge(results))
    return np.array(figures), capacity_rmse(name), float(np.median(costs_us))


def _by_scenario(figures: Floats, chosen: list[bool], column: int = 0) -> str:
    scenarios = np.array([trial.scenario for trial in trials(False)])
    return " / ".join(f"{figures[np.array(chosen) & (scenarios == each), column].mean():.2f}" for each in range(3))


def write_tables(results: dict[str, tuple[Floats, float, float]]) -> None:
    all_trials, ours, page = trials(False), results["srukf"][0], DOCS / "accuracy.md"
    of_cell = {stem: [trial.stem == stem for trial in all_trials] for stem in SETS}
    rivals = [
        [f"`{name}`", *(_by_scenario(figures, chosen) for chosen in of_cell.values()),
         "no bounds" if np.isnan(figures[0, 2]) else f"{figures[:, 2].mean():.0%}", f"{capacity:.1f}", f"{cost_us:.2f}"]
        for name, (figures, capacity, cost_us) in results.items()
    ]  # fmt: skip
    replace_block(
        page, "rivals", table(["Filter", "Panasonic", "LG", "A123", "Inside 3σ", "Capacity RMSE", "µs a row"], rivals)
    )
    celsius = [int(re.search(r"_(-?\d+)C", trial.run.path.name)[1]) for trial in all_trials]
    rows = defaultdict(lambda: [""] * len(SETS))
    for (column, stem), each_c in itertools.product(enumerate(SETS), sorted(set(celsius))):
        if any(
            chosen := [trial.stem == stem and here == each_c for trial, here in zip(all_trials, celsius, strict=True)]
        ):
            rows[each_c][column] = _by_scenario(ours, chosen)
    lines = [[f"{each_c} °C", *rows[each_c]] for each_c in sorted(rows)]
    lines += [
        [label, *(_by_scenario(ours, chosen, column) for chosen in of_cell.values())]
        for column, label in enumerate(("**Mean RMSE**", "Mean σ", "Share inside 3σ"))
    ]
    replace_block(page, "temperatures", table(["", "Panasonic NCA", "LG NMC", "A123 LFP"], lines))


def draw() -> None:
    names = {"panasonic-18650pf": "us06_0C", "lg-18650hg2": "us06_25C", "a123-lfp": "dyn_s1_drive_-15C"}
    shown = [trial for trial in trials(False) if trial.scenario and trial.run.path.name.startswith(names[trial.stem])]
    plots = []
    for trial in shown:
        results = ESTIMATORS["srukf"](trial.run, cell_of(trial.stem), trial.initial_soc, limits=False)
        hours, bound = (trial.run.time_s - trial.run.time_s[0])[::20] / 3600, 300 * results.soc_sigma[::20]
        error, reach = 100 * (results.soc - trial.true_soc)[::20], 1.5 * float(np.quantile(bound, 0.8))
        title = f"{trial.stem} {names[trial.stem].split('_')[-1]}, {SCENARIOS[trial.scenario]}"
        traces = band(hours, -bound, bound, name="3σ"), line(hours, error, name="SOC error (points)")
        plots.append(plot(title, "Hours", traces, y={"range": [-reach, reach]}))
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        (page := Path(folder) / "figure.html").write_text(_FIGURE_PAGE)
        page.write_text(render(page, plots=side_by_side(*plots)), encoding="utf-8")
        open_report(browser, page, 1000)
        save_picture(browser, DOCS / "accuracy.png", "section")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true")
    tuning = parser.parse_args().tune
    trials(tuning)
    with Pool() as pool:
        if not tuning:
            write_tables(dict(zip(ESTIMATORS, pool.map(scored, ESTIMATORS, 1), strict=True)))
            draw()
        for name, grid in GRIDS.items() if tuning else ():
            costs = pool.map(tuning_cost, [(name, settings) for settings in grid], 1)
            print(name, grid[int(np.nanargmin(costs))], f"{np.nanmin(costs):.2f}; in use: {SETTINGS[name]}", flush=True)


if __name__ == "__main__":
    main()
