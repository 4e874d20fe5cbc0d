"""A reference estimator's states, row by row, in the form that the limits are worked out from."""

from bmsd.cell.equations import CellState
from bmsd.cell.model import PackCell
from bmsd.control.voltage_limit import VoltageLimiter, follow_load
from bmsd.kernels.jit import inline, kernel
from bmsd.lab.time_series import Results, Series, window_limits_a
from bmsd.records.estimates import RC_PAIRS, CellEstimates, Estimates

Trace = CellEstimates  # with a column for each row of the file


@inline
def note_state(
    trace: Trace, row: int, state: CellState, soc_sigma: float, capacity_sigma: float, model_v: float
) -> None:
    trace.soc[row], trace.soc_sigma[row], trace.hysteresis[row] = state.soc, soc_sigma, state.hysteresis
    trace.soh_capacity[row], trace.soh_capacity_sigma[row] = state.soh_capacity, capacity_sigma
    trace.soh_resistance[row], trace.temperature_c[row] = state.soh_resistance, state.temperature_c
    trace.voltage_model_v[row] = model_v
    for pair in range(RC_PAIRS):
        trace.polarisation_a[pair, row] = state.polarisation_a[pair]


def results_of(trace: Trace, series: Series, cell: PackCell, limits: bool) -> Results:
    names = ("soc", "soc_sigma", "voltage_model_v", "soh_capacity", "soh_capacity_sigma", "soh_resistance")
    results = Results.allocate(len(trace.soc))._replace(**{name: getattr(trace, name) for name in names})
    if limits:
        limiter = VoltageLimiter.allocate(cell, Estimates.allocate(1).cells)
        _add_limits(trace, series, limiter, (cell.file.voltage_min_v, cell.file.voltage_max_v), results)
    return results


@kernel
def _add_limits(
    trace: Trace, series: Series, limiter: VoltageLimiter, window_v: tuple[float, float], results: Results
) -> None:
    now = limiter.estimates
    now.voltage_offset_v[0] = now.soh_resistance_sigma[0] = 0.0
    for row in range(len(trace.soc)):
        now.soc[0], now.hysteresis[0], now.temperature_c[0] = (
            trace.soc[row],
            trace.hysteresis[row],
            trace.temperature_c[row],
        )
        now.soh_capacity[0], now.soh_resistance[0] = trace.soh_capacity[row], trace.soh_resistance[row]
        now.soc_sigma[0] = trace.soc_sigma[row] if trace.soc_sigma[row] > 0.0 else 0.0
        for pair in range(RC_PAIRS):
            now.polarisation_a[pair, 0] = trace.polarisation_a[pair, row]
        follow_load(limiter, series.current_a[row], series.time_s[row] - series.time_s[max(row - 1, 0)])
        found_a = window_limits_a(limiter, window_v, series.current_a[row])
        results.discharge_limit_a[row], results.charge_limit_a[row] = found_a
