"""What a replay says of a wrong mapping, and what its extremes leave out."""

import can
import pytest

from tests.synthetic_logs import CELLS, PACK, cells_at, sent, summary_of

J1939 = CELLS.replace("256", str(2**31 + 0x18FF1001))
IS_J1939 = 'BA_DEF_ "ProtocolType" STRING ;\nBA_ "ProtocolType" "J1939";\n'


def shunt(layout, more=""):
    return f'{CELLS}BO_ 300 Shunt: 6 X\n SG_ Amps : {layout} [0|0] "A" X\n{more}'


def notes_on(tmp_path, true_dbc, dbc, currents_a, **options):
    rows = [(at / 4, cells_at(3.7) | {"Amps": amps, "CurrentDir": at % 2}) for at, amps in enumerate(currents_a)]
    notes = summary_of(tmp_path, dbc, sent(true_dbc, rows), {"current": {"name": "Amps"} | options})["notes"]
    return " ".join(note for note in notes if note.startswith("current (Amps)") and "never with" not in note)


@pytest.mark.parametrize(
    ("layout", "currents_a"),
    [
        ("0|16@1{} (0.1,0)", [5, -5]),
        ("0|16@1{} (0.1,0)", [-5, -6]),
        ("0|32@1{} (0.001,0)", [5, -5]),
        ("0|8@1{} (1,0)", [5, -5]),
    ],
)
def test_a_current_that_wraps_around_is_named_with_the_remedy(tmp_path, layout, currents_a):
    dbcs = shunt(layout.format("-")), shunt(layout.format("+"))
    assert "Set `signed = true`" in notes_on(tmp_path, *dbcs, currents_a)
    assert not notes_on(tmp_path, *dbcs, currents_a, signed=True)


def test_an_absurd_current_is_doubted_until_its_range_is_given(tmp_path):
    dbc = shunt("0|32@1- (1,0)")
    assert "reaches -4,200.0 A" in notes_on(tmp_path, dbc, dbc, [0, -4200])
    assert not notes_on(tmp_path, dbc, dbc, [0, -4200], range=[-5000, 5000])


def test_a_magnitude_beside_a_direction_is_pointed_out(tmp_path):
    dbc = shunt("0|16@1+ (0.1,0)", ' SG_ CurrentDir : 16|1@1+ (1,0) [0|0] "" X\n')
    assert 'negative_when = "CurrentDir=1"' in notes_on(tmp_path, dbc, dbc, [20, 200])
    assert not notes_on(tmp_path, dbc, dbc, [20, 200], negative_when="CurrentDir=1")
    assert not notes_on(tmp_path, *[shunt("0|16@1+ (0.1,0)")] * 2, [20, 200])


def notes_from(tmp_path, dbc, *can_ids):
    messages = [can.Message(at, can_id, data=b"\x75\x0e" * 4) for at, can_id in enumerate(can_ids)]
    return " ".join(summary_of(tmp_path, dbc, messages, {})["notes"])


def test_a_pgn_from_another_address_is_named(tmp_path):
    notes = notes_from(tmp_path, J1939, 0x0CFF10F3, 0x18FEEE00)
    assert "Cells: never sent under the mapped ID" in notes
    assert "set `source_address = 0xF3`" in notes
    assert not notes_from(tmp_path, J1939, 0x0CFF10F3, 0x18FF1001)


def test_a_second_sender_of_a_message_without_an_address_is_named(tmp_path):
    dbc = CELLS.replace("256", str(2**31 + 0x18FF10FE)) + IS_J1939
    assert "Cells: sent from several addresses (0xF3, 0x21)" in notes_from(tmp_path, dbc, 0x18FF10F3, 0x18FF1021)
    assert not notes_from(tmp_path, dbc, 0x18FF10F3, 0x18FF10F3)


def test_a_log_of_another_bus_is_called_that(tmp_path):
    said = "No mapped message is in the log. The mapping reads the IDs 0x100, and the log has 0x18FEEE00. Check"
    assert said in notes_from(tmp_path, CELLS, 0x18FEEE00)


def extremes_of(tmp_path, rows):
    rows = [(time_s, cells | {"Amps": 0, "Volts": 14.8, "Heat": heat_c}) for time_s, cells, heat_c in rows]
    summary = summary_of(tmp_path, CELLS + PACK, sent(CELLS + PACK, rows), {"current": "Amps", "temperature": "Heat"})
    return [summary[key] for key in ("cell_voltage_min_v", "cell_voltage_max_v", "temperature_min_c")]


def test_the_extremes_leave_out_start_up_values_and_keep_samples_between_ticks(tmp_path):
    asleep = dict.fromkeys(cells_at(0), 3.5)
    rows = [(0, asleep, 0), (1, cells_at(3.7), 23.5), (2.001, cells_at(3.61), 23.1), (2.002, cells_at(3.7), 23.5)]
    assert extremes_of(tmp_path, rows) == pytest.approx([3.61, 3.706, 23.1])


def test_a_round_value_that_is_all_there_is_stays(tmp_path):
    assert extremes_of(tmp_path, [(at, cells_at(3.7), 0) for at in range(2)]) == pytest.approx([3.7, 3.706, 0])
