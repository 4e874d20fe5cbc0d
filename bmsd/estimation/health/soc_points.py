"""The moments at which a cell's voltage shows its SOC with little help from the model: rests, tapers and cut-offs.

The filter's SOC is no use here, since it would only return the capacity that counted it.
"""

import math
from typing import Final, NamedTuple

from bmsd.cell.equations import DIFFUSION_PAIR, CellState, estimated_state, overpotential_v, terminal_v, with_soc
from bmsd.cell.lookup import bounded_soc_at_rest, curve_doubt_v, open_circuit_v, parameters_at, surface_lag_h
from bmsd.cell.model import PackCell
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.estimates import CellEstimates

_UNRELAXED_V: Final = 0.003
_LEAST_SIGMA: Final = 0.003
_DOUBT_OF_DROP: Final = 0.2
_QUIET_SHARE: Final = 0.7  # of the model's error: the fit's residuals include what loads stirred up
_REACH: Final = 2.0  # standard deviations: far enough to notice a plateau beside a steep stretch
_KNEE_SOC, _BELOW_TOP = 0.2, 0.95
_LOW_S: Final = 10.0  # for which a voltage stays low before it is more than a wild reading
_FALL_SOC: Final = 0.03  # over which the voltage's fall is taken
_SAG_V: Final = 0.08
_HALVINGS: Final = 10
# A cut-off leaves charge behind. Of the model's figure for it this share is in doubt, and more for each kelvin and
# each C beyond the tests, and for each volt short of the window's end: the knee changes its shape with age.
_DOUBT_OF_STRANDED, _DOUBT_PER_K, _DOUBT_PER_C, _DOUBT_PER_V = 0.2, 0.006, 0.02, 0.02
_ROOM_C, _NEAR_K = 25.0, 3.0
_MIDDLE, _MOST_CURVE_DOUBT = (0.2, 0.9), 0.05


class Point(NamedTuple):
    soc: float
    sigma: float  # most of this error is the same at each visit


def tested_range(cell: PackCell) -> Record:
    """Where the file knows how much a cut-off leaves behind. Another cell's tests vouch for a gentle load in a room."""
    coverage, own = cell.file.coverage, not cell.borrowed
    return record(
        empty_v=cell.file.voltage_min_v,
        coldest_c=min(coverage.temperature_c) if own else _ROOM_C - 2 * _NEAR_K,
        warmest_c=max(coverage.temperature_c) if own else _ROOM_C,
        heaviest_c=max(coverage.discharge_current_a) / cell.file.capacity_ah if own else 0.0,
    )


def curve_doubt_of_capacity(tables: CellTables) -> float:
    """The share of a capacity that is in doubt if it was read from the middle of the curve."""
    low, high = _MIDDLE
    doubt_v = math.hypot(curve_doubt_v(tables, low), curve_doubt_v(tables, high))
    return min(doubt_v / (open_circuit_v(tables, high) - open_circuit_v(tables, low)), _MOST_CURVE_DOUBT)


@inline
def untested_k(tested: Record, temperature_c: float) -> float:
    """How far outside the tests a temperature lies. Above the room's, little changes."""
    mild_c = min(temperature_c, _ROOM_C)
    return max(max(min(tested.coldest_c, _ROOM_C) - mild_c, mild_c - tested.warmest_c) - _NEAR_K, 0.0)


@inline
def _unloaded_v(estimates: CellEstimates, cell: int) -> float:
    return estimates.sample_v[cell] + estimates.soh_resistance[cell] * estimates.sample_drop_v[cell]


@inline
def _model_doubt_v(tables: CellTables, soc: float, temperature_c: float, drop_v: float) -> float:
    # Where a curve shoots up at full, its residuals are those of a slight error of SOC, and do not reach further down.
    error_v = min(
        parameters_at(tables, soc, temperature_c).error_rest_v,
        parameters_at(tables, min(soc, _BELOW_TOP), temperature_c).error_rest_v,
    )
    return math.sqrt(_UNRELAXED_V**2 + error_v**2 + (_DOUBT_OF_DROP * drop_v) ** 2)


@kernel
def quiet_point(tables: CellTables, estimates: CellEstimates, cell: int) -> Point:
    """After a rest, or at the small current that ends a charge."""
    temperature_c, unloaded_v = estimates.temperature_c[cell], _unloaded_v(estimates, cell)
    hysteresis_v = parameters_at(tables, estimates.soc[cell], temperature_c).hysteresis_v
    rested_v = unloaded_v - hysteresis_v * estimates.hysteresis[cell]
    surface = bounded_soc_at_rest(tables, rested_v)
    doubt_v = _model_doubt_v(tables, surface, temperature_c, unloaded_v - estimates.sample_v[cell])
    reach_v = _REACH * math.hypot(_QUIET_SHARE * doubt_v, curve_doubt_v(tables, surface))
    above, below = bounded_soc_at_rest(tables, rested_v + reach_v), bounded_soc_at_rest(tables, rested_v - reach_v)
    lag = surface_lag_h(tables, temperature_c) * estimates.polarisation_a[DIFFUSION_PAIR, cell] / tables.capacity_ah
    sigma = max(above - surface, surface - below) / _REACH
    return Point(min(max(surface + lag, 0.0), 1.0), math.sqrt(sigma**2 + _LEAST_SIGMA**2 + (_DOUBT_OF_DROP * lag) ** 2))


def build_knees(count: int) -> Records:
    return records(count, recent_v=math.nan, fall_v=0.0, removed=0.0, low_s=0.0)


@inline
def follow_knee(knee: Record, tables: CellTables, estimates: CellEstimates, cell: int, duration_s: float) -> bool:
    """Take a new sample, `knee.removed` after the last. True if the voltage has been low for a while."""
    unloaded_v = _unloaded_v(estimates, cell)
    if math.isnan(knee.recent_v) or unloaded_v > knee.recent_v:
        knee.recent_v = unloaded_v
    knee.recent_v -= math.expm1(-abs(knee.removed) / _FALL_SOC) * (unloaded_v - knee.recent_v)
    knee.fall_v, knee.removed = knee.recent_v - unloaded_v, 0.0
    knee.low_s = knee.low_s + min(duration_s, _LOW_S / 2) if unloaded_v < open_circuit_v(tables, _KNEE_SOC) else 0.0
    return knee.low_s >= _LOW_S


@kernel
def cut_off_point(tables: CellTables, tested: Record, knee: Record, estimates: CellEstimates, cell: int) -> Point:
    """At the end of a discharge the voltage falls so steeply that it shows SOC even under load.

    A cell that loses lithium keeps the upper part of its curve and ends early. Only this end shows such a loss.
    """
    state, voltage_v, current_a = estimated_state(estimates, cell), estimates.sample_v[cell], estimates.sample_a[cell]
    soc = _soc_under_load(tables, state, current_a, voltage_v)
    drop_v = overpotential_v(tables, with_soc(state, soc), current_a)
    reach_v = _REACH * _model_doubt_v(tables, soc, state.temperature_c, drop_v)
    by_voltage = (_soc_under_load(tables, state, current_a, voltage_v + reach_v) - soc) / _REACH
    untested_c = state.polarisation_a[DIFFUSION_PAIR] / tables.capacity_ah - tested.heaviest_c
    # A worn cell, or one with another curve, may sag to the model's knee long before its own. The fall that was seen
    # says how much SOC such an error of voltage is worth.
    by_fall = math.hypot(_SAG_V, curve_doubt_v(tables, soc)) * _FALL_SOC / max(knee.fall_v, _UNRELAXED_V)
    variance = _LEAST_SIGMA**2 + by_voltage**2 + by_fall**2 + (_DOUBT_OF_STRANDED * soc) ** 2
    variance += (_DOUBT_PER_K * untested_k(tested, state.temperature_c)) ** 2 + (
        _DOUBT_PER_C * max(untested_c, 0.0)
    ) ** 2
    return Point(soc, math.sqrt(variance + (_DOUBT_PER_V * max(voltage_v - tested.empty_v, 0.0)) ** 2))


@kernel
def _soc_under_load(tables: CellTables, state: CellState, current_a: float, voltage_v: float) -> float:
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if terminal_v(tables, with_soc(state, middle), current_a) > voltage_v:
            high = middle
        else:
            low = middle
    return (low + high) / 2
