"""A pack that sends only its lowest and its highest cell.

Each reading passes from cell to cell, and two cannot outvote each other. So both are believed as they are.
"""

import math

from bmsd.kernels.jit import kernel
from bmsd.plausibility.cell_sum import USUAL_S
from bmsd.plausibility.state import State, followed, smoothing


@kernel
def nearest_sum_v(state: State, first_v: float, second_v: float, pack_v: float) -> float:
    """Of all sums that the extremes allow, the nearest to the pack voltage. Without that, the middle one."""
    series = state.memory.pack.series
    if math.isnan(first_v + second_v + pack_v):
        return float(series * (first_v + second_v) / 2)
    return float(min(max(pack_v, series * min(first_v, second_v)), series * max(first_v, second_v)))


@kernel
def believe_extremes(state: State) -> None:
    pack, out = state.memory.pack, state.cells
    for index in range(len(state.memory.cells)):
        cell = state.memory.cells[index]
        out.suspect[index], out.voltage_v[index] = out.withheld[index], out.reading_v[index]
        cell.usual_v = followed(cell.usual_v, out.reading_v[index] - pack.level_v, smoothing(pack, USUAL_S))
    # A cell that drops shows as the gap that opens below the highest.
    out.step_v[0], out.step_v[1] = out.step_v[0] - out.step_v[1], 0.0
    lowest_v, highest_v = out.voltage_v[0], out.voltage_v[1]
    pack.sum_v = nearest_sum_v(state, lowest_v, highest_v, pack.pack_v)
    pack.highest_v = lowest_v if lowest_v > highest_v else highest_v
