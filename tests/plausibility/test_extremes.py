"""The safety stages on a pack that sends only its lowest and its highest cell."""

from math import isnan

import numpy as np
import pytest

from bmsd.kernels.arrays import NO_CELL
from bmsd.records.faults import FaultState
from bmsd.records.measurements import Request
from tests.set_readings import CELLS, Bench

EXTREMES = {"cell_voltage_min": "Group=0:CellVoltages.VoltageA", "cell_voltage_max": "Group=0:CellVoltages.VoltageB"}


def bench_at(low_v, high_v, **signals):
    bench = Bench(0.5, Request.OFF, mode="observe", signals=EXTREMES | signals)
    bench.cells_v = np.array([low_v, high_v])
    bench.flow(20)
    return bench


@pytest.mark.parametrize(("mean_v", "found"), [(3.25, True), (3.41, False), (3.89, False), (4.05, True)])
def test_the_pack_voltage_must_lie_between_all_lowest_and_all_highest(mean_v, found):
    bench = bench_at(3.41, 3.89).run(4, pack_voltage=CELLS * mean_v)
    assert ("cell_sum_mismatch" in bench.standing) == found
    assert bench.believed.cell_sum_v == pytest.approx(CELLS * min(max(mean_v, 3.41), 3.89))


def test_one_extreme_may_stand_still_or_jump_while_the_other_moves():
    bench = bench_at(3.61, 3.72, pack_voltage=False).run(2)
    for low_v, high_v in [*((3.61, 3.72 + step / 50) for step in range(12)), *[(3.21, 4.15)] * 8]:
        bench.cells_v[:] = low_v, high_v
        bench.flow(20 + bench.now_s % 1)
        assert not bench.run(0.5).believed.cells.suspect.any()
    assert not bench.standing
    assert bench.believed.cell_sum_v == pytest.approx(CELLS * 3.68)
    states = {row.name: state for row, state in zip(bench.faults.table, bench.faults.states, strict=True)}
    assert states["cell_leaking"] is states["cell_hot"] is FaultState.NOT_MONITORED


@pytest.mark.parametrize(
    ("volts", "name", "detail"),
    [((4.11, 4.31), "cell_overvoltage", "highest cell"), ((2.41, 3.31), "cell_undervoltage", "lowest cell")],
)
def test_a_trip_says_which_extreme_and_names_no_cell(volts, name, detail):
    bench = bench_at(*volts, pack_voltage=False).run(8)
    assert {event.cell for event in bench.events} == {NO_CELL}
    assert next(event.detail for event in bench.events if event.name == name) == detail


def test_the_lowest_cell_dropping_away_is_a_step_of_its_whole_size():
    bench = bench_at(3.69, 3.71, pack_voltage=False).run(2)
    bench.cells_v[0] -= 0.07
    assert bench.run(0.5).believed.cells.step_v == pytest.approx([-0.07, 0])


def test_without_one_extreme_there_is_no_sum():
    assert isnan(bench_at(3.69, np.nan).run(1).believed.cell_sum_v)
