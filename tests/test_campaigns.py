import pytest

from tests.packs import closed_rig, raised
from tools import soak, sweep, trials


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 100), marks=pytest.mark.slow)], ids=["few", "many"])
def test_random_fault_combinations_break_no_invariant(seeds):
    failures, closed = zip(*map(soak.run, seeds), strict=True)
    assert not any(failures)
    assert sum(closed) > len(seeds) / 2


@pytest.mark.slow
@pytest.mark.parametrize("half", range(2))
def test_a_sample_of_single_faults_and_of_pairs_leaves_the_pack_unharmed_and_usable(half):
    sample = sweep.trials()[half * 15 :: 31]
    assert not [trial for trial in sample if trials.complaint(*trial[1:], trials.run_trial(*trial))]
    assert not any(map(soak.run_pair, range(half, 40, 2)))


@pytest.mark.parametrize(
    ("fault", "scenario", "harm"),
    [
        (("load_ignores_limits", -20), {"cells": {"soc": 0.99}}, "overcharged"),
        (("load_ignores_limits", 60), {"cells": {"soc": 0.05}}, "overdischarged"),
        (("load_ignores_limits", -10), {"ambient_c": -5}, "charged cold"),
        (("load_ignores_limits", 120), {"ambient_c": 65}, "overheated"),
    ],
)
def test_the_oracle_sees_what_a_pack_without_protection_suffers(fault, scenario, harm):
    rig = closed_rig(scenario | {"step_s": 2}, mode="observe")
    rig.inject(*fault)
    rig.run(4)
    assert rig.plant.harms == []
    assert rig.run_until(lambda: rig.plant.harms == [harm], 1200)


def test_the_referee_notices_a_broken_invariant():
    rig = closed_rig()
    referee = soak.Referee(rig)
    assert "a relay closed without a fresh request" in referee.broken()


@pytest.mark.slow
def test_ten_healthy_hours_with_lost_and_corrupt_frames_never_open_the_contactors():
    rig = closed_rig({"cells": {"soc": 0.85}, "sensors": {"lost_share": 0.01, "corrupt_share": 0.001}})
    for minute in range(600):
        rig.plant.load_a = (20, 110, -30, 60, 0)[minute % 5] if minute % 120 < 55 else -28
        rig.run(60)
    assert rig.plant.connected
    assert rig.snapshot.contactors.operations == 1
    assert rig.snapshot.measured.checksum_errors > 10_000
    assert not raised(rig)
