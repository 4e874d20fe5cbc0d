import numpy as np
import pytest
from scipy import stats

from bmsd.estimation.health.scatter import (
    FALSE_ALARMS,
    Scatter,
    beyond_neighbours,
    limit_among_neighbours,
    limit_around_median,
    student_limit,
)


def standing_out(values, tests_per_year=730):
    scatter, sure = Scatter.allocate(len(values), tests_per_year), np.zeros(len(values))
    limit = limit_among_neighbours(scatter, values, 1.0)
    return [cell for cell in range(len(values)) if beyond_neighbours(scatter, values, sure, cell, 1.0, 0.0) > limit]


@pytest.mark.parametrize("freedom", [5, 8, 30, 130])
@pytest.mark.parametrize("tail", [1e-3, 1e-5, 1e-7])
def test_the_limit_is_students_or_a_little_wider(freedom, tail):
    assert 0.99 < student_limit(stats.norm.isf(tail), float(freedom)) / stats.t.isf(tail, freedom) < 1.35


@pytest.mark.parametrize("cells", [4, 12, 96])
def test_healthy_packs_of_every_scatter_keep_the_stated_rate_of_false_alarms(cells):
    # The packs' own scatter varies as the test supposes: one in twenty has 2.4 times the usual.
    rng, packs, scatter, sure = np.random.default_rng(cells), 4000, Scatter.allocate(cells, 1), np.zeros(cells)
    drawn = rng.normal(size=(packs, cells)) * np.sqrt(4 / rng.chisquare(4, (packs, 1)))
    among = around = 0
    for values in drawn:
        highest = int(values.argmax())
        beyond = beyond_neighbours(scatter, values, sure, highest, 1.0, 0.0)
        among += beyond > limit_among_neighbours(scatter, values, 1.0)
        around += values[highest] - np.median(values) > limit_around_median(scatter, values, 1.0)
    print(f"{cells} cells: {among / packs:.2%} among neighbours, {around / packs:.2%} around the median")
    assert max(among, around) <= stats.binom.isf(0.01, packs, FALSE_ALARMS)


def test_a_module_that_moves_as_a_whole_names_none_of_its_cells_and_hides_none():
    values = np.random.default_rng(0).normal(size=48)
    values[12:18] += 50
    values[42:] += 30
    assert standing_out(values) == []
    values[[12, 30]] += 15
    assert standing_out(values) == [12, 30]


def test_a_cell_stands_out_from_three_others_and_beside_one_that_is_not_read():
    assert standing_out(np.array([0.3, 40.0, -0.5, 0.1])) == [1]
    assert standing_out(np.array([0.3, 40.0, np.nan, -0.5, 0.1])) == [1]
