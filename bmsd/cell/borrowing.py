"""A cell file that stands for a chemistry only: what is kept of it, and how far the user's cell may differ."""

import functools
from collections.abc import Sequence
from typing import Final, TypeAlias

import numpy as np

from bmsd.config.cell_doubt import Doubt
from bmsd.config.cell_file import CellFile, Dynamics, OpenCircuit, load_cell_file
from bmsd.files import shipped
from bmsd.kernels.arrays import Floats

RestVoltages: TypeAlias = Sequence[tuple[float, float]]

_SOC: Final = np.linspace(0, 1, 201)
_CAPACITY_DOUBT, _RESISTANCE_DOUBT = 0.05, 0.45

# The curve.
_SMOOTHING: Final = 0.06  # of SOC
_LEAST_SLOPE_V: Final = 0.01
_KIN_V, _KIN_SHARE = 0.28, 0.5
# How far curves of one broad chemistry lie apart, over the voltage that a curve spans from 10 to 90%.
_APART_SOC: Final = (0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0)
_APART: Final = (0.16, 0.16, 0.12, 0.11, 0.1, 0.06, 0.035, 0.015)
_OXIDE_V, _OXIDE_SPAN_V = 3.5, 0.8  # a flat oxide's file may well have been borrowed for a steep one
_LEAST_DOUBT_V: Final = 0.015
_KNEE_DOUBT: Final = 0.02  # of SOC
_POINT_DOUBT_V, _POINT_DOUBT_SOC = 0.012, 0.008  # of the user's rest voltages
_POINT_REACH: Final = 0.25  # of SOC, beyond which such a point says nothing

# The dynamics.
_ROUGH_SHARE: Final = 0.3  # of the curve's doubt, in bends too short for the filter to learn
_PLATEAU_ERROR_V: Final = 0.02  # a cell with two phases rests that far to either side of its curve
_HYSTERESIS_SHARE: Final = 0.6  # rest voltages are often taken on one branch, so they hold some of it already
_MOST_QUIRK_V: Final = 0.07
_MOST_SLOW: Final = 1.2  # of the fast resistance. More is the tested cell's hysteresis, and does not scale with it
_LOAD_ERROR_SHARE: Final = 0.13  # of the fast resistance


def borrowed_file(file: CellFile, rest_voltages: RestVoltages | None) -> CellFile:
    """The file without the quirks of the cell that was tested, and with the doubt that goes with that."""
    curve_v = _smoothed(_curve_of(file))
    if file.doubt.basis != "generic":
        curve_v = _toward_kin(curve_v)
    doubt_v = _family_doubt_v(curve_v)
    if rest_voltages is not None:
        curve_v, doubt_v = _through(curve_v, doubt_v, *np.array(rest_voltages).T)
    doubt = Doubt(
        basis="generic",
        capacity=_CAPACITY_DOUBT,
        resistance=_RESISTANCE_DOUBT,
        soc=tuple(_SOC),
        curve_v=tuple(doubt_v.clip(0, 1)),
    )
    rough_v = np.maximum(_ROUGH_SHARE * doubt_v, 0.0 if _is_oxide(curve_v) else _PLATEAU_ERROR_V)
    curve = OpenCircuit(soc=tuple(_SOC), voltage_v=tuple(_rising(curve_v)))
    return file.model_copy(update={"open_circuit": curve, "dynamics": _plain(file.dynamics, rough_v), "doubt": doubt})


def _curve_of(file: CellFile) -> Floats:
    return np.interp(_SOC, file.open_circuit.soc, file.open_circuit.voltage_v)


def _is_oxide(curve_v: Floats) -> bool:
    return bool(np.median(curve_v) > _OXIDE_V)


def _toward_kin(curve_v: Floats) -> Floats:
    """The user's cell is as likely to resemble others of its broad chemistry as the one that was tested."""
    kin = [each for each in _generic_curves() if abs(np.median(each) - np.median(curve_v)) < _KIN_V]
    return curve_v + _KIN_SHARE * _smoothed(np.mean(kin, axis=0) - curve_v) if kin else curve_v


@functools.cache
def _generic_curves() -> list[Floats]:
    return [_curve_of(load_cell_file(path)) for path in sorted(shipped.CELLS.glob("generic-*.toml"))]


def _smoothed(values: Floats) -> Floats:
    """A weighted mean, over a reach that shrinks toward the ends so that the knees stay."""
    reach = np.clip(0.5 * np.minimum(_SOC, 1 - _SOC), 1e-3, _SMOOTHING)
    weights = np.exp(-0.5 * ((_SOC - _SOC[:, None]) / reach[:, None]) ** 2)
    return weights @ values / weights.sum(axis=1)


def _rising(curve_v: Floats) -> Floats:
    floor_v = _LEAST_SLOPE_V * _SOC
    return np.maximum.accumulate(curve_v - floor_v) + floor_v


def _slope_v(curve_v: Floats) -> Floats:
    return (np.interp(_SOC + 0.02, _SOC, curve_v) - np.interp(_SOC - 0.02, _SOC, curve_v)) / 0.04


def _family_doubt_v(curve_v: Floats) -> Floats:
    span_v = max(np.ptp(np.interp([0.1, 0.9], _SOC, curve_v)), _OXIDE_SPAN_V * _is_oxide(curve_v))
    knee_v = _KNEE_DOUBT * _slope_v(curve_v) * (_SOC < 0.5)
    return np.sqrt(_LEAST_DOUBT_V**2 + (span_v * np.interp(_SOC, _APART_SOC, _APART)) ** 2 + knee_v**2)


def _through(curve_v: Floats, doubt_v: Floats, soc: Floats, rest_v: Floats) -> tuple[Floats, Floats]:
    """The curve stretched through the user's points. Between and beyond them it keeps its shape and some doubt."""
    old_v = np.interp(soc, _SOC, curve_v := _rising(curve_v))
    # Full and empty are voltages, so where the user gives neither, the curves meet again there.
    if soc[0] > 0:
        old_v, rest_v = np.r_[curve_v[0], old_v], np.r_[min(curve_v[0], rest_v[0]), rest_v]
    if soc[-1] < 1:
        old_v, rest_v = np.r_[old_v, curve_v[-1]], np.r_[rest_v, max(curve_v[-1], rest_v[-1])]
    curve_v = np.interp(curve_v, old_v, rest_v)
    unseen = np.minimum(np.abs(_SOC[:, None] - soc).min(axis=1) / _POINT_REACH, 1.0)
    own_v = np.hypot(_POINT_DOUBT_V, _POINT_DOUBT_SOC * _slope_v(curve_v))
    return curve_v, np.hypot(own_v, _smoothed(doubt_v * unseen**1.5))


def _plain(dynamics: Dynamics, rough_v: Floats) -> Dynamics:
    """Hysteresis is levelled, and what that takes away counts as error."""

    def rows(values: Floats) -> tuple[tuple[float, ...], ...]:
        return tuple(map(tuple, np.broadcast_to(values, np.shape(dynamics.ohmic_ohm)).tolist()))

    usual_v = np.median(dynamics.hysteresis_v, axis=1, keepdims=True)
    error_v = np.hypot(np.interp(dynamics.soc, _SOC, rough_v), (dynamics.hysteresis_v - usual_v).clip(0, _MOST_QUIRK_V))
    pairs_ohm = np.array(dynamics.polarisation_ohm)
    fast_ohm = np.add(dynamics.ohmic_ohm, dynamics.kinetic_ohm) + pairs_ohm[:2].sum(axis=0)
    pairs_ohm[2:] *= np.minimum(_MOST_SLOW / np.median(pairs_ohm[2:].sum(axis=0) / fast_ohm, axis=1, keepdims=True), 1)
    update = {
        "polarisation_ohm": tuple(map(rows, pairs_ohm)),
        "hysteresis_v": rows(_HYSTERESIS_SHARE * usual_v),
        "error_rest_v": rows(np.hypot(dynamics.error_rest_v, error_v)),
        "error_load_ohm": rows(np.hypot(dynamics.error_load_ohm, _LOAD_ERROR_SHARE * fast_ohm)),
    }
    return dynamics.model_copy(update=update)
