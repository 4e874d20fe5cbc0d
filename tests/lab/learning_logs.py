"""Packs whose cells are known exactly, and the CAN logs that they would leave."""

import numpy as np

from bmsd.cell.equations import CellState, advance, hold_for, terminal_v
from bmsd.records.stretch import Stretch

CELLS, PARALLEL = 8, 10
DBC = """VERSION ""
BU_: Board
BO_ 256 Pack: 6 Board
 SG_ Amps : 0|32@1- (0.01,0) [0|0] "A" Board
 SG_ Degrees : 32|16@1- (0.1,0) [0|0] "degC" Board
""" + "".join(
    f'\nBO_ {257 + pair} Pair{pair}: 4 Board\n SG_ V{2 * pair + 1} : 0|16@1+ (0.001,0) [0|0] "V" Board\n'
    f' SG_ V{2 * pair + 2} : 16|16@1+ (0.001,0) [0|0] "V" Board\n'
    for pair in range(CELLS // 2)
)


def write_config(folder, cell_keys, window_v=(2.8, 4.2), more=""):
    (folder / "pack.dbc").write_text(DBC)
    (path := folder / "pack.toml").write_text(f"""dbc = "pack.dbc"
rates = {{ loop_s = 1, estimator_s = 1, health_s = 1 }}
{more}
[pack]
series = {CELLS}
parallel = {PARALLEL}
{cell_keys}
[ratings]
cell_voltage_min_v = {window_v[0]}
cell_voltage_max_v = {window_v[1]}
discharge_current_a = 1000
charge_current_a = 500
[signals]
cell_voltage = {{ name = "V{{1..{CELLS}}}", timeout_s = 10 }}
temperature = {{ name = "Degrees", covers = "all" }}
current = {{ name = "Amps", timeout_s = 5 }}
""")
    return path


def drive(tables, first_soc=1.0, last_soc=0.0, seed=0, step_s=2.0, temperature_c=25.0):
    """A rest, then changing loads with stops, down to an SOC or to 2.8 V. Returns the stretch and its true SOC."""
    loads_c = np.random.default_rng(seed).choice([0, 0, 0.3, 0.6, 1, 2, -0.5], 2000).repeat(10)
    loads_c[np.arange(len(loads_c)) % 1000 < 100] = 0
    state, hold, rows = CellState(first_soc, temperature_c, 1.0), hold_for(tables, step_s), []
    for current_a in loads_c * tables.capacity_ah:
        state = advance(tables, state, current_a, hold)
        rows.append((len(rows) * step_s, current_a, terminal_v(tables, state, current_a), state.soc))
        if state.soc <= last_soc or rows[-1][2] < 2.8:
            break
    time_s, current_a, voltage_v, soc = np.array(rows).T.copy()
    return Stretch(f"drive{seed}", time_s, current_a, current_a, voltage_v, np.full(len(soc), temperature_c)), soc


def log_text(stretch, start_s=1e9, apart_v=0.0, pairs_per_row=CELLS // 2):
    """With fewer `pairs_per_row`, the cells are swept slowly. `apart_v` is added to each cell, or each reading."""
    amps, degrees = np.round(100 * stretch.current_a).astype("<i4"), np.round(10 * stretch.temperature_c).astype("<i2")
    millivolts = np.round(1000 * (stretch.voltage_v[:, None] + np.zeros(CELLS) + apart_v)).astype("<u2")
    lines = []
    for row, time_s in enumerate(start_s + stretch.time_s):
        lines.append(f"({time_s:.3f}) can0 100#{amps[row].tobytes().hex()}{degrees[row].tobytes().hex()}\n")
        for pair in (row * pairs_per_row + np.arange(pairs_per_row)) % (CELLS // 2):
            lines.append(f"({time_s:.3f}) can0 {257 + pair:03X}#{millivolts[row, 2 * pair :][:2].tobytes().hex()}\n")
    return "".join(lines)


def part(stretch, rows):
    return Stretch(stretch.name, *(column[rows].copy() for column in stretch[1:]))
