"""Decoded tables, where headings say little and the values decide."""

import numpy as np
import pytest

import bmsd
from bmsd.config.cell_file import cell_file_of
from bmsd.config.templates import expand
from tests.draft.strangers import drafted, mapped


def discharge(folder, cells, current, others=(), per_volt=1, per_ampere=1):
    """Four cells of 40 Ah and 2 mΩ, from 90% to 30%, with a row every 20 s."""
    time_s = np.arange(0, 4320.0, 20)
    current_a = 20 + 15 * np.sign(np.sin(time_s / 47))
    curve = cell_file_of("generic-nmc-low-nickel").open_circuit
    soc = 0.9 - np.cumsum(current_a) * 20 / 3600 / 40
    volts = (np.interp(soc, curve.soc, curve.voltage_v) - 0.002 * current_a)[:, None] + [0, 0.003, -0.002, 0.001]
    columns = {current: per_ampere * current_a} | dict(zip(cells, per_volt * volts.round(3).T, strict=True))
    known = {
        "sum": volts.sum(axis=1),
        "heat": 25 + 0 * soc,
        "soc": 100 * soc,
        "min": volts.min(axis=1),
        "12": 12.6 + 0 * soc,
    }
    columns |= {heading: known[kind] for heading, kind in others}
    rows = np.column_stack([time_s, *columns.values()])
    np.savetxt(
        folder / "pack.csv", rows, "%.8g", ",", header=",".join(["time_s", *columns]), comments="", encoding="utf-8"
    )
    return folder / "pack.csv"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "current", "temperature", "voltage", "per_volt", "per_ampere"),
    [
        ("v{1..4}", "I", "T1", "V", 1, 1),
        ("Cell {1..4}", "Current (mA)", "Temp 1", "Pack Voltage", 1000, 1000),
        ("U_Zelle_{01..04}", "Strom", "Temperatur", "U_Batt", 1000, -1),
        ("cellVoltages[{0..3}]", "packCurrent", "cellTemps[0]", "packVoltage", 1, -1000),
        ("ch\\{1..4}", "amps", "temp", "total_v", 1, 1),
        ("单体电压{1..4}", "总电流", "温度1", "总电压", 1, 1),
    ],
)
def test_a_table_is_read_rightly_whatever_its_headings_and_units(
    tmp_path, cells, current, temperature, voltage, per_volt, per_ampere
):
    headings = [name.replace("~", " ") for name in expand([cells.replace(" ", "~")])]
    others = ("aux_voltage", "12"), (temperature, "heat"), (voltage, "sum"), ("SOC", "soc"), ("min_cell_v", "min")
    table = discharge(tmp_path, headings, current, others, per_volt, per_ampere)
    _, content = drafted(None, table)
    assert mapped(content) == {
        "cell_voltage": cells,
        "temperature": temperature,
        "current": current,
        "pack_voltage": voltage,
    }
    assert content["pack"]["cell_capacity_ah"] == pytest.approx(40, rel=0.1)
    summary = bmsd.replay(table, config=tmp_path / "pack.toml", keep_tables=False).summary
    assert (summary["current_max_a"], summary["faults"]) == (pytest.approx(35), [])


@pytest.mark.slow
def test_a_year_of_short_trips_still_shows_the_capacity(tmp_path):
    trip = np.loadtxt(discharge(tmp_path, ["v1", "v2", "v3", "v4"], "I"), delimiter=",", skiprows=1)
    year = np.concatenate([trip + np.r_[43_200 * number, np.zeros(5)] for number in range(730)])
    np.savetxt(tmp_path / "pack.csv", year, "%.9g", ",", header="time_s,I,v1,v2,v3,v4", comments="")
    assert drafted(None, tmp_path / "pack.csv")[1]["pack"]["cell_capacity_ah"] == pytest.approx(40, rel=0.1)


def test_a_column_may_give_the_direction(tmp_path):
    current_a = np.resize([30, 30, -10, -10, 5, 50], 60)
    rows = [
        f"{row},{abs(each)},{int(each > 0)},{3.703 - each / 500},{3.706 - each / 500}"
        for row, each in enumerate(current_a)
    ]
    (tmp_path / "pack.csv").write_text("\n".join(["time_s,Current,Current direction,Cell1,Cell2", *rows]))
    drafted(None, tmp_path / "pack.csv")
    summary = bmsd.replay(tmp_path / "pack.csv", config=tmp_path / "pack.toml", keep_tables=False).summary
    assert (summary["current_min_a"], summary["current_max_a"]) == (-10, 50)


def test_placeholders_are_not_scaled_into_readings(tmp_path):
    rows = [f"{row},3.71,3.72,-40,{row if row else -3276.8}" for row in range(5)]
    (tmp_path / "pack.csv").write_text("\n".join(["time_s,v1,v2,temperature,current", *rows]))
    _, content = drafted(None, tmp_path / "pack.csv")
    summary = bmsd.replay(tmp_path / "pack.csv", config=tmp_path / "pack.toml", keep_tables=False).summary
    assert ("temperature" in content["signals"], summary["current_min_a"], summary["current_max_a"]) == (False, 1, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "cells", "nominal_ah"),
    [("road_cars/car2", 88, 111), ("road_cars/car4", 87, 130), ("leaf_modules/discharge_1_0c", 6, 65)],
)
def test_a_real_table_shows_its_capacity(data, tmp_path, table, cells, nominal_ah):
    (tmp_path / "car.csv.gz").symlink_to(data / f"packs/{table}.csv.gz")
    _, content = drafted(None, tmp_path / "car.csv.gz")
    assert (content["pack"]["series"], content["signals"]["current"]["positive"]) == (cells, "discharge")
    assert content["pack"]["cell_capacity_ah"] == pytest.approx(nominal_ah, rel=0.2)
