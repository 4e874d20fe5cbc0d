"""Capacity on a cell that is exactly a shipped model, so that the truth is known."""

from pathlib import Path

import numpy as np
import pytest

from bmsd.cell.equations import CellState, advance, hold_for, terminal_v
from bmsd.cell.model import datasheet_resistance_ohm, scaled_cell
from bmsd.config.cell_file import load_cell_file
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.lab.identify.procedure import identify
from bmsd.lab.time_series import estimate
from bmsd.records.stored import StoredState
from bmsd.records.stored_arrays import packed
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from tests.packs import rig_for

OWN = scaled_cell(load_cell_file(shipped.CELLS / "panasonic-18650pf.toml"))
SIZE_AH = OWN.tables.capacity_ah
BORROWED = scaled_cell(
    load_cell_file(shipped.CELLS / "lg-18650hg2.toml"), 1, SIZE_AH, datasheet_resistance_ohm(OWN.tables)
)


class Cycler:
    """Starts full and rested, and logs every 20 s. Currents are in C."""

    def __init__(self, capacity, resistance=1.0):
        self.state = CellState(1.0, 25.0, 1.0, soh_capacity=capacity, soh_resistance=resistance)
        self.rows, self.time_s, self._hold = [], 0.0, hold_for(OWN.tables, 20.0)
        self.rest()

    def change(self, **fields):
        self.state = self.state._replace(**fields)
        return self

    def step(self, current_c):
        self.state, self.time_s = advance(OWN.tables, self.state, current_c * SIZE_AH, self._hold), self.time_s + 20
        voltage_v = terminal_v(OWN.tables, self.state, current_c * SIZE_AH)
        self.rows.append([self.time_s, current_c * SIZE_AH, voltage_v, self.state.temperature_c])
        return voltage_v

    def rest(self):
        for _ in range(60):
            self.step(0.0)
        return self

    def discharge(self, current_c=0.7, to_v=2.5, to_soc=-1.0):
        while self.step(current_c) > to_v and self.state.soc > to_soc:
            pass
        return self

    def charge(self, to_v=4.2):
        current_c = 0.5
        while current_c > 0.03:
            if self.step(-current_c) > to_v:
                current_c *= 0.85
        return self

    def cycle(self, times=1):
        for _ in range(times):
            self.discharge().charge()
        return self

    def found(self, cell=OWN, charge_gain=1.0):
        time_s, current_a, voltage_v, temperature_c = np.array(self.rows).T
        current_a = current_a * np.where(current_a < 0, charge_gain, 1)
        results = estimate(
            LabRun(Path("cycler"), time_s, current_a, voltage_v, temperature_c, True), cell, limits=False
        )
        return results.soh_capacity, results.soh_capacity_sigma


@pytest.mark.parametrize("true", [0.75, 1.0])
def test_one_full_discharge_finds_the_capacity(true):
    capacity, sigma = Cycler(true).discharge().found()
    assert capacity[-1] == pytest.approx(true, abs=min(0.02, 3 * sigma[-1]))


@pytest.mark.parametrize("true", [0.75, 1.0])
def test_one_gentle_discharge_finds_the_capacity_with_a_borrowed_file(true):
    capacity, sigma = Cycler(true).discharge(0.1).found(BORROWED)
    assert capacity[-1] == pytest.approx(true, abs=min(0.03, 3 * sigma[-1]))


def test_rests_on_a_borrowed_curve_do_not_make_a_wrong_capacity_look_sure():
    cycler = Cycler(0.9)
    for _ in range(8):
        cycler.discharge(to_soc=0.5).rest().charge().rest()
    capacity, sigma = cycler.found(BORROWED)
    assert (np.abs(capacity - 0.9) < 3 * sigma).all()


def test_a_charge_that_reads_high_does_not_add_up_over_cycles():
    cycler = Cycler(0.9).cycle()
    for _ in range(15):
        cycler.discharge(to_soc=0.4).charge()
    assert cycler.found(charge_gain=1.02)[0][-1] == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(("before", "after"), [(1.0, 0.7), (0.4, 0.9)])
def test_charge_that_moved_unseen_in_storage_is_no_change_of_capacity(before, after):
    cycler = Cycler(0.9).cycle(2).discharge(to_soc=before)
    first = len(cycler.rows)
    cycler.time_s += 30 * 86400
    capacity, _ = cycler.change(soc=after).cycle(2).found()
    np.testing.assert_allclose(capacity[first:], 0.9, atol=0.04)
    assert capacity[-1] == pytest.approx(0.9, abs=0.01)


def test_a_fall_is_believed_within_two_cycles_and_a_rise_only_after_more():
    fallen, risen = (Cycler(before).cycle(2).change(soh_capacity=0.9).cycle(2) for before in (1.0, 0.8))
    assert fallen.found()[0][-1] == pytest.approx(0.9, abs=0.015)
    capacity, sigma = risen.found()
    assert capacity[-1] < 0.83
    assert capacity[-1] + 3 * sigma[-1] > 0.89
    assert risen.cycle(2).found()[0][-1] > 0.87


@pytest.mark.parametrize("cell", [OWN, BORROWED], ids=["own", "borrowed"])
def test_a_heavy_load_that_meets_the_cut_off_early_in_the_cold_is_no_loss_of_capacity(cell):
    cycler = Cycler(0.9, resistance=1.5).cycle()
    first = len(cycler.rows)
    for _ in range(4):
        cycler.change(temperature_c=-10.0).discharge(1.5)
        assert cycler.state.soc > 0.2
        cycler.change(temperature_c=25.0).charge()
    capacity, sigma = cycler.found(cell)
    assert (np.abs(capacity - 0.9) < 3 * sigma)[first:].all()
    assert capacity[first:].min() > capacity[first] - 0.03


def test_the_capacity_is_found_inside_a_window_that_is_narrower_than_the_files():
    cycler = Cycler(0.8)
    for _ in range(3):
        cycler.discharge(to_v=3.1).charge(to_v=4.05)
    capacity, sigma = cycler.found()
    assert capacity[-1] == pytest.approx(0.8, abs=min(0.02, 3 * sigma[-1]))


def test_a_worn_cell_that_sags_at_half_charge_is_not_taken_for_empty():
    # Such a file cannot tell curve from drop, and draws its knee where the test's load met the cut-off.
    tested = np.array(Cycler(1.0).discharge(1.0).charge().rows).T
    cell = scaled_cell(identify([LabRun(Path("steady"), *tested.copy(), True)], "steady").cell)
    cycler = Cycler(1.0, resistance=3.0)
    for _ in range(4):
        cycler.discharge(1.0, to_soc=0.4).charge()
    capacity, sigma = cycler.found(cell)
    assert capacity[-1] + 3 * sigma[-1] > 1.0


def test_one_wild_reading_is_no_cut_off():
    cycler = Cycler(1.0).discharge(to_soc=0.3)
    cycler.rows[-5][2] = 2.4
    np.testing.assert_allclose(cycler.found()[0], 1.0, atol=0.02)


@pytest.mark.parametrize(
    ("stamp", "expected"), [({}, 0.85), ({"size_ah": 70.0}, 1.0)], ids=["first release", "resized"]
)
def test_a_stored_count_is_taken_over_unless_the_cell_files_capacity_has_changed(stamp, expected):
    rig = rig_for({"step_s": 1})
    cells = np.ones(rig.config.pack.series)
    columns = {"capacity": 0.85, "sigma": 0.006, "points": 4.0, "anchor_soc": np.nan, "anchor_variance": 0.0}
    health = {f"capacity_{name}": packed(value * cells) for name, value in columns.items()}
    health |= {"capacity_sums": packed(np.ones((len(cells), 6))), "throughput": 400.0, "trend": []}
    rig = Rig(rig.config, scenario_from({"step_s": 1}), StoredState({"health": health | stamp}, 3600.0))
    rig.run(10)
    assert rig.snapshot.health.soh_capacity == pytest.approx(expected, abs=0.01)
    assert rig.snapshot.estimated.cells.soh_capacity == pytest.approx(expected, abs=0.02)
