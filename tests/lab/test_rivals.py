import pytest

from tools.compare_pack import bar_delta_figures, limit_figures

pytestmark = pytest.mark.slow


def test_bar_delta_and_the_per_cell_filters_both_follow_a_pack_with_a_wide_spread():
    figures = bar_delta_figures(1500)
    assert max(figures["per_cell_rmse_about_mean"], figures["bar_delta_rmse_about_mean"]) < figures["spread"] / 3
    assert max(figures["per_cell_rmse"], figures["bar_delta_rmse"]) < 1


def test_bisection_ends_just_below_the_exact_limit_and_the_predictive_one_is_of_its_size():
    figures = limit_figures()
    assert -12 / 2**10 - 0.005 < figures["bisection_low_c"] <= figures["bisection_high_c"] <= 0
    assert -1 < figures["predictive_low_c"] < 0 < figures["predictive_high_c"] < 1
