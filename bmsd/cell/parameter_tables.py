"""A cell file resampled onto even grids, so that a kernel finds a value without searching."""

from typing import Final, NamedTuple

import numpy as np

from bmsd.config.cell_file import CellFile, Dynamics, Surface
from bmsd.kernels.arrays import Floats

# The grids reach past empty and full, where sigma points and aged cells go.
SOC_FIRST: Final = -0.1
SOC_LAST: Final = 1.1
CURVE_STEP: Final = 0.001
SURFACE_STEP: Final = 0.0125
TEMPERATURE_FIRST_C: Final = -40.0
TEMPERATURE_LAST_C: Final = 70.0
TEMPERATURE_STEP_C: Final = 2.5

# Columns of `curves`.
OCV, ENERGY, CURVE_DOUBT, CURVE_MODE = range(4)
CURVE_MODES: Final = 4  # the shapes that the curve's error may take, in the columns from CURVE_MODE on
# The last axis of `surfaces`; the RC pairs follow from POLARISATION on.
HYSTERESIS, ERROR_REST, ERROR_LOAD, OHMIC, KINETIC, POLARISATION = range(6)

_ERROR_REACH: Final = 0.4  # of SOC, over which a curve errs in the same way
_COLD_GROWTH_PER_K: Final = 0.04  # of resistance below the coldest test: about 25 kJ/mol


class CellTables(NamedTuple):
    """One series position, its parallel cells included."""

    curves: Floats  # [SOC, column]
    surfaces: Floats  # [temperature, SOC, parameter]
    surface_lag_h: Floats  # [temperature]
    capacity_ah: float
    coulombic_efficiency: float
    hysteresis_rate: float
    kinetic_v: float
    time_constants_s: tuple[float, float, float, float]


def even_grid(first: float, last: float, step: float) -> Floats:
    return np.linspace(first, last, round((last - first) / step) + 1)


_TEMPERATURES_C: Final = even_grid(TEMPERATURE_FIRST_C, TEMPERATURE_LAST_C, TEMPERATURE_STEP_C)


def build_tables(
    cell: CellFile, size: float = 1.0, resistance_ratio: float = 1.0, error_ratio: float = 1.0
) -> CellTables:
    """Tables for `size` such cells in parallel, with resistance and model error multiplied by the ratios."""
    dynamics = cell.dynamics
    to_ohm = resistance_ratio / size
    layers = [
        _resampled(dynamics, dynamics.hysteresis_v, cold_growth_per_k=0.0),
        _resampled(dynamics, dynamics.error_rest_v) * error_ratio,
        _resampled(dynamics, dynamics.error_load_ohm) * error_ratio * to_ohm,
        _resampled(dynamics, dynamics.ohmic_ohm) * to_ohm,
        _resampled(dynamics, dynamics.kinetic_ohm) * to_ohm,
        *(_resampled(dynamics, pair) * to_ohm for pair in dynamics.polarisation_ohm),
    ]
    lag_h = np.exp(np.interp(_TEMPERATURES_C, dynamics.temperature_c, np.log(dynamics.surface_lag_h)))
    return CellTables(
        curves=_curves(cell),
        surfaces=np.ascontiguousarray(np.stack(layers, axis=-1)),
        surface_lag_h=lag_h,
        capacity_ah=cell.capacity_ah * size,
        coulombic_efficiency=cell.coulombic_efficiency,
        hysteresis_rate=dynamics.hysteresis_rate,
        kinetic_v=dynamics.kinetic_v,
        time_constants_s=dynamics.time_constants_s,
    )


def _curves(cell: CellFile) -> Floats:
    soc = even_grid(SOC_FIRST, SOC_LAST, CURVE_STEP)
    knots, volts = np.array(cell.open_circuit.soc), np.array(cell.open_circuit.voltage_v)
    slopes = np.diff(volts) / np.diff(knots)
    beyond = slopes[0] * np.minimum(soc - knots[0], 0) + slopes[-1] * np.maximum(soc - knots[-1], 0)
    ocv = np.interp(soc, knots, volts) + beyond
    energy = np.concatenate([[0], np.cumsum((ocv[1:] + ocv[:-1]) / 2) * CURVE_STEP])
    doubt_v = np.interp(soc, cell.doubt.soc, cell.doubt.curve_v)
    return np.column_stack([ocv, energy - np.interp(0, soc, energy), doubt_v, doubt_v[:, None] * _error_shapes(soc)])


def _error_shapes(soc: Floats) -> Floats:
    """The leading Karhunen-Loève modes of a smooth Gaussian process, scaled so that their squares add up to one."""

    def correlation(left: Floats, right: Floats) -> Floats:
        return np.exp(-0.5 * ((left[:, None] - right) / _ERROR_REACH) ** 2)

    knots = np.linspace(0, 1, 21)
    variances, vectors = (part[..., : -CURVE_MODES - 1 : -1] for part in np.linalg.eigh(correlation(knots, knots)))
    # An eigenvector's sign is the library's choice, and stored states depend on it.
    shapes = correlation(soc.clip(0, 1), knots) @ (vectors * np.sign(vectors[0]) / np.sqrt(variances))
    return shapes / np.linalg.norm(shapes, axis=1, keepdims=True)


def _resampled(dynamics: Dynamics, surface: Surface, cold_growth_per_k: float = _COLD_GROWTH_PER_K) -> Floats:
    """Interpolate the logarithm. Beyond the tests a value is held, except that it goes on rising in the cold."""
    soc = even_grid(SOC_FIRST, SOC_LAST, SURFACE_STEP)
    by_soc = np.array([np.interp(soc, dynamics.soc, row) for row in np.log(surface)])
    logarithm = np.column_stack([np.interp(_TEMPERATURES_C, dynamics.temperature_c, column) for column in by_soc.T])
    colder_k = np.maximum(dynamics.temperature_c[0] - _TEMPERATURES_C, 0)
    return np.exp(logarithm + cold_growth_per_k * colder_k[:, None])
