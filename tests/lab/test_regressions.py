"""Plett's six capacity scenarios (section 4.18). The expected figures are means over 20 seeds of the book's methods."""

import numpy as np
import pytest

from bmsd.lab.literature.regressions import (
    History,
    approximate_total_least_squares,
    fits_well,
    total_least_squares,
    weighted_least_squares,
    weighted_total_least_squares,
)

# Capacity, its slope, peak current, swing, σx, seconds between points, prior, forgetting; then WLS, AWTLS and its 3σ.
SCENARIOS = {
    "HEV1": (10, 0, 300, 0.2, 0.01414, 300, None, 1.0, 9.853, 10.002, 0.117),
    "HEV2": (10, 0, 300, 0.2, 0.01414, 300, 9.9, 1.0, 9.857, 9.995, 0.112),
    "HEV3": (10, -0.001, 300, 0.2, 0.01414, 300, 9.9, 0.99, 8.97, 9.11, 0.33),
    "EV1": (100, 0, 500, 0.4, 0.01414, 7200, 99, 1.0, 99.62, 99.99, 0.58),
    "EV2": (100, 0, 500, 0.8, 0.01, None, 99, 1.0, 99.91, 99.97, 0.21),
    "EV3": (100, -0.01, 500, 0.8, 0.01, None, 99, 0.98, 90.39, 90.44, 0.83),
}


def history_of(seed, capacity, slope, peak_a, swing, x_sigma, between_s, prior, forgetting):
    rng, count = np.random.default_rng(seed), 1000
    spans_s = np.full(count, between_s) if between_s else rng.lognormal(np.log(1800) + 0.6**2, 0.6, count)
    y_sigma, x = 2 * peak_a / 1024 * np.sqrt(spans_s / 12) / 3600, rng.uniform(-swing, swing, count)
    y = (capacity + slope * np.arange(1, count + 1)) * x + rng.normal(0, y_sigma)
    columns = x + rng.normal(0, x_sigma, count), y, np.full(count, x_sigma**2), y_sigma**2
    seeded = (1.0, prior, x_sigma**2, y_sigma[0] ** 2)
    return History(
        *(np.insert(column, 0, first) if prior else column for column, first in zip(columns, seeded, strict=True)),
        forgetting,
    )


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_four_methods_reproduce_the_scenario(name):
    *scenario, plain, total, bound = SCENARIOS[name]
    histories = [history_of(seed, *scenario) for seed in range(20)]
    capacity, sigma = np.mean([approximate_total_least_squares(history) for history in histories], axis=0)
    fitting = np.mean([fits_well(history) for history in histories])
    assert np.mean([weighted_least_squares(history)[0] for history in histories]) == pytest.approx(plain, abs=bound / 3)
    assert capacity == pytest.approx(total, abs=bound / 3)
    assert 3 * sigma == pytest.approx(bound, rel=0.1)
    assert fitting >= 0.9 or scenario[1] != 0
    for method in (weighted_total_least_squares, total_least_squares):
        assert np.mean([method(history)[0] for history in histories]) == pytest.approx(total, abs=bound / 3)


def test_the_fit_test_rejects_understated_noise():
    history = history_of(0, *SCENARIOS["EV1"][:8])
    assert not fits_well(history._replace(x_variance=history.x_variance / 2, y_variance=history.y_variance / 2))
