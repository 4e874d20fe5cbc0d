import csv
import json

import numpy as np
import pandas as pd
import pytest

from bmsd.cli.simulate import command
from bmsd.files import shipped
from bmsd.sim.api import simulate
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from tests.goals import goal
from tests.packs import small_pack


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


def test_pletts_example_vehicle_at_a_steady_60_mph():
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
    consumption = simulate(content, config).summary["consumption_wh_per_km"]
    assert 16_416 * (0.75 - 0.25) / consumption == pytest.approx(59.39, rel=0.005)


def test_a_bad_row_of_a_trace_reaches_the_user(tmp_path, capsys):
    (tmp_path / "trace.csv").write_text("time_s,speed_kmh\n0,fast\n1,0\n3,5\n")
    (scenario := tmp_path / "drive.toml").write_text('step_s = 0.5\n[[phases]]\nkind = "drive"\ntrace = "trace.csv"\n')
    command(scenario, out=tmp_path / "out")
    (note,) = json.loads((tmp_path / "out/summary.json").read_text())["notes"]
    assert "trace.csv, line 2: `fast`" in note
    assert note in capsys.readouterr().err


def test_range_on_a_real_speed_trace(data):
    scenario = scenario_from(
        {"step_s": 0.5, "phases": [{"kind": "drive", "trace": str(data / "drive_cycles/udds.csv")}]}
    )
    summary = simulate(scenario).summary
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


def test_the_result_holds_what_the_files_hold(tmp_path):
    result = simulate({"step_s": 0.1, "phases": [{"kind": "load", "current_a": 50, "duration_s": 30}]}, out=tmp_path)
    assert result.summary == json.loads((tmp_path / "summary.json").read_text())
    assert result.summary["range_km"] is None
    for columns, name in ((result.pack, "pack.csv"), (result.cells, "cells.csv")):
        pd.testing.assert_frame_equal(pd.DataFrame(columns), pd.read_csv(tmp_path / name), check_dtype=False, rtol=1e-5)
    assert result.pack["true_current_a"][-5] == pytest.approx(50, abs=1)
