"""The most probable cell given the logs, and how sure that is: Levenberg-Marquardt, then Laplace's approximation.

The unknowns are the weights of `Corrections`, the logarithm of the capacity, and a few figures for each stretch.
"""

from collections.abc import Callable
from typing import Final, NamedTuple

import numpy as np
from scipy import linalg

from bmsd.kernels.arrays import Floats, Ints
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.surfaces import OCV_SOC, Model, jacobian, predict_v, surface_soc
from bmsd.lab.learn.corrections import Corrections
from bmsd.lab.learn.ends import END_DOUBT_V, NEAR_EMPTY, NEAR_FULL, anchors, end_rows
from bmsd.lab.learn.misfit import Misfit
from bmsd.lab.learn.prior import Prior
from bmsd.lab.learn.samples import Samples
from bmsd.lab.learn.starts import (
    PER_STRETCH,
    SOC,
    expected_starts,
    pulse_ohm,
    rough_placement,
    rows_from,
    slopes_by_starts,
    soc_slopes,
)

# The misfit's width in each round. A wide one lets the curve and the stretches find each other first.
_ROUNDS: Final = (6.0, 2.0, 1.0)
_ITERATIONS: Final = 14
STEPS: Final = len(_ROUNDS)
_SETTLED: Final = 0.3  # of chi-squared
_LONGEST_STEP: Final = 2.0  # standard deviations of the prior
_CAPACITY_DEGREES: Final = 3.0  # of Student's t: a datasheet is usually near, and sometimes far off
# The middle of a borrowed curve is a poor measure of capacity, which may then move by only these shares of its doubt.
_WITHOUT_EMPTY, _WITHOUT_ENDS = 0.6, 0.15
_BEYOND_SOC: Final = 0.01  # how far a stretch may reach past empty or full


class Posterior(NamedTuple):
    model: Model
    rows: Rows  # the samples, placed on the SOC axis
    capacity_doubt: float
    shown_capacity_ah: float  # by the prior's curve, from the ends of the stretches alone
    spread: Floats  # [entry of the model's vector, independent cause]: a square root of the covariance


class _Beliefs(NamedTuple):
    means: Floats  # of the unknowns
    sigmas: Floats
    rows: Ints  # whose SOC should lie between two bounds
    lowest: Floats
    highest: Floats
    soc_sigmas: Floats

    def beyond(self, rows: Rows) -> Floats:
        return rows.soc[self.rows] - rows.soc[self.rows].clip(self.lowest, self.highest)


class _Problem:
    def __init__(self, prior: Prior, samples: Samples) -> None:
        self.prior, self.samples, self.corrections = prior, samples, Corrections(prior)
        self.capacity = self.corrections.count  # its place among the unknowns
        capacity_ah, starts = rough_placement(prior, samples)
        weights = np.zeros(self.corrections.count)
        self.first_guess = np.r_[weights, np.log(capacity_ah / prior.model.capacity_ah), starts.ravel()]
        parts = zip(samples.firsts, np.split(samples.removed_ah, samples.firsts[1:]), strict=True)
        self.outermost = np.array([first + end for first, part in parts for end in (part.argmin(), part.argmax())])
        self.ends = end_rows(prior)
        soc = self.unpack(self.first_guess)[1].soc
        self.sees_empty, self.sees_full = soc.min() < NEAR_EMPTY, soc.max() > NEAR_FULL

    def starts_of(self, unknowns: Floats) -> Floats:
        return unknowns[self.capacity + 1 :].reshape(-1, PER_STRETCH)

    def unpack(self, unknowns: Floats) -> tuple[Model, Rows]:
        capacity_ah = self.prior.model.capacity_ah * float(np.exp(unknowns[self.capacity]))
        model = self.corrections.model(unknowns[: self.capacity])._replace(capacity_ah=capacity_ah)
        return model, rows_from(self.samples, self.starts_of(unknowns), capacity_ah, self.prior.cell.tables)

    def misfit(self, model: Model, rows: Rows) -> Misfit:
        soc = surface_soc(model, rows)
        slope_v = (model.open_circuit_v(soc + 0.01) - model.open_circuit_v(soc - 0.01)) / 0.02
        drop_v = model.open_circuit_v(rows.soc) - predict_v(model, rows)
        return Misfit.expected(self.samples, model.capacity_ah, pulse_ohm(model, rows), drop_v, slope_v)

    def slopes(self, unknowns: Floats, by_weights: Floats) -> Floats:
        """Of the predicted voltages by the unknowns."""
        model, rows = self.unpack(unknowns)
        by_starts = slopes_by_starts(model, self.samples, self.starts_of(unknowns), self.prior.cell.tables)
        return np.hstack([jacobian(model, rows) @ by_weights, by_starts])

    def beliefs(self, unknowns: Floats) -> _Beliefs:
        """Those that are not Gaussian become so around the present unknowns."""
        model, rows = self.unpack(unknowns)
        means, sigmas = expected_starts(self.samples, self.starts_of(unknowns)[:, SOC], self.prior.cell.tables)
        variance = _CAPACITY_DEGREES * self.prior.capacity_doubt**2 + unknowns[self.capacity] ** 2
        capacity_sigma = np.sqrt(variance / (_CAPACITY_DEGREES + 1))
        if not (self.sees_empty or self.prior.knows_curve):
            capacity_sigma = self.prior.capacity_doubt * (_WITHOUT_EMPTY if self.sees_full else _WITHOUT_ENDS)
        found = np.array(anchors(self.prior, model, rows))
        free = np.ones(len(self.outermost))
        return _Beliefs(
            means=np.r_[np.zeros(self.capacity + 1), means.ravel()],
            sigmas=np.r_[np.ones(self.capacity), capacity_sigma, sigmas.ravel()],
            rows=np.r_[self.outermost, found[:, 0]].astype(np.int64),
            lowest=np.r_[0 * free, found[:, 1]],
            highest=np.r_[free, found[:, 2]],
            soc_sigmas=np.r_[_BEYOND_SOC * free, found[:, 3]],
        )

    def penalties(self, unknowns: Floats, beliefs: _Beliefs) -> Floats:
        """What is believed besides the logs' voltages, as residuals in standard deviations."""
        model, rows = self.unpack(unknowns)
        return np.r_[
            (unknowns - beliefs.means) / beliefs.sigmas,
            self.corrections.curve_whitening @ (model.ocv_v - self.prior.model.ocv_v),
            (predict_v(model, self.ends) - self.ends.voltage_v) / END_DOUBT_V,
            beliefs.beyond(rows) / beliefs.soc_sigmas,
        ]

    def penalty_slopes(self, unknowns: Floats, by_weights: Floats, beliefs: _Beliefs) -> Floats:
        model, rows = self.unpack(unknowns)
        of_curve = self.corrections.curve_whitening @ by_weights[: len(OCV_SOC)]
        of_ends = jacobian(model, self.ends) @ by_weights / END_DOUBT_V[:, None]
        of_soc = soc_slopes(self.samples, self.starts_of(unknowns), model.capacity_ah)[beliefs.rows]
        of_soc *= ((beliefs.beyond(rows) != 0) / beliefs.soc_sigmas)[:, None]
        return np.vstack([np.diag(1 / beliefs.sigmas), linalg.block_diag(np.vstack([of_curve, of_ends]), of_soc)])

    def improve(self, unknowns: Floats, width: float, damping: float) -> tuple[Floats, Floats, float, float]:
        """One step. Returns the unknowns, the curvature before it, the next damping, and the fall in chi-squared."""
        model, rows = self.unpack(unknowns)
        error_v = rows.voltage_v - predict_v(model, rows)
        misfit = self.misfit(model, rows)
        misfit = misfit.allowing_for(error_v) if width == 1 else misfit.widened(width)
        beliefs = self.beliefs(unknowns)
        sigmas = beliefs.sigmas

        def cost(candidate: Floats) -> float:
            left_v = rows.voltage_v - predict_v(*self.unpack(candidate))
            penalties = self.penalties(candidate, beliefs)
            return float(left_v @ misfit.weigh(left_v[:, None])[:, 0] + penalties @ penalties)

        by_weights = self.corrections.slopes(unknowns[: self.capacity])
        slopes, others = self.slopes(unknowns, by_weights), self.penalty_slopes(unknowns, by_weights, beliefs)
        weighed = misfit.weigh(slopes)
        curvature = slopes.T @ weighed + others.T @ others
        gradient = weighed.T @ error_v - others.T @ self.penalties(unknowns, beliefs)
        before = cost(unknowns)
        for _ in range(8):
            step = linalg.cho_solve(linalg.cho_factor(curvature + np.diag(damping / sigmas**2)), gradient)
            trial = unknowns + step * min(1.0, _LONGEST_STEP / np.abs(step / sigmas).max(initial=1e-9))
            if (after := cost(trial)) < before:
                return trial, curvature, damping / 4, before - after
            damping = max(6 * damping, 1.0)
        return unknowns, curvature, damping, 0.0


def find_posterior(prior: Prior, samples: Samples, advance: Callable[[], object] = tuple) -> Posterior:
    """`advance` is called at the start of each of the STEPS."""
    problem = _Problem(prior, samples)
    unknowns = problem.first_guess
    for width in _ROUNDS:
        advance()
        damping = 10.0
        for _ in range(_ITERATIONS):
            unknowns, curvature, damping, gained = problem.improve(unknowns, width, damping)
            if gained < _SETTLED:
                break
    root = linalg.solve_triangular(linalg.cholesky(curvature), np.eye(len(curvature)))
    spread = problem.corrections.slopes(unknowns[: problem.capacity]) @ root[: problem.capacity]
    doubt, shown_ah = float(np.linalg.norm(root[problem.capacity])), problem.unpack(problem.first_guess)[0].capacity_ah
    return Posterior(*problem.unpack(unknowns), doubt, shown_ah, spread)
