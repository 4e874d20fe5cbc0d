"""The estimators without CAN: over a table, and step by step."""

import copy
import pickle
from math import inf, isnan, nan
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from bmsd import Estimator, InputError, estimate
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from tests.packs import small_pack

CELL = "panasonic-18650pf"
PULSES = {
    "time_s": np.arange(300.0),
    "current_a": (current_a := np.tile(np.repeat([0, 3.0, -1.0], 20), 5)),
    "voltage_v": 3.8 - 0.04 * current_a,
    "temperature_c": np.linspace(20, 22, 300),
}


@pytest.fixture(scope="module")
def bench():
    """A simulated pack of unequal cells under pulses: what a bench would measure each second, and the true SOC."""
    scenario = scenario_from({"step_s": 0.5, "cells": {"soc": 0.7, "soc_spread": 0.05}})
    # A bench has no bleed resistors to pull its readings.
    rig = Rig(small_pack(balancing={"enabled": False}), scenario)
    assert rig.close()
    rows, measured = [], rig.snapshot.measured
    for second in range(900):
        rig.plant.load_a = 60 * (second % 60 > 20)
        rig.run(1)
        rows.append((rig.now_s, measured.current_a, measured.cell_voltage.value.copy(), 25.0))
    return rows, rig.plant.cells.soc.copy()


def pack_estimator():
    return Estimator(CELL, series=12, parallel=20)


def test_each_cell_of_a_pack_is_followed(bench):
    (rows, true_soc), estimator = bench, pack_estimator()
    results = [estimator.step(*row) for row in rows]
    assert np.ptp(true_soc) > 0.1
    np.testing.assert_allclose(results[-1].soc, true_soc, atol=0.01)
    assert (np.abs(results[-1].soc - true_soc) < 3 * results[-1].soc_sigma).all()
    assert results[-1].pack_soc == pytest.approx(true_soc.min() / (1 - np.ptp(true_soc)), abs=0.03)
    assert results[0].soc.mean() - results[-1].soc.mean() == pytest.approx(60 * 39 / 60 / 4 / 60, abs=0.02)


def test_one_cell_step_by_step_is_what_estimate_gives():
    table, estimator = estimate(PULSES, CELL, initial_soc=0.5).table, Estimator(CELL, initial_soc=0.5)
    results = [estimator.step(*row) for row in zip(*PULSES.values(), strict=True)]
    for name in table.keys() - {"time_s"}:
        np.testing.assert_allclose(np.ravel([getattr(each, name) for each in results]), table[name], 1e-9, 1e-12)


def test_a_pickled_estimator_goes_on_as_the_original_does(bench):
    rows, estimator = bench[0], pack_estimator()
    for row in rows[:100]:
        estimator.step(*row)
    twin = pickle.loads(pickle.dumps(estimator))
    for row in rows[100:200]:
        np.testing.assert_equal(tuple(twin.step(*row)), tuple(estimator.step(*row)))


def test_unknown_is_not_zero():
    estimator = Estimator(CELL, series=2)
    first = estimator.step(0, 0, np.ma.masked_equal([3.8, 0], 0), nan)
    assert np.isnan(first.soc).tolist() == [False, True]
    assert isnan(first.pack_soc)
    assert first.discharge_limit_a == first.charge_limit_a == 0
    known = estimator.step(1, 0, [3.8, 3.8], 25)
    blind = estimator.step(601, nan, [nan, nan], nan)
    assert blind.discharge_limit_a == 0 < known.discharge_limit_a
    assert (blind.soc_sigma > 2 * known.soc_sigma).all()
    assert np.isfinite(np.hstack(estimator.step(602, 0, [3.7, 3.7], 25))).all()


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"voltage_v": [3.7, 3.7]}, r"voltage_v: should be 3 numbers.*shape is \(2,\)"),
        ({"voltage_v": [[3.7] * 3]}, r"shape is \(1, 3\)"),
        ({"voltage_v": 11.1}, "should be 3 numbers"),
        ({"voltage_v": [3.7, 3700, 3.7]}, r"voltage_v\[1\]: 3700 .* Give volts"),
        ({"voltage_v": [3.7, [3.7], None]}, "voltage_v: should be"),
        ({"voltage_v": ["3.7"] * 3}, "voltage_v: should be"),
        ({"temperature_c": 298.15}, "Give °C"),
        ({"temperature_c": [25, 25]}, "one number, or 3 numbers"),
        ({"current_a": 1500}, "Give amperes"),
        ({"current_a": inf}, "current_a: inf"),
        ({"current_a": [1, 1, 1]}, "current_a: should be one number"),
        ({"current_a": SimpleNamespace(units="mA")}, "plain and in the unit"),
        ({"time_s": 9}, "goes back from 10.0 to 9.0"),
        ({"time_s": 1.7e12}, "no time in seconds"),
        ({"time_s": nan}, "no time in seconds"),
        ({"time_s": np.timedelta64(11, "s")}, "time_s: should be"),
    ],
)
def test_a_wrong_shape_or_unit_is_refused_and_changes_nothing(wrong, message):
    estimator = Estimator(CELL, series=3)
    estimator.step(10, 0, [3.6] * 3, 20)
    twin = copy.deepcopy(estimator)
    with pytest.raises(InputError, match=message):
        estimator.step(**{"time_s": 11, "current_a": 1, "voltage_v": [3.7] * 3, "temperature_c": 25} | wrong)
    after = (12, 2, [3.5, nan, 3.5], nan)
    np.testing.assert_equal(tuple(estimator.step(*after)), tuple(twin.step(*after)))


def test_a_table_in_memory_gives_what_its_file_gives(tmp_path):
    frame = pd.DataFrame(PULSES)
    frame.to_csv(tmp_path / "test.csv", index=False)
    expected = pd.DataFrame(estimate(tmp_path / "test.csv", CELL, out=tmp_path / "new/soc.csv.gz").table)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "new/soc.csv.gz"), expected, check_dtype=False, rtol=1e-5)
    cyclers = pd.DataFrame(
        {"Current (mA)": -1e3 * frame["current_a"], "U/V": frame["voltage_v"], "Temp": frame["temperature_c"]}
    ).set_index(pd.date_range("2024-03-01 23:58", periods=300, freq="s", name="Timestamp"))
    tables = (
        frame,
        frame.set_index("time_s"),
        frame.assign(run=1).set_index(["run", "time_s"]),
        frame.set_index(cyclers.index.rename(None)),
        frame.to_dict("list"),
        PULSES | {"time_s": np.arange(300).astype("m8[s]")},
        pd.concat([frame, frame[["voltage_v"]] - 0.3], axis=1),  # the first counts, as in a file
        cyclers,
        cyclers.rename_axis(None),
    )
    for table in tables:
        pd.testing.assert_frame_equal(pd.DataFrame(estimate(table, CELL).table), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"voltage_v": nan * PULSES["voltage_v"]}, "row 0: no value under `voltage_v`"),
        ({"voltage_v": PULSES["voltage_v"][1:]}, "`voltage_v` has 299 values, but `time_s` has 300"),
        ({"voltage_v": np.ones((300, 2))}, "`voltage_v` should have one value for each row"),
        ({"voltage_v": 1e3 * PULSES["voltage_v"]}, "row 0: 3800 V is not the voltage of one cell"),
    ],
)
def test_a_bad_table_in_memory_gets_its_place_and_cause(changes, message):
    with pytest.raises(InputError, match=message):
        estimate(PULSES | changes, CELL)


@pytest.mark.parametrize(
    ("changes", "note"),
    [({"current_a": 1e3 * current_a}, "--unit current=mA"), ({"time_s": 1.7e12 + 1e3 * PULSES["time_s"]}, "time=ms")],
)
def test_a_table_in_an_unlikely_unit_gets_a_note(changes, note):
    assert estimate(PULSES, CELL).notes == ()
    assert note in "".join(estimate(PULSES | changes, CELL).notes)


def test_a_row_of_a_data_frame_with_text_in_it_is_a_sample():
    row = pd.Series({"note": "rest", "v1": 3.7, "v2": 3.8})
    got, expected = (Estimator(CELL, series=2).step(0, 0, volts, 25).soc for volts in (row[["v1", "v2"]], [3.7, 3.8]))
    np.testing.assert_array_equal(got, expected)


def test_a_bad_row_in_memory_is_left_out_and_named():
    result = estimate(PULSES | {"voltage_v": np.r_[PULSES["voltage_v"][:7], nan, PULSES["voltage_v"][8:]]}, CELL)
    assert len(result.table["soc"]) == len(PULSES["voltage_v"]) - 1
    assert "row 7: no value under `voltage_v`" in result.notes[0]
