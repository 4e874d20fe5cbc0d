"""The offline commands, as a user runs them."""

import csv
import json
import tomllib

import numpy as np
import pytest

from bmsd.canbus.sensors import Sensors
from bmsd.cli.main import COMMANDS
from bmsd.config.root import load_config
from bmsd.draft.configuration import draft
from bmsd.files import shipped
from bmsd.logs.reader import Log
from bmsd.logs.writer import candump_lines
from bmsd.replay.api import replay
from bmsd.sim.api import simulate
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import DEMO_CONFIG, load_scenario, scenario_from
from tests.goals import goal
from tests.packs import small_pack


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A minute of the simulated car, an hour of silence, and ten seconds more. With the true SOC at its end."""
    rig, lines = Rig(*load_scenario(shipped.CONFIG / "scenarios/demo.toml")), []
    for duration_s, off_s in ((60, 3600), (10, 0)):
        rig.run_until(lambda: lines.append(candump_lines(rig.received, ["can0"], 1.7e9)), duration_s)
        rig.restart(off_s)
    path = tmp_path_factory.mktemp("log") / "<b>drive.log"
    path.write_text("".join(lines))
    return path, rig.plant.cells.soc.copy()


def test_help_lists_every_command_and_each_has_its_own(bmsd):
    assert all(name in bmsd("--help").stdout for name in COMMANDS)
    assert all(bmsd(name, "--help").returncode == 0 for name in COMMANDS)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["repaly"], "Did you mean `replay`"),
        (["replay", "none.log", "--config", DEMO_CONFIG, "--out", "out"], "none.log: No such file"),
        (["check", "--config", "README.md"], "README.md: not valid TOML"),
        (["init", "--dbc", "README.md", "--out", "out/x.toml"], "README.md: not a"),
        (["replay", "README.md", "--to-bus", "lo"], "--real-bus"),
        (["estimate", "README.md", "--cell", DEMO_CONFIG, "--out", "out"], "demo.toml: unknown key"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(bmsd, arguments, complaint):
    done = bmsd(*arguments)
    assert done.returncode == 2
    assert complaint in done.stderr
    assert done.stderr.count("\n") == 1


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
    assert "no fault was raised" in page
    assert "&lt;b&gt;drive.log" in page
    assert "<b>drive" not in page


def test_a_time_window_keeps_the_logs_own_times(recording, tmp_path):
    summary = replay(Log([recording[0]]), load_config(DEMO_CONFIG), tmp_path, (20, 30)).summary
    assert summary["duration_s"] == pytest.approx(10)
    assert float(next(csv.DictReader((tmp_path / "pack.csv").open()))["time_s"]) == pytest.approx(20)


@pytest.mark.slow
def test_check_exposes_a_dbc_that_decodes_without_error_but_is_wrong(bmsd, recording, tmp_path):
    assert "bears the mapping out" in bmsd("check", "--config", DEMO_CONFIG, "--log", recording[0]).stdout
    wrong = tmp_path / "wrong.toml"
    wrong.write_text(
        DEMO_CONFIG.read_text() + '[signals]\ncell_voltage = { scale = 0.00045 }\ncurrent = { positive = "charge" }\n'
    )
    printed = bmsd("check", "--config", wrong, "--log", recording[0]).stdout
    assert "WARN  cell_sum_mismatch" in printed
    assert "WARN  current_sign_reversed" in printed


@pytest.mark.parametrize(
    ("dbc", "log", "cells", "sign", "chemistry"),
    [
        ("frontera/stellantis_smartcar.dbc", None, 108, None, None),
        ("waterloo/2024CAR.dbc", None, 140, None, None),
        ("tesla_model_s/tesla_model_s_2015.dbc", None, 96, None, None),
        ("tesla_model_3/Model3CAN.dbc", None, 108, None, None),
        ("volt/Volt_BMS.dbc", None, 96, None, None),
        ("foxbms/foxbms.dbc", None, 216, None, None),
        ("odd_dbc/VW-GTE-HV-Battery.dbc", None, 96, None, None),
        ("frontera/stellantis_smartcar.dbc", "frontera/ccs_charging.log.gz", 100, "discharge", "a123-lfp"),
        ("waterloo/2024CAR.dbc", "waterloo/drive_postregen193.log.gz", 140, "discharge", "lg-18650hg2"),
        ("tesla_model_s/tesla_model_s_2015.dbc", "tesla_model_s/GVRET_Log.csv.gz", 96, "charge", "lg-18650hg2"),
        ("imiev/imiev_cells.dbc", "imiev/imiev_fan_high.log.gz", 88, None, "lg-18650hg2"),
    ],
)
def test_init_drafts_a_configuration_that_loads(data, tmp_path, dbc, log, cells, sign, chemistry):
    text, _ = draft([data / "can" / dbc], log and Log([data / "can" / log]), tmp_path)
    (tmp_path / "draft.toml").write_text(text)
    assert len(Sensors(load_config(tmp_path / "draft.toml")).measured.cell_voltage.value) == cells
    content = tomllib.loads(text)
    assert content["signals"].get("current", {}).get("positive") == sign
    assert chemistry in (None, content["pack"]["cell"])
    assert all("CHECK" in line for line in text.splitlines() if line.partition(" ")[0] in content["ratings"])


@pytest.mark.slow
def test_init_and_replay_lead_from_a_strangers_files_to_their_figures(bmsd, data, tmp_path):
    dbc, log = data / "can/frontera/stellantis_smartcar.dbc", data / "can/frontera/ccs_charging.log.gz"
    arguments = "init", "--dbc", dbc, "--log", log, "--out", tmp_path / "pack.toml"
    assert bmsd(*arguments).returncode == 0
    assert "--force" in bmsd(*arguments).stderr
    assert bmsd("replay", log, "--config", tmp_path / "pack.toml", "--out", tmp_path).returncode == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["net_discharge_ah"] == pytest.approx(-1.826, abs=0.003)
    assert not [fault for fault in summary["faults"] if fault["severity"] == "fatal"]


def test_simulate_writes_the_truth_beside_each_estimate(bmsd, tmp_path):
    done = bmsd("simulate", shipped.CONFIG / "scenarios/failing-cell.toml", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "a range of" in done.stdout
    assert {("cell_resistance_high", 23), ("open_sense_wire", 7)} <= {
        (each["name"], each["cell"]) for each in summary["faults"]
    }
    assert summary["soc_inside_3_sigma"] > 0.9
    assert {"soc", "true_soc"} <= next(csv.DictReader((tmp_path / "cells.csv").open())).keys()
    goal("share of SOC outside 3σ, with these faults", 1 - summary["soc_inside_3_sigma"], 0.05)


def test_pletts_example_vehicle_at_a_steady_60_mph(tmp_path):
    vehicle = {
        "mass_kg": 1425 + 75 + 156.52, "drag_coefficient": 0.22, "frontal_area_m2": 1.84, "rolling_coefficient": 0.0111,
        "grade": 0.003, "wheel_radius_m": 0.35, "wheel_inertia_kg_m2": 32, "motor_inertia_kg_m2": 0.25,
        "gear_ratio": 12, "torque_max_nm": 275, "efficiency": 0.83156, "auxiliary_w": 200,
    }  # fmt: skip
    content = {
        "step_s": 0.5,
        "vehicle": vehicle,
        "phases": [{"kind": "drive", "speed_kmh": 96.56064, "duration_s": 900}],
    }
    config = small_pack(pack={"series": 96, "parallel": 15})
    rig = Rig(config, scenario_from(content))
    rig.run(300)
    assert rig.plant.world.vehicle.road_load_n == pytest.approx(407.51, abs=0.05)
    assert rig.plant.current_a * rig.plant.world.pack.whole.voltage_v == pytest.approx(13_344, abs=5)
    consumption = simulate(config, scenario_from(content), tmp_path)["consumption_wh_per_km"]
    assert 16_416 * (0.75 - 0.25) / consumption == pytest.approx(59.39, rel=0.005)


def test_range_on_a_real_speed_trace(data, tmp_path):
    scenario = scenario_from(
        {"step_s": 0.5, "phases": [{"kind": "drive", "trace": str(data / "drive_cycles/udds.csv")}]}
    )
    summary = simulate(load_config(DEMO_CONFIG), scenario, tmp_path)
    assert summary["distance_km"] == pytest.approx(11.99, abs=0.05)
    assert summary["range_km"] * summary["consumption_wh_per_km"] == pytest.approx(
        0.95 * 54 * 74 * 2.997 * 3.68, rel=0.04
    )


@pytest.mark.parametrize("topology", ["modules", "strings"])
def test_parallel_cells_share_the_current_by_kirchhoffs_law(topology):
    rig = Rig(
        small_pack(),
        scenario_from({"step_s": 0.5, "cells": {"branches": 4, "topology": topology, "resistance_spread": 0.1}}),
    )
    assert rig.close()
    rig.plant.load_a = 80
    rig.run(60)
    currents_a = rig.plant.world.pack.branches["current_a"]
    np.testing.assert_allclose(currents_a.sum(axis=1), 80, atol=0.2)
    assert np.ptp(currents_a, axis=1).min() > 0.2
