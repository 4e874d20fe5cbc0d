"""Readings that are not what the database makes of them. The load is 60 A at most, and charges with 35 A."""

import pytest

import bmsd
from tests.draft.strangers import BIT, PACK_V, UNSIGNED_A, A, C, V, database, drafted, log, mapped
from tests.draft.test_counting import draft_of, four, frame
from tests.draft.test_physics import PACK, cell_v, drive, load_a

TEMPS = PACK | {"Temps": {"CellTemp{1..4}": C}}


def with_pack(**signals):
    return PACK | {"Pack": PACK["Pack"] | signals}


def temps(value_c):
    return lambda time_s: [("Temps", {f"CellTemp{n}": value_c(time_s, n) for n in (1, 2, 3, 4)})]


@pytest.mark.parametrize(("flag", "build", "values"), [("Flux", BIT, (0, 1)), ("Direction", ("", 1, 2), (1, 2))])
def test_the_sag_shows_which_flag_and_value_mean_charging(tmp_path, flag, build, values):
    def pack(time_s):
        return {"PackCurrent": abs(load_a(time_s)), flag: values[load_a(time_s) < 0]}

    _, content = draft_of(tmp_path, with_pack(PackCurrent=UNSIGNED_A, **{flag: build}), pack=pack, seconds=12.0)
    current = content["signals"]["current"]
    assert (current["negative_when"], current["positive"]) == (f"{flag}={values[1]}", "discharge")


def test_a_flag_that_calls_the_current_negative_needs_no_log(tmp_path):
    _, content = drafted(database(tmp_path, with_pack(PackCurrent=UNSIGNED_A, CurrentNegative=BIT)))
    assert content["signals"]["current"]["negative_when"] == "CurrentNegative=1"


@pytest.mark.parametrize("before_a", [15, -10])
def test_a_steady_charge_in_an_unsigned_signal_is_read_as_signed(tmp_path, before_a):
    def pack(time_s):
        return {"PackCurrent": (before_a if time_s < 1 else -15) % 655.36}

    _, content = draft_of(tmp_path, with_pack(PackCurrent=("A", 0.01)), pack=pack, seconds=2.0)
    assert content["signals"]["current"]["signed"]


@pytest.mark.parametrize(
    ("sent_a", "doubt"),
    [
        (lambda time_s: 500 + load_a(time_s), "never below 465 A"),
        (lambda time_s: load_a(time_s) / 1000, "2e+03 mΩ"),
    ],
)
def test_a_current_that_the_cells_do_not_bear_out_is_doubted(tmp_path, sent_a, doubt):
    messages = with_pack(PackCurrent=("A", 0.001, -32))
    result, _ = draft_of(tmp_path, messages, pack=lambda time_s: {"PackCurrent": sent_a(time_s)}, seconds=12.0)
    assert doubt in result.guesses[0]


def test_counts_of_current_are_tenths_if_whole_amperes_would_need_a_giant_cell(tmp_path):
    messages = with_pack(PackCurrent=("", 1, -16))
    _, content = draft_of(tmp_path, messages, pack=lambda time_s: {"PackCurrent": 10 * load_a(time_s)}, seconds=12.0)
    assert content["signals"]["current"]["scale"] == 0.1


def test_a_current_that_starts_at_its_offset_has_no_reading_yet(tmp_path):
    dbc = database(tmp_path, with_pack(PackCurrent=UNSIGNED_A))
    dbc.write_text(dbc.read_text().replace("(0.1,0)", "(0.1,-400)"))
    rows = drive(6.0, pack=lambda time_s: {"PackCurrent": -400} if time_s < 1 else {})
    assert drafted(dbc, log(dbc, rows))[1]["signals"]["current"]["invalid"] == [0, 0xFFFF]


def test_the_current_beside_a_12_v_batterys_voltage_is_not_the_packs(tmp_path):
    dbc = database(tmp_path, {"Cells": {"Cell{1..12}": V}, "Misc": {"BatteryCurrent": A, "BatteryVoltage": PACK_V}})
    cells, misc = {f"Cell{n}": 3.7 for n in range(1, 13)}, {"BatteryCurrent": 3, "BatteryVoltage": 13.8}
    rows = [row for time_s in range(3) for row in [(time_s, "Cells", cells), (time_s, "Misc", misc)]]
    assert set(mapped(drafted(dbc, log(dbc, rows))[1])) == {"cell_voltage"}


@pytest.mark.parametrize("name", ["EBS_Batt", "ServiceBattery", "Klemme30_", "Batt_12_"])
def test_more_names_of_the_12_v_battery(tmp_path, name):
    dbc = database(tmp_path, {"Cells": PACK["Cells"], "BMS": {f"{name}Current": A, f"{name}Voltage": PACK_V}})
    assert set(mapped(drafted(dbc)[1])) == {"cell_voltage"}


def test_a_monitor_chips_own_temperature_loses_to_the_thermistors(tmp_path):
    dbc = database(tmp_path, PACK | {"BMS_T1": {"AFE{1..4}_Temp": C}, "BMS_T2": {"NTC{1..3}": C}})
    assert mapped(drafted(dbc)[1])["temperature"] == "NTC{1..3}"


def test_a_start_up_value_that_would_trip_is_declared_invalid(tmp_path):
    """A DS18B20 reads 85 °C until its first conversion."""
    _, content = draft_of(tmp_path, TEMPS, more=temps(lambda time_s, n: 85 if time_s < 2 else 24 + n))
    assert content["signals"]["temperature"]["invalid"] == [850, 0x7FFF]


def test_a_hot_sensor_stays_though_it_does_not_move(tmp_path):
    _, content = draft_of(tmp_path, TEMPS, more=temps(lambda time_s, n: 82 if n == 2 else 24))
    assert mapped(content)["temperature"] == "CellTemp{1..4}"


def test_heat_in_sensors_that_are_not_mapped_is_named(tmp_path):
    def more(time_s):
        return [*temps(lambda time_s, n: 24)(time_s), ("More", {"ModuleTemp1": 25, "ModuleTemp2": 66})]

    result, _ = draft_of(tmp_path, TEMPS | {"More": {"ModuleTemp{1..2}": C}}, more=more)
    assert "ModuleTemp1 and 1 like it, at 66 °C" in result.guesses[0]


def test_one_flickering_cell_excuses_no_fault_of_the_others(tmp_path):
    def cells(time_s):
        true = four(time_s)
        true["Cell3"] += 0.8 * (time_s > 6)
        return true | {"Cell1": 6.5} if frame(time_s) % 2 else true

    draft_of(tmp_path, PACK, cells=cells, seconds=12.0)
    text = bmsd.replay(tmp_path / "pack.log", dbc=next(tmp_path.glob("*.dbc"))).summary["verdict"]["text"]
    assert "ell 3" in text.split(". ")[0]
    assert "as Cells.Cell1: impossible and possible values come by turns" in text


def test_another_senders_frames_under_the_cells_id_are_named(tmp_path):
    def cells(time_s):
        return four(time_s) if frame(time_s) % 2 else {"Cell1": 6.5, "Cell2": cell_v(time_s)}

    result, _ = draft_of(tmp_path, PACK, cells=cells, seconds=12.0)
    assert "Cell1 and 2 more: impossible and possible values come by turns" in result.guesses[0]
    notes = bmsd.replay(tmp_path / "pack.log", config=tmp_path / "pack.toml", keep_tables=False).summary["notes"]
    assert any("cell 4 (Cell4): often without a possible value" in note for note in notes)
    verdict = bmsd.replay(tmp_path / "pack.log", dbc=next(tmp_path.glob("*.dbc"))).summary["verdict"]
    assert verdict["tone"] == "bad"
    assert "by turns, so the pack could not be judged" in verdict["text"]


@pytest.mark.parametrize("name", ["HighVoltageBattery{}", "Pack{}_High_Res"])
def test_high_is_not_always_an_extreme(tmp_path, name):
    current, voltage = name.format("Current"), name.format("Voltage")
    found = mapped(drafted(database(tmp_path, {"Cells": PACK["Cells"], "BMS": {current: A, voltage: PACK_V}}))[1])
    assert (found["current"], found["pack_voltage"]) == (current, voltage)


def test_a_sym_files_section_names_no_sender(tmp_path):
    """cantools calls the sender `ECU`, whose battery would be the 12 V one. `Cel` is the degree Celsius of UCUM."""
    signals = ["BattCurrent signed 0,16 /u:A", "BattVoltage unsigned 16,16 /u:V", "CellTemp signed 32,16 /u:Cel"]
    lines = ["FormatVersion=6.0", 'Title="x"', "{SEND}", "[Status]", "ID=100h", "Len=8"]
    (tmp_path / "pack.sym").write_text("\n".join([*lines, *(f"Var={each} /f:0.1" for each in signals), ""]))
    found = mapped(drafted(tmp_path / "pack.sym")[1])
    assert found == {"current": "BattCurrent", "pack_voltage": "BattVoltage", "temperature": "CellTemp"}
