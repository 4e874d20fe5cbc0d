"""Six real drives of one racing car, replayed one after the other with a power-off in between."""

import can
import numpy as np
import pytest

import bmsd
from bmsd.files import shipped

pytestmark = [pytest.mark.slow, pytest.mark.by_hand]

CURRENT_ID, CELLS_ID, CELLS_PER_FRAME = 0x521, 0x18800401, 3
SUDDEN_OHM = 0.003  # what the logs show of a sound cell, by a straight line through its changes
LOOSE_CELL = 41


def drives(folder, joint_ohm):
    """`joint_ohm` is put in series with one cell, and drops what the current of 60 ms earlier would have."""
    page, slot = divmod(LOOSE_CELL - 1, CELLS_PER_FRAME)
    field = slice(1 + 2 * slot, 3 + 2 * slot)
    for number, path in enumerate(sorted(folder.glob("drive_*.log.gz"))):
        times_s, currents_a = [0.0], [0.0]
        for message in can.LogReader(path):
            if message.arbitration_id == CURRENT_ID:
                times_s.append(message.timestamp)
                currents_a.append(int.from_bytes(message.data[2:6], "little", signed=True) / 1000)
            elif message.arbitration_id == CELLS_ID and message.data[0] == page:
                drop = round(1e4 * joint_ohm * np.interp(message.timestamp - 0.06, times_s, currents_a))
                message.data[field] = (int.from_bytes(message.data[field], "little") - drop).to_bytes(2, "little")
            message.timestamp += 86400 * number
            yield message


@pytest.mark.parametrize(("joint_ohm", "named"), [(0, set()), (SUDDEN_OHM / 2, {LOOSE_CELL})])
def test_no_cell_is_named_but_one_whose_resistance_is_raised_by_half(data, joint_ohm, named):
    car, config = data / "can/waterloo", shipped.CONFIG / "examples/formula-student.toml"
    result = bmsd.replay(drives(car, joint_ohm), config, dbc=car / "2024CAR.dbc")
    faults = [fault for fault in result.summary["faults"] if fault["name"] == "cell_resistance_high"]
    print([(fault["time_s"] // 86400 + 1, fault["cell"]) for fault in faults], result.summary["not_assessable"])
    assert {fault["cell"] for fault in faults} == named
    assert 0.025 <= result.summary["cell_voltage_lag_s"] <= 0.1
    assert np.nanmin(result.cells["soh_resistance"]) > 0.3
