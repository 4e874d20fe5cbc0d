"""Decoded tables through the core. The cells come from the model's own equations, so their true SOC is known."""

import json
import tomllib
from itertools import accumulate

import numpy as np
import pandas as pd
import pytest

import bmsd
from bmsd.cell.equations import CellState, advance, hold_for, terminal_v
from bmsd.cell.model import pack_cell
from bmsd.cli import check
from bmsd.config.root import config_of
from bmsd.errors import InputError
from bmsd.files import shipped
from bmsd.service.daemon import ready_loop
from tests.lab import learning_logs

CELLS, PARALLEL = learning_logs.CELLS, learning_logs.PARALLEL
PACK = {"series": CELLS, "parallel": PARALLEL, "cell": "lg-18650hg2"}
RATINGS = {"cell_voltage_min_v": 2.8, "cell_voltage_max_v": 4.2, "discharge_current_a": 100, "charge_current_a": 50}
SIGNALS = {"cell_voltage": f"Cell {{1..{CELLS}}} (V)", "temperature": "Temp (C)", "current": "Current (A)"}


def settings(**signals):
    return {"table": {}, "pack": PACK, "ratings": RATINGS, "signals": SIGNALS | signals}


def table_of(time_s, current_a, voltage_v):
    cells = {f"Cell {cell + 1} (V)": np.round(voltage_v + np.zeros(len(time_s)), 3) for cell in range(CELLS)}
    return pd.DataFrame({"Time (s)": time_s, "Current (A)": np.round(current_a, 2), "Temp (C)": 25.0, **cells})


def replayed(folder, table, **signals):
    table.to_csv(folder / "export.csv", index=False)
    return bmsd.replay(folder / "export.csv", settings(**signals))


@pytest.fixture(scope="module")
def drive():
    """At 10 s a row, with the true SOC."""
    stretch, soc = learning_logs.drive(pack_cell(config_of(settings()).pack).tables, 0.9, 0.5, step_s=10.0)
    return table_of(stretch.time_s, stretch.current_a, stretch.voltage_v), soc


@pytest.fixture(scope="module")
def expected(drive, tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("table"), drive[0])


def assert_same(result, expected):
    for name in ("time_s", "current_a", "soc", "cell_voltage_min_v"):
        np.testing.assert_allclose(result.pack[name], expected.pack[name], atol=1e-6, err_msg=name)


def test_rows_ten_seconds_apart_are_counted_and_estimated_with_no_rate_or_timeout_given(drive, expected):
    (table, soc), summary = drive, expected.summary
    assert (summary["rows"], summary["power_offs"], summary["faults"]) == (len(table), 0, [])
    assert summary["net_discharge_ah"] == pytest.approx(np.trapezoid(table["Current (A)"], table["Time (s)"]) / 3600)
    assert expected.pack["soc_min"][-1] == pytest.approx(soc[-1], abs=0.01)
    assert summary["cell_voltage_min_v"] == table["Cell 1 (V)"].min()


def test_a_table_gives_what_the_same_readings_give_as_frames(drive, expected, tmp_path):
    table = drive[0]
    columns = [table[name].to_numpy() for name in ("Time (s)", "Current (A)", "Current (A)", "Cell 1 (V)", "Temp (C)")]
    (tmp_path / "drive.log").write_text(learning_logs.log_text(learning_logs.Stretch("", *columns)))
    (tmp_path / "pack.dbc").write_text(learning_logs.DBC)
    names = {"cell_voltage": f"V{{1..{CELLS}}}", "temperature": "Degrees", "current": "Amps"}
    config = {"dbc": str(tmp_path / "pack.dbc"), "pack": PACK, "ratings": RATINGS, "rates": {"loop_s": 10}}
    signals = {key: {"name": name, "timeout_s": 30} for key, name in names.items()}
    frames = bmsd.replay(tmp_path / "drive.log", config | {"signals": signals}).summary
    assert frames["net_discharge_ah"] == expected.summary["net_discharge_ah"]
    assert frames["soc_end"] == pytest.approx(expected.summary["soc_end"], abs=1e-3)


@pytest.mark.parametrize("form", ["european", "xlsx", "parquet", "shouting", "folder"])
def test_however_it_was_saved_the_result_is_the_same(drive, expected, tmp_path, form):
    table, path = drive[0], tmp_path / f"export.{form}"
    if form == "european":
        dated = table.assign(**{"Time (s)": pd.to_datetime(table["Time (s)"] + 1.7e9, unit="s")})
        text = dated.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S")
        path.write_text(f"Export of the pack\n\n{text}".replace("Time (s)", "Time"), encoding="utf-16")
    elif form == "shouting":
        table.iloc[:, ::-1].rename(columns=lambda name: name.upper().replace(" ", "")).to_csv(path, index=False)
    elif form == "folder":
        path.mkdir()
        (path / "notes.txt").write_text("Sunny, and dry.")
        table[:100].to_csv(path / "b.csv", index=False)
        table[100:].to_csv(path / "a.csv", index=False)
    else:
        (table.to_excel if form == "xlsx" else table.to_parquet)(path, index=False)
    assert_same(bmsd.replay(path, settings()), expected)


def test_units_come_from_the_headings_and_a_direction_from_its_column(drive, expected, tmp_path):
    table = drive[0].rename(columns=lambda name: name.replace("(V)", "(mV)"))
    table.iloc[:, 3:] *= 1000
    table["Is charging"], table["Current (A)"] = (table["Current (A)"] < 0).astype(int), table["Current (A)"].abs()
    current = {"name": "Current (A)", "negative_when": "Is_charging=1"}
    assert_same(replayed(tmp_path, table, cell_voltage=f"Cell {{1..{CELLS}}} (mV)", current=current), expected)


def test_an_empty_field_was_not_sent_and_a_placeholder_is_no_reading(drive, tmp_path):
    table = drive[0].copy()
    table.loc[table.index % 12 > 0, "Temp (C)"] = np.nan
    table.loc[150, "Current (A)"] = 1000
    summary = replayed(tmp_path, table, current={"name": "Current (A)", "invalid": 1000}).summary
    assert (summary["faults"], summary["current_max_a"]) == ([], drive[0]["Current (A)"].max())


def test_a_late_row_takes_its_place_and_a_wild_stamp_is_counted_without_moving_the_clock(drive, expected, tmp_path):
    table = drive[0]
    wild = table.iloc[[50, 200]].assign(**{"Time (s)": [-5e6, 5e6]})
    parts = table[:50], wild[:1], table[50:120], table[121:124], table[120:121], table[124:200], wild[1:], table[200:]
    result = replayed(tmp_path, pd.concat(parts))
    assert_same(result, expected)
    assert result.summary["lines_skipped"] == 2
    assert "far from their neighbours', left out: 2" in " ".join(result.summary["notes"])


def test_stamps_that_a_spreadsheet_cut_to_the_minute_lose_no_row(drive, tmp_path):
    table = drive[0][: len(drive[0]) // 6 * 6]
    result = replayed(tmp_path, table.assign(**{"Time (s)": table["Time (s)"] // 60 * 60}))
    assert_same(result, replayed(tmp_path, table))
    assert "spread over the 60 s" in " ".join(result.summary["notes"])


def test_a_parked_day_takes_few_steps_and_a_dip_of_one_row_gets_its_own(tmp_path):
    time_s = np.arange(0, 86400, 10.0)
    table = table_of(time_s, 0 * time_s, 3.8)
    table.loc[5003, "Cell 3 (V)"] = 3.75
    table.loc[7001:, "Cell 5 (V)"] = 4.3
    table = table[:7100]
    result = replayed(tmp_path, table)
    assert len(result.pack["time_s"]) < len(table) / 10
    assert result.pack["cell_voltage_min_v"][result.pack["time_s"] == 50030] == [3.75]
    assert result.pack["time_s"][-1] == table["Time (s)"].max()
    named = [fault for fault in result.summary["faults"] if fault["cell"] == 5]
    assert 70010 <= named[0]["time_s"] <= 70040


def test_a_steady_charge_takes_few_steps_and_loses_no_charge_soc_or_silence(tmp_path):
    tables, time_s = pack_cell(config_of(settings()).pack).tables, np.arange(0, 10 * 3600, 10.0)
    current_a = np.where(time_s < 2 * 3600, 0.0, -0.08 * tables.capacity_ah)
    hold = hold_for(tables, 10.0)
    states = list(
        accumulate(current_a, lambda state, a: advance(tables, state, a, hold), initial=CellState(0.2, 25.0, 0.0))
    )
    soc = [state.soc for state in states[1:]]
    voltage_v = [terminal_v(tables, state, each_a) for state, each_a in zip(states[1:], current_a, strict=True)]
    table = table_of(time_s, current_a, voltage_v)
    table.loc[3000:3007, "Cell 2 (V)"] = np.nan
    result = replayed(tmp_path, table)
    steps_s = result.pack["time_s"]
    assert np.count_nonzero(steps_s > 3600) < len(table) / 10
    assert {7190, 7200, 7210} < set(steps_s)
    assert result.summary["net_discharge_ah"] == pytest.approx(np.trapezoid(table["Current (A)"], time_s) / 3600)
    np.testing.assert_allclose(result.pack["soc_min"][1:], np.interp(steps_s, time_s, soc)[1:], atol=0.01)
    assert {fault["cell"] for fault in result.summary["faults"] if fault["name"] == "cell_voltage_late"} == {2}


def test_rows_minutes_apart_are_no_power_off_but_a_night_is_and_a_fault_across_it_is_one(tmp_path):
    time_s = np.r_[np.arange(0, 3600, 120.0), np.arange(40000, 43600, 120.0), np.arange(80000, 83600, 120.0)]
    table = table_of(time_s, 0 * time_s, 3.8).assign(**{"Temp (C)": np.where(time_s < 50000, 70.0, 25.0)})
    summary = replayed(tmp_path, table).summary
    hot = [fault for fault in summary["faults"] if fault["name"].startswith("discharge_overtemperature")]
    assert summary["power_offs"] == 2
    assert len(hot) == len({fault["name"] for fault in hot}) > 0
    warning = next(fault for fault in hot if fault["severity"] != "fatal")
    assert warning["time_s"] + warning["duration_s"] == pytest.approx(43480)


def test_a_logger_that_drops_out_under_load_leaves_the_capacity_unjudged(drive, expected, tmp_path):
    result = replayed(tmp_path, drive[0][drive[0]["Time (s)"] % 240 < 120])
    assert "Capacity could not be judged, as the log broke off under load" in result.summary["verdict"]["text"]
    assert "capacity" not in [spot["what"] for spot in expected.summary["not_judged"]]


def test_mistakes_name_the_file_and_the_cause(drive, tmp_path):
    with pytest.raises(InputError, match=r"export\.csv: no column is headed `Curent\(A\)`.*`Current \(A\)`"):
        replayed(tmp_path, drive[0], current="Curent (A)")
    (tmp_path / "drive.log").write_text("(1.000) can0 100#00\n")
    with pytest.raises(InputError, match=r"drive\.log: these are CAN frames"):
        bmsd.replay(tmp_path / "drive.log", settings())
    with pytest.raises(InputError, match=r"\[table\] is for recorded tables"), ready_loop(config_of(settings())):
        pass


def test_a_database_in_place_of_the_log_is_named_as_that():
    with pytest.raises(InputError, match="this is a CAN database"):
        bmsd.replay(shipped.REFERENCE_DBC)


def test_one_call_drafts_keeps_the_draft_and_never_replaces_an_edited_one(drive, tmp_path, capsys):
    drive[0].to_csv(path := tmp_path / "export.csv", index=False)
    summary = bmsd.replay(path, out=tmp_path / "out").summary
    kept, page = tmp_path / "out" / summary["config_drafted"], (tmp_path / "out/report.html").read_text()
    assert (summary["cells"], tomllib.loads(kept.read_text())["pack"]["series"]) == (CELLS, CELLS)
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    assert "The ratings are guesses" in " ".join(summary["guesses"])
    assert "The ratings are guesses" in page
    again = bmsd.replay(path, kept).summary
    assert (again["soc_end"], again["verdict"]["tone"]) == (summary["soc_end"], "warning")
    assert {"pack.cell_capacity_ah", "ratings.charge_current_a"} < set(again["guessed_keys"])
    (settled := tmp_path / "settled.toml").write_text(kept.read_text().replace("# CHECK", "#"))
    settled = bmsd.replay(path, settled, end_s=100).summary
    assert settled["guesses"] == []
    assert (again["cell_knowledge"]["level"], settled["cell_knowledge"]["level"]) == ("generic", "datasheet")
    check.command(kept, log=[path])
    assert f"cell {CELLS}" in capsys.readouterr().out

    kept.write_text(edited := kept.read_text() + "# mine\n")
    assert bmsd.replay(path, out=tmp_path / "out", end_s=100).summary["config_drafted"] == "pack-2.toml"
    assert kept.read_text() == edited


@pytest.mark.slow
def test_a_cell_is_learnt_from_a_table(tmp_path):
    tables = pack_cell(config_of(settings()).pack).tables
    for seed in range(2):
        stretch, _ = learning_logs.drive(tables, seed=seed, step_s=10.0)
        table = table_of(stretch.time_s + 1e5 * seed, stretch.current_a, stretch.voltage_v)
        table.to_csv(tmp_path / f"{seed}.csv", index=False)
    config = settings() | {"pack": PACK | {"cell": "generic-nmc-high-nickel", "cell_capacity_ah": 3.2}}
    learnt = bmsd.learn(tmp_path, config)
    assert learnt.cell.capacity_ah == pytest.approx(tables.capacity_ah / PARALLEL, rel=0.05)
    assert learnt.error_rms_v < learnt.prior_error_rms_v / 2
