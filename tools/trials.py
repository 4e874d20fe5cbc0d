"""One trial: a pack in some situation meets some faults. The simulator's oracle judges what becomes of it."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bmsd.config.root import config_from
from bmsd.records.events import EventKind
from bmsd.records.measurements import Request
from bmsd.sim.circuit import RELAYS
from bmsd.sim.injected_faults import KINDS, SIGNALS, Injection
from bmsd.sim.orders import DISCHARGE_LIMIT_A
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from

CELL, SENSOR = 4, 1  # that the faults strike. The cell is the first to be empty or full.
CURRENTS = {"discharge_current_a": 120, "peak_discharge_current_a": 200, "charge_current_a": 40}
CHEMISTRIES = {
    "NCA": ({"parallel": 20}, {"cell_voltage_min_v": 2.8, "cell_voltage_max_v": 4.2}),
    "LFP": ({"parallel": 29, "cell": "a123-lfp"}, {"cell_voltage_min_v": 2.5, "cell_voltage_max_v": 3.6}),
}


class Situation(NamedTuple):
    request: Request
    soc: float
    odd_soc: float
    step_s: float
    duration_s: float
    ambient_c: float = 25.0


SITUATIONS = {
    "Driving": Situation(Request.DRIVE, 0.3, 0.2, 0.5, 900),
    "Charging": Situation(Request.CHARGE, 0.86, 0.94, 0.5, 720),
    "Charging in frost": Situation(Request.CHARGE, 0.5, 0.5, 2, 2400, ambient_c=-12),
    "Parked": Situation(Request.OFF, 0.5, 0.05, 60, 86400),
}
LOAD_A = 50.0
_QUICK_S, _QUICK_STEP_S = 4.0, 0.04
_BEFORE_S, _WATCHED_S, _RETRY_S, _REPAIR_S = 15.0, 20.0, 60.0, 90.0

# Two readings that a broken sensor might give, and an offset. Gains of 0.7, 1.3 and -1 are tried as well.
_ANALOGUE = {
    "cell_voltage": (3.3, 4.6, 0.3), "temperature": (-39, 120, 25), "current": (0, 3000, 30),
    "second_current": (0, 3000, 30), "pack_voltage": (1, 45, 5), "link_voltage": (0, 45, 10),
    "supply_voltage": (1, 30, 6), "isolation_resistance": (0, 9e7, 9.99e6), "chassis_positive_voltage": (0, 45, 10),
    "chassis_negative_voltage": (0, 45, 10), "charger_voltage": (0, 45, 10), "charger_current": (0, 50, 10),
    "ambient_temperature": (-39, 120, 25),
}  # fmt: skip
_SIZES = {
    "leak": (0.5, 20), "loose_joint": (0.003,), "hot_cell": (50,), "soc_step": (-0.03, 0.03),
    "load_ignores_limits": (-30, -1, 1, 30, 300), "charger_ignores_limits": (1, 10, 100),
}  # fmt: skip


def single_faults() -> Iterator[Injection]:
    """Every kind of fault, on every signal or relay that it can strike."""
    for kind, (target, *_) in KINDS.items():
        if target in ("signal", "frames"):
            for signal in SIGNALS:
                place = {"cell_voltage": {"cell": CELL}, "temperature": {"sensor": SENSOR}}.get(signal, {})
                yield from (Injection(kind, value, signal=signal, **place) for value in _errors(kind, signal))
        places: list[dict[str, Any]] = {
            "cell": [{"cell": CELL}],
            "relay": [{"relay": relay} for relay in RELAYS],
            "signal": [],
        }.get(target, [{}])
        yield from (Injection(kind, value, **place) for place in places for value in _SIZES.get(kind, (None,)))


def _errors(kind: str, signal: str) -> Sequence[float | None]:
    if signal not in _ANALOGUE:  # a switch, which an offset or a gain can only fix at one of its values
        values = range(3 if signal in ("request", "isolation_switches") else 2)
        return {"reading_fixed": values, "reading_offset": (), "reading_gain": ()}.get(kind, (None,))
    *fixed, offset = _ANALOGUE[signal]
    sizes = {"reading_fixed": fixed, "reading_offset": (-offset, offset), "reading_gain": (0.7, 1.3, -1)}
    return sizes.get(kind, (None,))


# The faults that may harm the pack or put it out of use whatever bmsd does, and the hardware that must answer each.
BEYOND_SOFTWARE = {
    "leak": ("A short inside a cell drains and heats it with every contact open.", "Fusible links, and venting"),
    "hot_cell": ("Heat that no current causes goes on with every contact open.", "Barriers between the cells"),
    "thermal_runaway": ("The cell feeds its own heat.", "Barriers, venting, and an alarm that people hear"),
    "bleed_stuck": ("A shorted switch drains its cell flat in days.", "A second switch in series, or service in time"),
    "stray_current": ("Current that bypasses the contactors cannot be switched off.", "A service plug or a pyrofuse"),
    "short_circuit": ("The contacts cannot break it, and the pack is dead once the fuse has.", "The fuse"),
}
# The readings that may stop a drive alone: nothing stands behind them, or they show a cell outside its window.
BELIEVED_ALONE = ("request", "interlock_closed", "crash", "supply_voltage", "cell_voltage", "temperature")


class Outcome(NamedTuple):
    harms: list[str]
    went_on: bool  # current still flowed just after the faults struck
    usable: bool  # once they are mended and the operator has cleared them
    raised: list[str]


def run_trial(
    chemistry: str, situation: str, faults: Sequence[Injection], seed: int = 0, sensors: Mapping[str, Any] | None = None
) -> Outcome:
    (pack, window), use = CHEMISTRIES[chemistry], SITUATIONS[situation]
    content = {"mode": "control", "pack": pack | {"series": 12}, "ratings": CURRENTS | window}
    config = config_from(content | {"balancing": {"bleed_ohm": 10}}, Path("trial"))
    cells = {"soc": use.soc, "odd": [{"cell": CELL + 1, "soc": use.odd_soc}]}
    scenario = {
        "seed": seed,
        "step_s": use.step_s,
        "ambient_c": use.ambient_c,
        "cells": cells,
        "sensors": sensors or {},
    }
    rig = Rig(config, scenario_from(scenario))
    # Boards that start up or drop out rightly bar a closing, and then the driver turns the key once more.
    if use.request and not any(_start(rig, use.request) for _ in range(2 if sensors else 1)):
        raise RuntimeError(f"the healthy {chemistry} pack does not close")
    rig.run(max(_BEFORE_S, 10 * use.step_s))
    for fault in faults:
        rig.inject(fault)
    end_s = rig.now_s + use.duration_s
    # The first seconds decide what a violent fault does, so they run at nearly the real rate.
    rig.step_s = _QUICK_STEP_S
    rig.run(_QUICK_S)
    rig.step_s = use.step_s
    rig.run(_WATCHED_S)
    went_on = rig.plant.connected and rig.snapshot.contactors.operations == 1 and _does_its_work(rig, use.request)
    while rig.now_s < end_s:
        rig.run(_RETRY_S)
        if use.request and not rig.plant.connected:
            _start(rig, use.request)
    raised = [event.name for event in rig.events if event.kind is EventKind.RAISED]
    usable = _is_usable(rig)
    return Outcome(rig.plant.harms, went_on, usable, list(dict.fromkeys(raised)))


def complaint(situation: str, faults: Sequence[Injection], outcome: Outcome) -> str:
    """What bmsd should have prevented, or nothing."""
    if any(fault.kind in BEYOND_SOFTWARE for fault in faults):
        return ""
    if outcome.harms or not outcome.usable:
        return ", ".join(outcome.harms) or "locked out"
    [first, *others] = faults
    outvoted = not others and first.kind.startswith("reading") and first.signal not in BELIEVED_ALONE
    return "stopped by one reading" if situation == "Driving" and outvoted and not outcome.went_on else ""


def describe(fault: Injection) -> str:
    return " ".join(str(part) for part in (fault.kind, fault.signal, fault.relay, fault.value) if part is not None)


def _start(rig: Rig, request: Request) -> bool:
    rig.plant.plugged, rig.plant.load_a = request is Request.CHARGE, LOAD_A * (request is Request.DRIVE)
    rig.plant.request = Request.OFF
    rig.run_until(lambda: not rig.plant.connected, max(3, 4 * rig.step_s))
    return rig.close(request)


def _does_its_work(rig: Rig, request: Request) -> bool:
    if request is Request.DRIVE:
        return bool(rig.plant.world.orders.value[DISCHARGE_LIMIT_A] > LOAD_A / 10)
    return rig.plant.current_a < -1 or bool(rig.plant.world.pack.whole.heating)


def _is_usable(rig: Rig) -> bool:
    """It must drive unless it is nearly empty, and charge unless it is nearly full."""
    plant = rig.plant
    for fault in list(plant.faults):
        plant.remove(fault)
    plant.request, plant.plugged = Request.OFF, False
    rig.run(max(_REPAIR_S, 10 * rig.step_s))
    rig.snapshot.host.clear_requests += 1
    wanted = {Request.DRIVE: plant.cells.soc.min() > 0.1, Request.CHARGE: plant.cells.soc.max() < 0.9}
    return all(
        _start(rig, request) and rig.run_until(lambda request=request: _does_its_work(rig, request), 200 * rig.step_s)
        for request in wanted
        if wanted[request]
    )
