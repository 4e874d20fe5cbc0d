import numpy as np
import pytest

from bmsd.estimation.soc import srukf
from bmsd.estimation.soc.bank import SOC
from bmsd.estimation.soc.filtering import update_filters
from bmsd.kernels.lanes import WIDTH, aligned_zeros
from bmsd.records.estimates import FilterStatus
from tests.packs import closed_rig, raised, standing
from tools.bench import running_bank
from tools.peer_filter import PeerFilter


def test_the_linear_example_of_plett_section_3_6():
    belief, terms = srukf.Belief.allocate(1, 1), aligned_zeros(4, WIDTH)
    expected, variance, innovation, noise = terms
    belief.mean[:], noise[:] = 0.5, 0.1
    for before_a, current_a, measured, mean, covariance in (
        (1.0, 0.5, 0.35, 0.4999004, 9.9995e-6),
        (0.5, 0.25, 0.34, 0.499849, 1.99976e-5),
    ):
        srukf.spread_sigma_points(belief, 0)
        belief.points[0] -= 1e-4 * before_a
        srukf.gather_prediction(belief, 0, np.sqrt([1e-5]))
        srukf.spread_sigma_points(belief, 0)
        belief.outputs[:] = 0.7 * belief.points[0] - 0.01 * current_a
        srukf.expect_output(belief, expected, variance, 0)
        innovation[:] = measured - expected
        srukf.correct(belief, 0, innovation, noise)
        assert belief.mean[0, 0] == pytest.approx(mean, abs=5e-7)
        assert belief.root[0, 0, 0] ** 2 == pytest.approx(covariance, rel=1e-5)


def test_it_matches_filterpy_on_the_same_model():
    bank, _ = running_bank(1)
    peer, rng = PeerFilter(bank), np.random.default_rng(1)
    for _ in range(300):
        current_a = bank.samples.current_a[0] = rng.uniform(20, 200)
        voltage_v = bank.samples.voltage_v[0] = 3.81 - 4e-4 * current_a
        update_filters(bank, 1.0, current_a, True)
        peer.step(1.0, current_a, voltage_v)
    root = bank.belief.root[:, :, 0]
    np.testing.assert_allclose(bank.belief.mean[:, 0], peer.filter.x, atol=1e-8)
    np.testing.assert_allclose(root @ root.T, peer.filter.P, atol=1e-9)


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e300])
def test_a_numerical_failure_resets_that_cell_alone_and_lets_no_nan_out(poison):
    rigs = closed_rig(), closed_rig()
    rigs[0].bms.estimator.bank.belief.root[SOC, SOC, 5] = poison
    for _ in range(100):
        for rig in rigs:
            rig.tick()
        assert np.isfinite(rigs[0].snapshot.estimated.cells.soc).all()
        assert np.isfinite(rigs[0].snapshot.estimated.cells.soc_sigma).all()
    struck, healthy = (rig.snapshot.estimated.cells for rig in rigs)
    assert struck.resets.tolist() == [0] * 5 + [1] + [0] * 6
    np.testing.assert_allclose(np.delete(struck.soc, 5), np.delete(healthy.soc, 5), atol=1e-4)


def test_one_wild_reading_is_gated_and_a_lasting_disagreement_restarts_the_cell():
    rig = closed_rig({"step_s": 1, "cells": {"soc": 0.85}})
    rig.run(1800)
    cells = rig.snapshot.estimated.cells
    before, wild = cells.soc[3], rig.inject("reading_offset", -0.9, signal="cell_voltage", cell=3)
    rig.tick()
    assert cells.soc[3] == pytest.approx(before, abs=5e-4)
    rig.remove(wild)
    rig.run(10)
    rig.inject("soc_step", -0.5, cell=3)
    assert rig.run_until(lambda: "estimator_diverged" in standing(rig), 300)
    assert standing(rig)["estimator_diverged"].cell == 3
    assert rig.snapshot.commands.limits_from_fallback
    rig.run(600)
    assert cells.status[3] == FilterStatus.TRACKING
    assert cells.soc[3] == pytest.approx(rig.plant.cells.soc[3], abs=0.03)
    assert "estimator_diverged" not in standing(rig)


def test_the_charge_counter_contradicts_a_filter_that_is_led_by_a_wrong_current_scale():
    rig = closed_rig({"step_s": 1, "cells": {"soc": 0.95}}, signals={"second_current": False})
    rig.run(1800)
    rig.inject("reading_gain", 0.4, signal="current")
    rig.plant.load_a = 60
    rig.run(2700)
    assert "soc_implausible" in raised(rig)
