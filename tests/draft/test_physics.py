"""What a log adds. The pack is four cells of 3.7 V and 2 mΩ, unless a test says otherwise."""

import numpy as np
import pytest

import bmsd
from bmsd.canbus.dbc import Catalogue
from bmsd.draft.log_sample import LogSample
from bmsd.errors import InputError
from bmsd.logs.reader import Log
from tests.draft.strangers import BIT, BYTE, PACK_V, UNSIGNED_A, A, C, V, database, drafted, log, mapped

PACK = {"Cells": {"Cell{1..4}": V}, "Pack": {"PackCurrent": A, "PackVoltage": ("V", 0.01)}}


def load_a(time_s):
    return (10, 45, -20, 60, 5, -35)[int(time_s / 1.5) % 6]


def cell_v(time_s, number=0):
    return 3.703 + 0.002 * number - 0.002 * load_a(time_s)


def drive(seconds=12.0, series=4, cells=None, pack=None, more=lambda time_s: []):
    for time_s in np.arange(0, seconds, 0.25):
        usual = {"PackCurrent": load_a(time_s), "PackVoltage": series * cell_v(time_s, 2)}
        yield time_s, "Pack", usual | (pack(time_s) if pack else {})
        if cells is not False:
            yield (
                time_s + 0.01,
                "Cells",
                cells(time_s) if cells else {f"Cell{n}": cell_v(time_s, n) for n in (1, 2, 3, 4)},
            )
        yield from ((time_s + 0.02, *each) for each in more(time_s))


def replayed(dbc, rows, **options):
    path = log(dbc, rows, **options)
    result, content = drafted(dbc, path)
    summary = bmsd.replay(path, config=dbc.with_name("pack.toml"), keep_tables=False).summary
    return result, content, summary | {"names": {fault["name"] for fault in summary["faults"]}}


def currents_a(summary):
    return pytest.approx((summary["current_min_a"], summary["current_max_a"]))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sag_gives_the_sign_and_the_resistance(tmp_path, sign):
    rows = drive(pack=lambda time_s: {"PackCurrent": sign * load_a(time_s)})
    _, content, summary = replayed(database(tmp_path, PACK), rows)
    assert currents_a(summary) == (-35, 60)
    assert content["pack"]["cell_resistance_ohm"] == pytest.approx(0.002, rel=0.05)
    assert not summary["names"]


def sent_as(message, values):
    """The drive's cells, with this in place of its pack message."""
    return ((at, message, values(at)) if name == "Pack" else (at, name, sent) for at, name, sent in drive())


def test_a_charge_and_a_discharge_current_that_take_turns_are_one(tmp_path):
    dbc = database(tmp_path, PACK | {"Pack": {"Batt{Chrg,Dischrg}Curr": UNSIGNED_A}})
    rows = sent_as("Pack", lambda at: {"BattDischrgCurr": max(load_a(at), 0), "BattChrgCurr": max(-load_a(at), 0)})
    assert currents_a(replayed(dbc, rows)[2]) == (-35, 60)


def test_a_voltage_of_any_name_that_moves_with_the_extremes_counts_the_cells(tmp_path):
    dbc = database(tmp_path, {"Xq": {"CellVoltage{Min,Max}": V, "Xq_Voltage": PACK_V}})
    rows = (
        (at, "Xq", {"CellVoltageMin": cell_v(at), "CellVoltageMax": cell_v(at, 4), "Xq_Voltage": 180 * cell_v(at, 2)})
        for at in np.arange(0, 12, 0.25)
    )
    assert drafted(dbc, log(dbc, rows))[1]["pack"]["series"] == 180


def test_noise_gives_no_sign(tmp_path):
    noise = np.random.default_rng(0)
    dbc = database(tmp_path, PACK)
    rows = drive(
        cells=lambda _: {f"Cell{n}": noise.normal(3.7, 0.003) for n in (1, 2, 3, 4)},
        pack=lambda _: {"PackVoltage": 14.8},
    )
    result, content = drafted(dbc, log(dbc, rows))
    assert "positive" not in content["signals"]["current"]
    assert "sign" in result.guesses[0]
    assert "blind guess" in result.guesses[1]


def test_a_voltage_behind_the_contactors_does_not_flip_the_sign(tmp_path):
    def pack(time_s):
        return {"PackVoltage": 0, "PackCurrent": 0} if time_s >= 6 else {}

    def cells(time_s):
        return {f"Cell{n}": cell_v(time_s, n) if time_s < 6 else 3.708 for n in (1, 2, 3, 4)}

    result, content, summary = replayed(database(tmp_path, PACK), drive(cells=cells, pack=pack))
    assert content["signals"]["current"]["positive"] == "discharge"
    assert "behind the contactors" in " ".join(result.remarks)
    assert not summary["names"]


@pytest.mark.parametrize("charging", [0, 1])
@pytest.mark.parametrize("message", ["Pack", "State"])
def test_the_sag_says_which_way_a_direction_bit_points(tmp_path, charging, message):
    messages = {**PACK, "Pack": {**PACK["Pack"], "PackCurrent": UNSIGNED_A}, "State": {"Spare": BIT}}
    messages[message] = messages[message] | {"CurrentDir": BIT}

    def rows():
        for time_s, name, values in drive():
            if name == "Pack":
                flag = {"CurrentDir": charging if values["PackCurrent"] < 0 else 1 - charging}
                values |= {"PackCurrent": abs(values["PackCurrent"])} | (flag if message == "Pack" else {})
                yield time_s, "State", flag if message == "State" else {}
            yield time_s, name, values

    _, content, summary = replayed(database(tmp_path, messages), rows())
    assert content["signals"]["current"]["negative_when"].endswith(f"CurrentDir={charging}")
    assert summary["current_max_a"] == pytest.approx(60)


def test_a_current_that_wraps_around_is_read_as_signed(tmp_path):
    dbc = database(tmp_path, {**PACK, "Pack": {**PACK["Pack"], "PackCurrent": UNSIGNED_A}})
    _, content, summary = replayed(dbc, drive(pack=lambda time_s: {"PackCurrent": load_a(time_s) % 6553.6}))
    assert currents_a(summary) == (-35, 60)
    assert content["ratings"]["discharge_current_a"] <= 100


def test_ratings_are_not_stretched_to_an_absurd_current(tmp_path):
    dbc = database(tmp_path, {**PACK, "Pack": {**PACK["Pack"], "PackCurrent": UNSIGNED_A}})
    result, content = drafted(dbc, log(dbc, drive(pack=lambda time_s: {"PackCurrent": 3200 + load_a(time_s)})))
    assert content["ratings"]["discharge_current_a"] == 100
    assert any("not believable" in guess for guess in result.guesses[:2])


@pytest.mark.parametrize(("series", "drafted_series", "stale"), [(8, 8, True), (4, 4, False)])
def test_the_pack_voltage_says_whether_silent_cells_are_missing_or_unused(tmp_path, series, drafted_series, stale):
    dbc = database(tmp_path, {**PACK, "More": {"Cell{5..8}": V}})
    _, content, summary = replayed(dbc, drive(5.0, series))
    assert (content["pack"]["series"], mapped(content)["pack_voltage"]) == (drafted_series, "PackVoltage")
    assert ("cell_voltage_stale" in summary["names"]) == stale


def test_a_pack_voltage_that_the_cells_do_not_add_up_to_stays_mapped(tmp_path):
    result, _, summary = replayed(database(tmp_path, PACK), drive(series=9))
    assert "cell_sum_mismatch" in summary["names"]
    assert "9.0 cells" in result.guesses[0]


def test_a_dead_cell_amid_the_others_is_not_left_out(tmp_path):
    dbc = database(tmp_path, {"Cells": PACK["Cells"]})
    rows = [(time_s, "Cells", {"Cell1": 3.71, "Cell3": 3.72, "Cell4": 3.71}) for time_s in range(5)]
    assert drafted(dbc, log(dbc, rows))[1]["pack"]["series"] == 4


def test_the_sum_of_the_cells_picks_among_voltages(tmp_path):
    shunt = {"IVT_U{1..3}": ("V", 0.01)}
    dbc = database(tmp_path, {"Cells": PACK["Cells"], "IVT": shunt})
    cells = {f"Cell{n}": 3.71 for n in (1, 2, 3, 4)}
    rows = [(t, *each) for t in range(5) for each in (("Cells", cells), ("IVT", {"IVT_U1": 7.4, "IVT_U2": 14.85}))]
    assert mapped(drafted(dbc, log(dbc, rows))[1])["pack_voltage"] == "IVT_U2"


def test_cells_come_by_two_indices_of_which_some_pairs_are_unused(tmp_path):
    dbc = database(tmp_path, {**PACK, "Cells": {"group_id": BYTE, "ic_id": BYTE, "voltage_{0..1}": ("", 0.0001)}})

    def more(time_s):
        for chip, group in ((0, 0), (0, 1), (1, 0)):
            volts = {f"voltage_{n}": cell_v(time_s, 4 * chip + 2 * group + n) for n in (0, 1)}
            yield "Cells", {"ic_id": chip, "group_id": group} | volts

    _, content, summary = replayed(dbc, drive(3.0, 6, cells=False, more=more))
    assert mapped(content)["cell_voltage"] == "ic_id=0:group_id={0..1}:voltage_{0..1} ic_id=1:group_id=0:voltage_{0..1}"
    assert summary["cell_voltage_max_v"] == pytest.approx(cell_v(0, 5))


@pytest.mark.parametrize("per_volt", [100, 1000, 10000])
def test_raw_counts_get_a_scale_that_is_marked(tmp_path, per_volt):
    dbc = database(
        tmp_path, {"Cells": {"Cell{1..4}": ("V", 1)}, "Pack": {"PackCurrent": ("", 1, -16), "PackVoltage": ("V", 1)}}
    )
    rows = drive(
        cells=lambda time_s: {f"Cell{n}": round(per_volt * cell_v(time_s)) for n in (1, 2, 3, 4)},
        pack=lambda time_s: {"PackCurrent": 100 * load_a(time_s), "PackVoltage": round(400 * cell_v(time_s))},
    )
    result, _, summary = replayed(dbc, rows)
    assert summary["cell_voltage_max_v"] == pytest.approx(3.773, abs=0.005)
    assert "cell_sum_mismatch" not in summary["names"]
    assert sum("check that scale" in guess for guess in result.guesses) == 3


def test_j1939_frames_come_from_another_address_and_at_another_priority(tmp_path):
    dbc = database(tmp_path, PACK)
    dbc.write_text(dbc.read_text().replace("BO_ 256", f"BO_ {0x98FF1080}").replace("BO_ 257", f"BO_ {0x98FF1180}"))
    _, content, summary = replayed(dbc, drive(), can_id=lambda frame_id: frame_id & 0xFFFF00 | 0x0C0000F4)
    assert content["signals"]["cell_voltage"]["source_address"] == 0xF4
    assert currents_a(summary) == (-35, 60)


def test_extremes_give_the_series_count_and_an_soc(tmp_path):
    messages = {"Cells": {"Cell{Min,Max}": V, "Temp{Min,Max}": C}, "Pack": {"PackCurrent": A, "PackVoltage": PACK_V}}

    def cells(time_s):
        return {"CellMin": cell_v(time_s, -3), "CellMax": cell_v(time_s, 7), "TempMin": 21, "TempMax": 24}

    _, content, summary = replayed(database(tmp_path, messages), drive(series=108, cells=cells))
    assert (summary["cells"], mapped(content)["temperature"]) == (108, "TempMin TempMax")
    assert 0.3 < summary["soc_end"] < 0.6


def test_a_hot_sensor_stays_and_an_open_one_goes(tmp_path):
    def more(time_s):
        yield (
            "Heat",
            {"CellTemp1": 22, "CellTemp2": 70 + time_s / 10, "CellTemp3": 23, "CellTemp4": -30, "CellTemp5": 21},
        )

    dbc = database(tmp_path, {**PACK, "Heat": {"CellTemp{1..6}": C}})
    assert mapped(drafted(dbc, log(dbc, drive(more=more)))[1])["temperature"] == "CellTemp{1..3} CellTemp5"


def test_a_thermistor_that_starts_at_the_end_of_its_range_is_no_frost(tmp_path):
    dbc = database(tmp_path, {**PACK, "Heat": {"CellTemp1": ("degC", 0.5, 8)}})
    dbc.write_text(dbc.read_text().replace("(0.5,0)", "(0.5,-33)"))
    _, _, summary = replayed(dbc, drive(5, more=lambda time_s: [("Heat", {"CellTemp1": 21 if time_s > 1 else -33})]))
    assert summary["temperature_min_c"] == 21


def test_a_timeout_suits_slow_frames_but_does_not_hide_a_dropout(tmp_path):
    dbc = database(tmp_path, {**PACK, "Heat": {"CellTemp1": C}})
    rows = drive(100, more=lambda time_s: [("Heat", {"CellTemp1": 20})] * int(time_s % 15 == 0))
    _, content = drafted(dbc, log(dbc, (row for row in rows if row[1] != "Cells" or not 40 < row[0] < 60)))
    assert content["signals"]["temperature"]["timeout_s"] > 15
    assert content["signals"]["cell_voltage"].get("timeout_s", 3) < 10


def test_a_log_of_another_bus_is_named_as_such(tmp_path):
    dbc = database(tmp_path, PACK)
    result, content = drafted(dbc, log(dbc, drive(), can_id=lambda frame_id: frame_id + 0x200))
    assert "The log has no frame" in result.lacking
    assert mapped(content)["current"] == "PackCurrent"


def test_frames_with_no_database_are_refused(tmp_path):
    with pytest.raises(InputError, match="Add `--dbc FILE`"):
        drafted(None, log(database(tmp_path, PACK), drive()))


def test_the_sample_of_a_long_log_is_bounded_and_spans_it(tmp_path):
    dbc = database(tmp_path, PACK)
    dbc.with_suffix(".log").write_text(
        "".join(f"({row / 100:.2f}) can0 101#{row % 256:02X}000000\n" for row in range(70_000))
    )
    catalogue = Catalogue([dbc])
    sample = LogSample(Log([dbc.with_suffix(".log")]), catalogue.messages, catalogue.messages, 30.0)
    trace = sample.trace(catalogue.locate("PackCurrent"))
    assert (trace.timing.frames, trace.timing.longest_gap_s) == (70_000, pytest.approx(0.01))
    assert len(trace.value) < 20_000
    assert np.diff([*trace.time_s, 700]).max() < 0.1
    assert (trace.value == np.rint(100 * trace.time_s) % 256).all()


CAR = {f"Body{number}": {f"Door{number}": BIT} for number in range(12)}


@pytest.mark.parametrize("with_cells", [False, True])
def test_a_plain_battery_in_a_file_of_the_rest_of_the_car_is_not_taken_on_its_name(tmp_path, with_cells):
    car = database(tmp_path, CAR | {"Battery": {"BatteryCurrent": A, "BatteryVoltage": PACK_V, "BatteryTemp": C}})
    cells = database(tmp_path, {"Cells": PACK["Cells"]}, name="cells.dbc", first_id=0x300)
    result, content = drafted([car, cells] if with_cells else car)
    assert set(mapped(content)) <= {"cell_voltage"}
    assert "BatteryCurrent (it may be of the 12 V battery)" in " ".join(result.text.replace("#", "").split())


def test_such_a_battery_is_the_pack_if_the_cells_answer_it(tmp_path):
    battery = {"Battery": {"BatteryCurrent": A, "BatteryVoltage": ("V", 0.01)}}
    files = [
        database(tmp_path, {"Cells": PACK["Cells"]}, name="cells.dbc", first_id=0x100),
        database(tmp_path, battery | CAR, name="car.dbc", first_id=0x101),
    ]
    rows = sent_as("Battery", lambda at: {"BatteryCurrent": load_a(at), "BatteryVoltage": 4 * cell_v(at, 2)})
    found = mapped(drafted(files, log(database(tmp_path, {"Cells": PACK["Cells"]} | battery), rows))[1])
    assert (found["current"], found["pack_voltage"]) == ("BatteryCurrent", "BatteryVoltage")


def test_of_a_hall_sensors_two_ranges_the_wide_one_is_taken_and_only_with_a_log(tmp_path):
    dbc = database(tmp_path, PACK | {"Pack": {"Current_{Low,High}": A}})
    assert "current" not in mapped(drafted(dbc)[1])
    rows = sent_as("Pack", lambda at: {"Current_Low": min(max(load_a(at), -30), 30), "Current_High": load_a(at)})
    assert currents_a(replayed(dbc, rows)[2]) == (-35, 60)


def test_a_voltage_of_half_the_cells_is_the_first_doubt_however_plain_its_name(tmp_path):
    dbc = database(tmp_path, PACK | {"Pack": {"Volts": ("V", 0.01)}})
    result, _ = drafted(dbc, log(dbc, sent_as("Pack", lambda at: {"Volts": 2 * cell_v(at, 2)})))
    assert "Volts is the voltage of 2 cells, but 4 are counted in series" in result.guesses[0]
