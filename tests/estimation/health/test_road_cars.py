"""Months of real telemetry, through replay. Which cells are faulty is model-labelled."""

import can
import numpy as np
import pandas as pd
import pytest

import bmsd
from bmsd.cell.lookup import open_circuit_v
from bmsd.cell.model import pack_cell
from tests.estimation.health.test_health import WARNINGS
from tests.packs import small_pack

pytestmark = [pytest.mark.slow, pytest.mark.by_hand]

DAY = 86400
CARS = {"car1": (120, 0.0008, 1), "car2": (111, 0.0012, 10), "car4": (130, 0.0009, 10)}  # Ah, Ω, loop in seconds
PER_FRAME, NO_READING = 32, 0xFFFF
COLLAPSE_S = 7_307_000  # car4's cell 32 then fails outright


def telemetry(data, car):
    table = pd.read_csv(data / f"packs/road_cars/{car}.csv.gz")
    return table[table.time_s < COLLAPSE_S] if car == "car4" else table


def database(cells):
    lines = ['VERSION ""', "BU_: Car", "BO_ 1 Pack: 4 Car"]
    lines += [' SG_ Amps : 0|16@1- (0.05,0) [0|0] "A" Car', ' SG_ Degrees : 16|16@1- (0.1,0) [0|0] "degC" Car']
    for cell in range(cells):
        frame, slot = divmod(cell, PER_FRAME)
        lines += [f"BO_ {2 + frame} Volts{frame}: 64 Car"] * (slot == 0)
        lines += [f' SG_ V{cell + 1} : {16 * slot}|16@1+ (0.001,0) [0|0] "V" Car']
    return "\n".join(lines) + "\n"


def messages(table):
    volts = table.filter(regex=r"^v\d+$").to_numpy()
    millivolts = np.full((len(table), 3 * PER_FRAME), NO_READING, "<u2")
    millivolts[:, : volts.shape[1]] = np.where(volts < 6, np.round(1000 * volts), NO_READING)
    pack = np.round(np.column_stack([20 * table.current_a, 10 * table.temperature_c.fillna(-40)])).astype("<i2")
    before_s = -np.inf
    for time_s, row, readings in zip(table.time_s + 1e9, pack, millivolts, strict=True):
        # A row or two that the logger left out is no power-off.
        if 25 < time_s - before_s < 70:
            for share in (1 / 3, 2 / 3):
                yield can.Message(before_s + share * (time_s - before_s), 9, is_extended_id=False)
        for number, part in enumerate([row, *readings.reshape(3, PER_FRAME)], 1):
            yield can.Message(time_s, number, is_extended_id=False, is_fd=number > 1, data=part.tobytes())
        before_s = time_s


def warnings_of(table, car, folder):
    """The day on which each warning first named each cell."""
    (capacity_ah, ohm, loop_s), cells = CARS[car], table.filter(regex=r"^v\d+$").shape[1]
    (folder / "car.dbc").write_text(database(cells))
    (folder / "car.toml").write_text(f"""
        dbc = "car.dbc"
        buses.main.fd = true
        rates = {{ loop_s = {loop_s}, estimator_s = {loop_s}, health_s = {loop_s} }}
        signals.cell_voltage = {{ name = "V{{1..{cells}}}", timeout_s = 70 }}
        signals.current = {{ name = "Amps", timeout_s = 70 }}
        signals.temperature = {{ name = "Degrees", covers = "all", timeout_s = 70 }}
        [pack]
        series = {cells}
        cell = "lg-18650hg2"
        cell_capacity_ah = {capacity_ah}
        cell_resistance_ohm = {ohm}
        [ratings]
        cell_voltage_min_v = 2.8
        cell_voltage_max_v = 4.25
        discharge_current_a = 400
        charge_current_a = 300
    """)
    faults = bmsd.replay(messages(table), folder / "car.toml", keep_tables=False).summary["faults"]
    ours = [fault for fault in faults if fault["name"] in WARNINGS - {"cell_resistance_high"}]
    found = {(fault["name"], fault["cell"]): round(fault["time_s"] / DAY, 1) for fault in reversed(ours)}
    print(car, found)
    return found


@pytest.mark.parametrize(("car", "named"), [("car1", set()), ("car2", {("cell_leaking", 82)}), ("car4", set())])
def test_only_the_sinking_cell_is_named(data, tmp_path, car, named):
    assert set(warnings_of(telemetry(data, car), car, tmp_path)) == named


def test_without_that_cell_its_wandering_modules_name_no_other(data, tmp_path):
    table = telemetry(data, "car2").drop(columns="v82")
    assert not warnings_of(table, "car2", tmp_path)


@pytest.mark.parametrize(
    ("car", "cell", "from_day", "per_day", "within_days"),
    [("car4", 20, 25, 0.001, 50), ("car4", 50, 40, 0.003, 20), ("car4", 87, 10, 0.01, 10), ("car1", 10, 0, 0.05, 1.6)],
)
def test_a_leak_that_is_added_to_a_sound_cell_is_named(data, tmp_path, car, cell, from_day, per_day, within_days):
    # On another curve than the one that bmsd is given.
    tables, socs = pack_cell(small_pack(pack={"cell": "generic-nmc-low-nickel"}).pack).tables, np.linspace(0, 1.1, 221)
    curve_v, table = [open_circuit_v(tables, soc) for soc in socs], telemetry(data, car).copy()
    soc = np.interp(table[f"v{cell}"] + CARS[car][1] * table.current_a, curve_v, socs)
    lost = per_day * np.maximum(table.time_s / DAY - from_day, 0)
    table[f"v{cell}"] += np.interp(soc - lost, socs, curve_v) - np.interp(soc, socs, curve_v)
    found = warnings_of(table[table.time_s < (from_day + within_days) * DAY], car, tmp_path)
    assert set(found) == {("cell_leaking", cell)}
    assert found["cell_leaking", cell] > from_day
