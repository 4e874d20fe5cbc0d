from math import nan

import pytest

from bmsd.records.measurements import Request
from tests.set_readings import Bench, driving


@pytest.mark.parametrize(("sign", "name"), [(1, "discharge"), (-1, "charge")])
@pytest.mark.parametrize(("allowed_a", "slack_a"), [(0, 0.12), (1, 0.62), (10, 1.32)])
def test_charge_beyond_110_percent_and_a_slack_adds_up_and_less_works_it_off(sign, name, allowed_a, slack_a):
    bench = Bench(2).run(2)
    bench.commands.allowed_a[:], percent_per_as, total_as = allowed_a, 100 / 3600 / bench.capacity_ah, 0
    for beyond_a, added_a in ((0.9 * slack_a, 0), (slack_a + 3, 3), (-0.9 * slack_a, 0), (-slack_a - 1, -1)):
        bench.flow(sign * (1.1 * allowed_a + beyond_a))
        total_as += 2 * added_a
        assert bench.run(2).symptom(f"unwanted_{name}")[0] == pytest.approx(total_as * percent_per_as)
        assert bench.symptom(f"{name}_excess")[0] == pytest.approx(beyond_a)
    bench.restart()
    assert bench.run(2).symptom(f"unwanted_{name}")[0] == pytest.approx(total_as * percent_per_as)
    bench.switch(Request.DRIVE)
    for current_a, total in ((5000, 1), (-5000, 0), (5000, 1)):
        bench.flow(sign * current_a)
        assert bench.run(2).symptom(f"unwanted_{name}")[0] == total
    bench.flow(0)
    bench.commands.allowed_a[:] = 0
    bench.clear()
    assert bench.symptom(f"unwanted_{name}")[0] == 0


@pytest.mark.parametrize(
    ("current_a", "reported_a", "purpose", "counts"),
    [(-2.3, 0.1, Request.CHARGE, False), (-2.5, 0, Request.CHARGE, True), (-2.3, 0.2, Request.CHARGE, True),
     (-2.3, 0, Request.DRIVE, True), (0.5, 0, Request.CHARGE, True), (-9, 9, Request.OFF, False)],
)  # fmt: skip
def test_a_small_charge_that_the_charger_denies_is_drift_and_another_plug_starts_a_new_sum(
    current_a, reported_a, purpose, counts
):
    bench = driving(current_a, purpose=purpose)
    bench.commands.allowed_a[:] = 0
    bench.run(0.2, charger_current=reported_a)
    assert (bench.symptom("unwanted_charge")[0] + bench.symptom("unwanted_discharge")[0] > 0) == counts
    bench.flow(0)
    before = bench.run(1.5, charger_plugged=nan).symptom("unwanted_charge")[0]
    assert bench.run(0.1, charger_plugged=0).symptom("unwanted_charge")[0] == before
    assert bench.run(0.1, charger_plugged=1).symptom("unwanted_charge")[0] == 0
