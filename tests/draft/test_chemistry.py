import struct
import tomllib

import numpy as np
import pytest

from bmsd.config.cell_file import cell_file_of
from bmsd.draft.chemistry import LFP, LTO, OXIDES, Voltages, closest_chemistry
from bmsd.draft.configuration import draft
from bmsd.draft.curve_match import swing_of
from bmsd.files.cycler.reader import ReadOptions, read_test

DBC = """VERSION ""
BU_: Board
BO_ 256 Cells: 8 Board
{cells}
BO_ 257 Pack: 4 Board
 SG_ PackCurrent : 0|16@1- (0.1,0) [0|0] "A" Board
 SG_ PackVoltage : 16|10@1+ (0.012,0) [0|0] "V" Board
"""


def drafted(folder, bits=16, stated_v=0, rows=None):
    cell = ' SG_ Cell{0} : {1}|{2}@1+ (0.001,{3}) [0|{4}] "V" Board'
    offset_v = 0 if bits == 16 else 1
    cells = "\n".join(cell.format(number + 1, 16 * number, bits, offset_v, stated_v) for number in range(4))
    (folder / "pack.dbc").write_text(DBC.format(cells=cells))
    lines = []
    for time_s, current_a, voltage_v in rows or ():
        lines.append(f"({time_s + 1e9:.3f}) can0 100#{struct.pack('<H', round(1e3 * voltage_v)).hex() * 4}\n")
        pack = struct.pack("<hH", round(10 * current_a), min(round(4 * voltage_v / 0.012), 1023))
        lines.append(f"({time_s + 1e9:.3f}) can0 101#{pack.hex()}\n")
    (folder / "pack.log").write_text("".join(lines))
    text = draft([folder / "pack.dbc"], [folder / "pack.log"] if rows else [], folder).text
    return tomllib.loads(text), " ".join(text.replace("#", "").split())


def drive(cell, first_soc, last_soc, sign=1):
    """A 50 Ah cell of 1.5 mΩ, whose curve lies 8 mV off the file's."""
    time_s = np.arange(0, 3600.0, 10)
    current_a = 50 * (first_soc - last_soc) * (1 + 0.8 * np.sin(time_s * np.pi / 60))
    curve = cell_file_of(cell).open_circuit
    soc = first_soc - np.cumsum(current_a) * 10 / 3600 / 50
    voltage_v = np.interp(soc, curve.soc, curve.voltage_v) - 0.0015 * current_a + 0.008 * np.sin(9 * soc)
    return list(zip(time_s, sign * current_a, voltage_v, strict=True))


@pytest.mark.parametrize("cell", [*OXIDES, LFP])
def test_a_deep_discharge_shows_the_family(tmp_path, cell):
    content, words = drafted(tmp_path, rows=drive(cell, 1.0, 0.03, sign=-1))
    assert content["pack"]["cell"] == cell
    assert "Next closest: generic-" in words


def test_lfp_that_is_charged_off_its_plateau_is_not_given_4_2_volts(tmp_path):
    content, _ = drafted(tmp_path, rows=[(s, a, v + 0.04) for s, a, v in drive(LFP, 0.3, 1.0)])
    assert (content["pack"]["cell"], content["ratings"]["cell_voltage_max_v"]) == (LFP, 3.65)


def test_a_short_drive_is_said_not_to_tell(tmp_path):
    content, words = drafted(tmp_path, rows=drive("generic-nca", 0.8, 0.7))
    assert content["pack"]["cell"] in OXIDES
    assert "cannot tell" in words


@pytest.mark.parametrize("seen", [{"rows": drive(LTO, 0.6, 0.5)}, {"stated_v": 2.9}, {"bits": 11}])
def test_lto_gets_its_own_ratings_from_a_log_or_from_the_dbc(tmp_path, seen):
    content, _ = drafted(tmp_path, **seen)
    ratings = content["ratings"]
    assert (content["pack"]["cell"], ratings["cell_voltage_min_v"], ratings["cell_voltage_max_v"]) == (LTO, 1.5, 2.7)
    assert content["signals"]["pack_voltage"]["name"] == "PackVoltage"


@pytest.mark.parametrize(
    ("pattern", "kinds"),
    [
        ("lg_18650hg2/mixed5_25C*", {"generic-nmc-high-nickel"}),
        ("panasonic_18650pf/us06_25C*", {"generic-nca", "generic-nmc-high-nickel"}),
        ("a123_lfp/dyn_s1_drive_25C*", {LFP}),
    ],
)
def test_a_real_cells_drive_leads_to_its_family(data, pattern, kinds):
    run = read_test(next((data / "cells").glob(pattern)), ReadOptions())
    voltages = Voltages(5.0, np.median(run.voltage_v), run.voltage_v.max(), run.voltage_v.max())
    assert closest_chemistry(voltages, [swing_of(run.time_s, run.current_a, run.voltage_v)]).cell in kinds
