"""Each row, in closed loop through CAN frames: quiet short of its threshold, tripped, then cleared or latched."""

import math
from collections.abc import Callable
from typing import NamedTuple

import pytest

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.protection.fault_table import TABLE
from bmsd.protection.symptoms import Gate, Symptom
from bmsd.records.events import Severity
from bmsd.records.faults import FaultState
from tests.packs import NO_FEEDBACK, merged, raised, standing
from tests.rigs import clear, heal, plugged_rig, tiny_rig

ALLOW_DISCHARGE = {
    "cell_overvoltage", "charge_overtemperature", "charge_undertemperature", "charge_overload", "charge_overcurrent",
    "charge_limit_ignored",
}  # fmt: skip
ALLOW_CHARGE = {"cell_undervoltage", "discharge_undertemperature", "discharge_overload", "discharge_limit_ignored"}
NEED_INSPECTION = {"cell_overcharged", "deep_discharge", "thermal_runaway"}
OF_OBEDIENCE = [row.name for row in TABLE if row.name.endswith(("_ignored", "_barred", "_not_allowed"))]


class Cause(NamedTuple):
    """`start(rig, level)` brings the symptom to a level, and may return what to do at each tick."""

    start: Callable
    margin: float
    lag_s: float = 0.1  # that the sensor and any filter take, beyond the row's own time
    changes: dict = {}  # noqa: RUF012
    recovery_s: float = 1.0


def fixed(signal, sign=1, **target):
    return lambda rig, level: rig.inject("reading_fixed", sign * level, signal=signal, **target)


def on_every(signal, key):
    """All the sensors say so, and none can be outvoted."""
    return lambda rig, level: [rig.inject("reading_fixed", level, signal=signal, **{key: each}) for each in range(4)]


def both_currents(sign=1):
    return lambda rig, level: [fixed(signal, sign)(rig, level) for signal in ("current", "second_current")]


def cell_at(rig, level):
    """The other cells and the pack voltage bear the reading out."""
    offset_v = level - rig.plant.cells.voltage_v[1]
    rig.inject("reading_offset", offset_v, signal="cell_voltage", cell=1)
    rig.inject("reading_offset", offset_v, signal="pack_voltage")


def forced(sign):
    return lambda rig, level: rig.inject("load_ignores_limits", sign * level)


def others_move(signal, key, per_level):
    def start(rig, level):
        rig.inject("reading_stuck", signal=signal, **{key: 0})
        rig.run(0.6)
        for other in (1, 2, 3):
            rig.inject("reading_offset", level * per_level, signal=signal, **{key: other})

    return start


def warming(drop_v):
    def start(rig, level):
        rig.inject("reading_offset", -drop_v, signal="cell_voltage", cell=0)
        offsets, start_s = rig.plant.instruments.channels["offset"], rig.now_s
        return lambda: offsets.__setitem__(FIRST_CELL + 4, level * (rig.now_s - start_s))

    return start


def swinging_voltage(rig, level):
    rig.inject("reading_stuck", signal="current")
    offsets = rig.plant.instruments.channels["offset"]
    return lambda: offsets.__setitem__(slice(FIRST_CELL, FIRST_CELL + 4), level * (int(rig.now_s) % 2))


def dead_thermistors(rig, level):
    for sensor in range(math.floor(level / 25 + 0.1)):
        rig.inject("reading_invalid", signal="temperature", sensor=sensor)


def corrupting(rig, level):
    rig.plant.transmitters.wire.corrupt_share = level / 100


def repeating(rig, level):
    rig.inject("frames_repeated", signal="supply_voltage" if level < 3 else "second_current")


def counting(field, per_tick):
    def start(rig, level):
        host, start_s, before = rig.snapshot.host, rig.now_s, getattr(rig.snapshot.host, field)
        return lambda: setattr(host, field, before + int(level * per_tick * (rig.now_s - start_s) / rig.step_s))

    return start


SLOW = {"rates": {"loop_s": 0.1}}
OBSERVING = {"mode": "observe"}
ON_A_FUSE = {"signals": {"temperature": {"covers": ["1..4", []]}}}
# Without the second line that would keep the vehicle going.
MONITOR_ALONE = {"signals": {"isolation_switches": False}}
LINK_ALONE = {"signals": NO_FEEDBACK}


def link_gap(rig, level):
    rig.inject("reading_gain", 1 - level / 100, signal="link_voltage")


LEVELS = {
    Symptom.CELL_VOLTAGE: Cause(cell_at, 0.006, 0.2, SLOW),
    Symptom.CELL_HIGH: Cause(fixed("cell_voltage", cell=1), 0.003, 0.2, SLOW),
    Symptom.CELL_LOW: Cause(fixed("cell_voltage", cell=1), 0.003, 0.2, SLOW),
    Symptom.CELL_FROZEN: Cause(others_move("cell_voltage", "cell", 1), 0.008, 0.8, SLOW),
    Symptom.CELL_SPLIT: Cause(lambda rig, level: rig.inject("open_sense_wire", level, cell=1), 0.02, 0.2),
    Symptom.SUM_MISMATCH: Cause(
        lambda rig, level: rig.inject("reading_gain", 1 + level / 100, signal="pack_voltage"),
        0.3,
        0.2,
        SLOW | OBSERVING,
    ),
    Symptom.TEMPERATURE: Cause(on_every("temperature", "sensor"), 0.1, 0.6, SLOW),
    Symptom.OTHER_TEMPERATURE: Cause(fixed("temperature", sensor=1), 0.1, 0.6, SLOW | ON_A_FUSE),
    Symptom.TEMPERATURE_FROZEN: Cause(others_move("temperature", "sensor", 4 / 3), 0.6, 1.1, SLOW, 2),
    Symptom.TEMPERATURES_LOST: Cause(dead_thermistors, 12.5, 5.2, SLOW),
    Symptom.TEMPERATURE_RATE: Cause(warming(0.0), 0.35, 3.5, SLOW, 3),
    Symptom.RUNAWAY_RATE: Cause(warming(0.1), 0.35, 3.5, SLOW, 3),
    Symptom.DISCHARGE_CURRENT: Cause(both_currents(), 0.5),
    Symptom.CHARGE_CURRENT: Cause(both_currents(-1), 0.5),
    Symptom.ANY_CURRENT: Cause(both_currents(), 0.2, 0.04),
    Symptom.DISCHARGE_LOAD: Cause(both_currents(), 6, 60, {"rates": {"loop_s": 0.5}}, 10),
    Symptom.CHARGE_LOAD: Cause(both_currents(-1), 2, 95, {"rates": {"loop_s": 0.5}}, 10),
    Symptom.DISCHARGE_EXCESS: Cause(forced(1), 0.5, 0.2, SLOW | {"limits": {"soc_min": 0.95}}),
    Symptom.CHARGE_EXCESS: Cause(forced(-1), 0.4, 0.2, SLOW | {"limits": {"soc_max": 0.3}}),
    Symptom.CURRENT_FROZEN: Cause(swinging_voltage, 0.006, 7.5, SLOW),
    Symptom.CURRENT_MISMATCH: Cause(
        lambda rig, level: rig.inject("reading_offset", level, signal="second_current"), 0.4, 0.2, SLOW
    ),
    Symptom.ISOLATION: Cause(
        lambda rig, level: rig.inject("isolation_positive", level * 4 * 4.2), 30, 0.3, SLOW | MONITOR_ALONE, 5
    ),
    Symptom.SUPPLY: Cause(fixed("supply_voltage"), 0.05, 0.2),
    Symptom.LINK_GAP: Cause(
        link_gap, 0.5, changes=LINK_ALONE | {"protection": {"faults": {"link_dropped": {"confirm_s": 9}}}}
    ),
    Symptom.IDLE_LINK_GAP: Cause(link_gap, 0.5, changes=LINK_ALONE),
    Symptom.CHECKSUM_ERRORS: Cause(corrupting, 2.2, 5.0, recovery_s=5),
    Symptom.COUNTER_ERRORS: Cause(repeating, 1, 2.0, recovery_s=6),
    Symptom.OVERRUNS: Cause(counting("overruns", 0.01), 2.0, 5.0, recovery_s=5),
    Symptom.DROPS: Cause(counting("frames_dropped", 0.02), 0.7, 6.0, recovery_s=5),
    Symptom.TICK_GAP: Cause(lambda rig, level: rig.inject("loop_overrun", level - rig.step_s), 0.015),
}


def silent(signal, **target):
    return lambda rig: rig.inject("frames_silent", signal=signal, **target)


def injected(kind, **target):
    return lambda rig: rig.inject(kind, **target)


# What has to last: its cause, how long it takes to count beyond the row's threshold, and the sensor's period.
DURATIONS = {
    Symptom.CELL_OVERDUE: (silent("cell_voltage", cell=0), 1.0, 0.1),
    Symptom.TEMPERATURE_OVERDUE: (silent("temperature", sensor=3), 5.0, 0.5),
    Symptom.CURRENT_OVERDUE: (silent("current"), 0.1, 0.02),
    Symptom.REQUEST_OVERDUE: (silent("request"), 0.2, 0.02),
    Symptom.VITAL_OVERDUE: (silent("crash"), 0.2, 0.02),
    Symptom.OTHER_OVERDUE: (silent("supply_voltage"), 1.0, 0.1),
    Symptom.CELL_INVALID: (injected("reading_invalid", signal="cell_voltage", cell=2), -1.7, 0.1),
    Symptom.CURRENT_INVALID: (injected("reading_invalid", signal="current"), -1.94, 0.02),
    Symptom.ISOLATION_TEST: (injected("isolation_monitor_failed"), -0.5, 0.1),
    Symptom.INTERLOCK: (injected("interlock_open"), -0.48, 0.01),
    Symptom.CRASH: (injected("crash"), -0.48, 0.01),
    Symptom.CHARGER_FAULT: (injected("charger_failed"), 0.5, 0.8),
    Symptom.CONTRADICTED: (injected("reading_fixed", signal="link_voltage", value=0), -0.5, 0.02),
    Symptom.TEMPERATURE_SUSPECT: (injected("reading_fixed", signal="temperature", sensor=2, value=-39), -0.25, 0.5),
    Symptom.RELAY_BUS_DOWN: (injected("bus_off"), -0.5, 0.02),
    Symptom.BUS_DOWN: (injected("bus_off"), -0.5, 0.02),
}
# These are provoked by the tests of the stage that finds them.
ELSEWHERE = {
    "contactor_stuck_open", "contactor_dropped", "link_rose_early", "link_not_held", "precharge_too_slow",
    "precharge_too_fast", "current_sign_reversed", "store_failed", "store_unavailable", "charge_timeout",
    "estimator_diverged", "soc_implausible", "cell_leaking", "cell_capacity_step", "cell_resistance_high", "cell_hot",
    "bleed_switch_stuck", "bleed_switch_open", "contactor_welded", "link_stays_live", "cell_voltage_misread",
    "short_circuit_unmeasured", "discharge_not_allowed", "charge_not_allowed", "trickle_while_barred",
    "drained_on_plug",
}  # fmt: skip


def rows_of(causes):
    return pytest.mark.parametrize("name", [row.name for row in TABLE if row.symptom in causes])


def prepared(name, **changes):
    """In the state that opens the row's gate."""
    gate = next(row.gate for row in TABLE if row.name == name)
    # The load that opens a gate would otherwise be stopped for ignoring the derated limits.
    lenient = {other: {"confirm_s": 600} for other in OF_OBEDIENCE if other != name}
    changes = merged({"protection": {"faults": lenient}}, changes)
    rig = plugged_rig(**changes) if gate is Gate.DISCHARGE_BARRED else tiny_rig(closed=gate != Gate.OPEN, **changes)
    if gate in (Gate.CHARGING, Gate.DISCHARGING):
        rig.inject("load_ignores_limits", 20 if gate == Gate.DISCHARGING else -20)
    if gate in (Gate.CHARGE_BARRED, Gate.DISCHARGE_BARRED):
        rig.inject("reading_fixed", 4.3 if gate is Gate.CHARGE_BARRED else 2.55, signal="cell_voltage", cell=0)
        assert rig.run_until(lambda: rig.snapshot.faults.fatal, 1)
    return rig, next(row for row in rig.bms.protection.rows if row.name == name)


def hold(rig, each_tick, duration_s, until=lambda: False):
    def done():
        if callable(each_tick):
            each_tick()
        return until()

    return rig.run_until(done, duration_s)


def assert_reacts_and_ends(rig, row, recovery_s):
    commands, is_fatal = rig.snapshot.commands, row.severity is Severity.FATAL
    if is_fatal:
        assert row.name in ALLOW_DISCHARGE or not commands.discharge.current_a.any()
        assert row.name in ALLOW_CHARGE or not commands.charge.current_a.any()
        assert bool(row.discharge_share) == (row.name in ALLOW_DISCHARGE)
        assert bool(row.charge_share) == (row.name in ALLOW_CHARGE)
    heal(rig)
    states = lambda: rig.snapshot.faults.states[rig.bms.protection.rows.index(row)]  # noqa: E731
    assert rig.run_until(lambda: states() is not FaultState.ACTIVE, row.clear_s + recovery_s + 5)
    used = rig.snapshot.contactors.operations
    assert states() is (FaultState.LATCHED if row.latches and used else FaultState.HEALTHY)
    clear(rig)
    assert (row.name in standing(rig)) == (row.name in NEED_INSPECTION)
    clear(rig, inspected=True)
    assert row.name not in standing(rig)
    if is_fatal and row.name not in ALLOW_DISCHARGE:
        assert rig.run_until(lambda: not rig.plant.connected, 1.5)


def test_every_row_has_a_test():
    assert {row.name for row in TABLE if row.symptom not in LEVELS | DURATIONS} == ELSEWHERE


@rows_of(LEVELS)
def test_a_row_trips_beyond_its_threshold_and_not_short_of_it(name):
    cause = LEVELS[next(row.symptom for row in TABLE if row.name == name)]
    rig, row = prepared(name, **cause.changes)
    outward, kept = -cause.margin if row.threshold.below else cause.margin, len(rig.plant.faults)
    hold(rig, cause.start(rig, row.threshold.offset - outward), row.confirm_s + cause.lag_s + 0.3)
    assert name not in raised(rig)

    heal(rig, kept)
    rig.run(cause.recovery_s - 0.4)
    if row.symptom == Symptom.TEMPERATURES_LOST:
        outward *= 2
    each_tick = cause.start(rig, row.threshold.offset + outward)
    start_s = rig.now_s
    assert hold(rig, each_tick, row.confirm_s + cause.lag_s + 2 * rig.step_s, lambda: name in standing(rig))
    assert rig.now_s - start_s >= row.confirm_s
    assert_reacts_and_ends(rig, row, cause.recovery_s)


@rows_of(DURATIONS)
def test_a_row_trips_when_its_cause_lasts_and_not_sooner(name):
    rig, row = prepared(name, signals={"second_current": False})
    start, takes_s, period_s = DURATIONS[row.symptom]
    due_s = row.threshold.offset + takes_s + row.confirm_s
    start(rig)
    rig.run(due_s - 2 * period_s)
    heal(rig)
    rig.run(row.confirm_s + 2 * period_s + 0.1)
    assert name not in raised(rig)

    start(rig)
    assert rig.run_until(lambda: name in standing(rig), due_s + 2 * period_s + rig.step_s)
    assert_reacts_and_ends(rig, row, 1.0)
