"""The check on the filter's capacity: approximate weighted total least squares between well-known SOC points.

With x the fall of SOC and y the charge given, y = Q x. Plett, Battery Management Systems II (2016), section 4.16:

    χ² = (c4 Q⁴ - 2 c5 Q³ + (c1 + c6) Q² - 2 c2 Q + c3) / (Q² + 1)²

c1, c2, c3 sum x², xy, y² over σy², and c4, c5, c6 the same over σx². A fit of n points has n - 1 degrees of freedom.
"""

import math
from typing import Final

from bmsd.cell.equations import CellState, estimated_state, terminal_v, with_soc
from bmsd.cell.lookup import open_circuit_slope_v, open_circuit_v, parameters_at, soc_at_rest
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, records
from bmsd.records.estimates import CellEstimates

_SCALE: Final = 2.0  # of y: the approximation is exact where σx equals the scaled σy
_FORGETTING: Final = 0.8
_AGEING_WALK: Final = 0.003  # in one capacity of throughput
_NEWTON_STEPS: Final = 6
_LEAST_SWING: Final = 0.25
_VAGUEST_SOC: Final = 0.02
_UNRELAXED_V: Final = 0.003
_DOUBT_OF_DROP, _END_SIGMA, _HALVINGS = 0.2, 0.003, 11
_COUNTING_ERROR: Final = 0.005  # of the throughput
_CURVE_ERROR: Final = 0.007  # of a swing: at each end, a few mV on the open-circuit curve
_LONGEST_THROUGHPUT: Final = 4.0


def build_regressions(count: int) -> Records:
    return records(
        count,
        sums=(0.0,) * 6,
        points=0.0,
        capacity=math.nan,  # while the fit passes its test
        sigma=math.nan,
        anchor_soc=math.nan,
        anchor_variance=0.0,
        # Since the anchor, over a new cell's capacity.
        removed=0.0,
        throughput=0.0,
    )


@kernel
def add_point(fit: Record, x: float, y: float, x_variance: float, y_variance: float, forgetting: float) -> None:
    for index, product in enumerate((x * x, x * y, y * y)):
        fit.sums[index] = forgetting * fit.sums[index] + product / y_variance
        fit.sums[index + 3] = forgetting * fit.sums[index + 3] + product / x_variance
    fit.points = forgetting * fit.points + 1.0


@inline
def _cost(fit: Record, slope: float) -> float:
    c1, c2, c3, c4, c5, c6 = fit.sums[0], fit.sums[1], fit.sums[2], fit.sums[3], fit.sums[4], fit.sums[5]
    return ((((c4 * slope - 2 * c5) * slope + c1 + c6) * slope - 2 * c2) * slope + c3) / (slope**2 + 1) ** 2


@kernel
def solve(fit: Record) -> tuple[float, float, float]:
    """The slope, its standard deviation and χ². Newton's method finds the root that is next to the plain fit."""
    c1, c2, c3, c4, c5, c6 = fit.sums[0], fit.sums[1], fit.sums[2], fit.sums[3], fit.sums[4], fit.sums[5]
    cubic, square, linear = 2 * c4 - c1 - c6, 3 * (c2 - c5), c1 - 2 * c3 + c6
    slope, rise = c2 / c1, 0.0
    for _ in range(_NEWTON_STEPS):
        rise = ((4 * c5 * slope + 3 * cubic) * slope + 2 * square) * slope + linear
        slope -= ((((c5 * slope + cubic) * slope + square) * slope + linear) * slope - c2) / rise
    return slope, math.sqrt((slope**2 + 1) ** 3 / rise), _cost(fit, slope)


@inline
def fits_well(chi_squared: float, points: float) -> bool:
    """The tail probability is above 0.001, by Wilson and Hilferty's approximation."""
    freedom = points - 1.0
    return freedom > 0.5 and chi_squared < freedom * (1 - 2 / (9 * freedom) + 3.09 * math.sqrt(2 / (9 * freedom))) ** 3


@kernel
def take_rested_point(tables: CellTables, estimates: CellEstimates, cell: int, fit: Record) -> None:
    """SOC comes from the voltage alone, or the regression would only return the capacity that counted it."""
    soc = soc_at_rest(tables, open_circuit_v(tables, estimates.soc[cell]) + estimates.voltage_offset_v[cell])
    error_v = math.hypot(parameters_at(tables, soc, estimates.temperature_c[cell]).error_rest_v, _UNRELAXED_V)
    variance = (error_v / open_circuit_slope_v(tables, soc, 0.01)) ** 2
    if variance < _VAGUEST_SOC**2:
        _take_point(fit, soc, variance)


@kernel
def take_end_point(tables: CellTables, estimates: CellEstimates, cell: int, fit: Record, current_a: float) -> None:
    """At either end of the window the voltage shows SOC even under load.

    A cell that loses lithium keeps the upper part of its curve and ends early. Only the ends show such a loss.
    """
    state, voltage_v = estimated_state(estimates, cell), estimates.sample_v[cell]
    doubt_v = math.hypot(_UNRELAXED_V, _DOUBT_OF_DROP * estimates.sample_drop_v[cell])
    above = _soc_under_load(tables, state, current_a, voltage_v + doubt_v)
    below = _soc_under_load(tables, state, current_a, voltage_v - doubt_v)
    variance = ((above - below) / 2) ** 2 + _END_SIGMA**2
    if variance < _VAGUEST_SOC**2:
        _take_point(fit, _soc_under_load(tables, state, current_a, voltage_v), variance)


@kernel
def _soc_under_load(tables: CellTables, state: CellState, current_a: float, voltage_v: float) -> float:
    low, high = -0.05, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if terminal_v(tables, with_soc(state, middle), current_a) > voltage_v:
            high = middle
        else:
            low = middle
    return (low + high) / 2


@kernel
def _take_point(fit: Record, soc: float, variance: float) -> None:
    swing, in_reach = fit.anchor_soc - soc, fit.throughput < _LONGEST_THROUGHPUT
    if in_reach and abs(swing) >= _LEAST_SWING:
        y_variance = (_SCALE * _COUNTING_ERROR * fit.throughput) ** 2 + 1e-6
        add_point(fit, swing, _SCALE * fit.removed, variance + fit.anchor_variance, y_variance, _FORGETTING)
        slope, sigma, chi_squared = solve(fit)
        passes = fits_well(chi_squared, fit.points)
        # A routine rests at the same SOC each day, and the model errs there in the same way: nothing averages out.
        fit.capacity, fit.sigma = slope / _SCALE if passes else math.nan, sigma * math.sqrt(fit.points) / _SCALE
    elif in_reach and abs(swing) > 0.05:
        return
    fit.anchor_soc, fit.anchor_variance, fit.removed, fit.throughput = soc, variance, 0.0, 0.0


@inline
def count_charge(fit: Record, removed: float, bled: float) -> None:
    """The cell ages on, so a fit without new points counts for less and less."""
    fit.removed += removed + bled
    fit.throughput += abs(removed)
    fit.sigma = math.sqrt(fit.sigma**2 + _AGEING_WALK**2 * abs(removed))


@inline
def checked_capacity(capacity: float, sigma: float, fit: Record) -> tuple[float, float]:
    """The two figures, weighted. A sound regression rests on less of the model, so a gap counts against the filter."""
    # The filter grows surer with every cycle, but the errors of the current's gain and of the curve repeat in each.
    shown_sigma = math.hypot(sigma, math.hypot(_COUNTING_ERROR, _CURVE_ERROR) * capacity)
    apart = fit.capacity - capacity
    if math.isnan(apart):
        return capacity, shown_sigma
    variance = max(sigma**2, apart**2)
    weight = variance / (variance + fit.sigma**2)
    # Both use the same voltages and the same model, so together they are no surer than each alone.
    mixed_sigma = math.sqrt((1.0 - weight) * shown_sigma**2 + weight * fit.sigma**2)
    return capacity + weight * apart, max(mixed_sigma, abs(apart) / 3)
