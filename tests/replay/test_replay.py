import csv
import json
import shutil
import tomllib

import can
import numpy as np
import pandas as pd
import pytest

from bmsd.config.root import load_config
from bmsd.errors import InputError
from bmsd.files import shipped
from bmsd.replay.api import replay
from bmsd.sim.scenario import DEMO_CONFIG


def test_a_replay_is_repeatable_takes_a_gap_as_power_off_and_reports(bmsd, recording, tmp_path):
    log, true_soc = recording
    for out in ("a", "b"):
        assert bmsd("replay", log, "--config", DEMO_CONFIG, "--out", tmp_path / out).returncode == 0
    for name in ("pack.csv", "cells.csv", "published.log", "summary.json", "report.html"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()
    summary, page = json.loads((tmp_path / "a/summary.json").read_text()), (tmp_path / "a/report.html").read_text()
    assert (summary["power_offs"], summary["faults"], summary["frames_rejected"]) == (1, [], 0)
    last = list(csv.DictReader((tmp_path / "a/cells.csv").open()))[-54:]
    np.testing.assert_allclose([float(row["soc"]) for row in last], true_soc, atol=0.015)
    assert "No fault was raised in 1 h 1 min, and none stands." in page
    assert "&lt;b&gt;drive.log" in page
    assert "<b>drive" not in page


def test_a_time_window_keeps_the_logs_own_times(recording, tmp_path):
    summary = replay(recording[0], DEMO_CONFIG, out=tmp_path, start_s=20, end_s=30).summary
    assert summary["duration_s"] == pytest.approx(10)
    assert float(next(csv.DictReader((tmp_path / "pack.csv").open()))["time_s"]) == pytest.approx(20)


def assert_same_as_file(columns, path):
    pd.testing.assert_frame_equal(pd.DataFrame(columns), pd.read_csv(path), check_dtype=False, rtol=1e-5, atol=1e-12)


def test_the_result_holds_what_the_files_hold_and_none_is_written_unasked(recording, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = replay(str(recording[0]), config=str(DEMO_CONFIG), dbc=load_config(DEMO_CONFIG).dbc, end_s=12)
    assert not list(tmp_path.iterdir())
    assert replay(recording[0], DEMO_CONFIG, out="new/out", end_s=12, keep_tables=False).pack == {}
    assert result.summary == json.loads((tmp_path / "new/out/summary.json").read_text())
    assert_same_as_file(result.pack, "new/out/pack.csv")
    assert_same_as_file(result.cells, "new/out/cells.csv")
    assert result.cells["cell"][:3].tolist() == [1, 2, 3]


def test_messages_and_objects_replay_as_their_files_do(recording):
    expected = replay(recording[0], DEMO_CONFIG, end_s=5)
    for config in (load_config(DEMO_CONFIG), tomllib.loads(DEMO_CONFIG.read_text())):
        with can.LogReader(recording[0]) as messages:
            result = replay(messages, config, end_s=5)
        assert result.summary == expected.summary
        np.testing.assert_array_equal(result.pack["soc"], expected.pack["soc"])


def test_paths_and_messages_may_come_out_of_a_data_frame(recording):
    expected = replay(recording[0], DEMO_CONFIG, end_s=2).summary
    with can.LogReader(recording[0]) as reader:
        messages = list(reader)
    for message in messages:
        message.arbitration_id = (np.uint32 if message.is_extended_id else np.uint16)(message.arbitration_id)
    for log in (pd.Series([str(recording[0])]), pd.Series(messages)):
        assert replay(log, DEMO_CONFIG, end_s=2).summary == expected


def test_a_dbc_replaces_that_of_a_loaded_configuration(recording):
    with pytest.raises(InputError, match=r"other\.dbc: No such file"):
        replay(recording[0], load_config(DEMO_CONFIG), "other.dbc")


def test_a_mistake_costs_neither_the_log_nor_earlier_results(recording, tmp_path):
    log = shutil.copy(recording[0], tmp_path / "published.log")
    (tmp_path / "pack.csv").write_text("earlier")
    with pytest.raises(InputError, match="would be overwritten"):
        replay(log, DEMO_CONFIG, out=tmp_path)
    with can.LogReader(log) as messages, pytest.raises(InputError, match="would be overwritten"):
        replay(messages, DEMO_CONFIG, out=tmp_path)
    with pytest.raises(InputError, match="no frame from 100 to 200 s"):
        replay(recording[0], DEMO_CONFIG, out=tmp_path, start_s=100, end_s=200)
    assert log.read_bytes() == recording[0].read_bytes()
    assert (tmp_path / "pack.csv").read_text() == "earlier"


def test_the_report_says_how_well_the_cell_is_known_and_keeps_a_files_words_as_text(recording, tmp_path):
    doubt = '[doubt]\nbasis = "generic"\nundetermined = ["<i>cold</i> `<u>`"]\n'
    (tmp_path / "cell.toml").write_text(
        (shipped.CELLS / "panasonic-18650pf.toml").read_text().split("[doubt]")[0] + doubt
    )
    config = tomllib.loads(DEMO_CONFIG.read_text())
    config["pack"]["cell"] = str(tmp_path / "cell.toml")
    known = replay(recording[0], config, out=tmp_path, end_s=2).summary["cell_knowledge"]
    assert (known["level"], known["undetermined"]) == ("generic", ["<i>cold</i> `<u>`"])
    page = (tmp_path / "report.html").read_text()
    assert page.index("capacity is not given") < page.index("This holds for the ratings")
    assert "&lt;i&gt;cold&lt;/i&gt; <code>&lt;u&gt;</code>" in page
