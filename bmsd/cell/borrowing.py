"""A cell file that stands for a chemistry only: what is kept of it, and how far the user's cell may differ."""

import functools
from collections.abc import Sequence
from typing import Final, TypeAlias

import numpy as np
from scipy.interpolate import PchipInterpolator

from bmsd.config.cell_doubt import Doubt
from bmsd.config.cell_file import CellFile, Dynamics, OpenCircuit, load_cell_file
from bmsd.files import shipped
from bmsd.kernels.arrays import Floats

RestVoltages: TypeAlias = Sequence[tuple[float, float]]

_SOC: Final = np.linspace(0, 1, 201)
_CAPACITY_DOUBT, _RESISTANCE_DOUBT = 0.05, 0.45
# How far published curves of one broad chemistry lie apart, over the voltage that a curve spans from 10 to 90%.
_APART_SOC: Final = (0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0)
_APART: Final = (0.16, 0.16, 0.12, 0.11, 0.1, 0.06, 0.035, 0.015)
_OXIDE_V, _OXIDE_SPAN_V = 3.5, 0.8  # a flat oxide's file may well have been borrowed for a steep one
_LEAST_DOUBT_V: Final = 0.02
_KNEE_DOUBT: Final = 0.02  # of SOC
_REST_DOUBT_V, _REST_DOUBT_SOC = 0.012, 0.008  # of the user's own points
_POINT_REACH: Final = 0.25  # of SOC, beyond which a point says nothing
_SMOOTHING: Final = 0.06
_LEAST_SLOPE_V: Final = 0.01
_ROUGH_SHARE: Final = 0.3  # of the curve's doubt, in bends too short for the filter to learn
_LOAD_ERROR_RATIO: Final = 1.0
_LOAD_SHARE: Final = 0.13
_REST_ERROR_RATIO: Final = 1.0
_HYSTERESIS_RATIO: Final = 0.6
_QUIRK: Final = 1.0
_KIN_V, _KIN_SHARE = 0.28, 0.5
_MOST_SLOW = 1.2


def borrowed_file(file: CellFile, rest_voltages: RestVoltages | None) -> CellFile:
    """The file without the quirks of the cell that was tested, and with the doubt that goes with that."""
    curve_v = _smoothed(np.interp(_SOC, file.open_circuit.soc, file.open_circuit.voltage_v))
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
    curve = OpenCircuit(soc=tuple(_SOC), voltage_v=tuple(_rising(curve_v)))
    return file.model_copy(update={"open_circuit": curve, "dynamics": _widened(file.dynamics, doubt_v), "doubt": doubt})


def _toward_kin(curve_v: Floats) -> Floats:
    """The user's cell is as likely to resemble others of its broad chemistry as the one that was tested."""
    kin = [each for each in _generic_curves() if abs(np.median(each) - np.median(curve_v)) < _KIN_V]
    return curve_v + _KIN_SHARE * _smoothed(np.mean(kin, axis=0) - curve_v) if kin else curve_v


@functools.cache
def _generic_curves() -> list[Floats]:
    curves = (load_cell_file(path).open_circuit for path in sorted(shipped.CELLS.glob("generic-*.toml")))
    return [np.interp(_SOC, curve.soc, curve.voltage_v) for curve in curves]


def _smoothed(values: Floats) -> Floats:
    """A local straight line, over a reach that shrinks toward the ends so that the knees stay."""
    reach = np.clip(0.5 * np.minimum(_SOC, 1 - _SOC), 1e-3, _SMOOTHING)
    weights = np.exp(-0.5 * ((_SOC - _SOC[:, None]) / reach[:, None]) ** 2)
    return weights @ values / weights.sum(axis=1)


def _rising(curve_v: Floats) -> Floats:
    floor_v = _LEAST_SLOPE_V * _SOC
    return np.maximum.accumulate(curve_v - floor_v) + floor_v


def _slope_v(curve_v: Floats) -> Floats:
    return (np.interp(_SOC + 0.02, _SOC, curve_v) - np.interp(_SOC - 0.02, _SOC, curve_v)) / 0.04


def _family_doubt_v(curve_v: Floats) -> Floats:
    low_v, middle_v, high_v = np.interp([0.1, 0.5, 0.9], _SOC, curve_v)
    span_v = max(high_v - low_v, _OXIDE_SPAN_V * (middle_v > _OXIDE_V))
    knee_v = _KNEE_DOUBT * _slope_v(curve_v) * (_SOC < 0.5)
    return np.sqrt(_LEAST_DOUBT_V**2 + (span_v * np.interp(_SOC, _APART_SOC, _APART)) ** 2 + knee_v**2)


def _through(curve_v: Floats, doubt_v: Floats, soc: Floats, rest_v: Floats) -> tuple[Floats, Floats]:
    """The curve bent through the user's points. Between and beyond them it keeps its shape, and some of its doubt."""
    apart_v = PchipInterpolator(soc, rest_v - np.interp(soc, _SOC, curve_v))(_SOC.clip(soc[0], soc[-1]))
    # Full and empty are voltages, so the curves meet again there.
    curve_v = curve_v + apart_v * np.interp(_SOC, [-1e-9, soc[0], soc[-1], 1 + 1e-9], [0, 1, 1, 0])
    unseen = np.minimum(np.abs(_SOC[:, None] - soc).min(axis=1) / _POINT_REACH, 1.0)
    own_v = np.hypot(_REST_DOUBT_V, _REST_DOUBT_SOC * _slope_v(curve_v))
    return curve_v, np.hypot(own_v, _smoothed(doubt_v * unseen**1.5))


def _widened(dynamics: Dynamics, doubt_v: Floats) -> Dynamics:
    def rows(values: Floats) -> tuple[tuple[float, ...], ...]:
        return tuple(map(tuple, np.broadcast_to(values, np.shape(dynamics.ohmic_ohm)).tolist()))

    rough_v = _ROUGH_SHARE * np.interp(dynamics.soc, _SOC, doubt_v)
    usual_v = np.median(dynamics.hysteresis_v, axis=1, keepdims=True)
    rough_v = np.hypot(rough_v, _QUIRK * (dynamics.hysteresis_v - usual_v).clip(0, 0.15))
    pairs_ohm = np.array(dynamics.polarisation_ohm)
    fast_ohm = np.add(dynamics.ohmic_ohm, dynamics.kinetic_ohm) + pairs_ohm[:2].sum(axis=0)
    pairs_ohm[2:] *= np.minimum(_MOST_SLOW / np.median(pairs_ohm[2:].sum(axis=0) / fast_ohm, axis=1, keepdims=True), 1)
    update = {
        "polarisation_ohm": tuple(map(rows, pairs_ohm)),
        "hysteresis_v": rows(_HYSTERESIS_RATIO * usual_v),
        "error_rest_v": rows(np.hypot(_REST_ERROR_RATIO * np.array(dynamics.error_rest_v), rough_v)),
        "error_load_ohm": rows(np.hypot(_LOAD_ERROR_RATIO * np.array(dynamics.error_load_ohm), _LOAD_SHARE * fast_ohm)),
    }
    return dynamics.model_copy(update=update)
