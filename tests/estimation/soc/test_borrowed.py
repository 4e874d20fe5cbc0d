"""A cell that bmsd knows from a datasheet only. The true cell is another file than the one that it borrows."""

import numpy as np
import pytest

from bmsd.cell.lookup import open_circuit_v
from bmsd.cell.model import pack_cell, scaled_cell
from bmsd.config.cell_file import cell_file_of
from bmsd.core import Bms
from bmsd.estimation.soc import srukf
from bmsd.records.stored import StoredState
from tests.packs import LFP, closed_rig, merged, raised, rig_for, small_pack

DATASHEET = {"series": 4, "cell": "lg-18650hg2", "cell_capacity_ah": 3.0, "cell_resistance_ohm": 0.035}
TRUE_CELL = "generic-lmo-blend"  # 200 mV above the borrowed curve at a third full
SMALL = {"signals": {"temperature": {"covers": [1, 2, 3, 4]}}}


def scenario(soc, file=TRUE_CELL, step_s=5, **cells):
    return {"step_s": step_s, "cells": {"file": file, "soc": soc, **cells}}


def errors(rig):
    cells = rig.snapshot.estimated.cells
    return np.abs(cells.soc - rig.plant.cells.soc), cells.soc_sigma


def rest_voltages(name, socs):
    tables = scaled_cell(cell_file_of(name)).tables
    return [[soc, open_circuit_v(tables, soc)] for soc in socs]


def test_neither_rests_nor_restarts_nor_repeated_cycles_average_a_wrong_curve_out():
    rig = closed_rig(scenario(0.6), pack=DATASHEET, **SMALL)
    rig.run(600)
    error, first_sigma = errors(rig)
    assert error.min() > 0.08
    for _ in range(6):
        for rig.plant.load_a in (20, 0, -20, 0):
            rig.run(900)
        rig.restart(off_s=3600)
        assert rig.close()
    error, sigma = errors(rig)
    assert (sigma > 0.6 * first_sigma).all()
    assert (error < 3 * sigma).all()


def test_from_full_the_count_outweighs_a_wrong_curve():
    rig = closed_rig(scenario(1.0), pack=DATASHEET, **SMALL)
    rig.plant.load_a = 30
    for _ in range(6):
        rig.run(900)
        error, sigma = errors(rig)
        assert (error < np.minimum(3 * sigma, 0.05)).all()
    assert not raised(rig)


def test_the_users_rest_voltages_place_a_cell_that_the_borrowed_curve_misplaces():
    points = rest_voltages(TRUE_CELL, np.linspace(0, 1, 11).tolist())
    rig = rig_for(scenario(0.2), pack=DATASHEET | {"cell_ocv": points}, **SMALL)
    rig.run(600)
    error, sigma = errors(rig)
    assert error.max() < 0.02
    assert sigma.max() < 0.04


def test_rest_voltages_of_part_of_the_range_leave_the_rest_in_doubt():
    points = rest_voltages(TRUE_CELL, [0.6, 0.7, 0.8, 0.9, 1.0])
    cell = pack_cell(small_pack(pack=DATASHEET | {"cell_ocv": points}).pack)
    for soc, volts in points:
        assert open_circuit_v(cell.tables, soc) == pytest.approx(volts, abs=0.001)
    given_v, unseen_v = np.interp([0.7, 0.25], cell.doubt.soc, cell.doubt.curve_v)
    assert given_v < 0.02
    assert unseen_v > 0.08


@pytest.mark.parametrize("left", [0.08, 0.3])
def test_a_charge_made_while_bmsd_was_off_is_seen(left):
    rig = closed_rig(scenario(1.0, "lg-18650hg2"), pack=DATASHEET, **SMALL)
    rig.plant.load_a = 30
    assert rig.run_until(lambda: rig.plant.cells.soc.min() < left, 7200)
    rig.plant.load_a = 0
    rig.run(600)
    for cell in range(4):
        rig.inject("soc_step", 0.35, cell=cell)
    rig.restart(off_s=4000)
    rig.run(60)
    error, sigma = errors(rig)
    assert (error < np.minimum(3 * sigma, 0.1)).all()


def test_the_knee_of_an_lfp_curve_overrules_a_start_on_its_plateau():
    pack = {"series": 4, "cell": "generic-lfp", "cell_capacity_ah": 2.06, "cell_resistance_ohm": 0.016}
    rig = closed_rig(scenario(0.35, "a123-lfp"), **merged(LFP, SMALL | {"pack": pack}))
    rig.plant.load_a = 20
    assert rig.run_until(lambda: rig.plant.cells.soc.min() < 0.03, 7200)
    assert errors(rig)[0].max() < 0.06


def test_an_lfp_charge_ends_above_the_borrowed_curve_and_leaves_the_capacity_alone():
    pack = {"series": 4, "cell": "generic-lfp", "cell_capacity_ah": 2.06, "cell_resistance_ohm": 0.016}
    phases = [{"kind": "load", "current_a": 30, "until_soc": 0.1}, {"kind": "charge"}]
    rig = rig_for(scenario(1.0, "a123-lfp") | {"phases": phases}, **merged(LFP, SMALL | {"pack": pack}))
    assert rig.run_until(lambda: rig.plant.finished, 8 * 3600)
    assert rig.plant.cells.soc.max() > 0.99
    np.testing.assert_allclose(rig.snapshot.estimated.cells.soh_capacity, 1, atol=0.07)
    assert not raised(rig)


def test_a_full_cell_is_bled_and_even_ones_are_not_though_every_soc_is_in_doubt():
    cells = {"soc_spread": 0, "capacity_spread": 0, "leakage_spread": 0, "odd": [{"cell": 2, "soc": 0.86}]}
    rig = rig_for(
        scenario(0.78, "panasonic-18650pf", 10, **cells), pack=DATASHEET, balancing={"bleed_ohm": 10}, **SMALL
    )
    rig.run(20 * 3600)
    assert errors(rig)[1].min() > 0.04
    assert np.flatnonzero(rig.plant.cells.bled_ah).tolist() == [1]
    assert 0 < rig.plant.cells.soc[1] - rig.plant.cells.soc[0] < 0.04


def test_a_filter_that_gains_or_loses_states_takes_over_soc_and_capacity():
    known = {"series": 4, "cell": "lg-18650hg2"}
    for before, after in ((known, DATASHEET), (DATASHEET, known)):
        rig = closed_rig(scenario(0.9, "lg-18650hg2", capacity=0.9), pack=before, **SMALL)
        rig.plant.load_a = 40
        rig.run(3000)
        resumed = Bms(small_pack(pack=after, **SMALL), StoredState(rig.bms.save(), 0.0)).snapshot.estimated.cells
        np.testing.assert_allclose(resumed.soc, rig.snapshot.estimated.cells.soc, atol=1e-6)
        np.testing.assert_allclose(resumed.soh_capacity, rig.snapshot.estimated.cells.soh_capacity, atol=1e-6)


def test_detached_states_keep_their_own_covariance():
    belief, root = srukf.Belief.allocate(6, 1), np.tril(np.random.default_rng(0).normal(size=(6, 6)))
    belief.root[:, :, 0] = root
    srukf.detach_states(belief, 3, 0)
    expected = root @ root.T
    expected[3:, :3] = expected[:3, 3:] = 0
    np.testing.assert_allclose(belief.root[:, :, 0] @ belief.root[:, :, 0].T, expected, atol=1e-12)
