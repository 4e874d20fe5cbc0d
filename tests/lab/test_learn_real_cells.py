"""`bmsd learn` on measured drives, each time from another cell's file."""

import numpy as np
import pandas as pd
import pytest

import bmsd
from bmsd.config.root import load_config
from bmsd.files import shipped
from bmsd.lab.learn.learning import learn_from
from bmsd.records.stretch import Stretch
from tests.lab.learning_logs import PARALLEL, log_text, write_config

pytestmark = pytest.mark.slow


def measured(path, capacity_ah):
    """Once a second, through a sensor that reads 0.5% and C/500 high. With the SOC by the cycler's own count."""
    table = pd.read_csv(path).to_records()
    time_s = np.arange(table["time_s"][0], table["time_s"][-1])
    rows = table[np.searchsorted(table["time_s"], time_s)]
    current_a = PARALLEL * (1.005 * rows["current_a"] + capacity_ah / 500)
    stretch = Stretch(path.name, time_s, current_a, current_a, rows["voltage_v"], rows["temperature_c"])
    return stretch, 1 - rows["ah"] / capacity_ah


@pytest.mark.parametrize(
    ("folder", "capacity_ah", "window_v", "prior", "own", "other", "most_rms"),
    [
        ("lg_18650hg2", 2.778, (2.8, 4.2), "panasonic-18650pf", ("mixed1_25C", "cap1c_551_25C"), "us06_25C", 0.02),
        ("panasonic_18650pf", 2.997, (2.5, 4.2), "lg-18650hg2", ("cycle1_25C", "cycle2_10C"), "us06_25C", 0.04),
        ("a123_lfp", 2.06, (2.0, 3.6), "lg-18650hg2", ("dyn_s1_drive_15C",), "dyn_s1_drive_25C", 0.03),
    ],
)
def test_a_cell_learnt_from_its_drives_is_followed_on_another(
    data, tmp_path, folder, capacity_ah, window_v, prior, own, other, most_rms
):
    logs = [tmp_path / f"{name}.log" for name in own]
    for log in logs:
        log.write_text(log_text(measured(data / f"cells/{folder}/{log.stem}.csv.gz", capacity_ah)[0], pairs_per_row=2))
    config = write_config(tmp_path, f'cell = "{prior}"\ncell_capacity_ah = {1.2 * capacity_ah}', window_v)
    result = bmsd.learn(logs, config)
    assert abs(result.cell.capacity_ah / capacity_ah - 1) < 3 * result.cell.doubt.capacity < 0.12
    assert any("does not suit" in note for note in result.notes) == (folder == "a123_lfp")

    run, soc = measured(data / f"cells/{folder}/{other}.csv.gz", capacity_ah)
    columns = {"time_s": run.time_s, "voltage_v": run.voltage_v, "temperature_c": run.temperature_c}
    table = bmsd.estimate(columns | {"current_a": run.current_a / PARALLEL}, result.cell, positive="discharge").table
    error = (table["soc"] - soc)[300:]
    assert np.sqrt(np.mean(error**2)) < most_rms
    assert np.mean(np.abs(error) < 3 * table["soc_sigma"][300:] + 0.01) > 0.9


def test_scraps_of_a_road_cars_telemetry_give_the_capacity_that_its_own_gauge_implies(data, tmp_path):
    table = pd.read_csv(data / "packs/road_cars/car1.csv.gz").to_records()
    voltage_v = np.median([table[f"v{cell}"] for cell in range(1, 97)], axis=0)
    stretches, moved_ah, moved = [], 0.0, 0.0
    for rows in np.split(np.arange(len(table)), np.flatnonzero(np.diff(table["time_s"]) > 60) + 1):
        time_s, current_a, soc = (table[name][rows] for name in ("time_s", "current_a", "soc"))
        mean_a = (current_a + np.r_[current_a[0], current_a[:-1]]) / 2
        stretches.append(
            Stretch(str(rows[0]), time_s, mean_a, current_a, voltage_v[rows], table["temperature_c"][rows])
        )
        if np.ptp(soc) > 0.15:
            moved_ah, moved = moved_ah + abs(np.trapezoid(current_a, time_s)) / 3600, moved + abs(soc[-1] - soc[0])
    config = load_config(write_config(tmp_path, 'cell = "generic-nmc-low-nickel"\ncell_capacity_ah = 15', (3.0, 4.2)))
    cell = learn_from(stretches, config, "car", []).cell
    assert abs(PARALLEL * cell.capacity_ah * moved / moved_ah - 1) < 2 * cell.doubt.capacity < 0.2


def test_a_racing_cars_own_logs_improve_the_voltage_and_a_short_charge_is_refused(data, tmp_path):
    logs, examples = sorted((data / "can/waterloo").glob("*.log.gz")), shipped.CONFIG / "examples"
    # The example's resistance was read from these very logs. This is the team's own figure.
    example = (examples / "formula-student.toml").read_text()
    (tmp_path / "car.toml").write_text(example.replace("ohm = 0.004\n", "ohm = 0.00486\n"))
    result = bmsd.learn(logs, tmp_path / "car.toml", data / "can/waterloo/2024CAR.dbc")
    assert result.error_rms_v < result.prior_error_rms_v
    assert result.cell.doubt.undetermined[0].startswith("the capacity")
    frontera = data / "can/frontera"
    with pytest.raises(bmsd.InputError, match="too little to learn from"):
        bmsd.learn(
            frontera / "ccs_charging.log.gz", examples / "opel-frontera.toml", frontera / "stellantis_smartcar.dbc"
        )
