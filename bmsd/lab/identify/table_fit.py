"""Fitting the tables: robust Levenberg-Marquardt with penalties that keep them smooth where the data are thin."""

from typing import Final

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import isotonic_regression

from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.surfaces import LAYERS, OCV_SOC, Model, jacobian, predict_v, resampling

_NOISE_V: Final = 0.005
_NOISE_OF_DROP: Final = 0.03
_CAUCHY: Final = 8.0
# The weights of the penalties, against residuals of one standard deviation.
_BEND, _TILT, _PRIOR, _OCV_BEND = 3.0, 0.7, 0.4, 1.0
_ARRHENIUS_BEND: Final = 12.0  # over temperature a logarithm should run nearly straight
_LEAST_SLOPE_V: Final = 0.01
_LONGEST_STEP: Final = 1.0


def first_guess(rows: Rows, capacity_ah: float) -> Model:
    """One set of parameters for every SOC and temperature, from a straight line through the data."""
    hats = resampling(OCV_SOC[::4], rows.soc)
    *_, ohm = np.linalg.lstsq(np.column_stack([hats, -rows.current_a]), rows.voltage_v, rcond=1e-6)[0]
    ohm = max(ohm, 0.01 / capacity_ah)
    order = np.argsort(rows.soc)
    rested_v = isotonic_regression((rows.voltage_v + ohm * rows.current_a)[order]).x
    logs = np.log([0.008, *(ohm * np.array([0.35, 0.25, 0.1, 0.15, 0.2, 0.2]))]).reshape(LAYERS, 1, 1)
    centre_c = np.array([np.median(rows.temperature_c)])
    ocv_v = _rising(np.interp(OCV_SOC, rows.soc[order], rested_v))
    return Model(np.array([0.5]), centre_c, capacity_ah, ocv_v, logs, np.log([0.02]), float(np.log(0.12)))


def refine(model: Model, rows: Rows, iterations: int, widest: float = 1.0) -> tuple[Model, float]:
    """Returns the model and its cost for each row. Residuals count as `widest` times less surprising at first."""
    prior, damping = model.vector, 1e-3
    smoothing, pull = _penalties(model)
    sigma_v = np.hypot(_NOISE_V, _NOISE_OF_DROP * (rows.voltage_v - model.open_circuit_v(rows.soc)))

    def cost(candidate: Model, error_v: Floats, scale_v: Floats) -> float:
        vector = candidate.vector
        misfit = _CAUCHY**2 * np.log1p((error_v / scale_v / _CAUCHY) ** 2).sum()
        return float(misfit + vector @ smoothing @ vector + pull @ (vector - prior) ** 2)

    error_v = rows.voltage_v - predict_v(model, rows)
    for iteration in range(iterations):
        scale_v = sigma_v * widest ** max(1 - 2 * iteration / iterations, 0)
        weights = 1 / (scale_v**2 + (error_v / _CAUCHY) ** 2)
        slopes, vector = jacobian(model, rows), model.vector
        curvature = (slopes.T @ (sparse.diags_array(weights) @ slopes)).toarray() + smoothing + np.diag(pull)
        gradient = slopes.T @ (weights * error_v) - smoothing @ vector - pull * (vector - prior)
        before = cost(model, error_v, scale_v)
        for _ in range(6):
            factor = linalg.cho_factor(curvature + damping * np.diag(np.diag(curvature)))
            trial = model.with_vector(vector + linalg.cho_solve(factor, gradient).clip(-_LONGEST_STEP, _LONGEST_STEP))
            trial = trial._replace(ocv_v=_rising(trial.ocv_v))
            trial_error_v = rows.voltage_v - predict_v(trial, rows)
            if cost(trial, trial_error_v, scale_v) < before:
                model, error_v, damping = trial, trial_error_v, max(damping / 5, 1e-7)
                break
            damping = min(damping * 8, 1e3)
    return model, cost(model, error_v, sigma_v) / len(error_v)


def _rising(ocv_v: Floats) -> Floats:
    floor_v = _LEAST_SLOPE_V * OCV_SOC
    return isotonic_regression(ocv_v - floor_v).x + floor_v


def _roughness(points: int, stiffness: float = _BEND) -> Floats:
    bend, tilt = np.diff(np.eye(points), 2, axis=0), np.diff(np.eye(points), axis=0)
    return stiffness**2 * bend.T @ bend + _TILT**2 * tilt.T @ tilt


def _penalties(model: Model) -> tuple[Floats, Floats]:
    """The quadratic form of roughness, and each parameter's pull toward where it began."""
    lines, columns = len(model.temperature_c), len(model.soc)
    surface = np.kron(np.eye(lines), _roughness(columns)) + np.kron(_roughness(lines, _ARRHENIUS_BEND), np.eye(columns))
    ocv_bend = _OCV_BEND * np.diff(np.diff(np.eye(len(OCV_SOC)), axis=0) / np.diff(OCV_SOC)[:, None], axis=0)
    # The curve is expected to bend sharply at its ends.
    ocv_bend *= np.minimum(10 * np.minimum(OCV_SOC, 1 - OCV_SOC)[1:-1, None], 1.0)
    smoothing = linalg.block_diag(ocv_bend.T @ ocv_bend, *[surface] * LAYERS, _roughness(lines, _ARRHENIUS_BEND), 0.0)
    pull = np.full(len(smoothing), _PRIOR**2)
    pull[-1] = 10.0
    return smoothing, pull
