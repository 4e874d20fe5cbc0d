"""What portals and dashboards do to a table's headings and values."""

import numpy as np
import pandas as pd
import pytest

import bmsd
from tests.draft.strangers import drafted, mapped

WAVE = np.sin(np.arange(20.0))


def draft_of(folder, cells="v{}", numbers=(1, 2, 3, 4), **more):
    columns = {"time_s": 10 * np.arange(20), "current_a": 20 * WAVE}
    columns |= {cells.format(number): (3.8 - 0.02 * WAVE).round(3) for number in numbers}
    pd.DataFrame(columns | more).to_csv(folder / "export.csv", index=False)
    result, content = drafted(None, folder / "export.csv")
    return content, " ".join(result.guesses)


def test_a_mean_over_time_of_each_cell_is_that_cell(tmp_path):
    assert mapped(draft_of(tmp_path, "bms.mean_cell{}")[0])["cell_voltage"] == "bms.mean_cell{1..4}"


def test_fractions_of_a_degree_around_80_are_fahrenheit_and_no_tenths(tmp_path):
    content, guesses = draft_of(tmp_path, temp=(80 + WAVE).round(1))
    assert content["signals"]["temperature"]["unit"] == "degF"
    assert "is read in °F" in guesses


def test_probes_that_lie_40_above_the_highest_temperature_have_that_offset(tmp_path):
    probes = {f"probe_temp{number}": 66 + number for number in range(1, 5)}
    assert draft_of(tmp_path, max_temp=30, **probes)[0]["signals"]["temperature"]["offset"] == -40
    assert "offset" not in draft_of(tmp_path, max_temp=70, **probes)[0]["signals"]["temperature"]


def test_a_current_that_is_never_negative_may_be_a_magnitude(tmp_path):
    assert "current_a is never negative" in draft_of(tmp_path, current_a=20 + 20 * WAVE)[1]
    assert "never negative" not in draft_of(tmp_path)[1]


def test_currents_that_are_given_for_each_direction_apart_are_subtracted(tmp_path):
    apart = {"Discharge current (mA)": 20e3 * WAVE.clip(0), "Charge current (mA)": 20e3 * (-WAVE).clip(0)}
    assert "one direction only" not in draft_of(tmp_path, current_a=None, **apart)[1]
    result = bmsd.replay(tmp_path / "export.csv", tmp_path / "pack.toml")
    np.testing.assert_allclose(result.pack["current_a"], 20 * WAVE, atol=1e-3)


def test_two_such_currents_that_do_not_take_turns_are_the_first_doubt(tmp_path):
    apart = {"discharge_current_a": 30 + 20 * WAVE, "charge_current_a": 30}
    assert "is the current of one direction only" in draft_of(tmp_path, current_a=None, **apart)[1][:80]


def test_the_owner_is_told_where_bmsd_numbers_the_cells_otherwise(tmp_path):
    assert "its cell 3 is v4" in draft_of(tmp_path, numbers=(1, 2, 4, 5))[1]
    assert "its cell" not in draft_of(tmp_path)[1]


@pytest.mark.parametrize(("series", "per_volt"), [(15, 1000), (96, 10), (192, 10)])
def test_extremes_and_a_pack_voltage_with_no_units_give_the_number_of_cells(tmp_path, series, per_volt):
    cell_v = 3.8 - 0.02 * WAVE
    columns = {"Vlow": 1000 * cell_v - 5, "Vhigh": 1000 * cell_v + 5, "Volt": series * per_volt * cell_v}
    content, _ = draft_of(tmp_path, numbers=(), **{name: each.round().astype(int) for name, each in columns.items()})
    assert content["pack"]["series"] == series
