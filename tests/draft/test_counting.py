"""How many cells there are, where the names do not say. Cell n reads 3.703 V + 2n mV at rest."""

import itertools

import pytest

import bmsd
from tests.draft.strangers import BYTE, V, database, drafted, log, mapped
from tests.draft.test_physics import PACK, cell_v, drive


def draft_of(folder, messages, **options):
    dbc = database(folder, {"Pack": PACK["Pack"]} | messages)
    return drafted(dbc, log(dbc, drive(**{"seconds": 6.0} | options)))


def frame(time_s):
    return round(4 * time_s)


def four(time_s, name="Cell", first=1):
    return {f"{name}{n + 1}": cell_v(time_s, first + n) for n in range(4)}


def test_an_index_of_any_name_is_found_by_how_the_readings_change_with_it(tmp_path):
    def cells(time_s):
        return {"Ptr": frame(time_s) % 3, **four(time_s / 4, first=4 * (frame(time_s) % 3))}

    _, content = draft_of(tmp_path, {"Cells": {"Ptr": BYTE, "Cell{1..4}": V}}, series=12, cells=cells, seconds=12.0)
    assert mapped(content)["cell_voltage"] == "Ptr={0..2}:Cell{1..4}"


@pytest.mark.parametrize("counter", ["Alive", "MsgNum"])
def test_a_rolling_counter_multiplies_no_cells(tmp_path, counter):
    def cells(time_s):
        return {counter: frame(time_s) % 4, **four(time_s)}

    _, content = draft_of(tmp_path, {"Cells": {counter: BYTE, "Cell{1..4}": V}}, cells=cells)
    assert content["pack"]["series"] == 4


@pytest.mark.parametrize("with_voltage", [True, False])
def test_modules_that_are_named_in_unlike_ways_are_all_counted(tmp_path, with_voltage):
    messages = {"Up": {"UpperCell{1..4}": V}, "Down": {"LowerCell{1..4}": V}}

    def more(time_s):
        return [("Up", four(time_s, "UpperCell")), ("Down", four(time_s, "LowerCell", 5))]

    _, content = draft_of(tmp_path, messages, series=8 * with_voltage, cells=False, more=more)
    assert mapped(content)["cell_voltage"] == "UpperCell{1..4} LowerCell{1..4}"


def test_copies_and_limits_are_no_further_cells(tmp_path):
    def more(time_s):
        return [("Copy", four(time_s, "SafetyCell")), ("Ends", {"CellStop1": 4.1, "CellStop2": 3.4})]

    messages = PACK | {"Copy": {"SafetyCell{1..4}": V}, "Ends": {"CellStop{1..2}": V}}
    assert draft_of(tmp_path, messages, series=0, more=more)[1]["pack"]["series"] == 4


@pytest.mark.parametrize("stuck_v", [0.4, 4.7])
def test_a_lone_cell_that_stands_far_from_the_rest_is_no_empty_slot(tmp_path, stuck_v):
    _, content = draft_of(tmp_path, PACK, series=0, cells=lambda time_s: four(time_s) | {"Cell4": stuck_v})
    assert content["pack"]["series"] == 4


def test_a_lone_slot_at_zero_is_named_as_it_may_be_a_flat_cell(tmp_path):
    result, _ = draft_of(tmp_path, PACK, series=3, cells=lambda time_s: four(time_s) | {"Cell4": 0})
    assert "Cell4" in result.guesses[0]


def test_the_last_of_many_cells_stays_if_the_pack_voltage_counts_just_that_one(tmp_path):
    messages = {f"M{m}": {f"Cell{{{24 * m + 1}..{24 * m + 24}}}": V} for m in range(4)}

    def more(time_s):
        values = [(n // 24, f"Cell{n + 1}", cell_v(time_s, 2) * (n < 95)) for n in range(96)]
        return [(f"M{m}", {name: value for its, name, value in values if its == m}) for m in range(4)]

    assert draft_of(tmp_path, messages, series=96, cells=False, more=more, seconds=1.0)[1]["pack"]["series"] == 96


def test_a_plainly_named_voltage_stays_when_it_shows_cells_that_the_database_lacks(tmp_path):
    dbc = database(tmp_path, {"Cells": PACK["Cells"], "Msg": {"Voltage": V}})
    rows = [
        row
        for t in range(24)
        for row in [(t / 4, "Cells", four(t / 4)), (t / 4, "Msg", {"Voltage": 8 * cell_v(t / 4, 2)})]
    ]
    result, content = drafted(dbc, log(dbc, rows))
    assert mapped(content)["pack_voltage"] == "Voltage"
    assert "that of 8.0 cells, but 4 are mapped" in result.guesses[0]


def test_limits_that_are_named_like_the_extremes_are_not_taken_for_them(tmp_path):
    def more(time_s):
        read = {"CellVoltageLo": cell_v(time_s), "CellVoltageHi": cell_v(time_s, 4)}
        return [("Info", {"MinCellV": 2.8, "MaxCellV": 4.2}), ("Now", read)]

    messages = {"Info": {"{Min,Max}CellV": V}, "Now": {"CellVoltage{Lo,Hi}": V}}
    _, content = draft_of(tmp_path, messages, series=96, cells=False, more=more)
    assert (mapped(content)["cell_voltage_min"], content["pack"]["series"]) == ("CellVoltageLo", 96)


def test_modules_at_several_addresses_are_in_series_if_the_pack_voltage_says_so(tmp_path):
    dbc = database(tmp_path, PACK, first_id=0x98FF1080)
    dbc.write_text(dbc.read_text().replace(str(0x98FF1081), "513"))
    addresses = itertools.cycle([0x90, 0x91])
    rows = drive(4.0, series=8, more=lambda time_s: [("Cells", four(time_s, first=5))])
    path = log(dbc, rows, can_id=lambda can_id: can_id if can_id == 513 else 0x18FF1000 + next(addresses))
    summary = bmsd.replay(path, dbc=dbc, keep_tables=False).summary
    assert (summary["cells"], summary["faults"]) == (8, [])
    assert summary["cell_voltage_max_v"] == pytest.approx(3.703 + 0.016 + 0.04)  # the last cell, charged with 20 A


def test_a_second_sender_beside_the_databases_own_address_is_named(tmp_path):
    dbc = database(tmp_path, {"Cells": PACK["Cells"]}, first_id=0x98FF1080)
    offsets = iter([0, 1] * 4)
    path = log(dbc, [(t / 4, "Cells", four(0)) for t in range(8)], can_id=lambda can_id: can_id + next(offsets))
    assert "from address 0x80 only, but 0x81" in drafted(dbc, path)[0].guesses[0]


@pytest.mark.parametrize(
    ("names", "key", "expected"),
    [
        ("Cell{A,B,C}", "cell_voltage", "Cell{A,B,C}"),
        ("{Niedrigste,Hoechste}Zellspannung", "cell_voltage_min", "NiedrigsteZellspannung"),
        ("TensioneCella{Minima,Massima}", "cell_voltage_max", "TensioneCellaMassima"),
    ],
)
def test_more_ways_to_name_the_cells(tmp_path, names, key, expected):
    assert mapped(drafted(database(tmp_path, {"BMS": {names: V}}))[1])[key] == expected
