"""How far the learned cell may be off: the fit's covariance, its residuals, and the prior's doubt where it was kept.

Laplace's approximation is too sure of how much lies beyond the ends of the logs, so that part is set by rule.
"""

from typing import Final, NamedTuple

import numpy as np
from scipy.optimize import nnls

from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.surfaces import OCV_SOC, jacobian, predict_v, surface_soc
from bmsd.lab.learn.ends import NEAR_EMPTY, NEAR_FULL, anchors
from bmsd.lab.learn.posterior import Posterior
from bmsd.lab.learn.prior import TABLE_C, TABLE_SOC, Prior
from bmsd.lab.learn.starts import pulse_ohm, pulsed

_GAIN_DOUBT: Final = 0.01  # of a current sensor: no log can show it
_OF_UNSEEN: Final = np.array(
    [0.45, 0.3]
)  # the doubt of what is taken to lie below and above the logs, as a share of it
_LAPLACE: Final = 1.5  # it knows nothing of what the model cannot express
_LEAST_CURVE_V, _MOST_CURVE_V = 0.003, 0.05
_KNEE_SOC, _MOST_KNEE_V = 0.004, 0.15  # a knee is never placed more finely than this
_ROUGH_SHARE: Final = 0.4
_LEAST_ERROR_V, _LEAST_OF_RESISTANCE = 0.002, 0.03
_LEAST_RESISTANCE_DOUBT: Final = 0.1
_NEAR_SOC, _NEAR_K = 0.04, 8.0
_SAME_K: Final = 5.0
_PRIOR_ROWS: Final = 10.0  # of the overall error, so that a corner with few rows does not look exact


class Uncertainty(NamedTuple):
    capacity: float
    resistance: float
    curve_v: Floats  # at OCV_SOC
    error_rest_v: Floats  # [temperature, SOC]
    error_load_ohm: Floats


def uncertainty_of(prior: Prior, posterior: Posterior) -> Uncertainty:
    model, rows, knots = posterior.model, posterior.rows, _knots()
    shape = len(TABLE_C), len(TABLE_SOC)
    ohm = pulse_ohm(model, knots).reshape(shape)
    by_cause = (jacobian(model, knots) - jacobian(model, pulsed(knots, model.capacity_ah))) @ posterior.spread
    sigma_ohm = np.linalg.norm(by_cause, axis=1).reshape(shape) / model.capacity_ah
    seen = _nearness(rows)

    rest_v, load_ohm = _residual_errors(posterior)
    rest_v, load_ohm = np.maximum(rest_v, _LEAST_ERROR_V), np.maximum(load_ohm, _LEAST_OF_RESISTANCE * ohm)
    prior_ohm = prior.error_load_ohm * np.maximum(ohm / pulse_ohm(prior.model, knots).reshape(shape), 1)
    capacity, curve_v, misplaced_v = _axis_and_curve(prior, posterior, seen.max(axis=0))
    # The curve's fine bends would tell the filter exactly where it is, on an axis that is itself in doubt.
    rest_v = np.hypot(rest_v, _ROUGH_SHARE * np.interp(TABLE_SOC, OCV_SOC, np.minimum(misplaced_v, curve_v)))
    resistance = float(np.average(sigma_ohm / ohm, weights=seen))
    return Uncertainty(
        capacity=capacity,
        # The service has one state for all resistance, which must also make up for a temperature that no log had.
        resistance=float(
            _blend(np.hypot(resistance, _LEAST_RESISTANCE_DOUBT), prior.resistance_doubt, seen[2:].mean())
        ),
        curve_v=curve_v,
        error_rest_v=_blend(rest_v, prior.error_rest_v, seen),
        error_load_ohm=_blend(np.hypot(load_ohm, np.minimum(sigma_ohm, prior_ohm)), prior_ohm, seen),
    )


def _blend(learned: Floats, prior: Floats | float, seen: Floats) -> Floats:
    return np.sqrt(seen * learned**2 + (1 - seen) * np.maximum(prior, learned) ** 2)


def _knots() -> Rows:
    temperature_c, soc = (axis.ravel() for axis in np.meshgrid(TABLE_C, TABLE_SOC, indexing="ij"))
    zero = np.zeros(len(soc))
    return Rows(
        run=zero.astype(np.int64),
        soc=soc,
        temperature_c=temperature_c,
        current_a=zero,
        load_a=zero,
        hysteresis=zero,
        pairs_a=np.zeros((len(soc), 4)),
        voltage_v=zero,
    )


def _nearness(rows: Rows) -> Floats:
    """[temperature, SOC]: 1 where the logs have been, falling to 0 away from there."""
    away_k = (np.abs(rows.temperature_c - TABLE_C[:, None]) - _SAME_K).clip(0) / _NEAR_K
    away = away_k[:, None] ** 2 + ((rows.soc - TABLE_SOC[:, None]) / _NEAR_SOC) ** 2
    # The third nearest, so that a stray reading of the temperature covers nothing.
    return np.exp(-np.partition(away, 2, axis=2)[..., 2])


def _axis_and_curve(prior: Prior, posterior: Posterior, seen: Floats) -> tuple[float, Floats, Floats]:
    """The doubt of the capacity, that of the curve, and the part of the latter that comes from the SOC axis."""
    model, rows = posterior.model, posterior.rows
    lowest = max(rows.soc.min(), anchors(prior, model, rows)[0].lowest)
    unseen = np.array([lowest, 1 - rows.soc.max()]).clip(0)
    ends = _OF_UNSEEN * unseen * (0.3 if prior.knows_curve else 1.0)
    beyond = min(float(np.hypot(*ends)), prior.capacity_doubt)
    if lowest > NEAR_EMPTY or rows.soc.max() < NEAR_FULL:
        # The datasheet, the prior's curve and the fit each have a figure. Where they disagree, none is sure.
        apart = np.ptp(np.log([prior.model.capacity_ah, posterior.shown_capacity_ah, model.capacity_ah]))
        beyond = max(beyond, min(apart / 2, float(np.hypot(*ends))))
    capacity = float(np.sqrt(_GAIN_DOUBT**2 + posterior.capacity_doubt**2 + beyond**2))

    slope_v = (model.open_circuit_v(OCV_SOC + 0.03) - model.open_circuit_v(OCV_SOC - 0.03)) / 0.06
    misplaced = np.minimum(np.hypot(ends[0] * (1 - OCV_SOC), ends[1] * OCV_SOC), beyond)
    fitted_v = _LAPLACE * np.linalg.norm(posterior.spread[: len(OCV_SOC)], axis=1)
    learned_v = np.sqrt(_LEAST_CURVE_V**2 + fitted_v**2 + (slope_v * misplaced) ** 2)
    learned_v = np.minimum(learned_v, np.maximum(prior.curve_doubt_v, _MOST_CURVE_V))
    learned_v = np.hypot(learned_v, np.minimum(_KNEE_SOC * np.gradient(model.ocv_v, OCV_SOC), _MOST_KNEE_V))
    return capacity, _blend(learned_v, prior.curve_doubt_v, np.interp(OCV_SOC, TABLE_SOC, seen)), slope_v * misplaced


def _residual_errors(posterior: Posterior) -> Floats:
    """Around each knot, the residuals' variance as a² + (b · load)²."""
    model, rows = posterior.model, posterior.rows
    soc, load_a2 = surface_soc(model, rows), (rows.current_a**2 + rows.load_a**2) / 2
    scale = 1 / (1 + load_a2 / (0.5 * model.capacity_ah) ** 2)  # so that heavy loads do not drown light ones
    basis = np.column_stack([scale, load_a2 * scale])
    target = (rows.voltage_v - predict_v(model, rows)) ** 2 * scale
    # Neither a bad reading nor the last seconds before the cut-off may set the error of the whole table.
    usual = np.minimum(target, np.quantile(target, 0.9))
    target = np.minimum(target, np.quantile(target, 0.995))
    reach, found = np.maximum(np.gradient(TABLE_SOC) / 2, 0.02), np.zeros((2, len(TABLE_C), len(TABLE_SOC)))
    for line, temperature_c in enumerate(TABLE_C):
        away = ((rows.temperature_c - temperature_c) / _NEAR_K) ** 2
        warm = np.exp(away.min() - away)
        far = warm * _PRIOR_ROWS / warm.sum()
        for column, knot in enumerate(TABLE_SOC):
            near = warm * np.exp(-(((soc - knot) / reach[column]) ** 2))
            root = np.sqrt(near + far + 1e-12)
            found[:, line, column] = np.sqrt(nnls(basis * root[:, None], (near * target + far * usual) / root)[0])
    return found
