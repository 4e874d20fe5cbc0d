"""`bmsd learn` on packs whose cells are known exactly. The prior is another chemistry's, and 20% too large."""

import os
import tomllib

import numpy as np
import pytest

import bmsd as package
from bmsd.cell.lookup import open_circuit_v, parameters_at
from bmsd.cell.model import datasheet_resistance_ohm, pack_cell, scaled_cell
from bmsd.config.cell_file import cell_file_of, load_cell_file
from bmsd.config.root import load_config
from bmsd.errors import InputError
from bmsd.files import shipped
from bmsd.lab.learn.learning import learn_from
from bmsd.lab.learn.misfit import Misfit
from bmsd.store.running_record import Build, Heading, append, block
from bmsd.store.typical_cell import Sample
from tests.lab.learning_logs import PARALLEL, drive, log_text, part, write_config

TRUE = scaled_cell(cell_file_of("lg-18650hg2"), PARALLEL).tables
TRUE_AH = TRUE.capacity_ah / PARALLEL
DATASHEET = f'cell = "panasonic-18650pf"\ncell_capacity_ah = {1.2 * TRUE_AH}\ncell_resistance_ohm = 0.045'


def misread(stretch, gain=1.0, offset_a=0.0):
    return stretch._replace(
        mean_current_a=gain * stretch.mean_current_a + offset_a, current_a=gain * stretch.current_a + offset_a
    )


def curve_error_v(tables, socs):
    return np.array([open_circuit_v(tables, soc) - open_circuit_v(TRUE, soc) for soc in socs])


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """From a whole drive and a part of one, through a current sensor that is off by 1% of C."""
    folder = tmp_path_factory.mktemp("learn")
    logs = [folder / "whole.log", folder / "<i>part.log"]
    for path, (stretch, _) in zip(logs, (drive(TRUE), drive(TRUE, 0.75, 0.4, seed=1)), strict=True):
        path.write_text(log_text(misread(stretch, offset_a=0.01 * TRUE.capacity_ah), pairs_per_row=2))
    return package.learn(logs, write_config(folder, DATASHEET), out=folder / "mine.toml"), folder


def test_two_drives_give_the_capacity_curve_and_resistance_of_one_cell_inside_the_stated_doubt(learned):
    result, folder = learned
    cell = load_cell_file(folder / "mine.toml")
    assert (cell, cell.doubt.basis) == (result.cell, "learned")
    assert abs(cell.capacity_ah / TRUE_AH - 1) < 2 * cell.doubt.capacity < 0.07
    found, socs = scaled_cell(cell, PARALLEL).tables, np.linspace(0.25, 0.95, 15)
    assert datasheet_resistance_ohm(found) == pytest.approx(datasheet_resistance_ohm(TRUE), rel=0.06)
    assert np.abs(curve_error_v(found, socs)).max() < 0.03
    assert (np.abs(curve_error_v(found, socs)) < 3 * np.interp(socs, cell.doubt.soc, cell.doubt.curve_v)).all()
    assert result.left_out == "<i>part.log"
    assert result.error_rms_v < min(0.01, result.prior_error_rms_v / 3)


def test_where_no_log_has_been_the_errors_stay_as_wide_as_a_borrowed_files(learned):
    result, folder = learned
    prior, found = pack_cell(load_config(folder / "pack.toml").pack).tables, scaled_cell(result.cell, PARALLEL).tables
    before, after = (parameters_at(tables, 0.5, -10.0) for tables in (prior, found))
    assert after.error_rest_v > 0.99 * before.error_rest_v
    assert after.error_load_ohm > 0.99 * before.error_load_ohm
    assert parameters_at(found, 0.5, 25.0).error_rest_v < parameters_at(prior, 0.5, 25.0).error_rest_v / 2
    assert any("resistance below" in gap for gap in result.cell.doubt.undetermined)


def test_the_user_is_told_which_keys_to_change_and_the_report_keeps_names_as_text(learned):
    result, folder = learned
    assert 'cell = "mine.toml" and remove cell_capacity_ah and cell_resistance_ohm' in result.how_to_use
    page = (folder / "mine.html").read_text()
    assert "&lt;i&gt;part.log" in page
    assert "<i>" not in page
    assert page.count("<figure") == 6


def test_logs_of_the_middle_leave_the_capacity_and_the_ends_of_the_curve_in_doubt(tmp_path):
    config = load_config(write_config(tmp_path, DATASHEET))
    cell = learn_from([drive(TRUE, 0.7, 0.4)[0]], config, "cell", []).cell
    assert cell.capacity_ah == pytest.approx(1.2 * TRUE_AH, rel=0.04)
    assert abs(np.log(cell.capacity_ah / TRUE_AH)) < 3 * cell.doubt.capacity
    assert cell.doubt.undetermined[0].startswith("the capacity")
    prior = pack_cell(config.pack).doubt
    for soc in (0.1, 0.95):
        assert np.interp(soc, cell.doubt.soc, cell.doubt.curve_v) > 0.99 * np.interp(soc, prior.soc, prior.curve_v)


def test_ratings_that_spare_the_cell_do_not_shrink_its_capacity(tmp_path):
    keys = f'cell = "panasonic-18650pf"\ncell_capacity_ah = {TRUE_AH}'
    config = load_config(write_config(tmp_path, keys, (3.4, 4.05)))
    cell = learn_from([drive(TRUE, 0.8, 0.25)[0]], config, "cell", []).cell
    assert (cell.voltage_min_v, cell.voltage_max_v) == (2.5, 4.2)
    assert cell.capacity_ah == pytest.approx(TRUE_AH, rel=0.05)


@pytest.mark.slow
def test_with_no_logs_the_command_learns_from_the_services_record(bmsd, tmp_path):
    path = write_config(tmp_path, DATASHEET, more='store = { directory = "." }')
    command = "learn", "--config", path, "--out", tmp_path / "mine.toml"
    with pytest.raises(InputError, match="recorded nothing"):
        package.learn(config=path)
    true = drive(TRUE, step_s=5.0)[0]
    rows = zip(
        true.time_s, 5 * np.cumsum(true.current_a), true.current_a, true.voltage_v, true.temperature_c, strict=True
    )
    heading = Heading(Build.of(load_config(path)), "a", 0, 1.7e9)
    append(tmp_path, block(heading, [Sample(*row) for row in rows]), 1e7)
    done = bmsd(*command)
    assert done.returncode == 0, done.stderr
    assert "remove cell_capacity_ah" in done.stdout
    assert tomllib.loads((tmp_path / "mine.toml").read_text())["capacity_ah"] == pytest.approx(TRUE_AH, rel=0.05)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda true: misread(true, 0.0), "no current flows"),
        (lambda true: misread(true, -1.0), "sign is reversed"),
        (lambda true: misread(true, 1000.0), "far beyond the ratings"),
        (lambda true: misread(true, 0.25), "Check pack.parallel"),
        (lambda true: misread(true, 4.0), "Check pack.parallel"),
        (lambda true: part(true, slice(120)), "too little to learn from"),
        (lambda true: true._replace(voltage_v=0 * true.voltage_v + 3.7), "voltages stand still"),
        (lambda true: true._replace(voltage_v=true.voltage_v / 10), "no usable cell voltage"),
    ],
)
def test_logs_that_would_teach_something_false_are_refused_and_leave_no_file(spoil, message, tmp_path):
    (log := tmp_path / "drive.log").write_text(log_text(spoil(drive(TRUE, step_s=5.0)[0])))
    with pytest.raises(InputError, match=message):
        package.learn(log, write_config(tmp_path, DATASHEET), out=tmp_path / "mine.toml")
    assert not list(tmp_path.glob("mine.*"))


def test_a_log_whose_name_is_not_utf8_is_learnt_from(tmp_path):
    (log := tmp_path / os.fsdecode(b"m\xe4rz.log")).write_text(log_text(drive(TRUE)[0]))
    package.learn(log, write_config(tmp_path, DATASHEET), out=tmp_path / "mine.toml")
    assert load_cell_file(tmp_path / "mine.toml").provenance.files == ("m?rz.log",)
    assert "m?rz.log" in (tmp_path / "mine.html").read_text()


def test_neither_the_cell_file_in_use_nor_the_configuration_is_overwritten(tmp_path):
    (tmp_path / "mine.toml").write_text((shipped.CELLS / "lg-18650hg2.toml").read_text())
    config = write_config(tmp_path, 'cell = "mine.toml"')
    (log := tmp_path / "drive.html").write_text("")
    (tmp_path / "other.toml").write_text(config.read_text())
    for out, message in (
        ("other.toml", "is no cell file"),
        ("mine.toml", "the cell file that"),
        ("pack.toml", "overwritten"),
        ("drive.toml", "overwritten"),
    ):
        with pytest.raises(InputError, match=message):
            package.learn(log, config, out=tmp_path / out)


def test_correlated_residuals_are_weighed_as_by_their_full_covariance():
    random = np.random.default_rng(0)
    white_v, lasting_v, kept = random.uniform(0.2, 0.95, (3, 12))
    kept[[0, 7]] = 0
    markov = np.array(
        [[kept[min(row, other) + 1 : max(row, other) + 1].prod() for other in range(12)] for row in range(12)]
    )
    covariance = np.diag(white_v**2) + np.outer(lasting_v, lasting_v) * markov
    np.testing.assert_allclose(Misfit(white_v, lasting_v, kept).weigh(covariance), np.eye(12), atol=1e-9)
