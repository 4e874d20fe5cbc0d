"""What a database alone leads to."""

import pytest

from bmsd.canbus.sensors import Sensors
from bmsd.config.root import load_config
from bmsd.config.templates import expand
from bmsd.draft.toml_text import templates
from tests.draft.strangers import BIT, BYTE, MV, PACK_V, RAW, UNSIGNED_A, A, C, V, database, drafted, mapped

CELLS = {"Cells": {"Cell{1..4}": V}}


@pytest.mark.parametrize(
    "name",
    [
        "Cell_{9..12}_V",
        "Cell{11..14}V",
        "VCELL{1..4}",
        "U_Zelle_{01..04}",
        "cellvolt{A,B,C,D}",
        "S1C{1..4}_Voltage",
        "IC2_CV{1..4}",
    ],
)
def test_cells_are_found_however_they_are_spelt(tmp_path, name):
    _, content = drafted(database(tmp_path, {"BMS_Data": {name: V}}))
    assert expand([mapped(content)["cell_voltage"]]) == expand([name])


@pytest.mark.parametrize(
    ("message", "signals"),
    [
        ("Body", {"Batt12V_Voltage": PACK_V, "Batt12V_Current": A, "Batt12V_Temp": C}),
        ("LV_Battery", {"PackVoltage": PACK_V, "PackCurrent": A, "CellTemp{1..2}": C}),
        ("BMS_State", {"U_KL30": PACK_V, "AuxBatteryCurrent": A, "CpuTemp": C}),
        ("ChargerStatus", {"BatteryVoltage": PACK_V, "BatteryCurrent": A, "Temperature": C}),
        ("INVL_Info", {"DcBusVoltage": PACK_V, "DcBusCurrent": A, "Module{A,B}Temperature": C}),
        ("MPPT1", {"Voltage": PACK_V, "Current": A, "Temp": C}),
        ("BMS_Limits", {"ChargeVoltage": PACK_V, "DischargeCurrent": A, "MaxChargeTemp": C}),
        ("BMS_Chips", {"DieTemp{1..2}": C, "PcbTemp{1..2}": C}),
        ("BMS_Model", {"CellOpenVoltage{1..8}": V, "Cell{1..8}_OCV": V, "CellThermistorVoltage{1..8}": V}),
        ("Dash", {"Vbat": PACK_V, "BatteryCurrent": A}),
        ("BMS_Modules", {"Module{1..24}_Voltage": ("V", 0.01)}),
        ("Suspension", {"LoadCell{1..8}": RAW}),
        ("BMS_Where", {"MaxTempId": BYTE, "Temperature_idx": BYTE, "CurrentState": BYTE, "VoltageIndex": BYTE}),
    ],
)
def test_look_alikes_are_never_taken(tmp_path, message, signals):
    _, content = drafted(database(tmp_path, {message: signals, **CELLS}))
    assert mapped(content) == {"cell_voltage": "Cell{1..4}"}


def test_the_packs_own_signals_win_and_the_losers_are_named(tmp_path):
    pack = {"Pack_Open_Voltage": PACK_V, "Pack_Inst_Voltage": PACK_V, "BusVoltage": PACK_V, "IBat": A}
    heat = {"BoardTemp{1..8}": C, "Therm{1..2}": C}
    result, content = drafted(database(tmp_path, {"BMS_Pack": pack, "BMS_Heat": heat, **CELLS}))
    assert mapped(content) == {
        "cell_voltage": "Cell{1..4}",
        "temperature": "Therm{1..2}",
        "current": "IBat",
        "pack_voltage": "Pack_Inst_Voltage",
    }
    for told in (result.text, "\n".join(result.remarks)):
        assert "BMS_Pack.BusVoltage (it may lie behind the contactors)" in " ".join(told.replace("#", "").split())


def test_in_a_vehicles_database_a_signal_needs_a_tie_to_the_battery(tmp_path):
    vehicle = {name: {f"{name}Speed": RAW} for name in ("Motor", "Pump", "Fan")}
    rear = {"Thermistor{1..4}": C, "Current": A}
    assert mapped(drafted(database(tmp_path, {"Rear": rear, **vehicle, **CELLS}))[1]).keys() == {"cell_voltage"}
    assert mapped(drafted(database(tmp_path, {"Rear": rear, **CELLS}))[1]).keys() == {
        "cell_voltage",
        "temperature",
        "current",
    }


def test_single_sensors_are_preferred_to_their_extremes(tmp_path):
    _, content = drafted(database(tmp_path, {"BMS_Heat": {"CellTemp{Min,Max}": C, "NTC{1..4}": C}, **CELLS}))
    assert mapped(content)["temperature"] == "NTC{1..4}"


def test_a_family_goes_on_under_another_spelling(tmp_path):
    messages = {"Cells1": {"CellVolt{1..2}": V, "Cell_3_Voltage": V}, "Cells2": {"CellVolt4": V, "CellAdjusted5": V}}
    assert mapped(drafted(database(tmp_path, messages))[1])["cell_voltage"] == "CellVolt{1..2} Cell_3_Voltage CellVolt4"


def test_of_voltages_that_nothing_tells_apart_none_is_taken(tmp_path):
    result, content = drafted(database(tmp_path, {"IVT_Result": {"IVT_U{1..3}": PACK_V}, **CELLS}))
    assert "pack_voltage" not in mapped(content)
    assert "only a log can tell" in " ".join(result.remarks)


def test_a_database_of_current_and_voltage_gives_a_draft_that_says_what_it_lacks(tmp_path):
    result, content = drafted(database(tmp_path, {"BMS": {"Voltage": PACK_V, "Current": A}}))
    assert mapped(content) == {"current": "Current", "pack_voltage": "Voltage"}
    assert "No cell voltages" in result.lacking
    assert "series" not in content["pack"]


def test_the_number_of_indexed_cells_is_not_guessed(tmp_path):
    result, content = drafted(database(tmp_path, {"Broadcast": {"CellId": BYTE, "CellVoltage": V}}))
    assert "series" not in content["pack"]
    assert "index" in result.lacking


def test_readings_are_preferred_to_limits_of_the_same_name(tmp_path):
    signals = {"Maximum_Cell_Voltage": V, "Minimum_Cell_Voltage": V, "High_Cell_Voltage": V, "Low_Cell_Voltage": V}
    result, content = drafted(database(tmp_path, {"Orion": signals}))
    assert mapped(content) == {"cell_voltage_min": "Low_Cell_Voltage", "cell_voltage_max": "High_Cell_Voltage"}
    assert "blind guess" in result.guesses[0]


def test_a_slip_in_one_unit_does_not_lose_the_sensor(tmp_path):
    heat = {"therm1": ("V", 0.1), "therm{2..3}": ("C", 0.1), "therm4": ("", 0.1)}
    drafted(database(tmp_path, {"pack_temperatures": heat, **CELLS}))
    assert len(Sensors(load_config(tmp_path / "pack.toml")).measured.temperature.value) == 4


@pytest.mark.parametrize(
    ("flag", "values", "condition"),
    [
        ("Dir", '0 "Charging" 1 "Discharging"', "Dir=0"),
        ("Mode", '0 "Idle" 1 "Discharge" 2 "Charge"', "Mode=2"),
        ("IsDischarging", "", "IsDischarging=0"),
        ("ChargeEnable", "", None),
        ("MotorDirection", "", None),
    ],
)
def test_the_names_say_which_value_of_a_flag_means_charge(tmp_path, flag, values, condition):
    pack = {"PackCurrent": UNSIGNED_A, flag: ("", 1, 2) if "2" in values else BIT}
    _, content = drafted(database(tmp_path, {"Pack": pack, **CELLS}, f"VAL_ 256 {flag} {values};" * bool(values)))
    assert content["signals"]["current"].get("negative_when") == condition


def test_several_databases_with_odd_paths_make_one_draft(tmp_path):
    cells = database(tmp_path, {"Cells": {"Cell{01..16}": MV}}, name='a "b"\n[pack] \U0001f50b\x7f.dbc')
    shunt = database(tmp_path, {"Shunt": {"Current": A}}, name="{shunt}.dbc", first_id=0x500)
    drafted([cells, shunt])
    config = load_config(tmp_path / "pack.toml")
    assert (config.dbc, config.signals.current.name, config.buses["main"].fd) == ((cells, shunt), ("Current",), True)


def test_templates_expand_to_the_names_that_they_stand_for():
    names = expand(["M={1..3}:CMU_{08..11}.Volt{A,B}", "M=4:CMU_08.VoltA", "c{8..10}", "c012"])
    assert templates(names) == ["M={1..3}:CMU_{08..11}.Volt{A,B}", "M=4:CMU_08.VoltA", "c{8..10}", "c012"]


def test_a_battery_sensors_readings_beside_a_voltage_of_12_volts_are_not_the_packs(tmp_path):
    dbc = database(
        tmp_path, {"Cells": {"Cell{1..12}": V}, "BAT11": {"BAT_SNSR_I": A, "BAT_SNSR_Temp": C, "BAT_SOF": PACK_V}}
    )
    dbc.write_text(dbc.read_text().replace('(0.1,0) [0|0] "V"', '(0.1,0) [0|12] "V"'))
    assert list(mapped(drafted(dbc)[1])) == ["cell_voltage"]


def test_a_message_whose_id_no_bus_can_carry_costs_no_other(tmp_path):
    assert mapped(drafted(database(tmp_path, CELLS, "BO_ 1075054137 Odd: 8 Node"))[1]) == {"cell_voltage": "Cell{1..4}"}
