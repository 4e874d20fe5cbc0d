"""Capacity over measured lives, from a cell file that has seen only their first three cycles."""

import numpy as np
import pytest

from bmsd.cell.model import scaled_cell
from bmsd.config.cell_file import load_cell_file
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.files.cycler.reader import ReadOptions, read_lab_file
from bmsd.lab.identify.procedure import identify
from bmsd.lab.time_series import Series, estimate

pytestmark = pytest.mark.slow


class Life:
    def __init__(self, data, name, least):
        (path,) = (data / "cells" / name).glob("life*")
        cycles = np.genfromtxt(path.with_name("capacity.csv"), delimiter=",", names=True)
        self.series, self.path = Series.of(read_lab_file(path, ReadOptions())), path
        starts_s = cycles["start_s"] if "start_s" in cycles.dtype.names else cycles["time_s"] + 1e-3
        self.starts = np.searchsorted(self.series.time_s, starts_s) - 1  # the row before each discharge
        self.true = cycles["capacity_ah"] / cycles["capacity_ah"][0]
        self.scored = np.flatnonzero((cycles["valid"] == 1) & (self.true > least))[3:]
        early = LabRun(path, *(column[self.starts[0] : self.starts[3] + 1] for column in self.series), True)
        self.cell = scaled_cell(identify([early], name).cell)

    def errors(self, series, starts):
        """In points: the error and the bound's σ before each scored discharge."""
        rows = starts[self.scored]
        found = estimate(
            LabRun(self.path, *(column[: rows[-1] + 1] for column in series), True), self.cell, limits=False
        )
        error, sigma = 100 * (found.soh_capacity[rows] - self.true[self.scored]), 100 * found.soh_capacity_sigma[rows]
        print(f"{self.path.parent.name}: RMSE {rms(error):.1f}, worst {np.abs(error).max():.1f}, σ {sigma.mean():.1f}")
        return error, sigma


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("name", ["calce_k2_016", "nasa_b0005"])
def test_capacity_follows_a_life_through_storage_even_if_the_charge_reads_high(data, name):
    life = Life(data, name, 0.7)
    current_a = life.series.current_a
    for gain in (1.0, 1.01):
        error, sigma = life.errors(
            life.series._replace(current_a=np.where(current_a < 0, gain, 1) * current_a), life.starts
        )
        assert rms(error) < 2
        assert np.abs(error).max() < 8
        assert np.mean(np.abs(error) < 3 * sigma) > 0.9
        assert sigma.mean() < 3


def test_the_fade_of_a_life_shows_in_its_upper_half_alone(data):
    life = Life(data, "calce_cs2_35", 0.75)
    assert rms(life.errors(life.series, life.starts)[0]) < 1.5
    step_s = np.diff(life.series.time_s, prepend=life.series.time_s[0])
    removed_ah, kept = np.cumsum(life.series.current_a * step_s) / 3600, np.ones(len(step_s), bool)
    for first, last in zip(life.starts, life.starts[1:], strict=False):
        deep = first + np.flatnonzero(removed_ah[first:last] - removed_ah[first] > 0.6)
        kept[deep.min(initial=last) : deep.max(initial=first) + 1] = False
    shallow = Series(np.cumsum(step_s[kept]), *(column[kept] for column in life.series[1:]))
    error, sigma = life.errors(shallow, np.searchsorted(np.flatnonzero(kept), life.starts))
    assert rms(error) < 3
    assert (np.abs(error) < 3 * sigma).all()


@pytest.mark.parametrize(
    ("name", "stem", "true_ah", "ohm"),
    [("ae_nmc_pouch", "lg-18650hg2", 13.097, 0.0075), ("ae_lfp_18650", "a123-lfp", 2.075, 0.04)],
)
def test_one_measured_discharge_finds_a_capacity_that_the_datasheet_overstates(data, name, stem, true_ah, ohm):
    cell = scaled_cell(load_cell_file(shipped.CELLS / f"{stem}.toml"), 1, 1.25 * true_ah, ohm)
    found = estimate(read_lab_file(data / "cells" / name / "half_c_25C.csv.gz", ReadOptions()), cell, limits=False)
    print(f"{name}: {found.soh_capacity[-1]:.3f} ± {found.soh_capacity_sigma[-1]:.3f}")
    assert found.soh_capacity[-1] == pytest.approx(0.8, abs=min(0.04, 3 * found.soh_capacity_sigma[-1]))
