"""From frames to the stretches of one typical cell."""

import numpy as np
import pytest

from bmsd.cell.model import scaled_cell
from bmsd.config.cell_file import cell_file_of
from bmsd.config.root import load_config
from bmsd.lab.learn.decoding import read_logs
from bmsd.lab.learn.samples import removed_ah
from tests.lab.learning_logs import PARALLEL, drive, log_text, part, write_config


@pytest.fixture(scope="module")
def true():
    return drive(scaled_cell(cell_file_of("lg-18650hg2"), PARALLEL).tables, 0.8, 0.6, step_s=1.0)[0]


def decoded(folder, *texts, keys=""):
    paths = [folder / f"{number}.log" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    return read_logs(paths, load_config(write_config(folder, keys)), [], lambda share: None)


def error_v(found, true):
    return found.voltage_v - np.interp(found.time_s - 1e9, true.time_s, true.voltage_v)


def test_cells_that_are_swept_slowly_and_stand_apart_give_the_median_cell_at_its_own_current(true, tmp_path):
    apart_v = np.array([30, 25, -10, 0, 0, 5, -400, -20]) / 1000 + np.zeros((len(true.time_s), 1))
    apart_v[500:510, 0] += 0.35
    (found,) = decoded(tmp_path, log_text(true, apart_v=apart_v, pairs_per_row=1))
    assert np.quantile(np.abs(error_v(found, true)), 0.98) < 0.006
    np.testing.assert_allclose(found.current_a, np.interp(found.time_s - 1e9, true.time_s, true.current_a), atol=0.01)
    assert removed_ah(found)[-1] == pytest.approx(removed_ah(true)[-1], rel=0.005)


def test_a_folder_of_parts_gives_one_stretch_and_names_its_other_files(true, tmp_path):
    for name, rows in (("b.log", slice(300)), ("a.log", slice(300, 600))):
        (tmp_path / name).write_text(log_text(part(true, rows)))
    config, notes = write_config(tmp_path, ""), []
    (found,) = read_logs([tmp_path], load_config(config), notes, lambda share: None)
    assert np.ptp(found.time_s) == pytest.approx(599, abs=2)
    assert config.name in notes[0]


def test_a_busbars_drop_is_not_taken_for_the_cells(true, tmp_path):
    (found,) = decoded(
        tmp_path, log_text(true, apart_v=-0.001 * true.current_a[:, None]), keys="busbar_resistance_ohm = 0.001"
    )
    assert np.abs(error_v(found, true)).max() < 0.001


def test_what_devices_send_while_they_start_counts_for_nothing(true, tmp_path):
    booting = part(true, slice(None))
    booting.current_a[:5], booting.voltage_v[:8], booting.temperature_c[:20] = 3276.7, 0.0, -40.0
    (found,) = decoded(tmp_path, log_text(booting))
    assert np.abs(error_v(found, true)).max() < 0.001
    assert np.nanmin(found.temperature_c) == 25
    assert removed_ah(found)[-1] == pytest.approx(removed_ah(true)[-1], rel=0.005)


def test_charge_is_counted_across_files_and_short_silences_but_not_long_ones_or_a_reset_clock(true, tmp_path):
    early, late = part(true, slice(400)), part(true, slice(400, None))
    (joined,) = decoded(tmp_path, log_text(late), log_text(early))
    assert removed_ah(joined)[-1] == pytest.approx(removed_ah(true)[-1], rel=0.005)
    assert len(decoded(tmp_path, log_text(early) + log_text(part(late, slice(10, None))))) == 1
    assert len(decoded(tmp_path, log_text(early) + log_text(part(late, slice(100, None))))) == 2
    assert len(decoded(tmp_path, log_text(true) + log_text(true))) == 2
    assert len(decoded(tmp_path, log_text(true), log_text(true))) == 2
