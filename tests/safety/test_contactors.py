import pytest

from bmsd.records.contactors import Circuit, ContactorState
from bmsd.records.measurements import Input, Request
from tests.packs import NO_FEEDBACK, raised, standing
from tests.safety import tiny_rig

QUICK_RETRIES = {"precharge_max_s": 0.6, "precharge_cooldown_s": 0.5}


def commanded(rig):
    contactors = rig.snapshot.contactors
    return contactors.close_negative or contactors.close_precharge or contactors.close_positive


def details(rig):
    return "\n".join(event.detail for event in rig.events)


def turn_key(rig, duration_s):
    rig.plant.request = Request.OFF
    rig.run(0.1)
    rig.plant.request = Request.DRIVE
    rig.run(duration_s)


@pytest.mark.parametrize("signals", [{}, NO_FEEDBACK, {"negative_closed": False}, {"positive_closed": False}])
def test_the_main_contacts_make_on_a_charged_link_and_part_without_current(signals):
    rig = tiny_rig(signals=signals)
    rig.plant.load_a = 100
    rig.run(1.5)
    assert rig.plant.current_a == pytest.approx(100)
    assert rig.snapshot.contactors.circuit is Circuit.CLOSED
    rig.plant.request = Request.OFF
    rig.run(1.5)
    circuit = rig.plant.world.circuit
    assert circuit.worst_closing_v < 0.05 * rig.snapshot.measured.cell_sum_v
    assert circuit.worst_breaking_a < 3
    assert rig.snapshot.contactors.circuit is Circuit.OPEN
    assert not raised(rig)


def test_closing_waits_for_a_link_voltage_that_is_slower_than_the_loop():
    rig = tiny_rig(rates={"loop_s": 0.004})
    assert rig.plant.world.circuit.worst_closing_v < 0.05 * rig.snapshot.measured.cell_sum_v


def test_a_request_that_is_on_from_the_start_closes_nothing():
    rig = tiny_rig()
    rig.restart()
    assert not rig.run_until(lambda: commanded(rig), 2)
    assert not rig.plant.connected
    assert rig.close()


def test_nothing_closes_while_latched_and_clearing_does_not_close_either():
    rig = tiny_rig()
    crash = rig.inject("crash")
    assert rig.run_until(lambda: not commanded(rig), 1.01 * rig.step_s)
    rig.remove(crash)
    rig.plant.request = Request.OFF
    rig.run(1.2)
    rig.plant.request = Request.DRIVE
    assert not rig.run_until(lambda: commanded(rig), 0.5)
    assert rig.snapshot.contactors.refusal == "fault crash"
    rig.snapshot.host.clear_requests += 1
    assert not rig.run_until(lambda: commanded(rig), 0.5)
    assert rig.close()


def test_unprotected_frames_must_come_twice():
    rig = tiny_rig(closed=False)
    rig.snapshot.measured.input_protected[:] = False
    for stage in ("protection", "contactors"):
        setattr(rig.bms, stage, type(getattr(rig.bms, stage))(rig.config, rig.snapshot))
    rig.run(1)
    rig.plant.request = Request.DRIVE
    rig.tick()
    rig.plant.request = Request.OFF
    assert not rig.run_until(lambda: commanded(rig), 0.2)
    assert rig.close()
    blip = rig.inject("crash")
    rig.tick()
    rig.remove(blip)
    rig.run(0.2)
    assert rig.plant.connected
    rig.inject("crash")
    assert rig.run_until(lambda: not commanded(rig), 2.01 * rig.step_s)


@pytest.mark.parametrize("cell", range(4))
def test_closing_is_refused_while_any_one_cell_is_missing(cell):
    rig = tiny_rig(closed=False)
    rig.inject("reading_invalid", signal="cell_voltage", cell=cell)
    rig.run(1.1)
    turn_key(rig, 0.3)
    assert not commanded(rig)
    assert rig.snapshot.contactors.refusal == f"cell {cell + 1} has no voltage"


def test_closing_is_refused_without_a_link_voltage_or_any_temperature():
    rig = tiny_rig(closed=False, signals={"link_voltage": False})
    turn_key(rig, 0.2)
    assert rig.snapshot.contactors.refusal == "link_voltage is not mapped"
    assert rig.bms.contactors.unmapped() == ["link_voltage"]
    rig = tiny_rig(closed=False)
    for sensor in range(4):
        rig.inject("reading_invalid", signal="temperature", sensor=sensor)
    rig.restart()
    rig.run(0.7)
    turn_key(rig, 0.2)
    assert rig.snapshot.contactors.refusal == "no temperature is known"
    assert not commanded(rig)


@pytest.mark.parametrize("signals", [{}, NO_FEEDBACK], ids=["feedback", "link alone"])
@pytest.mark.parametrize("relay", ["negative", "precharge", "positive"])
@pytest.mark.parametrize("kind", ["relay_welded", "relay_stuck_open"])
def test_a_stuck_relay_is_found_and_the_reported_state_never_contradicts_the_circuit(kind, relay, signals):
    rig = tiny_rig({"circuit": {"link_discharge_s": 0.05}}, closed=False, signals=signals, contactors=QUICK_RETRIES)
    rig.inject(kind, relay=relay)
    rig.plant.request, wrong_s = Request.DRIVE, 0.0
    while rig.now_s < 7 and not (rig.snapshot.faults.fatal and not commanded(rig)):
        rig.tick()
        wrong_s += rig.step_s * (rig.snapshot.contactors.circuit is Circuit.OPEN and rig.plant.connected)
    assert wrong_s <= 2 * rig.step_s
    assert rig.snapshot.faults.fatal
    assert rig.snapshot.contactors.operations == 0
    if not signals:
        assert kind.replace("relay", "contactor") in raised(rig)
    else:
        found = "link_not_held" if relay == "positive" else "precharge_too_slow"
        assert raised(rig) == ["link_rose_early" if kind == "relay_welded" else found]


def test_a_slow_precharge_is_tried_three_times_with_rests_and_then_latches():
    rig = tiny_rig(closed=False, contactors=QUICK_RETRIES)
    rig.inject("link_load")
    turn_key(rig, 5)
    assert details(rig).count("to precharging") == 3
    assert details(rig).count("to cooling") >= 2
    assert "precharge_too_slow" in standing(rig)


def test_a_restart_does_not_spare_the_precharge_resistor_its_rest():
    rig = tiny_rig(closed=False, contactors={"precharge_cooldown_s": 3})
    rig.inject("link_load")
    turn_key(rig, 0.5)
    rig.restart(off_s=1)
    rig.run(1)
    assert rig.snapshot.contactors.state is ContactorState.COOLING
    rig.run(1.2)
    assert rig.snapshot.contactors.state is ContactorState.OPEN


def test_an_instant_precharge_latches():
    rig = tiny_rig(closed=False)
    rig.inject("link_capacitor_open")
    turn_key(rig, 0.6)
    assert "precharge_too_fast" in standing(rig)
    assert not commanded(rig)


@pytest.mark.parametrize(
    "state", [ContactorState.CLOSING_NEGATIVE, ContactorState.PRECHARGING, ContactorState.CLOSING_POSITIVE]
)
def test_turning_the_key_off_calls_a_closing_off(state):
    rig = tiny_rig(closed=False)
    rig.plant.request = Request.DRIVE
    assert rig.run_until(lambda: rig.snapshot.contactors.state is state, 2)
    rig.plant.request = Request.OFF
    assert rig.run_until(lambda: not commanded(rig), 0.05)


@pytest.mark.parametrize(("current_a", "waits_s"), [(50, 1.0), (150, 4.0)])
def test_a_load_that_will_not_stop_is_broken_after_a_bounded_wait_and_longer_above_the_breaking_current(
    current_a, waits_s
):
    rig = tiny_rig(rates={"loop_s": 0.05}, contactors={"breaking_current_a": 100, "stop_ramp_s": 0})
    rig.inject("load_ignores_limits", current_a)
    rig.plant.request, start_s = Request.OFF, rig.now_s
    assert rig.run_until(lambda: not commanded(rig), 6)
    assert rig.now_s - start_s == pytest.approx(waits_s, abs=0.11)


def test_a_short_circuit_opens_on_one_frame():
    rig = tiny_rig()
    rig.inject("short_circuit", 0.001)
    assert rig.run_until(lambda: not commanded(rig), 1.01 * rig.step_s)
    assert "short_circuit" in standing(rig)


def test_when_commands_stop_the_driver_opens_and_bmsd_does_not_close_again():
    rig = tiny_rig()
    silence = rig.inject("commands_lost")
    rig.run(0.25)
    assert not rig.plant.connected
    assert "contactor_dropped" in raised(rig)
    rig.remove(silence)
    assert not rig.run_until(lambda: commanded(rig), 2)


@pytest.mark.parametrize("signals", [{}, NO_FEEDBACK], ids=["feedback", "link alone"])
@pytest.mark.parametrize("relay", ["negative", "positive"])
def test_a_contact_that_parts_for_a_tenth_of_a_second_does_not_make_again_on_the_empty_link(relay, signals):
    rig = tiny_rig(signals=signals)
    rig.plant.load_a = 20
    rig.run(0.5)
    parted = rig.inject("relay_stuck_open", relay=relay)
    rig.run(0.1)
    rig.remove(parted)
    assert not rig.run_until(lambda: rig.plant.connected, 2)
    assert ("link_dropped" if signals else "contactor_dropped") in raised(rig)


def test_shutdown_ramps_down_opens_and_refuses_to_close():
    rig = tiny_rig()
    rig.plant.load_a = 100
    rig.run(1.2)
    rig.snapshot.host.stopping = True
    rig.run(2.5)
    turn_key(rig, 0.3)
    assert not commanded(rig)
    assert rig.plant.world.circuit.worst_breaking_a < 3
    assert rig.snapshot.contactors.refusal == "bmsd is shutting down"


def test_the_frames_after_an_exception_switch_everything_off():
    rig = tiny_rig()
    rig.run(0.5)
    rig.plant.step(rig.now_s + 0.03, rig.bms.abort(rig.now_s))
    assert not rig.plant.connected
    assert not rig.plant.world.orders.value[:5].any()


def test_a_restart_that_finds_the_relays_closed_opens_them():
    rig = tiny_rig({"circuit": {"driver_timeout_s": 60}})
    rig.restart()
    assert rig.run_until(lambda: not rig.plant.connected, 0.1)


def test_an_observer_knows_the_circuit_only_by_feedback_and_sends_nothing():
    for signals, circuit in (({}, Circuit.CLOSED), (NO_FEEDBACK, Circuit.UNKNOWN)):
        rig = tiny_rig(mode="observe", signals=signals)
        assert not rig.run_until(lambda rig=rig: len(rig.sent), 1.1)
        assert rig.snapshot.contactors.circuit is circuit
        assert rig.snapshot.measured.fresh(Input.LINK_VOLTAGE, rig.now_s) > 10
