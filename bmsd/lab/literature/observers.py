"""Estimators without a covariance: charge counting, and the PI and sliding-mode observers of Makinejad (2019)."""

import math
from typing import Final, NamedTuple

from bmsd.cell.equations import CellState, advance, hold_for, terminal_v
from bmsd.cell.lookup import bounded_soc_at_rest, open_circuit_slope_v, soc_at_rest
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.jit import kernel
from bmsd.lab.literature.state_history import Trace, note_state
from bmsd.lab.time_series import Series

_REST_C: Final = 0.02
_FLATTEST_V: Final = 0.3


class Gains(NamedTuple):
    """Corrections of SOC in each second, for the voltage error expressed as SOC."""

    proportional: float = 0.0
    integral: float = 0.0
    switching: float = 0.0
    boundary: float = 0.01  # inside it the switch is linear, so that it does not chatter
    start_s: float = 0.0  # for this long the gain falls as 1 / t, which finds a wrong start
    reset_after_s: float = math.inf  # of rest


@kernel
def observe(tables: CellTables, gains: Gains, start_soc: float, series: Series, trace: Trace) -> None:
    soc = start_soc if start_soc == start_soc else bounded_soc_at_rest(tables, series.voltage_v[0])
    state, integral, rested_s = CellState(soc, 25.0, 0.0, (0.0, 0.0, 0.0, 0.0), 1.0, 1.0), 0.0, 0.0
    for row in range(len(series.time_s)):
        step_s, current_a = series.time_s[row] - series.time_s[max(row - 1, 0)], series.current_a[row]
        state = advance(tables, state, current_a, hold_for(tables, step_s))
        state = CellState(state.soc, series.temperature_c[row], state.hysteresis, state.polarisation_a, 1.0, 1.0)
        model_v = terminal_v(tables, state, current_a)
        error = (series.voltage_v[row] - model_v) / max(open_circuit_slope_v(tables, state.soc, 0.02), _FLATTEST_V)
        age_s, acted_s = series.time_s[row] - series.time_s[0], min(step_s, 30.0)
        gain = gains.proportional + (2.0 / (age_s + 1.0) if age_s < gains.start_s else 0.0)
        integral += gains.integral * error * acted_s
        rate = integral + gains.switching * min(max(error / gains.boundary, -1.0), 1.0)
        soc = state.soc + min(gain * acted_s, 1.0) * error + rate * acted_s
        rested_s = rested_s + step_s if abs(current_a) < _REST_C * tables.capacity_ah else 0.0
        if rested_s >= gains.reset_after_s:
            soc = soc_at_rest(tables, series.voltage_v[row])
        state = CellState(
            min(max(soc, 0.0), 1.0), state.temperature_c, state.hysteresis, state.polarisation_a, 1.0, 1.0
        )
        note_state(trace, row, state, math.nan, math.nan, model_v)
