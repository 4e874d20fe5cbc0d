import pytest

from bmsd.files import shipped
from bmsd.sim.api import simulate
from tests.packs import closed_rig, merged, raised
from tools import healthy_hours, soak, sweep, trials


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 100), marks=pytest.mark.slow)], ids=["few", "many"])
def test_random_fault_combinations_break_no_invariant(seeds):
    failures, closed = zip(*map(soak.run, seeds), strict=True)
    assert not any(failures)
    assert sum(closed) > len(seeds) / 2


@pytest.mark.slow
def test_on_flawed_sensors_random_faults_break_no_invariant_and_pairs_do_no_harm():
    failures, closed = zip(*(soak.run(seed, flawed=True) for seed in range(16)), strict=True)
    assert not any(failures)
    assert sum(closed) > 8
    assert not any(soak.run_pair(seed, flawed=True) for seed in range(10))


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


RACING = {"step_s": 0.05, "sensors": healthy_hours.RACING_SENSORS}
TELEMETRY = {"step_s": 1, "sensors": healthy_hours.TELEMETRY_SENSORS}
# A closing is judged by the pack's voltage, so a vehicle that bmsd controls measures it before the contactors.
CONTROLLED = merged(RACING, {"sensors": {"pack_voltage_behind_contactors": False}})
OTHER_CELL = {"file": "lg-18650hg2", "mismatch": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chemistry", "mode", "scenario", "load_held_s", "hours"),
    [
        pytest.param("NCA", "observe", RACING | {"cells": OTHER_CELL | {"resistance": 1.2}}, 1, 2, id="racing"),
        pytest.param("NCA", "control", CONTROLLED | {"cells": OTHER_CELL | {"resistance": 1.2}}, 1, 2, id="control"),
        pytest.param("NCA", "observe", TELEMETRY | {"cells": OTHER_CELL | {"resistance": 0.8}}, 5, 12, id="road"),
        pytest.param("LFP", "control", TELEMETRY | {"cells": {"mismatch": 3, "resistance": 1.2}}, 5, 12, id="LFP"),
    ],
)
def test_healthy_hours_on_flawed_sensors_and_another_cell_raise_no_alarm_and_let_the_driver_drive(
    chemistry, mode, scenario, load_held_s, hours
):
    assert healthy_hours.Day(chemistry, mode, scenario, load_held_s).complaints(hours) == []


@pytest.mark.slow
def test_the_shipped_scenario_of_real_sensors_raises_no_alarm():
    summary = simulate(shipped.CONFIG / "scenarios/real-sensors.toml", keep_tables=False).summary
    assert summary["distance_km"] > 5
    assert [fault["name"] for fault in summary["faults"] if fault["severity"] != "info"] == []


def test_the_judge_of_healthy_hours_notices_an_alarm_and_a_pack_that_cannot_be_used():
    day = healthy_hours.Day("NCA", "control", {"step_s": 2}, load_held_s=5)
    assert day.complaints(0.1) == []
    day.rig.inject("reading_fixed", 4.6, signal="cell_voltage", cell=2)
    day.rig.inject("interlock_open")
    complaints = day.complaints(2)
    assert "it does not close for a drive" in complaints
    assert any(each.endswith("on cells [3]") for each in complaints)
    assert any(each.endswith("easy loads allowed") for each in complaints)


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_cell_that_reads_high_and_is_bled_for_it_is_not_called_resistive_on_smoothed_readings():
    assert healthy_hours.run_healthy(2) == ""
