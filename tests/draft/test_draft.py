import json
import tomllib

import pytest

from bmsd.canbus.sensors import Sensors
from bmsd.config.root import load_config
from bmsd.draft.chemistry import OXIDES
from bmsd.draft.configuration import draft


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
        ("frontera/stellantis_smartcar.dbc", "frontera/ccs_charging.log.gz", 100, "discharge", "generic-lfp"),
        ("waterloo/2024CAR.dbc", "waterloo/drive_postregen193.log.gz", 140, "discharge", OXIDES[0]),
        ("tesla_model_s/tesla_model_s_2015.dbc", "tesla_model_s/GVRET_Log.csv.gz", 96, "charge", OXIDES[0]),
        ("imiev/imiev_cells.dbc", "imiev/imiev_fan_high.log.gz", 88, None, OXIDES[0]),
    ],
)
def test_init_drafts_a_configuration_that_loads(data, tmp_path, dbc, log, cells, sign, chemistry):
    text = draft([data / "can" / dbc], [data / "can" / log] if log else [], tmp_path).text
    (tmp_path / "draft.toml").write_text(text)
    assert len(Sensors(load_config(tmp_path / "draft.toml")).measured.cell_voltage.value) == cells
    content = tomllib.loads(text)
    assert content["signals"].get("current", {}).get("positive") == sign
    assert chemistry in (None, content["pack"]["cell"])
    assert all("CHECK" in line for line in text.splitlines() if line.partition(" ")[0] in content["ratings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("database", "counts", "names"),
    [
        ("teams/zips.dbc", (90, 45), ("pack_current", "pack_voltage")),
        ("teams/marvel.dbc", (120, 64), ("Pack_Current", "Pack_Voltage")),
        ("teams/lhr.dbc", (32, 32), (None, "Main_Battery_Voltage")),
        ("teams/lhr_day.dbc", (32, 32), ("Current", "Pack_Voltage")),
        ("teams/orion_gryphon.dbc", (2, 2), (None, "Pack_Inst_Voltage")),
        ("volt/Volt_BMS.dbc", (96, 16), (None, None)),
    ],
)
def test_teams_databases_give_their_own_signals(data, tmp_path, database, counts, names):
    """The expected signals are model-labelled, from reading each file."""
    (tmp_path / "draft.toml").write_text(text := draft([data / "can" / database], [], tmp_path).text)
    measured, signals = Sensors(load_config(tmp_path / "draft.toml")).measured, tomllib.loads(text)["signals"]
    assert (len(measured.cell_voltage.value), len(measured.temperature.value)) == counts
    assert tuple(signals.get(key, {}).get("name") for key in ("current", "pack_voltage")) == names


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
