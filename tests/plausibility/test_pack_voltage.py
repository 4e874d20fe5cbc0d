from math import exp, isnan, nan

import numpy as np
import pytest

from bmsd.records.measurements import Input, Request
from tests.rigs import every, tiny_rig
from tests.set_readings import CELLS, PACK_V, Bench


def observing(step_s=0.5):
    return Bench(step_s, Request.OFF, mode="observe")


def raised(bench):
    return {event.name for event in bench.events}


@pytest.mark.parametrize("time_constant_s", [0.1, 5, 300])
@pytest.mark.parametrize("closed_s", [0, 6])
def test_a_sensor_behind_contactors_that_have_opened_is_no_mismatch_and_teaches_nothing(time_constant_s, closed_s):
    bench = observing()
    for time_s in np.arange(0.5 - closed_s, 25, 0.5):
        bench.run(0.5, pack_voltage=0.2 + (PACK_V - 0.2) * exp(-max(time_s, 0) / time_constant_s))
    assert isnan(bench.believed.pack_voltage_v)
    bench.flow(20)
    assert bench.run(3, pack_voltage=PACK_V).symptom("sum_mismatch")[0] == pytest.approx(0)
    assert not raised(bench)


def test_an_empty_link_that_reads_0_v_is_no_missing_signal():
    scenario = {"sensors": {"pack_voltage_behind_contactors": True}}
    rig = tiny_rig(scenario, closed=False, mode="observe", **every(0.5))
    rig.run(15)
    assert rig.snapshot.measured.fresh(Input.PACK_VOLTAGE, rig.snapshot.time_s) < 0.1
    assert not raised(rig)


def test_0_v_under_load_is_a_placeholder_at_first_and_then_a_dead_sensor_but_never_a_mismatch():
    bench = observing()
    bench.flow(20)
    assert not raised(bench.run(10, pack_voltage=0))
    assert raised(bench.run(5)) == {"signal_contradicted"}


def test_an_open_contactor_does_not_take_down_the_stand_in_for_a_missing_cell():
    bench = observing().run(5)
    bench.cells_v[2] = nan
    assert bench.run(2).believed.stands_in
    assert not bench.run(3, pack_voltage=0.2).believed.stands_in
    assert not any("undervoltage" in name for name in raised(bench))


@pytest.mark.parametrize(
    ("scale", "current_a", "found"),
    [(2, 0, True), (1.05, 0, True), (0.9, 0, True), (0.5, 0, True), (0.1, 0, False), (0.1, 5, True), (0.1, -5, True)],
)
def test_a_wrong_scale_is_found_at_rest_unless_it_looks_like_an_empty_link_and_then_under_load(scale, current_a, found):
    bench = observing()
    bench.flow(current_a)
    assert ("cell_sum_mismatch" in bench.run(6, pack_voltage=scale * PACK_V).standing) == found


@pytest.mark.parametrize(("scale", "found"), [(1, False), (1.3, True)])
def test_a_sweep_under_a_racing_load_is_no_mismatch_and_hides_no_wrong_scale(scale, found):
    """One cell is read at each tick, and its resistance is twice the file's."""
    bench = observing().run(0.5)
    ohm, true_v = 2 * bench.ohm, bench.cells_v.copy()
    bench.measured.cell_voltage.timeout_s[:] = 5
    for tick in range(60):
        current_a = (0, 200, 100)[tick % 3]
        bench.flow(current_a)
        bench.cells_v[:] = nan
        bench.cells_v[tick % CELLS] = true_v[0] - ohm * current_a
        bench.run(0.5, pack_voltage=scale * (PACK_V - CELLS * ohm * current_a))
        assert found or not bench.symptom("sum_mismatch")[0] > 3
    assert ("cell_sum_mismatch" in raised(bench)) == found


def test_a_link_that_keeps_its_loaded_voltage_or_follows_a_charger_is_no_mismatch():
    for current_a, rebound_v, link_v in ((100, 0.15, PACK_V), (-40, -0.05, 1.1 * PACK_V)):
        bench = observing()
        bench.flow(current_a)
        bench.run(3).flow(0)
        bench.cells_v += rebound_v
        assert not raised(bench.run(8, pack_voltage=link_v))
        bench.flow(20)
        assert "cell_sum_mismatch" in bench.run(3).standing


def test_a_link_that_sinks_over_hours_is_no_mismatch():
    bench = observing(1)
    for share in np.arange(1, 0.95, -0.0009):
        bench.run(1, pack_voltage=share * PACK_V)
    assert not raised(bench)


def test_a_slow_precharge_is_no_mismatch_until_it_has_lasted_10_s():
    bench = observing().run(2, pack_voltage=0.2)
    bench.flow(5)
    for share in np.linspace(0.1, 0.8, 9):
        bench.run(1, pack_voltage=share * PACK_V)
    assert not raised(bench)
    assert "cell_sum_mismatch" in bench.run(4).standing
