"""Timers, latches and coverage."""

from math import isnan, nan

import numpy as np
import pytest

from bmsd.errors import InputError
from bmsd.kernels.jit import bind
from bmsd.kernels.structs import records
from bmsd.protection.debounce import build_rules, build_watches, debounce
from bmsd.protection.rows import Row, above, below
from bmsd.protection.symptoms import Gate, Symptom
from bmsd.records.estimates import FilterStatus
from bmsd.records.events import EventKind, Severity
from bmsd.records.faults import FaultState
from bmsd.records.measurements import Input, Request
from tests.packs import NO_FEEDBACK
from tests.set_readings import Bench

LEVELS = {"H": 11.0, "m": 9.0, ".": 7.0, "?": nan}  # beyond the threshold, within its hysteresis, calm, unknown


def timeline(levels, sign=1, step_s=1.0, clearing=False, **settings):
    """A tick for each character, and a sample for each but `=`. The answer has an X where the row stands."""
    threshold = (above if sign > 0 else below)(sign * 10, hysteresis=2)
    rules = build_rules([Row(1, "", Severity.FATAL, Symptom.CELL_VOLTAGE, "", threshold, **settings)], [1])
    symptoms, gates = records((1, 1), value=nan, sample=0, disputed=False), np.arange(len(Gate)) == Gate.ALWAYS
    advance, seen = bind(debounce, rules, build_watches(1, 1), symptoms, gates, example=(0.0, False)), "-"
    for level in levels:
        if level != "=":
            symptoms["value"], symptoms["sample"] = sign * LEVELS[level], symptoms["sample"] + 1
        changed = advance(step_s, clearing)
        seen += "-X"[rules["tripped"][0]]
        assert changed == (seen[-1] != seen[-2])
    return seen[1:]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("levels", "stands", "settings"),
    [
        (".HHHH", "----X", {"confirm_s": 3}),
        ("HHH.HHH", "------X", {"confirm_s": 3}),
        ("HHH.....HHHH", "-----------X", {"confirm_s": 3}),
        ("HH??HH", "-----X", {"confirm_s": 3}),
        ("H===H=H", "------X", {"min_samples": 3}),
        ("HH.HHH", "-----X", {"min_samples": 3}),
        ("H====..HH", "--------X", {"min_samples": 2, "confirm_s": 1}),
        ("H===.HH", "------X", {"min_samples": 2, "confirm_s": 2}),
        ("H===..HH", "--------", {"min_samples": 2, "confirm_s": 2}),
        ("Hmmm...", "XXXXXX-", {"clear_s": 2}),
        ("H..m...", "XXXXXX-", {"clear_s": 2}),
        ("H..??.", "XXXXX-", {"clear_s": 2}),
        ("Hm.H", "XX-X", {"clear_s": 0}),
        ("HH..HH..H", "-XX--XX--", {"confirm_s": 1, "clear_s": 1}),
        ("HH.H=H", "-X---X", {"min_samples": 2, "clear_s": 0}),
        ("H??m???H??", "XXXXXX-XXX", {"step_s": 20.0}),
        ("H??", "XX-", {"step_s": 0.5, "clearing": True}),
        ("HH", "--", {"gate": Gate.OPEN}),
    ],
)
def test_a_row_trips_and_recovers_by_time_and_by_samples(levels, stands, settings, sign):
    assert timeline(levels, sign, **settings) == stands


def states(bench):
    return dict(zip((row.name for row in bench.faults.table), bench.faults.states, strict=True))


def unmonitored(live=True, **changes):
    bench = Bench(**changes)
    bench.snapshot.host.live = live
    return {name for name, state in states(bench.run(0.1)).items() if state is FaultState.NOT_MONITORED}


def ladders(*names):
    return {name + step for name in names for step in ("_warning", "_derate", "")}


BY_LINK = {"link_rose_early", "link_stays_live"}
OF_CLOSING = {"precharge_too_slow", "precharge_too_fast", "link_not_held", "link_lost", "link_dropped"}
BY_RELAYS = {"contactor_welded", "contactor_stuck_open", "contactor_dropped"}
BY_THERMISTORS = ladders(*(f"{way}_{side}temperature" for way in ("charge", "discharge") for side in ("over", "under")))
BY_THERMISTORS |= {"temperature_rising", "thermal_runaway", "temperature_late", "temperature_stale", "cell_hot"}
BY_THERMISTORS |= {"thermistor_stuck", "thermistor_implausible"}
OF_OBEDIENCE = {f"{way}_{what}" for way in ("charge", "discharge") for what in ("limit_ignored", "not_allowed")}
OF_OBEDIENCE |= {"charge_while_barred", "trickle_while_barred", "discharge_while_barred"}
IN_COMMAND = {"current_while_open", "short_circuit_unmeasured", "request_late", "request_lost", "loop_stalled"}
IN_COMMAND |= {"bleed_switch_stuck", "bleed_switch_open", "charge_timeout", "drained_on_plug"}
OF_THE_HOST = {"bus_off", "bus_down", "frames_dropped", "loop_overrun", "loop_stalled", "store_failed"}


@pytest.mark.parametrize(
    ("changes", "lost", "gained"),
    [
        ({"signals": {"pack_voltage": False}}, {"cell_sum_mismatch"}, set()),
        ({"signals": {"second_current": False}}, {"current_sensors_disagree"}, set()),
        ({"signals": {"link_voltage": False}}, OF_CLOSING, set()),
        ({"signals": NO_FEEDBACK}, BY_RELAYS, BY_LINK),
        ({"signals": {"negative_closed": False}}, set(), {"link_rose_early"}),
        ({"signals": {"precharge_closed": False}}, set(), {"link_rose_early"}),
        ({"signals": {"positive_closed": False}}, set(), {"link_rose_early"}),
        ({"signals": {"negative_closed": False, "precharge_closed": False}}, set(), BY_LINK),
        ({"signals": {"negative_closed": False, "positive_closed": False}}, set(), BY_LINK),
        ({"signals": {"isolation_monitor_ok": False, "isolation_switches": False}}, {"isolation_test_failed"}, set()),
        ({"signals": {"temperature": False}}, BY_THERMISTORS | {"thermistor_dead"}, set()),
        ({"signals": {"temperature": {"covers": [[]]}}}, BY_THERMISTORS, {"component_hot"}),
        ({"signals": {"temperature": {"covers": [1]}}}, {"thermistor_implausible"}, set()),
        ({"signals": {"temperature": {"covers": [1, 2]}}}, set(), set()),
        ({"mode": "observe"}, OF_CLOSING | BY_RELAYS | OF_OBEDIENCE | IN_COMMAND, set()),
        ({"live": False}, OF_THE_HOST | {"store_unavailable"}, set()),
    ],
)
def test_a_row_is_monitored_where_its_evidence_is(changes, lost, gained):
    assert unmonitored(**changes) == (BY_LINK | {"component_hot"} | lost) - gained


def test_without_a_current_or_a_checksum_their_rows_are_not_monitored():
    lost = unmonitored(signals={"current": False, "second_current": False}, mode="observe")
    assert ladders("charge_overtemperature", "discharge_undertemperature") | {"current_stale"} <= lost
    assert not ladders("discharge_overtemperature", "deep_discharge") & lost
    for what, row in (("checksums", "checksum_errors"), ("counters", "counter_errors")):
        bench = Bench()
        setattr(bench.measured, f"checks_{what}", False)
        bench.snapshot.host.live = True
        assert {name for name, state in states(bench.run(0.1)).items() if not state} == {row, "component_hot"} | BY_LINK


def test_a_fault_is_logged_with_its_place_its_first_and_worst_value_and_its_duration():
    bench = Bench(0.5).run(0.5)
    bench.move(0.5)
    bench.move(np.array([0, 0.02, 0, 0.025, 0, 0.017]))
    bench.run(1).move(0.002, 5)
    assert bench.standing["cell_overvoltage_warning"][1:] == pytest.approx((101.5, 3, 4.225))
    for by_v in (0.012, -0.1):
        bench.move(by_v, 1)
        bench.run(0.5)
    bench.move(-0.1)
    bench.run(1.5).move(0.091, 3)
    bench.run(1).move(-0.1)
    bench.run(1.5)
    logged = [(event.kind, event.cell, event.value, event.duration_s) for event in bench.events]
    assert logged[0] == pytest.approx((EventKind.RAISED, 3, 4.225, nan), nan_ok=True)
    assert logged[1] == pytest.approx((EventKind.CLEARED, 3, 4.232, 2.5))
    assert logged[3] == pytest.approx((EventKind.CLEARED, 3, 4.216, 1.5))


@pytest.mark.parametrize(("covers", "cell"), [("3..4", 2), ("1..6", -1), ([], -1)])
def test_a_fault_names_its_sensor_or_signal(covers, cell):
    bench = Bench(1, signals={"temperature": {"covers": [1, covers]}}).run(1)
    bench.temperatures_c[1] = nan
    bench.run(7, supply_voltage=nan)
    assert {(event.name, event.cell, event.detail) for event in bench.events} == {
        ("thermistor_dead", cell, "temperature sensor 2"),
        ("signal_missing", -1, "supply_voltage"),
    }


def test_the_findings_of_other_stages_are_raised_with_their_cells():
    bench = Bench(0.5)
    snapshot = bench.snapshot
    snapshot.estimated.cells.status[4], snapshot.estimated.counter_disagrees = FilterStatus.DIVERGED, True
    health, commands = snapshot.health, snapshot.commands
    health.leaking_cell, health.capacity_step_cell, health.resistance_outlier_cell, health.hot_cell = 0, 1, 2, 3
    commands.bleed_stuck_cell, commands.bleed_open_cell = 5, 4
    assert {name: fault.cell for name, fault in bench.run(2).standing.items()} == {
        "estimator_diverged": 4, "soc_implausible": -1, "cell_leaking": 0, "cell_capacity_step": 1,
        "cell_resistance_high": 2, "cell_hot": 3, "bleed_switch_stuck": 5, "bleed_switch_open": 4,
    }  # fmt: skip


@pytest.mark.parametrize(("frames", "share"), [(100, 1), (5, 5 / 50)])
def test_error_rates_are_shares_of_the_last_two_seconds_and_of_no_fewer_than_fifty(frames, share):
    bench = Bench(0.1, rates={"loop_s": 0.1 / frames})
    measured, host = bench.measured, bench.snapshot.host
    for _ in range(200 if share == 1 else 2):
        measured.frames += frames
        measured.counter_errors += 0.02 * frames
        measured.checksum_errors += 0.04 * frames
        host.overruns, host.frames_dropped = host.overruns + 0.03 * frames, host.frames_dropped + 3
        bench.tick()
    found = [bench.symptom(name)[0] for name in ("counter_errors", "checksum_errors", "overruns", "drops")]
    assert found == pytest.approx([2 * share, 4 * share, 3 * share, 30 if share == 1 else 1.5], rel=1e-3)


@pytest.mark.parametrize(("buses", "down", "lost"), [(1, 1, 1), (1, 2, 0), (2, 2, 0), (2, 3, 1), (3, 6, 0), (3, 7, 1)])
def test_an_observer_loses_its_pack_only_with_the_last_bus(buses, down, lost):
    bench = Bench(buses={f"bus{number}": {"channel": f"can{number}"} for number in range(buses)}, relay_buses=0)
    bench.snapshot.host.buses_down = down
    assert bench.run(0.1).symptom("relay_bus_down")[0] == lost


def test_nothing_is_overdue_or_invalid_before_the_grace_is_over():
    bench = Bench(0.5, Request.OFF, protection={"startup_grace_s": 3})
    bench.cells_v[0] = bench.temperatures_c[0] = nan
    bench.measured.cell_voltage.invalid_run[0] = bench.measured.inputs.invalid_run[Input.CURRENT] = 9
    for duration_s, late_s, run in ((3.5, 0, 0), (0.5, 0.5, 9)):
        bench.run(duration_s, request=nan, current=nan)
        assert [bench.symptom(name)[0] for name in ("cell_overdue", "request_overdue")] == [late_s, late_s]
        assert bench.symptom("temperature_overdue")[0] == late_s - 2
        assert [bench.symptom(name)[0] for name in ("cell_invalid", "current_invalid")] == [run, run]


@pytest.mark.parametrize(
    ("symptom", "readings"),
    [("supply", {"supply_voltage": nan}), ("crash", {"crash": nan}), ("interlock", {"interlock_closed": nan})],
)
def test_a_signal_that_has_stopped_shows_no_symptom_and_only_a_charger_may_stop(symptom, readings):
    bench = Bench().run(0.1).run(0.1, charger_fault=nan, **readings)
    assert isnan(bench.symptom(symptom)[0])
    assert bench.symptom("charger_fault")[0] == 0
    assert bench.run(0.1, charger_fault=1).symptom("charger_fault")[0] == 1


def test_the_most_severe_and_then_the_oldest_fault_speaks_for_each_bar():
    bench = Bench(0.5).run(0.5)
    faults = bench.faults
    assert (faults.discharge_share, faults.charge_share, faults.fatal) == (1, 1, False)
    bench.run(0.5, request=nan)
    assert (faults.drive_bar.name, faults.drive_bar.stops, faults.charge_bar.latches) == ("request_late", False, False)
    assert (faults.discharge_share, faults.charge_share, bool(faults.charge_current_bar)) == (0.5, 0.5, False)
    bench.run(1).move(0.6, 4)
    bench.run(1)
    assert [fault.diagnosis.name for fault in faults.standing[:2]] == ["request_lost", "cell_overvoltage"]
    assert (faults.charge_bar.code, faults.charge_bar.stops, faults.charge_bar.latches) == (61, True, True)
    assert (faults.drive_bar.latches, faults.open_at_once) == (False, False)
    bench.run(2, request=1)
    assert (faults.charge_current_bar.name, faults.charge_bar.cell) == ("cell_overvoltage", 4)
    assert not faults.drive_bar
    assert bench.run(0.5, crash=1).faults.open_at_once


@pytest.mark.parametrize(("by_v", "name", "way"), [(0.6, "cell_overvoltage", 1), (-1.15, "cell_undervoltage", -1)])
def test_a_cure_is_two_percent_from_the_worst_point_with_the_cause_gone(by_v, name, way):
    bench = Bench(1).run(1)
    bench.move(by_v)
    bench.run(2).move(-by_v)
    for passed, stands in ((0, True), (-0.01, True), (0.009, True), (0.011, False)):
        bench.measured.charged_ah = 5.0
        bench.measured.discharged_ah = 5 + way * passed * bench.capacity_ah
        assert (name in bench.run(3).standing) == stands


def test_a_latch_keeps_its_value_and_cause_over_a_restart_and_says_so():
    bench = Bench(0.5).run(0.5)
    bench.move(-1.15, 4)
    bench.run(1).restart()
    assert bench.faults.fatal
    bench.events.clear()
    bench.cells_v[4] = nan
    bench.clear()
    assert bench.standing["cell_undervoltage"][1:] == pytest.approx((bench.now_s, 4, 2.55))
    assert "still latched from before the restart" in [event.detail for event in bench.events]
    bench.cells_v[4] = 3.7
    assert states(bench.run(2, pack_voltage=22.2))["cell_undervoltage"] is FaultState.LATCHED
    bench.clear()
    assert (bench.events[-1].detail, bench.events[-1].value) == ("released on request", pytest.approx(2.55))
    assert bench.faults.clearings == 2


@pytest.mark.parametrize(("off_s", "left_s"), [(0, 3000), (1000, 2000), (nan, 3000), (-500, 3000), (4000, 20)])
def test_an_inspections_hour_runs_on_through_a_power_off(off_s, left_s):
    bench = Bench(10, Request.OFF).run(100)
    bench.move(-1.5, 2)
    bench.run(30).clear(inspected=True)
    assert "deep_discharge" not in bench.standing
    bench.run(600).restart(off_s)
    assert bench.time_until(lambda: "deep_discharge" in bench.standing, 3100) == pytest.approx(left_s, abs=10)


def test_an_inspection_of_a_cell_that_has_recovered_waives_nothing():
    bench = Bench(10, Request.OFF).run(100)
    for _ in range(2):
        bench.move(-1.5, 2)
        assert "deep_discharge" in bench.run(30).standing
        bench.move(1.5, 2)
        bench.run(30).clear(inspected=True)
        assert "deep_discharge" not in bench.standing


@pytest.mark.parametrize(
    ("mode", "purpose", "latches"), [("control", 0, False), ("control", 1, True), ("observe", 0, True)]
)
def test_a_fault_in_the_first_minute_latches_once_a_relay_has_closed_or_for_an_observer(mode, purpose, latches):
    bench = Bench(0.5, Request(purpose), mode=mode).run(2, interlock_closed=0)
    assert ("interlock_open" in bench.run(2, interlock_closed=1).standing) == latches


@pytest.mark.parametrize(
    ("name", "accepted", "refused"),
    [
        ("cell_overcharged", 5.49, 5.51), ("deep_discharge", 1.31, 1.29), ("component_hot", 0, -0.5),
        ("discharge_undertemperature", -54, -56), ("discharge_overcurrent", 200, 199), ("supply_low", 11, 11.1),
        ("charge_overload", 44, 43), ("cell_overvoltage_warning", 4.1, 4.24), ("current_while_open", 0.5, -0.5),
    ],
)  # fmt: skip
def test_a_threshold_may_be_moved_within_reason(name, accepted, refused):
    def row(**settings):
        rows = Bench(protection={"faults": {name: settings}}).protection.rows
        return next(each for each in rows if each.name == name)

    assert row(threshold=accepted).threshold.offset == accepted
    assert (row(hysteresis=0.7).threshold.hysteresis, row(confirm_s=7).confirm_s) == (0.7, 7)
    with pytest.raises(InputError, match=name):
        row(threshold=refused)


@pytest.mark.parametrize(("protected", "trips_after_s"), [((True, True), 0.1), ((True, False), 0.2)])
def test_one_frame_shows_a_short_only_if_every_current_sensor_has_a_checksum(protected, trips_after_s):
    bench = Bench()
    bench.measured.input_protected[[Input.CURRENT, Input.SECOND_CURRENT]] = protected
    bench.protect()
    bench.flow(900)
    assert bench.time_until(lambda: "short_circuit" in bench.standing, 1) == trips_after_s


def test_a_controlled_stop_for_the_interlock_leaves_a_crash_as_it_is():
    bench = Bench(protection={"interlock": "stop"})
    assert not bench.run(0.3, interlock_closed=0).faults.open_at_once
    assert bench.run(0.3, crash=1).faults.open_at_once


def test_a_row_that_is_there_or_not_takes_only_a_time_and_an_unknown_name_points_to_the_list():
    assert Bench(protection={"faults": {"crash": {"confirm_s": 1}}}).run(0.9, crash=1).standing == {}
    for faults, words in (({"crash": {"hysteresis": 1}}, "there or not"), ({"zzz": {}}, "docs/faults.md")):
        with pytest.raises(InputError, match=words):
            Bench(protection={"faults": faults})


def test_the_advice_names_the_cure_and_a_rating_of_zero_does_not_trip_on_noise():
    bench = Bench(0.5, ratings={"charge_current_a": 0, "peak_charge_current_a": 0})
    advice = {row.name: row.advice for row in bench.faults.table}
    assert "Driving is allowed" in advice["cell_overvoltage"]
    assert "Charging is allowed" in advice["cell_undervoltage"]
    bench.flow(-2.8)
    assert "charge_overcurrent" not in bench.run(2).standing
    bench.flow(-3)
    assert "charge_overcurrent" in bench.run(2).standing
