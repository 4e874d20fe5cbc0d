import pytest

from bmsd.protection.stage import Protection
from bmsd.records.contactors import Circuit, ContactorState
from bmsd.records.frames import joined
from bmsd.records.last_tick import LastTick
from bmsd.records.measurements import Input, Request
from bmsd.records.obstacles import Obstacle
from tests.packs import NO_FEEDBACK, raised, standing
from tests.rigs import clear, commanded, details, every, heal, plugged_rig, tiny_rig, turn_key

QUICK_RETRIES = {"precharge_max_s": 0.6, "precharge_cooldown_s": 0.5}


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
    clear(rig)
    assert not rig.run_until(lambda: commanded(rig), 0.5)
    assert rig.close()


def test_unprotected_frames_must_come_twice():
    rig = tiny_rig(closed=False)
    rig.snapshot.measured.input_protected[:] = False
    snapshot = rig.snapshot
    reads = snapshot.measured, snapshot.believed, LastTick.of(snapshot)
    rig.bms.protection = Protection(rig.config, 60.0, 1, *reads, out=snapshot.faults, log=snapshot.events.append)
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


def test_a_short_circuit_that_the_contacts_can_break_opens_on_one_frame():
    rig = tiny_rig(contactors={"breaking_current_a": 5000})
    rig.inject("short_circuit", 0.001)
    assert rig.run_until(lambda: not commanded(rig), 1.01 * rig.step_s)
    assert "short_circuit" in standing(rig)


@pytest.mark.parametrize("sensor", [None, "reading_invalid", "frames_silent", "reading_stuck"])
def test_a_short_circuit_beyond_the_contacts_is_left_to_the_fuse_and_latches_even_if_the_sensor_cannot_show_it(sensor):
    rig = tiny_rig(signals={"second_current": False})
    rig.run(1)
    rig.inject("short_circuit", 0.005)
    if sensor:
        rig.inject(sensor, signal="current")
    assert rig.run_until(lambda: not commanded(rig), 4.5)
    rig.run(0.1)
    assert rig.plant.world.circuit.fuse_blown
    assert rig.plant.world.circuit.worst_breaking_a == 0
    heal(rig)
    rig.run(1.5)
    assert ("short_circuit_unmeasured" if sensor else "short_circuit") in standing(rig)


def test_a_current_sensor_that_dies_under_an_ordinary_load_step_latches_nothing():
    rig = tiny_rig(signals={"second_current": False})
    rig.run(2)
    rig.inject("reading_invalid", signal="current")
    rig.inject("load_ignores_limits", 190)
    assert rig.run_until(lambda: not commanded(rig), 2.2)
    heal(rig)
    rig.run(1.5)
    assert not standing(rig)


def test_simulated_contacts_weld_when_they_break_too_much_or_make_on_an_empty_link():
    rig = tiny_rig(contactors={"breaking_current_a": 5000}, scenario={"circuit": {"weld_breaking_a": 500}})
    rig.inject("short_circuit", 0.005)
    rig.run(0.1)
    assert "contact welded" in rig.plant.harms
    rig = tiny_rig(closed=False)
    for relay in ("negative", "positive"):
        rig.inject("relay_welded", relay=relay)
    rig.tick()
    heal(rig)
    rig.run(0.5)
    assert rig.plant.world.relays["closed"].tolist() == [False, False, True]


@pytest.mark.parametrize(("choice", "breaks_a"), [("open", 100), ("stop", 0)])
def test_an_interlock_can_be_set_to_let_the_current_fall_first(choice, breaks_a):
    rig = tiny_rig({"circuit": {"open_delay_s": 0}}, protection={"interlock": choice})
    rig.run(1.2)
    slow_load = rig.inject("load_ignores_limits", 100)
    rig.inject("interlock_open")
    rig.run(0.5)
    rig.remove(slow_load)
    rig.run(0.1)
    assert not rig.plant.connected
    assert rig.plant.world.circuit.worst_breaking_a == pytest.approx(breaks_a, abs=1)


def test_an_ordinary_stop_ramps_the_limits_down_over_its_time():
    rig = tiny_rig()
    rig.run(2.2)
    rig.plant.request = Request.OFF
    rig.run(0.26)
    assert rig.snapshot.commands.discharge.current_a[0] == pytest.approx(100, abs=12)
    assert rig.run_until(lambda: not commanded(rig), 0.3)


SLOW_LINK = {"circuit": {"link_capacitance_f": 0.004}}  # τ = 0.4 s


def reopened(rig):
    rig.plant.request = Request.OFF
    assert rig.run_until(lambda: rig.snapshot.contactors.state is ContactorState.OPEN, 15)
    rig.run(1.5)


@pytest.mark.parametrize("restart", [None, True, False], ids=["running", "restarted", "nothing stored"])
def test_a_frozen_link_reading_does_not_cut_the_precharge_short(restart):
    rig = tiny_rig(SLOW_LINK, **every(0.05))
    rig.inject("reading_stuck", signal="link_voltage")
    reopened(rig)
    if restart is not None:
        rig.restart(remember=restart)
    start_s = rig.now_s
    assert rig.close()
    assert rig.plant.world.circuit.worst_closing_v < 0.03 * rig.snapshot.measured.cell_sum_v
    assert (rig.now_s - start_s > 2.75) == (restart is False)


@pytest.mark.parametrize("fault", [("reading_gain", 1.25), ("reading_offset", 3.0)])
def test_a_link_reading_that_is_too_high_closes_nothing(fault):
    rig = tiny_rig(SLOW_LINK, closed=False, contactors={"precharge_attempts": 1}, **every(0.05))
    rig.inject(*fault, signal="link_voltage")
    turn_key(rig, 3)
    assert rig.plant.world.circuit.worst_closing_v == 0
    assert "precharge_too_slow" in standing(rig)


def test_a_link_reading_that_jumps_up_waits_for_the_time_that_earlier_precharges_took():
    rig = tiny_rig(SLOW_LINK, **every(0.05))
    for _ in range(2):
        reopened(rig)
        turn_key(rig, 0.4)
        jumped = rig.inject("reading_fixed", rig.snapshot.measured.cell_sum_v, signal="link_voltage")
        assert rig.run_until(lambda: rig.plant.connected, 2)
        rig.remove(jumped)
    assert rig.plant.world.circuit.worst_closing_v < 0.05 * rig.snapshot.measured.cell_sum_v


@pytest.mark.parametrize("after_s", [0.35, 0.7])
def test_a_link_reading_that_jumps_up_in_the_first_precharge_waits_for_the_end_that_its_rise_foretold(after_s):
    rig = tiny_rig(SLOW_LINK, closed=False, **every(0.05))
    turn_key(rig, after_s)
    rig.inject("reading_fixed", rig.snapshot.measured.cell_sum_v, signal="link_voltage")
    assert rig.run_until(lambda: rig.plant.connected, 2.5)
    assert rig.plant.world.circuit.worst_closing_v < 0.03 * rig.snapshot.measured.cell_sum_v


def test_a_healthy_precharge_ends_after_about_four_time_constants_and_rests_the_resistor_for_its_share():
    rig = tiny_rig(SLOW_LINK)
    began_s, ended_s = (next(e.time_s for e in rig.events if f"to {to}" in e.detail) for to in ("prech", "closing_p"))
    assert ended_s - began_s == pytest.approx(1.4 * (3 * 0.4 + 0.025), abs=0.06)
    rig.plant.request = Request.OFF
    assert rig.run_until(lambda: rig.snapshot.contactors.obstacle is Obstacle.RESISTOR_RESTING, 1)
    assert rig.run_until(lambda: rig.snapshot.contactors.state is ContactorState.OPEN, 10)
    assert rig.now_s - ended_s == pytest.approx(10 * 1.225 / 2, abs=0.2)


@pytest.mark.parametrize("signals", [{"precharge_closed": False}, NO_FEEDBACK], ids=["some feedback", "link alone"])
def test_a_link_that_empties_slowly_is_no_weld(signals):
    rig = tiny_rig({"circuit": {"link_discharge_s": 300}}, signals=signals, **every(0.2))
    rig.plant.request = Request.OFF
    rig.run(15)
    assert (rig.snapshot.contactors.obstacle is Obstacle.RELAYS_NOT_OPEN) == (signals is NO_FEEDBACK)
    assert rig.close()
    assert not raised(rig)


@pytest.mark.parametrize("when", ["while closed", "later"])
def test_without_feedback_two_welded_contacts_show_as_a_link_that_stays_live(when):
    rig = tiny_rig(signals=NO_FEEDBACK, **every(0.2))
    if when == "later":
        reopened(rig)
    for relay in ("negative", "positive"):
        rig.inject("relay_welded", relay=relay)
    rig.plant.request = Request.OFF
    assert not rig.run_until(lambda: raised(rig), 9.8)
    assert rig.run_until(lambda: raised(rig) == ["link_stays_live"], 2)


def test_a_request_that_goes_off_and_on_between_two_ticks_is_a_fresh_one():
    rig = tiny_rig(closed=False)
    rig.plant.request = Request.DRIVE
    rig.restart()
    rig.run(1)
    assert rig.snapshot.contactors.obstacle is Obstacle.REQUEST_NOT_FRESH
    heard = []
    for rig.plant.request in (Request.OFF, Request.DRIVE):
        rig.now_s += rig.step_s
        heard.append(rig.plant.step(rig.now_s, rig.sent).copy())
    rig.sent = rig.bms.step(rig.now_s, joined(heard))
    assert rig.run_until(lambda: rig.plant.connected, 1)


@pytest.mark.parametrize(("blocked_s", "closes"), [(0.2, True), (1.6, True), (2.0, False)])
def test_a_request_outlasts_a_passing_block_and_one_that_is_dropped_says_why(blocked_s, closes):
    rig = tiny_rig(closed=False)
    silence = rig.inject("frames_silent", signal="isolation_switches")
    assert rig.run_until(lambda: "signal_late" in standing(rig), 1.2)
    rig.plant.request = Request.DRIVE
    rig.run(blocked_s - 0.1)
    assert not commanded(rig)
    assert rig.snapshot.contactors.refusal_code == 50
    rig.remove(silence)
    assert rig.run_until(lambda: rig.plant.connected, 2) == closes
    refusals = [event.detail for event in rig.events if event.name == "closing_refused"]
    assert refusals == ([] if closes else ["fault signal_late"])
    assert rig.snapshot.contactors.obstacle is (Obstacle.NONE if closes else Obstacle.REQUEST_NOT_FRESH)


def test_a_request_made_during_the_start_up_grace_is_served_after_it():
    rig = tiny_rig(closed=False, protection={"startup_grace_s": 5}, **every(0.1))
    assert rig.snapshot.contactors.obstacle is Obstacle.STARTING
    rig.plant.request = Request.DRIVE
    assert not rig.run_until(lambda: commanded(rig), 3.9)
    assert rig.run_until(lambda: rig.plant.connected, 1.5)


def test_a_request_that_comes_back_from_silence_or_changes_its_purpose_is_not_fresh():
    rig = tiny_rig(closed=False)
    assert rig.snapshot.contactors.obstacle is Obstacle.NO_REQUEST
    silence = rig.inject("frames_silent", signal="request")
    rig.run(0.3)
    rig.plant.request = Request.DRIVE
    rig.remove(silence)
    assert not rig.run_until(lambda: commanded(rig), 1)
    assert rig.close()
    rig.plant.request = Request.CHARGE
    rig.run(3)
    assert not commanded(rig)


def test_the_plug_bars_closing_for_a_drive_and_calls_one_off():
    rig = tiny_rig(closed=False)
    rig.plant.plugged = True
    rig.run(0.2)
    assert rig.snapshot.contactors.obstacle is Obstacle.NO_REQUEST
    rig.plant.request = Request.DRIVE
    assert not rig.run_until(lambda: commanded(rig), 2.2)
    assert rig.snapshot.contactors.obstacle is Obstacle.PLUGGED_IN
    rig.plant.plugged = False
    turn_key(rig, 0.2)
    assert commanded(rig)
    rig.plant.plugged = True
    assert rig.run_until(lambda: not commanded(rig), 0.1)


def test_a_charge_needs_the_link_reading_that_a_drive_can_do_without():
    rig = plugged_rig()
    rig.inject("reading_invalid", signal="link_voltage")
    assert rig.run_until(lambda: not commanded(rig), 3.5)
    assert "signal_stale" in standing(rig)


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
