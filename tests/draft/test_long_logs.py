"""A home battery's table, which runs day and night for weeks."""

import numpy as np
import pandas as pd
import pytest

from bmsd.config.cell_file import cell_file_of
from bmsd.draft.chemistry import LFP, OXIDES, Voltages, closest_chemistry
from tests.draft.strangers import drafted


def solar(days):
    """Four LFP cells of 280 Ah, from 25% to 100% each day. The current sensor reads 0.8 A too high."""
    time_s = np.arange(0, days * 86400.0, 900)
    angle = 2 * np.pi * time_s / 86400
    soc, current_a = 0.625 - 0.375 * np.cos(angle), -0.375 * 280 * 2 * np.pi / 24 * np.sin(angle)
    curve = cell_file_of(LFP).open_circuit
    voltage_v = np.minimum(np.interp(soc, curve.soc, curve.voltage_v) - 0.0004 * current_a, 3.55).round(3)
    cells = {f"cell{number}_v": np.where(soc > 0.995, 3.55, voltage_v) for number in range(1, 5)}
    return pd.DataFrame({"time_s": time_s, "current_a": (current_a + 0.8).round(1)} | cells)


def pack_of(table, folder):
    table.to_csv(folder / "home.csv", index=False)
    return drafted(None, folder / "home.csv")[1]["pack"]


def test_the_sensors_offset_over_weeks_hides_neither_the_kind_of_cell_nor_its_size(tmp_path):
    pack = pack_of(solar(days=21), tmp_path)
    assert (pack["cell"], pack["cell_capacity_ah"]) == (LFP, pytest.approx(280, rel=0.1))


def test_the_filter_gets_no_wide_doubt_about_a_capacity_that_many_cycles_have_shown(tmp_path):
    for days, is_wide in ((2, True), (21, False)):
        solar(days).to_csv(tmp_path / "home.csv", index=False)
        assert ("estimator" in drafted(None, tmp_path / "home.csv")[1]) == is_wide


def test_lfp_that_is_charged_full_is_known_by_its_plateau_where_no_current_is_logged(tmp_path):
    assert pack_of(solar(days=2).drop(columns="current_a"), tmp_path)["cell"] == LFP


def test_minutes_at_such_voltages_may_be_of_a_nearly_empty_oxide_cell():
    assert closest_chemistry(Voltages(5.0, 3.35, 3.6, 3.62, plateau_s=600.0), []).cell in OXIDES
