"""A bleed current flows in the sense wires, so it pulls its own cell's reading down and its neighbours' up.

The error is measured each time that a switch moves, as the step of the reading against the mean of all. What one cell
loses at a tap the next one gains, so the mean stays true.
"""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.plausibility.state import State
from bmsd.records.freshness import fresh

_SETTLE_S: Final = 0.5  # for the switch to hear its command, and the next conversion to begin
_LARGEST_V: Final = 0.3


@kernel
def remove_bleed_errors(state: State) -> None:
    pack, voltage, bleed, count = state.memory.pack, state.seen.voltage, state.seen.bleed, len(state.seen.bleed)
    total_v, known = 0.0, 0
    for index in range(count):
        reading_v = state.cells.reading_v[index] = fresh(voltage, index, pack.now_s)
        if not math.isnan(reading_v):
            total_v, known = total_v + reading_v, known + 1
    for index in range(count):
        cell, apart_v = state.memory.cells[index], state.cells.reading_v[index] - total_v / max(known, 1)
        pattern = bleed[max(index - 1, 0)] + 2 * bleed[index] + 4 * bleed[min(index + 1, count - 1)]
        if pattern != cell.pattern:
            cell.pattern, cell.settling, cell.settles_s = pattern, True, pack.now_s - pack.elapsed_s + _SETTLE_S
        if not cell.settling:
            cell.apart_v = apart_v - cell.bleed_error_v
        elif voltage.time_s[index] >= cell.settles_s and pattern == 0:
            cell.settling, cell.bleed_error_v = False, 0.0
        else:
            error_v = apart_v - cell.apart_v
            cell.bleed_error_v = error_v if abs(error_v) < _LARGEST_V else 0.0
            cell.settling = voltage.time_s[index] < cell.settles_s
        state.cells.reading_v[index] -= cell.bleed_error_v
