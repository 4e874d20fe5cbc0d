import cantools
import numpy as np
import pytest
from cantools.autosar import end_to_end

from bmsd.canbus.dbc import load_dbc
from bmsd.files import shipped
from bmsd.records.frames import EXTENDED, FD, payload
from tests.packs import closed_rig, rig_for
from tools.make_dbc import dbc_text


def test_the_reference_dbc_is_what_its_tool_writes():
    assert shipped.REFERENCE_DBC.read_text() == dbc_text()


def test_published_frames_decode_in_cantools_and_carry_its_autosar_crc():
    rig, database, latest = closed_rig(), cantools.database.load_file(shipped.REFERENCE_DBC), {}
    for _ in range(300):
        rig.tick()
        for row in rig.sent[rig.sent["flags"] & EXTENDED == 0]:
            message = database.get_message_by_frame_id(int(row["can_id"]))
            latest[message.name] = message.decode(payload(row))
            if "Crc" in latest[message.name]:
                assert payload(row)[0] == end_to_end.compute_profile2_crc(payload(row), message.frame_id & 0xFF)
    assert latest["BmsSoc"]["Soc"] == pytest.approx(100 * rig.snapshot.estimated.soc, abs=0.05)
    assert latest["BmsDischargeLimit10s"]["Current"] == pytest.approx(200, abs=0.11)
    assert latest["BmsContactors"]["ClosePositive"] == 1
    assert latest["BmsLife"]["CyclesLeft"] == "NotAvailable"


def test_the_charger_command_is_the_real_elcon_protocol(data):
    rig = rig_for({"phases": [{"kind": "charge"}], "step_s": 0.25})
    rig.run(60)
    (row,) = rig.sent[rig.sent["can_id"] == 0x1806E5F4]
    theirs = next(m for m in load_dbc(data / "can/waterloo/ChargerMessages.dbc").messages if m.name == "ChargerCommand")
    sent = theirs.decode(payload(row))
    assert 256 * sent["MaxChargeCurrentHigh"] + sent["MaxChargeCurrentLow"] == 400


def test_an_observer_with_a_result_bus_sends_no_command():
    rig, ids = rig_for(mode="observe", output={"bus": "main"}), set()
    rig.run_until(lambda: ids.update(rig.sent["can_id"].tolist()), 2)
    assert min(ids) == 0x6E0
    assert max(ids) < 0x700
    assert not len(rig.bms.abort(rig.now_s))


def test_the_reference_traffic_of_96_cells_stays_under_40_percent_of_the_bus():
    rig, bits = closed_rig(pack={"series": 96}), 0
    for _ in range(1000):
        rig.tick()
        for frames in (rig.sent, rig.received):
            assert not (frames["flags"] & FD).any()
            stuffed = np.where(frames["flags"] & EXTENDED, 54, 34) + 8 * frames["length"].astype(int)
            bits += np.sum(stuffed + (stuffed - 1) // 4 + 13)  # with the worst bit stuffing
    print(f"{bits / 10 / 5e3:.1f}% of 500 kbit/s")
    assert bits / 10 < 0.4 * 500e3
