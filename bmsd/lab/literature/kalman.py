"""Kalman filters in covariance form, on the state (SOC, third pair, fourth pair, hysteresis, 1 / capacity, resistance).

- EKF: the last two are fixed.
- Joint EKF, after Halse (2024): all six in one filter.
- Dual EKF, after Halse: states and parameters have a covariance each, linked by the total derivative dx/dθ.
- UKF, after Masopust (2024): sigma points from an eigendecomposition, in which negative eigenvalues are set to zero.

As in their sources, the model's error counts as white noise.
"""

import math
from typing import Any, Final, NamedTuple

import numba
import numpy as np

from bmsd.cell.equations import CellState, advance, hold_for, model_error_v, terminal_v
from bmsd.cell.lookup import bounded_soc_at_rest
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.arrays import Floats
from bmsd.lab.literature.state_history import Trace, note_state
from bmsd.lab.time_series import Series

EKF, JOINT, DUAL, UKF = range(4)
_SOC, _THIRD, _FOURTH, _HYSTERESIS, _INVERSE_CAPACITY, _RESISTANCE = range(6)
_STATES, _ALL = 4, 6
_NUDGE: Final = 2e-3
_SPREAD: Final = math.sqrt(3.0)

# Unlike the service's kernels, these allocate.
_compiled: Any = numba.njit(error_model="numpy")


class Noise(NamedTuple):
    error_ratio: float  # of the model's error, for a sample each second
    soc_walk: float  # in one capacity of throughput
    first_soc_sigma: float = 0.2


@_compiled  # type: ignore[untyped-decorator]
def _state(tables: CellTables, x: Floats, fast: CellState) -> CellState:
    pairs_a = (
        fast.polarisation_a[0],
        fast.polarisation_a[1],
        x[_THIRD] * tables.capacity_ah,
        x[_FOURTH] * tables.capacity_ah,
    )
    return CellState(x[_SOC], fast.temperature_c, x[_HYSTERESIS], pairs_a, 1 / x[_INVERSE_CAPACITY], x[_RESISTANCE])


@_compiled  # type: ignore[untyped-decorator]
def _images(tables: CellTables, x: Floats, steps: Floats, fast: CellState, current_a: float, step_s: float) -> Floats:
    """The next state and then its voltage, for x and for x plus and minus each column of `steps`."""
    hold, images = hold_for(tables, step_s), np.empty((2 * _ALL + 1, _ALL + 1))
    for point in range(len(images)):
        moved = x + (-1) ** point * steps[:, (point - 1) // 2] if point else x
        state = advance(tables, _state(tables, moved, fast), current_a, hold)
        images[point, :_ALL] = moved
        images[point, _SOC], images[point, _HYSTERESIS] = state.soc, state.hysteresis
        images[point, _THIRD] = state.polarisation_a[2] / tables.capacity_ah
        images[point, _FOURTH] = state.polarisation_a[3] / tables.capacity_ah
        images[point, _ALL] = terminal_v(tables, state, current_a)
    return images


@_compiled  # type: ignore[untyped-decorator]
def _unscented(images: Floats) -> tuple[Floats, Floats]:
    mean = images[0] + (images[1:] - images[0]).sum(axis=0) / (2 * _SPREAD**2)
    apart = images[1:] - images[0]
    return mean, apart.T @ apart / (2 * _SPREAD**2)


@_compiled  # type: ignore[untyped-decorator]
def _dual_gain(covariance: Floats, slopes: Floats, sensitivity: Floats, noise_v2: float) -> Floats:
    """Corrects both blocks of the covariance and the sensitivity in place. `slopes` is by the new state."""
    by_state = slopes[:_STATES].copy()
    by_parameter = slopes[_STATES:] + by_state @ sensitivity
    gain = np.empty(_ALL)
    for part, slope in ((slice(0, _STATES), by_state), (slice(_STATES, _ALL), by_parameter)):
        shared = covariance[part, part].copy() @ slope
        gain[part] = shared / (slope @ shared + noise_v2)
        covariance[part, part] -= np.outer(gain[part], shared)
    sensitivity -= np.outer(gain[:_STATES], by_parameter)
    return gain


@_compiled  # type: ignore[untyped-decorator]
def run_filter(tables: CellTables, method: int, noise: Noise, start_soc: float, series: Series, trace: Trace) -> None:
    soc = start_soc if start_soc == start_soc else bounded_soc_at_rest(tables, series.voltage_v[0])
    x, learns = np.array([soc, 0.0, 0.0, 0.0, 1.0, 1.0]), 0.0 if method == EKF else 1.0
    covariance = np.diag(np.array([noise.first_soc_sigma, 0.1, 0.05, 0.5, 0.012 * learns, 0.1 * learns]) ** 2)
    walks = np.diag(np.array([noise.soc_walk, 0.01, 0.01, 0.05, 0.003 * learns, 0.025 * learns]) ** 2)
    sensitivity, nudges = np.zeros((_STATES, _ALL - _STATES)), _NUDGE * np.eye(_ALL)
    fast = CellState(0.0, 25.0, 0.0, (0.0, 0.0, 0.0, 0.0), 1.0, 1.0)
    for row in range(len(series.time_s)):
        step_s, current_a = series.time_s[row] - series.time_s[max(row - 1, 0)], series.current_a[row]
        fast = CellState(0.0, series.temperature_c[row], 0.0, fast.polarisation_a, 1.0, 1.0)
        covariance += walks * abs(current_a) * step_s / (3600 * tables.capacity_ah)
        noise_v2 = (noise.error_ratio * model_error_v(tables, _state(tables, x, fast), current_a)) ** 2 / min(
            max(step_s, 0.1), 10.0
        )
        if method == UKF:
            values, vectors = np.linalg.eigh(covariance)
            mean, joint = _unscented(
                _images(tables, x, _SPREAD * vectors * np.sqrt(np.maximum(values, 0.0)), fast, current_a, step_s)
            )
        else:
            images = _images(tables, x, nudges, fast, current_a, step_s)
            mean, slopes = images[0], ((images[2::2] - images[1::2]) / (2 * _NUDGE)).T.copy()
            joint = slopes @ covariance @ slopes.T
        fast = advance(tables, fast, current_a, hold_for(tables, step_s))
        if method == DUAL:
            sensitivity = slopes[:_STATES, :_STATES].copy() @ sensitivity + slopes[:_STATES, _STATES:]
            moves = slopes[:_STATES, :_STATES].copy()
            covariance[:_STATES, :_STATES] = moves @ covariance[:_STATES, :_STATES].copy() @ moves.T
            images = _images(tables, mean[:_ALL], nudges, fast, current_a, 0.0)
            gain = _dual_gain(
                covariance, (images[2::2, _ALL] - images[1::2, _ALL]) / (2 * _NUDGE), sensitivity, noise_v2
            )
        else:
            gain = joint[:_ALL, _ALL] / (joint[_ALL, _ALL] + noise_v2)
            covariance = joint[:_ALL, :_ALL] - np.outer(gain, joint[_ALL, :_ALL])
        x = mean[:_ALL] + gain * (series.voltage_v[row] - mean[_ALL])
        x[_SOC], x[_HYSTERESIS] = min(max(x[_SOC], -0.05), 1.01), min(max(x[_HYSTERESIS], -1.0), 1.0)
        x[_INVERSE_CAPACITY], x[_RESISTANCE] = (
            min(max(x[_INVERSE_CAPACITY], 0.6), 4.0),
            min(max(x[_RESISTANCE], 0.2), 10.0),
        )
        sigmas = np.sqrt(np.abs(np.diag(covariance)))
        note_state(
            trace,
            row,
            _state(tables, x, fast),
            sigmas[_SOC],
            sigmas[_INVERSE_CAPACITY] / x[_INVERSE_CAPACITY] ** 2,
            mean[_ALL],
        )
