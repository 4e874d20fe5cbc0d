"""Real drives, followed with another cell's file and a datasheet. No rule was set with these drives in view."""

import numpy as np
import pytest

import bmsd
from bmsd.cell.model import scaled_cell
from bmsd.config.cell_file import cell_file_of
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.lab.time_series import Series, estimate
from tests.lab.test_real_cells import runs_of, steps_h


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "patterns", "true_ah", "borrowed", "datasheet", "most"),
    [
        ("panasonic_18650pf", ("us06_25C*", "hwfet_10C*"), 2.997, "generic-nca", (2.9, 0.04), (3, 7)),
        ("lg_18650hg2", ("us06_25C*", "mixed5_10C*"), 2.778, "generic-nmc-high-nickel", (2.9, 0.028), (3, 7)),
        # In mid-drive an LFP cell's voltage says little, so only the bound counts.
        ("a123_lfp", ("dyn_s1_drive_25C*",), 2.06, "generic-lfp", (2.2, 0.016), (3, 100)),
    ],
)
def test_a_generic_file_follows_a_real_cell_inside_its_bound(
    data, folder, patterns, true_ah, borrowed, datasheet, most
):
    cell = scaled_cell(cell_file_of(borrowed), 1, *datasheet)
    for run in runs_of(data, folder, *patterns):
        truth = 1 - np.cumsum(run.current_a * steps_h(run)) / true_ah
        for first, most_points in zip((0, np.argmax(truth < 0.68)), most, strict=True):
            part = LabRun(run.path, *(column[first:] for column in Series.of(run)), True)
            found, weights = estimate(part, cell, limits=False), steps_h(part) * (part.time_s > part.time_s[0] + 300)
            error = found.soc - truth[first:]
            points = 100 * np.sqrt(np.average(error**2, weights=weights))
            print(run.path.name, "mid-drive" if first else "from rest", f"{points:.1f}")
            assert np.average(np.abs(error) < 3 * found.soc_sigma, weights=weights) > 0.9
            assert points < most_points


def test_on_a_real_lfp_pack_soc_rises_by_what_the_charger_gave(data):
    folder, config = data / "can/frontera", shipped.CELLS.parent / "examples/opel-frontera.toml"
    summary = bmsd.replay(folder / "ccs_charging.log.gz", config=config, dbc=folder / "stellantis_smartcar.dbc").summary
    # The car's own SOC rises from 78.6 to 80.1%.
    assert summary["soc_end"] - summary["soc_start"] == pytest.approx(0.015, abs=0.01)
    assert abs(summary["soc_end"] - 0.801) < 3 * summary["soc_end_sigma"]
