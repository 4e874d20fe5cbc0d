"""Plett's model-predictive power limit (section 7.9), with the current held, so that its programme is scalar.

The model is linearised about the present current, so that the voltage at each step ahead is v_k = f_k - g_k (i - i_0).
The programme's optimum is then the most current that every step's constraint allows.
"""

import math
from typing import Final

from bmsd.cell.equations import CellState, advance, hold_for, terminal_v
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.jit import kernel

_STEPS: Final = 10


@kernel
def predictive_limit_a(
    tables: CellTables, state: CellState, present_a: float, horizon_s: float, floor_v: float
) -> float:
    hold, nudge_a, most_a = hold_for(tables, horizon_s / _STEPS), 0.05 * tables.capacity_ah, math.inf
    free = nudged = state
    for _ in range(_STEPS):
        free, nudged = advance(tables, free, present_a, hold), advance(tables, nudged, present_a + nudge_a, hold)
        free_v = terminal_v(tables, free, present_a)
        gain_ohm = (free_v - terminal_v(tables, nudged, present_a + nudge_a)) / nudge_a
        most_a = min(most_a, present_a + (free_v - floor_v) / gain_ohm)
    return max(most_a, 0.0)
