from math import isnan, nan

import numpy as np
import pytest

from bmsd.records.measurements import Input
from tests.set_readings import CELLS, PACK_V, Bench


def switched_cycle(bench, positive_ohm, negative_ohm, both_off_by=0.0):
    """A divider of the two leaks, with 1 MΩ switched in beside them."""
    for switches in (1, 2, 3, 0):
        upper, lower = (1 / ohm + 1e-6 * bool(switches & bit) for ohm, bit in ((positive_ohm, 1), (negative_ohm, 2)))
        share = lower / (upper + lower) + both_off_by * (switches == 3)
        voltages = {"chassis_positive_voltage": share * PACK_V, "chassis_negative_voltage": (share - 1) * PACK_V}
        bench.run(bench.step_s, isolation_switches=switches, chassis_positive_voltage=-9).run(bench.step_s, **voltages)
    return bench.symptom("isolation")[1] * CELLS * 4.2, bench.symptom("isolation_test")[1]


@pytest.mark.parametrize("leaks_ohm", [(2e6, 2e6), (1e5, 4e6), (9e6, 3e4), (100, 1e9), (1e9, 100)])
def test_the_switched_test_gives_both_leaks_in_parallel_and_checks_itself(leaks_ohm):
    bench, parallel_ohm = Bench(), 1 / sum(1 / np.array(leaks_ohm))
    assert switched_cycle(bench, *leaks_ohm) == pytest.approx((parallel_ohm, 0))
    assert bench.run(0.3).faults.isolation_ohm == pytest.approx(parallel_ohm)
    off_by = 0.01 if leaks_ohm[0] < leaks_ohm[1] else -0.01
    assert [switched_cycle(bench, *leaks_ohm, times * off_by)[1] for times in (4, 6)] == [0, 1]


@pytest.mark.parametrize(
    "readings",
    [
        {"isolation_switches": 7},
        {"chassis_positive_voltage": 0, "chassis_negative_voltage": 0},
        {"chassis_positive_voltage": nan},
    ],
)
def test_a_reading_in_no_position_of_no_voltage_or_from_the_last_position_is_not_taken(readings):
    bench = Bench()
    bench.measured.inputs.timeout_s[Input.CHASSIS_POSITIVE_VOLTAGE] = 1
    for switches, share in ((1, 0.25), (2, 0.75), (3, 0.5), (0, 0.5)):
        voltages = {"chassis_positive_voltage": share * PACK_V, "chassis_negative_voltage": (1 - share) * PACK_V}
        bench.run(0.1, isolation_switches=switches, **voltages)
        bench.run(0.1, **{"isolation_switches": (switches + 1) % 4} | readings)
    assert bench.symptom("isolation")[1] * CELLS * 4.2 == pytest.approx(1e6)


def test_a_chassis_that_does_not_swing_or_a_cycle_that_never_ends_has_measured_nothing():
    assert switched_cycle(Bench(), 1e3, 1e3) == pytest.approx((nan, 1), nan_ok=True)
    for step_s, after_s in ((2, 62), (10, 90)):
        bench = Bench(step_s)
        switched_cycle(bench, 2e6, 2e6)
        assert bench.time_until(lambda bench=bench: bench.symptom("isolation_test")[1], 100) == after_s - step_s
        assert isnan(bench.symptom("isolation")[1])


@pytest.mark.parametrize(("monitor_ohm", "disputed"), [(9e4, [1, 0]), (1.1e5, [0, 0]), (9e6, [0, 0]), (1.1e7, [0, 1])])
def test_one_isolation_figure_is_disputed_by_another_ten_times_as_high(monitor_ohm, disputed):
    bench = Bench()
    bench.set(isolation_resistance=monitor_ohm)
    switched_cycle(bench, 2e6, 2e6)
    assert bench.symptom("isolation", "disputed")[:2].tolist() == disputed
    assert bench.run(0.3).faults.isolation_ohm == pytest.approx(min(monitor_ohm, 1e6))
    assert bench.run(0.3, isolation_monitor_ok=0).faults.isolation_ohm == pytest.approx(1e6)
