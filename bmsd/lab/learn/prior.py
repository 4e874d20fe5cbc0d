"""What is believed before the logs are read: the configured cell, on the grids of the fit and in the pack's window."""

from pathlib import Path
from typing import Final, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import isotonic_regression

from bmsd.cell import parameter_tables as columns
from bmsd.cell.lookup import parameters_at, surface_lag_h
from bmsd.cell.model import PackCell, datasheet_resistance_ohm, pack_cell
from bmsd.config.pack import Pack
from bmsd.config.root import Config
from bmsd.errors import InputError
from bmsd.files import shipped
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.surfaces import HYSTERESIS, KINETIC, OCV_SOC, OHMIC, Model

TABLE_SOC: Final = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
TABLE_C: Final = np.arange(-30.0, 51.0, 10.0)
ROOM_C: Final = 25.0
LEAST_SLOPE_V: Final = 0.01

# Even a cell's own file may be years older than the logs.
_LEAST_CAPACITY_DOUBT, _LEAST_RESISTANCE_DOUBT, _LEAST_CURVE_DOUBT_V = 0.1, 0.2, 0.01
_LEAST_SHARE: Final = 0.1  # of the ohmic resistance: a logarithm that starts near zero can never grow
_KNEE_SOC: Final = 0.2
_LEAST_LAG_H: Final = 0.01
_AT_THE_END: Final = 0.03  # of SOC: a rating that cuts off no more than this is the cell's own limit
_TRIP_MARGIN_V: Final = 0.06  # by which a rating may lie above the voltage that the pack is charged to
_LEAST_IN_WINDOW: Final = 0.5


class Prior(NamedTuple):
    """Of one series position."""

    cell: PackCell
    model: Model
    error_rest_v: Floats  # [temperature, SOC]
    error_load_ohm: Floats
    window_v: tuple[float, float]  # at SOC 0 and 1
    knows_curve: bool  # it was measured on this kind of cell
    resistance_ohm: float  # as datasheets give it
    capacity_doubt: float
    resistance_doubt: float
    curve_doubt_v: Floats  # at OCV_SOC


def suitable_cell(config: Config, middle_v: float, notes: list[str]) -> PackCell:
    """The configured cell, or a shipped one if that is plainly of another chemistry. The logs centre on `middle_v`."""
    pack, cell = config.pack, pack_cell(config.pack)
    if _suits(cell, config, middle_v):
        return cell
    others = [as_borrowed(pack, path) for path in sorted(shipped.CELLS.glob("*.toml"))]
    ratings = config.ratings
    mismatch = (
        f"{config.source}: pack.cell, {cell.file.name}, does not suit a cell that is rated for "
        f"{ratings.cell_voltage_min_v:g} to {ratings.cell_voltage_max_v:g} V and runs near {middle_v:.2f} V."
    )
    if not (suited := [other for other in others if _suits(other, config, middle_v)]):
        raise InputError(f"{mismatch} Check the ratings and the unit of signals.cell_voltage, or give pack.cell_ocv.")
    closest = min(suited, key=lambda other: abs(other.file.voltage_max_v - ratings.cell_voltage_max_v))
    notes.append(f"{mismatch} Learning starts from {closest.file.name} instead.")
    return closest


def as_borrowed(pack: Pack, path: Path) -> PackCell:
    """A file that stands for the chemistry only, at the configured cell's capacity."""
    capacity_ah = pack_cell(pack).tables.capacity_ah / pack.parallel
    return pack_cell(pack.model_copy(update={"cell": path, "cell_capacity_ah": capacity_ah}))


def _suits(cell: PackCell, config: Config, middle_v: float) -> bool:
    ocv_v, ratings = _curve(cell, columns.OCV), config.ratings
    low, high = np.interp([ratings.cell_voltage_min_v, ratings.cell_voltage_max_v], ocv_v, OCV_SOC)
    reaches_top = ratings.cell_voltage_max_v < ocv_v[-1] + 0.5
    return bool(high - low > _LEAST_IN_WINDOW and reaches_top and ocv_v[0] - 0.2 < middle_v < ocv_v[-1] + 0.2)


def _curve(cell: PackCell, column: int) -> Floats:
    grid = columns.even_grid(columns.SOC_FIRST, columns.SOC_LAST, columns.CURVE_STEP)
    return np.interp(OCV_SOC, grid, cell.tables.curves[:, column])


def prior_of(cell: PackCell, config: Config, highest_v: float) -> Prior:
    """`highest_v` is the highest voltage that the logs dwell at."""
    model, (rest_v, load_ohm) = as_model(cell), _errors(cell)
    if cell.borrowed:
        model = _without_particulars(model)
    ends_v = model.ocv_v[[0, -1]] + np.array([-1, 1]) * _hysteresis_v(model)[[0, -1]]
    own_v = np.array([cell.file.voltage_min_v, cell.file.voltage_max_v])
    if config.pack.cell_ocv:
        own_v = _curve(cell, columns.OCV)[[0, -1]]
    window_v = _window_v(model.ocv_v, own_v, config, highest_v)
    moved_v = np.subtract(window_v, ends_v if cell.borrowed else own_v)
    model = model._replace(ocv_v=_with_ends_moved(model.ocv_v, moved_v))
    return Prior(
        cell,
        model,
        rest_v,
        load_ohm,
        window_v,
        bool(config.pack.cell_ocv) or (not cell.borrowed and cell.doubt.basis == "laboratory"),
        datasheet_resistance_ohm(cell.tables),
        max(cell.doubt.capacity, _LEAST_CAPACITY_DOUBT),
        max(cell.doubt.resistance, _LEAST_RESISTANCE_DOUBT),
        np.maximum(_curve(cell, columns.CURVE_DOUBT), _LEAST_CURVE_DOUBT_V),
    )


def as_model(cell: PackCell) -> Model:
    """The cell as the service would use it."""
    tables = cell.tables
    circuits = [[parameters_at(tables, soc, at_c) for soc in TABLE_SOC.tolist()] for at_c in TABLE_C.tolist()]
    values = [[(at.hysteresis_v, at.ohmic_ohm, at.kinetic_ohm, *at.polarisation_ohm) for at in row] for row in circuits]
    return Model(
        soc=TABLE_SOC,
        temperature_c=TABLE_C,
        capacity_ah=tables.capacity_ah,
        ocv_v=_curve(cell, columns.OCV),
        logs=np.log(values).transpose(2, 0, 1).copy(),
        log_lag_h=np.log([surface_lag_h(tables, at_c) for at_c in TABLE_C.tolist()]),
        log_kinetic_v=float(np.log(tables.kinetic_v)),
    )


def _errors(cell: PackCell) -> Floats:
    circuits = [[parameters_at(cell.tables, soc, at_c) for soc in TABLE_SOC.tolist()] for at_c in TABLE_C.tolist()]
    return np.array([[(at.error_rest_v, at.error_load_ohm) for at in row] for row in circuits]).transpose(2, 0, 1)


def _hysteresis_v(model: Model) -> Floats:
    """At OCV_SOC and room temperature."""
    return np.exp(model.on_grid(OCV_SOC, np.array([ROOM_C])).logs[HYSTERESIS, 0])


def _without_particulars(model: Model) -> Model:
    """Another cell shares a file's trends, but not its ripples, nor which terms its fit happened to leave empty."""
    widths, knee = np.diff(OCV_SOC), OCV_SOC[1:] <= _KNEE_SOC
    slopes = np.diff(model.ocv_v) / widths
    slopes[knee] = isotonic_regression(slopes[knee], weights=widths[knee], increasing=False).x
    logs = model.logs.copy()
    logs[KINETIC:] = np.maximum(logs[KINETIC:], logs[OHMIC] + np.log(_LEAST_SHARE))
    return model._replace(
        ocv_v=model.ocv_v[0] + np.r_[0, np.cumsum(slopes * widths)],
        logs=gaussian_filter1d(logs, 1.0, axis=2, mode="nearest"),
        log_lag_h=np.maximum(model.log_lag_h, np.log(_LEAST_LAG_H)),
    )


def _window_v(ocv_v: Floats, own_v: Floats, config: Config, highest_v: float) -> tuple[float, float]:
    """The ratings, unless they are a choice to spare the cell. Then its capacity still refers to its own window."""
    low_v, high_v = config.ratings.cell_voltage_min_v, config.ratings.cell_voltage_max_v
    if np.interp(low_v, ocv_v, OCV_SOC) > _AT_THE_END:
        low_v = own_v[0]
    if np.interp(high_v, ocv_v, OCV_SOC) < 1 - _AT_THE_END:
        high_v = own_v[1]
    elif own_v[1] + 0.02 < high_v < own_v[1] + _TRIP_MARGIN_V:
        high_v = min(high_v, max(own_v[1], highest_v))
    return round(float(low_v), 2), round(float(high_v), 2)


def _with_ends_moved(ocv_v: Floats, by_v: Floats) -> Floats:
    middle_v = np.interp(0.5, OCV_SOC, ocv_v)
    toward = ((ocv_v[:, None] - middle_v) / (ocv_v[[0, -1]] - middle_v)).clip(0)
    # A wider window adds a steep tip. A narrower one needs more room, or the curve would fall.
    moved_v = ocv_v + toward ** np.where(by_v * [-1, 1] > 0, 8, 3) @ by_v
    floor_v = LEAST_SLOPE_V * OCV_SOC
    return np.maximum.accumulate(moved_v - floor_v) + floor_v
