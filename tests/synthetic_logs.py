"""A small pack that sends what it is told to, through a DBC and cantools' encoder."""

from pathlib import Path

import can
import cantools

import bmsd

HEADER = 'VERSION ""\nNS_ :\nBS_:\nBU_:\n'
CELLS = "BO_ 256 Cells: 8 X\n" + "".join(
    f' SG_ V{cell + 1} : {16 * cell}|16@1+ (0.001,0) [0|0] "V" X\n' for cell in range(4)
)
PACK = """BO_ 258 Pack: 6 X
 SG_ Amps : 0|16@1- (0.1,0) [0|0] "A" X
 SG_ Volts : 16|16@1+ (0.01,0) [0|0] "V" X
 SG_ Heat : 32|16@1- (0.01,0) [0|0] "degC" X
"""
RATINGS = {"cell_voltage_min_v": 2.8, "cell_voltage_max_v": 4.2, "discharge_current_a": 100, "charge_current_a": 50}


def sent(dbc, rows):
    """python-can's messages, from rows of a time and the values of every signal."""
    messages = cantools.database.load_string(HEADER + dbc, "dbc").messages
    return [
        can.Message(
            timestamp=time_s,
            arbitration_id=message.frame_id,
            is_extended_id=message.is_extended_frame,
            data=message.encode({signal.name: values[signal.name] for signal in message.signals}),
        )
        for time_s, values in rows
        for message in messages
    ]


def cells_at(volts):
    return {f"V{cell + 1}": volts + 0.002 * cell for cell in range(4)}


def settings(folder: Path, dbc, signals, **changes):
    (folder / "pack.dbc").write_text(HEADER + dbc)
    pack = {"series": 4, "cell": "lg-18650hg2", "cell_capacity_ah": 20}
    signals = {"cell_voltage": "V{1..4}"} | signals
    return {"dbc": str(folder / "pack.dbc"), "pack": pack, "ratings": RATINGS, "signals": signals} | changes


def summary_of(folder, dbc, messages, signals, **changes):
    return bmsd.replay(messages, settings(folder, dbc, signals, **changes)).summary
