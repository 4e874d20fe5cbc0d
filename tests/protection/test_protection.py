import math

import pytest

from bmsd.core import Bms
from bmsd.errors import InputError
from bmsd.records.contactors import ContactorState
from bmsd.records.faults import FaultState
from bmsd.records.frames import empty_frames
from bmsd.records.measurements import Request
from bmsd.sim.plant import Plant
from tests.packs import merged, raised, rig_for, small_pack, standing
from tests.rigs import TINY, tiny_rig

NO_MONITOR = {"isolation_resistance": False, "isolation_monitor_ok": False}


def state_of(rig, name):
    faults = rig.snapshot.faults
    return faults.states[[row.name for row in faults.table].index(name)]


def test_signals_that_have_not_arrived_and_placeholders_raise_no_limit_fault():
    rig = rig_for(**TINY)
    rig.inject("reading_fixed", 0.0, signal="cell_voltage", cell=0)
    rig.inject("reading_fixed", -40.0, signal="temperature", sensor=0)
    rig.inject("reading_invalid", signal="current")
    rig.inject("frames_silent", signal="cell_voltage", cell=3)
    rig.run(4.5)
    assert "cell_voltage_stale" in raised(rig)
    assert not [name for name in raised(rig) if "under" in name or "over" in name or "circuit" in name]
    assert math.isnan(rig.snapshot.estimated.soc)


def test_two_short_sags_far_apart_do_not_add_up():
    rig = tiny_rig(rates={"loop_s": 0.1})
    for _ in range(3):
        sag = rig.inject("reading_fixed", 2.0, signal="cell_voltage", cell=1)
        rig.run(0.4)
        rig.remove(sag)
        rig.run(3)
    assert "cell_undervoltage" not in raised(rig)


def test_lasting_corruption_is_a_communication_fault_and_one_frame_is_nothing():
    rig = tiny_rig()
    for _ in range(10):
        noise = rig.inject("frames_corrupt")
        rig.tick()
        rig.remove(noise)
        rig.run(0.3)
    assert rig.plant.connected
    assert not rig.snapshot.faults.fatal
    rig.inject("frames_corrupt", signal="cell_voltage", cell=0)
    rig.run(1.5)
    assert rig.snapshot.faults.discharge_share == 0.5
    assert rig.plant.connected
    rig.run(3.5)
    assert not rig.plant.connected
    assert "cell_voltage_stale" in raised(rig)
    assert not [name for name in raised(rig) if "undervoltage" in name]


def test_a_diagnosis_without_its_signal_is_not_monitored():
    rig = tiny_rig(closed=False, signals={"crash": False}, mode="observe")
    assert state_of(rig, "crash") is FaultState.NOT_MONITORED
    assert state_of(rig, "current_while_open") is FaultState.NOT_MONITORED
    assert state_of(rig, "interlock_open") is FaultState.HEALTHY


def test_a_reversed_current_sensor_is_found_from_the_voltage():
    rig = tiny_rig(rates={"loop_s": 0.1}, mode="observe", signals={"second_current": False})

    def steps(count):
        for step in range(count):
            rig.plant.load_a = 40 * (1 - step % 2)
            rig.run(1)

    reversal = rig.inject("reading_gain", -1, signal="current")
    steps(2)
    assert "current_sign_reversed" not in raised(rig)
    steps(4)
    assert "current_sign_reversed" in standing(rig)
    rig.remove(reversal)
    steps(8)
    assert "current_sign_reversed" not in standing(rig)


@pytest.mark.parametrize("leaks", [{"positive": 5e3}, {"negative": 5e3}, {"positive": 1e4, "negative": 1e4}])
def test_switched_resistors_measure_a_leak_on_either_pole_or_both(leaks):
    rig = tiny_rig(rates={"loop_s": 0.1}, signals=NO_MONITOR, protection={"isolation_test_ohm": 2e4})
    for pole, ohm in leaks.items():
        rig.inject(f"isolation_{pole}", ohm)
    assert rig.run_until(lambda: "isolation_low" in standing(rig), 10)
    assert rig.snapshot.faults.isolation_ohm == pytest.approx(5e3, rel=0.03)


@pytest.mark.parametrize(
    "fault", [{"kind": "isolation_switch_stuck"}, {"kind": "reading_stuck", "signal": "isolation_switches"}]
)
def test_the_isolation_self_test_fails_when_the_switches_do_nothing(fault):
    rig = tiny_rig(rates={"loop_s": 0.5}, signals=NO_MONITOR)
    rig.inject(**fault)
    assert rig.run_until(lambda: "isolation_test_failed" in standing(rig), 70)
    assert "isolation_low" not in raised(rig)


def test_a_latch_outlasts_a_restart_and_is_released_only_once_its_cause_is_gone():
    rig = tiny_rig()
    high = rig.inject("reading_fixed", 4.3, signal="cell_voltage", cell=2)
    rig.inject("relay_welded", relay="precharge")
    rig.run(1)
    rig.restart(off_s=5)
    rig.plant.clear_faults = True
    rig.run(0.2)
    assert standing(rig)["cell_overvoltage"].cell == 2
    assert not rig.close()
    rig.remove(high)
    rig.plant.clear_faults = False
    rig.run(1.5)
    assert state_of(rig, "cell_overvoltage") is FaultState.LATCHED
    rig.plant.clear_faults = True
    rig.run(0.1)
    assert "cell_overvoltage" not in standing(rig)
    assert "contactor_welded" in standing(rig)


def test_a_latch_whose_signal_is_no_longer_mapped_can_be_released():
    rig = tiny_rig()
    rig.inject("crash")
    rig.run(0.1)
    rig.config = small_pack(
        **merged(TINY, {"signals": {"crash": False, "clear_faults": False, "isolation_switches": False}})
    )
    rig.restart()
    rig.run(0.1)
    assert state_of(rig, "crash") is FaultState.LATCHED
    rig.snapshot.host.clear_requests += 1
    rig.tick()
    assert "crash" not in standing(rig)


def test_a_failed_store_opens_nothing_but_blocks_the_next_closing_until_acknowledged():
    rig = tiny_rig(rates={"loop_s": 0.1})
    rig.snapshot.host.store_failed = True
    rig.run(2)
    assert rig.plant.connected
    assert {"store_failed", "store_unavailable"} <= standing(rig).keys()
    rig.plant.request = Request.OFF
    rig.run(1.5)
    rig.plant.request = Request.DRIVE
    rig.run(2)
    assert rig.snapshot.contactors.state is ContactorState.FAULT
    rig.snapshot.host.clear_requests += 1
    assert rig.close()
    rig.snapshot.host.store_failed = False
    rig.run(1.5)
    assert not standing(rig)


def test_a_stored_pack_without_any_frame_raises_staleness_alone():
    bms = Bms(small_pack(**merged(TINY, {"signals": {"temperature": False}})))
    for tick in range(60):
        bms.step(0.1 * tick, empty_frames(0))
    names = [fault.diagnosis.name for fault in bms.snapshot.faults.standing]
    assert bms.snapshot.faults.fatal
    assert all(name.endswith(("_stale", "_late", "_lost", "_missing")) for name in names)


@pytest.mark.parametrize(
    ("faults", "complaint"),
    [
        ({"cell_overvoltag": {}}, "Did you mean `cell_overvoltage`"),
        ({"cell_overvoltage": {"threshold": 4250}}, "too far from the default"),
        ({"cell_overvoltage": {"threshold": 4.1}}, "inside the rating"),
        ({"cell_overvoltage": {"threshold": 4.21}}, "would trip before"),
        ({"supply_low": {"threshold": -1}}, "must not be negative"),
        ({"crash": {"threshold": 1}}, "either there or not"),
        ({"precharge_too_slow": {"confirm_s": 1}}, "under `.contactors.`"),
    ],
)
def test_inconsistent_thresholds_are_refused(faults, complaint):
    with pytest.raises(InputError, match=complaint):
        Bms(small_pack(protection={"faults": faults}))


def test_a_setting_of_zero_stays_zero():
    faults = {"cell_overvoltage": {"threshold": 4.24, "confirm_s": 0, "hysteresis": 0}}
    rig = tiny_rig(protection={"faults": faults}, ratings={"charge_current_a": 0, "peak_charge_current_a": 0})
    rig.run(0.5)
    assert not rig.snapshot.commands.charge.current_a.any()
    rig.inject("reading_fixed", 4.245, signal="cell_voltage", cell=0)
    assert rig.run_until(lambda: "cell_overvoltage" in standing(rig), 0.22)


def test_a_scenario_that_names_a_missing_cell_is_refused():
    from bmsd.sim.scenario import scenario_from

    with pytest.raises(InputError, match=r"faults\[1\]: there is no cell 13"):
        Plant(small_pack(), scenario_from({"faults": [{"kind": "leak", "cell": 13, "value": 1}]}))
