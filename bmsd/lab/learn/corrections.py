"""The ways in which a cell may differ from its prior: Gaussian processes, written in terms of unit normal weights.

See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), chapters 2 and 4. The curve is corrected in
the logarithm of its slope, so it always rises, and a flat curve stays flat unless the logs insist.
"""

from typing import Final

import numpy as np
from scipy import linalg

from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.surfaces import HYSTERESIS, LAYERS, OCV_SOC, OHMIC, Model
from bmsd.lab.learn.prior import LEAST_SLOPE_V, ROOM_C, TABLE_C, TABLE_SOC, Prior

_NUDGE: Final = 1e-4
_STEP_SOC: Final = (OCV_SOC[1:] + OCV_SOC[:-1]) / 2
_MIDDLE: Final = int(np.searchsorted(OCV_SOC, 0.5))
_LEVEL_V: Final = 0.1
_CURVE_REACH: Final = 0.25  # of SOC, over which a curve's error keeps its sign
_DEPTH_V: Final = 0.1  # cells differ most below their middle, since their knees lie at different places
_TOP_KNEE_SOC: Final = 0.03
_ACTIVATION_PER_K: Final = 0.012  # about 8 kJ/mol


def _spread_out(soc: Floats) -> Floats:
    """An axis on which features are of one width: they are narrow near the ends."""
    return soc + 0.08 * np.log((soc + 0.02) / (1.02 - soc))


def _modes(at: Floats, reach: float, sigma: Floats | float, count: int) -> Floats:
    """The leading columns of the square root of a Matérn 3/2 covariance."""
    apart = np.sqrt(3) * np.abs(at[:, None] - at) / reach
    variances, shapes = np.linalg.eigh((1 + apart) * np.exp(-apart))
    return np.reshape(sigma, (-1, 1)) * (shapes * np.sqrt(variances.clip(0)))[:, -count:]


def _by_layer(together: float, ohmic: float, others: float, hysteresis: float) -> Floats:
    """The resistances move together, and each by itself."""
    alone, shared = np.full(LAYERS, others), np.full(LAYERS, together)
    alone[OHMIC], alone[HYSTERESIS], shared[HYSTERESIS] = ohmic, hysteresis, 0.0
    return np.linalg.cholesky(np.outer(shared, shared) + np.diag(alone**2))


def _table_modes(prior: Prior) -> Floats:
    """[entry of the model's vector after the curve, weight]"""
    near_empty, axis = np.exp(-TABLE_SOC / 0.1), _spread_out(TABLE_SOC)
    by_soc = _modes(axis, 0.35, 1 + 2.5 * near_empty, 10)
    by_heat = np.column_stack([_ACTIVATION_PER_K * (TABLE_C - ROOM_C), _modes(TABLE_C, 35.0, 0.2, 4)])
    every_soc, every_heat = np.ones((len(TABLE_SOC), 1)), np.ones((len(TABLE_C), 1))
    terms = (
        (_by_layer(prior.resistance_doubt, 0.4, 0.8, 0.7), every_heat, every_soc),
        (_by_layer(0.15, 0.1, 0.35, 0.4), every_heat, by_soc),
        (_by_layer(0.8, 0.6, 1.0, 0.8), by_heat, every_soc),
        (_by_layer(0.3, 0.15, 0.4, 0.4), by_heat[:, [0, -2, -1]], by_soc[:, -4:]),
    )
    surfaces = np.hstack([np.kron(layers, np.kron(heat, soc)) for layers, heat, soc in terms])
    return linalg.block_diag(surfaces, np.hstack([every_heat, 2 * by_heat]), 0.4)


class Corrections:
    """The weights are, in order: the curve's level, its slopes, a stretching of its SOC axis, and the tables."""

    def __init__(self, prior: Prior) -> None:
        self._model, ocv_v, axis = prior.model, prior.model.ocv_v, _spread_out(_STEP_SOC)
        self._steps_v = np.maximum(np.diff(ocv_v), LEAST_SLOPE_V * np.diff(OCV_SOC))
        near_an_end = np.exp(-_STEP_SOC / 0.1) + np.exp((_STEP_SOC - 1) / 0.03)
        self._slopes = _modes(axis, 0.1, 0.6 + 0.6 * near_an_end, 48)
        looseness = 0.25 if prior.knows_curve else 1.0
        self._stretches = _modes(axis, 0.4, looseness * (0.1 + 1.0 * np.exp(-_STEP_SOC / 0.15)), 6)
        self._tables = _table_modes(prior)
        self.of_curve = 1 + self._slopes.shape[1] + self._stretches.shape[1]
        self.count = self.of_curve + self._tables.shape[1]

        sigma_v = prior.curve_doubt_v * np.hypot(1, (ocv_v[_MIDDLE] - ocv_v).clip(0, 2 * _DEPTH_V) / _DEPTH_V)
        sigma_v = np.hypot(sigma_v, looseness * _TOP_KNEE_SOC * np.gradient(ocv_v, OCV_SOC) * (OCV_SOC > 0.5))
        knots = _spread_out(OCV_SOC)
        covariance = np.outer(sigma_v, sigma_v) * np.exp(-np.abs(knots[:, None] - knots) / _CURVE_REACH)
        # Applied to a curve's distance from the prior's, it gives independent unit normals.
        self.curve_whitening: Floats = np.linalg.inv(np.linalg.cholesky(covariance))

    def model(self, weights: Floats) -> Model:
        vector = self._model.vector
        vector[: len(OCV_SOC)] = self._curve_v(weights[: self.of_curve])
        vector[len(OCV_SOC) :] += self._tables @ weights[self.of_curve :]
        return self._model.with_vector(vector)

    def slopes(self, weights: Floats) -> Floats:
        """Of the model's vector by the weights."""
        curve = weights[: self.of_curve]
        nudged_v = np.column_stack([self._curve_v(curve + _NUDGE * unit) for unit in np.eye(len(curve))])
        return linalg.block_diag((nudged_v - self._curve_v(curve)[:, None]) / _NUDGE, self._tables)

    def _curve_v(self, weights: Floats) -> Floats:
        level, slopes, stretches = np.split(weights, [1, 1 + self._slopes.shape[1]])
        volts = np.r_[0, np.cumsum(self._steps_v * np.exp(self._slopes @ slopes))]
        soc = np.r_[0, np.cumsum(np.diff(OCV_SOC) * np.exp(self._stretches @ stretches))]
        return np.interp(OCV_SOC, soc / soc[-1], volts - volts[_MIDDLE] + self._model.ocv_v[_MIDDLE] + _LEVEL_V * level)
