"""Capacity regressions y = Q x that the service does not run: Plett, Battery Management Systems II (2016), chapter 4.

Each takes the whole history, oldest first, and returns the capacity with its standard deviation.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from bmsd.kernels.arrays import Floats


class History(NamedTuple):
    x: Floats
    y: Floats
    x_variance: Floats
    y_variance: Floats
    forgetting: float = 1.0

    @property
    def weights(self) -> Floats:
        return self.forgetting ** np.arange(len(self.x), dtype=np.float64)[::-1]


def weighted_least_squares(history: History) -> tuple[float, float]:
    """Takes x as exact, and so reads low."""
    weights = history.weights / history.y_variance
    return float(weights @ (history.x * history.y) / (weights @ history.x**2)), float(weights @ history.x**2) ** -0.5


def _cost(history: History, capacity: float) -> float:
    variance = capacity**2 * history.x_variance + history.y_variance
    return float(history.weights @ ((history.y - capacity * history.x) ** 2 / variance))


def _sigma(history: History, capacity: float) -> float:
    step = 1e-4 * capacity
    curvature = _cost(history, capacity + step) + _cost(history, capacity - step) - 2 * _cost(history, capacity)
    return float(np.sqrt(2 * step**2 / curvature))


def weighted_total_least_squares(history: History) -> tuple[float, float]:
    """The exact minimum, which needs every point at each update."""
    start = weighted_least_squares(history)[0]
    capacity = float(minimize_scalar(lambda guess: _cost(history, guess), bracket=(start, 1.01 * start)).x)
    return capacity, _sigma(history, capacity)


def total_least_squares(history: History) -> tuple[float, float]:
    """Recursive, and exact while σx / σy keeps its first value."""
    ratio = history.x_variance[0] / history.y_variance[0]
    c1, c2, c3 = (history.weights / history.y_variance) @ np.column_stack(
        [history.x**2, history.x * history.y, history.y**2]
    )
    capacity = float((ratio * c3 - c1 + np.sqrt((c1 - ratio * c3) ** 2 + 4 * ratio * c2**2)) / (2 * ratio * c2))
    return capacity, _sigma(history._replace(x_variance=ratio * history.y_variance), capacity)


def approximate_total_least_squares(history: History) -> tuple[float, float]:
    """AWTLS, section 4.16. Recursive for any σx and σy, and exact where they are equal, so y is scaled to that."""
    capacity, sigma, _ = _approximate_fit(history)
    return capacity, sigma


def fits_well(history: History) -> bool:
    """The tail probability of the AWTLS fit's χ² is above 0.001. A fit of n points has n - 1 degrees of freedom."""
    return bool(chi2.sf(_approximate_fit(history)[2], history.weights.sum() - 1) > 0.001)


def _approximate_fit(history: History) -> tuple[float, float, float]:
    """The least of χ² = (c4 Q⁴ - 2 c5 Q³ + (c1 + c6) Q² - 2 c2 Q + c3) / (Q² + 1)², its place and its σ."""
    scale = np.sqrt(history.x_variance[0] / history.y_variance[0])
    x, y = history.x, scale * history.y
    products = np.column_stack([x**2, x * y, y**2])
    c1, c2, c3 = (history.weights / (scale**2 * history.y_variance)) @ products
    c4, c5, c6 = (history.weights / history.x_variance) @ products
    slope_of_cost = np.poly1d([c5, 2 * c4 - c1 - c6, 3 * (c2 - c5), c1 - 2 * c3 + c6, -c2])
    roots = slope_of_cost.roots.real
    costs = np.polyval([c4, -2 * c5, c1 + c6, -2 * c2, c3], roots) / (roots**2 + 1) ** 2
    best = roots[costs.argmin()]
    sigma = np.sqrt((best**2 + 1) ** 3 / slope_of_cost.deriv()(best))
    return float(best / scale), float(sigma / scale), float(costs.min())
