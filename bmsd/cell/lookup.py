"""Reading the tables. No input, NaN included, can index outside them."""

from typing import NamedTuple

from bmsd.cell.parameter_tables import (
    CURVE_DOUBT,
    CURVE_MODE,
    CURVE_STEP,
    ENERGY,
    ERROR_LOAD,
    ERROR_REST,
    HYSTERESIS,
    KINETIC,
    OCV,
    OHMIC,
    POLARISATION,
    SOC_FIRST,
    SURFACE_STEP,
    TEMPERATURE_FIRST_C,
    TEMPERATURE_STEP_C,
    CellTables,
)
from bmsd.kernels.jit import inline, kernel

PerPair = tuple[float, float, float, float]


class Parameters(NamedTuple):
    """The circuit of a new cell at one surface SOC and temperature."""

    hysteresis_v: float
    ohmic_ohm: float
    kinetic_ohm: float
    polarisation_ohm: PerPair
    error_rest_v: float
    error_load_ohm: float


class _Place(NamedTuple):
    row: int
    row_share: float
    column: int
    column_share: float


@inline
def _locate(position: float, points: int) -> tuple[int, float]:
    """The grid interval that holds the position, or the nearest, and the share of the way through it."""
    index = int(min(position, points - 2.0)) if position > 0.0 else 0
    return index, position - index


@inline
def _curve(tables: CellTables, column: int, soc: float) -> float:
    index, share = _locate((soc - SOC_FIRST) * (1 / CURVE_STEP), tables.curves.shape[0])
    below = tables.curves[index, column]
    return below + share * (tables.curves[index + 1, column] - below)


@inline
def open_circuit_v(tables: CellTables, soc: float) -> float:
    """Rises strictly, and goes on in a straight line beyond the table."""
    return _curve(tables, OCV, soc)


@inline
def open_circuit_slope_v(tables: CellTables, soc: float, reach: float) -> float:
    """The mean slope from `soc - reach` to `soc + reach`."""
    return (open_circuit_v(tables, soc + reach) - open_circuit_v(tables, soc - reach)) / (2.0 * reach)


@inline
def curve_doubt_v(tables: CellTables, soc: float) -> float:
    """One standard deviation of the curve's own error, which is the same each time that the cell passes here."""
    return _curve(tables, CURVE_DOUBT, min(max(soc, 0.0), 1.0))


@inline
def curve_mode_v(tables: CellTables, mode: int, soc: float) -> float:
    """One of the independent parts of that error."""
    return _curve(tables, CURVE_MODE + mode, min(max(soc, 0.0), 1.0))


@inline
def stored_energy_v(tables: CellTables, soc: float) -> float:
    """The integral of OCV over SOC from empty. Times the capacity in Ah, it is energy in Wh."""
    return _curve(tables, ENERGY, soc)


@kernel
def soc_at_rest(tables: CellTables, voltage_v: float) -> float:
    """The inverse of `open_circuit_v`."""
    low, high = 0, tables.curves.shape[0] - 1
    while high - low > 1:
        middle = (low + high) // 2
        if tables.curves[middle, OCV] <= voltage_v:
            low = middle
        else:
            high = middle
    share = (voltage_v - tables.curves[low, OCV]) / (tables.curves[high, OCV] - tables.curves[low, OCV])
    return SOC_FIRST + (low + share) * CURVE_STEP


@kernel
def bounded_soc_at_rest(tables: CellTables, voltage_v: float) -> float:
    """`soc_at_rest`, held between empty and full."""
    return min(max(soc_at_rest(tables, voltage_v), 0.0), 1.0)


@inline
def _held(share: float) -> float:
    return 0.0 if share < 0.0 else 1.0 if share > 1.0 else share


@inline
def _surface(tables: CellTables, at: _Place, layer: int) -> float:
    values, row, column = tables.surfaces, at.row, at.column
    cold = values[row, column, layer] + at.column_share * (values[row, column + 1, layer] - values[row, column, layer])
    warm = values[row + 1, column, layer]
    warm += at.column_share * (values[row + 1, column + 1, layer] - warm)
    return cold + at.row_share * (warm - cold)


@inline
def surface_lag_h(tables: CellTables, temperature_c: float) -> float:
    lags_h = tables.surface_lag_h
    row, share = _locate((temperature_c - TEMPERATURE_FIRST_C) * (1 / TEMPERATURE_STEP_C), len(lags_h))
    return lags_h[row] + _held(share) * (lags_h[row + 1] - lags_h[row])


@inline
def _place(tables: CellTables, soc: float, temperature_c: float) -> _Place:
    rows, columns, _ = tables.surfaces.shape
    row, row_share = _locate((temperature_c - TEMPERATURE_FIRST_C) * (1 / TEMPERATURE_STEP_C), rows)
    column, column_share = _locate((soc - SOC_FIRST) * (1 / SURFACE_STEP), columns)
    return _Place(row, _held(row_share), column, _held(column_share))


@inline
def hysteresis_slope_v(tables: CellTables, soc: float, temperature_c: float) -> float:
    """The derivative of the hysteresis voltage by SOC."""
    row, row_share, column, _ = _place(tables, soc, temperature_c)
    above_v = _surface(tables, _Place(row, row_share, column, 1.0), HYSTERESIS)
    return (above_v - _surface(tables, _Place(row, row_share, column, 0.0), HYSTERESIS)) * (1 / SURFACE_STEP)


@inline
def parameters_at(tables: CellTables, soc: float, temperature_c: float) -> Parameters:
    at = _place(tables, soc, temperature_c)
    pairs = (
        _surface(tables, at, POLARISATION),
        _surface(tables, at, POLARISATION + 1),
        _surface(tables, at, POLARISATION + 2),
        _surface(tables, at, POLARISATION + 3),
    )
    return Parameters(
        _surface(tables, at, HYSTERESIS),
        _surface(tables, at, OHMIC),
        _surface(tables, at, KINETIC),
        pairs,
        _surface(tables, at, ERROR_REST),
        _surface(tables, at, ERROR_LOAD),
    )
