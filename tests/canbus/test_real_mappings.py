"""Signs, directions, J1939's addresses and indices. Frames are written out by hand."""

import numpy as np
import pytest

from bmsd.canbus.sensors import Sensors
from bmsd.errors import InputError
from bmsd.records.frames import EXTENDED, frame, joined
from tests.canbus.test_decoding import CELLS, config_for

UNSIGNED = (
    CELLS
    + """BO_ 300 Shunt: 3 X
 SG_ Size : 0|16@1+ (0.1,0) [0|0] "A" X
 SG_ Way : 16|2@1+ (1,0) [0|0] "" X
BO_ 301 Status: 1 X
 SG_ Charging : 0|1@1+ (1,0) [0|0] "" X
"""
)
IS_J1939 = 'BA_DEF_ "ProtocolType" STRING ;\nBA_ "ProtocolType" "J1939";\n'


def current_after(sensors, time_s, *sent):
    return sensors.read(time_s, joined(frame(time_s, can_id, bytes.fromhex(data)) for can_id, data in sent)).current_a


def test_a_signed_current_has_its_placeholder_at_the_top_of_the_positive_half(tmp_path):
    sensors = Sensors(config_for(tmp_path, {"current": {"name": "Size", "signed": True}}, UNSIGNED))
    read = [current_after(sensors, at, (300, data)) for at, data in enumerate(["ffff00", "ceff00", "ff7f00", "320000"])]
    np.testing.assert_allclose(read, [-0.1, -5, np.nan, 5])
    as_the_dbc_says = Sensors(config_for(tmp_path, {"current": "Size"}, UNSIGNED))
    assert current_after(as_the_dbc_says, 0, (300, "ceff00")) == pytest.approx(6548.6)


@pytest.mark.parametrize("raw", [-50, 0xFFCE])
def test_invalid_follows_the_sign(tmp_path, raw):
    sensors = Sensors(config_for(tmp_path, {"current": {"name": "Size", "signed": True, "invalid": raw}}, UNSIGNED))
    assert np.isnan(current_after(sensors, 0, (300, "ceff00")))


def test_a_value_that_the_dbc_calls_signed_can_be_unsigned(tmp_path):
    sensors = Sensors(config_for(tmp_path, {"current": {"name": "I", "signed": False, "offset": -3276.8}}))
    assert current_after(sensors, 0, (257, "32800000")) == pytest.approx(5)


@pytest.mark.parametrize(("positive", "sign"), [("discharge", 1), ("charge", -1)])
def test_a_direction_in_the_same_frame_signs_the_magnitude(tmp_path, positive, sign):
    current = {"name": "Size", "negative_when": "Way=2", "positive": positive}
    sensors = Sensors(config_for(tmp_path, {"current": current}, UNSIGNED))
    read = [current_after(sensors, at, (300, data)) for at, data in enumerate(["c80002", "c80001", "ffff02", "640000"])]
    np.testing.assert_allclose(read, sign * np.array([-20, 20, np.nan, 10]))


def test_a_direction_in_another_message_counts_while_it_is_fresh(tmp_path):
    sensors = Sensors(config_for(tmp_path, {"current": {"name": "Size", "negative_when": "Charging=1"}}, UNSIGNED))
    assert (301, False) in sensors.wanted_ids(0)
    assert np.isnan(current_after(sensors, 0, (300, "c80000")))
    assert current_after(sensors, 1, (301, "01"), (300, "c80000")) == pytest.approx(-20)
    assert current_after(sensors, 1.4, (300, "640000")) == pytest.approx(-10)
    assert np.isnan(current_after(sensors, 2, (300, "640000")))
    assert current_after(sensors, 3, (301, "00"), (300, "c80000")) == pytest.approx(20)


def test_the_current_of_the_other_direction_is_subtracted_while_it_is_valid_and_fresh(tmp_path):
    dbc = UNSIGNED + 'BO_ 302 Inflow: 2 Vector__XXX\n SG_ Back : 0|16@1+ (10,0) [0|0] "mA" Vector__XXX\n'
    sensors = Sensors(config_for(tmp_path, {"current": {"name": "Size", "minus": "Back"}}, dbc))
    assert np.isnan(current_after(sensors, 0, (300, "c80000")))
    assert current_after(sensors, 1, (302, "0000"), (300, "c80000")) == pytest.approx(20)
    assert current_after(sensors, 2, (302, "f401"), (300, "000000")) == pytest.approx(-5)
    assert np.isnan(current_after(sensors, 3, (300, "000000")))
    assert np.isnan(current_after(sensors, 4, (302, "ffff"), (300, "000000")))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"negative_when": "Way"}, "not a condition such as `Direction=1`"),
        ({"negative_when": "Wey=1"}, "no signal `Wey`. Did you mean `Way`"),
        ({"negative_when": "Way=4"}, "holds 0 to 3"),
        ({"minus": "Size"}, "`minus` names Shunt.Size, as `name` does"),
        ({"minus": "Way", "negative_when": "Way=1"}, "stands in place of `negative_when`"),
        ({"source_address": 0xF3}, "Shunt has an ID of 11 bits"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(tmp_path, options, said):
    with pytest.raises(InputError, match=f"signals.current: .*{said}"):
        Sensors(config_for(tmp_path, {"current": {"name": "Size"} | options}, UNSIGNED))


def extended(*can_ids):
    signals = ' SG_ V1 : 0|16@1+ (1,0) [0|0] "mV" X\n SG_ V2 : 16|16@1+ (1,0) [0|0] "mV" X\n'
    return "".join(f"BO_ {2**31 + can_id} M{number}: 4 X\n{signals}" for number, can_id in enumerate(can_ids))


def heard(sensors, can_ids):
    """Which of these IDs refresh the first cell. The kernel's filter must pass each of them."""
    found, samples, wanted = [], sensors.measured.cell_voltage.samples, sensors.wanted_ids(0)
    for can_id in can_ids:
        before = samples[0]
        sensors.read(0, frame(0, can_id, bytes.fromhex("740e740e"), flags=EXTENDED))
        found += [can_id] * int(samples[0] - before)
    assert wanted is None or {(can_id, True) for can_id in found} <= set(wanted)
    return found


@pytest.mark.parametrize(
    ("in_dbc", "taken", "ignored"),
    [
        ([0x18FF1001], [0x18FF10F3, 0x0CFF10F3], [0x18FF1001, 0x18FF11F3, 0x19FF10F3]),
        ([0x1806E501], [0x1806E5F3, 0x1006FFF3], [0x1806E501, 0x1807E5F3]),
        ([0x1806E501, 0x1806E601], [0x1806E5F3], [0x1806E6F3]),  # the destination tells two messages apart
    ],
)
def test_a_source_address_takes_the_pgn_at_any_priority_and_to_any_destination(tmp_path, in_dbc, taken, ignored):
    cells = {"name": "M0.V{1..2}", "source_address": 0xF3}
    assert heard(Sensors(config_for(tmp_path, {"cell_voltage": cells}, extended(*in_dbc))), ignored + taken) == taken


def test_modules_that_send_one_message_are_told_apart_by_their_addresses(tmp_path):
    cells = [{"name": "V{1..2}", "source_address": address} for address in (2, 1)]
    sensors = Sensors(config_for(tmp_path, {"cell_voltage": cells}, extended(0x18FF10FE), pack={"series": 4}))
    for can_id, data in ((0x18FF1001, "740e750e"), (0x18FF1002, "760e770e")):
        sensors.read(0, frame(0, can_id, bytes.fromhex(data), flags=EXTENDED))
    np.testing.assert_allclose(sensors.measured.cell_voltage.value, [3.702, 3.703, 3.700, 3.701])
    assert len(sensors.wanted_ids(0)) == 16


@pytest.mark.parametrize(
    ("dbc", "mode", "taken"),
    [
        (extended(0x18FF10FE) + IS_J1939, "observe", [0x18FF10F3, 0x0CFF10F3, 0x18FF10FE]),
        (extended(0x18FF10FE) + IS_J1939, "control", [0x18FF10FE]),
        (extended(0x18FF10FE), "observe", [0x18FF10FE]),
        (extended(0x18FF10FE, 0x18FF10F3) + IS_J1939, "observe", [0x18FF10FE]),
    ],
)
def test_the_null_address_stands_for_one_sender_where_nothing_speaks_against_it(tmp_path, dbc, mode, taken):
    sensors = Sensors(config_for(tmp_path, {"cell_voltage": "M0.V{1..2}"}, dbc, mode=mode))
    assert heard(sensors, [0x18FF10F3, 0x18FF1021, 0x0CFF10F3, 0x18FF10FE, 0x18FF10F3]) == taken


def test_signals_of_one_message_are_all_read_if_only_one_has_an_address(tmp_path):
    cells = [{"name": "V1", "source_address": 0xF3}, {"name": "V2"}]
    sensors = Sensors(config_for(tmp_path, {"cell_voltage": cells}, extended(0x18FF10FE) + IS_J1939))
    heard(sensors, [0x18FF10F3])
    assert sensors.measured.cell_voltage.samples.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("index", "page", "more"),
    [("", "", ""), ("M", "", ""), ("M", "m0", ""), ("M", "m0", "SG_MUL_VAL_ 54 Volts Id 0-1023;\n")],
)
def test_1024_cells_come_by_an_index_whatever_the_dbc_calls_it(tmp_path, index, page, more):
    dbc = f"""BO_ 54 Broadcast: 5 X
 SG_ Id {index} : 0|16@1+ (1,0) [0|0] "" X
 SG_ Volts {page} : 16|16@1+ (1,0) [0|0] "mV" X
 SG_ Open : 32|1@1+ (1,0) [0|0] "" X
{more}"""
    cells = {"name": "Id={0..1023}:Volts", "valid_when": "Open=0"}
    sensors = Sensors(config_for(tmp_path, {"cell_voltage": cells}, dbc, pack={"series": 1024}))
    sent = [np.array([cell, 3000 + cell, cell == 700], "<u2").tobytes()[:5] for cell in range(1030)]
    measured = sensors.read(0, joined(frame(0, 54, data) for data in sent))
    expected_v = np.where(np.arange(1024) == 700, np.nan, 3 + np.arange(1024) / 1000)
    np.testing.assert_allclose(measured.cell_voltage.value, expected_v)
    assert (measured.frames_rejected, len(sensors.plan.entries)) == (0, 1024)


def test_an_index_may_not_lead_onto_another_signals_page(tmp_path):
    with pytest.raises(InputError, match="with Mux=1, Cells holds V2 and not V1"):
        Sensors(config_for(tmp_path, {"cell_voltage": "Mux={0..1}:V1"}))
