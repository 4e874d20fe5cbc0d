"""A snapshot as the dashboard shows it: plain values, with cells counted from 1 and None for what is unknown."""

from bisect import bisect_left
from collections.abc import Mapping
from enum import Enum
from itertools import accumulate
from typing import Any, Final

import numpy as np

from bmsd.config.root import Config
from bmsd.kernels.arrays import Floats, cell_number
from bmsd.link.freeze_frame import described
from bmsd.link.histogram import BUCKETS_S, Durations
from bmsd.link.messages import Reading
from bmsd.link.odometer import pack_voltage_v
from bmsd.records.commands import Constraint, Limits
from bmsd.records.early_warnings import not_assessable
from bmsd.records.faults import FaultState
from bmsd.records.measurements import Channels, Input
from bmsd.records.obstacles import REMEDIES, Obstacle
from bmsd.records.snapshot import Snapshot
from bmsd.store.database import Entry
from bmsd.web.unmonitored import ESSENTIAL, unmonitored_diagnoses, unmonitored_subjects

CELL_VIEWS: Final = ("voltage", "soc", "capacity", "resistance", "temperature")


def fresh_values(channels: Channels, now_s: float) -> Floats:
    return np.where(now_s - channels.time_s <= channels.timeout_s, channels.value, np.nan)


def standing_faults(snapshot: Snapshot) -> list[dict[str, Any]]:
    faults = snapshot.faults
    states = dict(zip(faults.table, faults.states, strict=True))
    return [
        {
            "name": fault.diagnosis.name,
            "severity": fault.diagnosis.severity.name.lower(),
            "advice": fault.diagnosis.advice,
            "latched": states[fault.diagnosis] is FaultState.LATCHED,
            "cell": cell_number(fault.cell),
        }
        for fault in faults.standing
    ]


def known(values: Any) -> Any:
    """JSON has no NaN."""
    rounded = np.round(np.asarray(values, np.float64), 4)
    return np.where(np.isfinite(rounded), rounded, None).tolist()  # type: ignore[call-overload]


def cell_views(snapshot: Snapshot) -> dict[str, Floats]:
    health = snapshot.health.cells
    columns = (
        fresh_values(snapshot.measured.cell_voltage, snapshot.time_s),
        100 * snapshot.estimated.cells.soc,
        100 * health.soh_capacity,
        100 * health.soh_resistance,
        snapshot.believed.cells.temperature_c,
    )
    return {name: each[snapshot.measured.numbered_cells] for name, each in zip(CELL_VIEWS, columns, strict=True)}


def _words(member: Enum) -> str:
    return member.name.lower().replace("_", " ")


def _limits(limits: Limits) -> list[dict[str, Any]]:
    columns = zip(limits.current_a, limits.power_w, limits.constraint, limits.cell, strict=True)
    return [
        {
            "a": known(current_a),
            "kw": known(power_w / 1e3),
            "by": _words(Constraint(constraint)),
            "cell": cell_number(cell),
        }
        for current_a, power_w, constraint, cell in columns
    ]


def _timing(durations: Durations) -> dict[str, Any]:
    total = sum(durations.counts)
    edge = bisect_left(list(accumulate(durations.counts)), 0.99 * total)
    p99_s = min((*BUCKETS_S, durations.max_s)[edge], durations.max_s)
    return {"p99_us": 1e6 * p99_s, "max_us": 1e6 * durations.max_s}


def _relays(snapshot: Snapshot, in_control: bool) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "command": getattr(snapshot.contactors, f"close_{name}") if in_control else None,
            "feedback": known(snapshot.measured.fresh(Input[f"{name.upper()}_CLOSED"], snapshot.time_s)),
        }
        for name in ("negative", "precharge", "positive")
    ]


def _charge_obstacle(snapshot: Snapshot) -> str:
    """Nothing where the state of charging says it all."""
    obstacle = snapshot.commands.charge_obstacle
    if obstacle is Obstacle.FAULT:
        return f"fault {snapshot.faults.charge_current_bar.name or snapshot.faults.charge_bar.name}"
    return "" if obstacle in (Obstacle.NONE, Obstacle.UNPLUGGED, Obstacle.OBSERVING) else _words(obstacle)


def dashboard_state(config: Config, reading: Reading, last_raised: Mapping[str, Entry]) -> dict[str, Any]:
    snapshot = reading.snapshot
    measured, estimated, health, commands = snapshot.measured, snapshot.estimated, snapshot.health, snapshot.commands
    faults, voltage_v = standing_faults(snapshot), pack_voltage_v(snapshot)
    subjects = unmonitored_subjects(snapshot.faults)
    for fault in faults:
        fault["freeze_frame"] = described(entry.freeze_frame) if (entry := last_raised.get(fault["name"])) else []
    figures = {
        "soc": 100 * estimated.soc,
        "soc_bound": 300 * estimated.soc_sigma,
        "soc_display": 100 * estimated.soc_display,
        "energy_kwh": commands.energy_available_wh / 1e3,
        "energy_bound_kwh": 3 * commands.energy_available_sigma_wh / 1e3,
        "time_to_full_min": commands.time_to_full_s / 60,
        "current_a": snapshot.believed.current_a,
        "voltage_v": voltage_v,
        "power_kw": voltage_v * snapshot.believed.current_a / 1e3,
        "link_v": measured.fresh(Input.LINK_VOLTAGE, snapshot.time_s),
        "isolation_kohm": snapshot.faults.isolation_ohm / 1e3,
        "min_v": measured.cell_voltage_min_v,
        "max_v": measured.cell_voltage_max_v,
        "min_c": snapshot.believed.temperature_min_c,
        "max_c": snapshot.believed.temperature_max_c,
        "core_c": health.core_temperature_max_c,
        "capacity": 100 * health.soh_capacity,
        "capacity_bound": 300 * health.soh_capacity_sigma,
        "resistance": 100 * health.soh_resistance,
        "cycles_left": (health.cycles_left, health.cycles_left_low, health.cycles_left_high),
    }
    return {
        "fresh": reading.is_fresh(config.rates.loop_s),
        "age_s": reading.age_s,
        "time_s": snapshot.time_s,
        "mode": config.mode,
        "cells_per_module": config.pack.cells_per_module,
        **{name: known(value) for name, value in figures.items()},
        "contactors": _words(snapshot.contactors.state),
        "refusal": snapshot.contactors.refusal,
        "closing_remedy": REMEDIES.get(snapshot.contactors.obstacle, ""),
        "barred": [
            use
            for use, bar in (("Driving", snapshot.faults.drive_bar), ("Charging", snapshot.faults.charge_bar))
            if bar.stops
        ],
        "charge_obstacle": _charge_obstacle(snapshot),
        "charge_remedy": REMEDIES.get(commands.charge_obstacle, ""),
        "relays": _relays(snapshot, config.in_control),
        "charging": _words(commands.charge_state),
        "thermal": "cooling" if commands.cooling else "heating" if commands.heating else "idle",
        "limits": {"discharge": _limits(commands.discharge), "charge": _limits(commands.charge)},
        "cells": {name: known(column) for name, column in cell_views(snapshot).items()},
        "bleeding": commands.bleed[measured.numbered_cells].tolist(),
        "faults": faults,
        "not_monitored": snapshot.faults.states.count(FaultState.NOT_MONITORED),
        "unmonitored": {"subjects": subjects, "diagnoses": unmonitored_diagnoses(snapshot.faults)},
        "lacks_essentials": not ESSENTIAL.isdisjoint(subjects),
        "extremes_only": measured.extremes_only,
        "not_assessable": not_assessable(health),
        "diagnoses": len(snapshot.faults.table),
        "loop": {
            "period_ms": 1e3 * config.rates.loop_s,
            "overruns": snapshot.host.overruns,
            "rejected": measured.frames_rejected,
            "latency": _timing(reading.latency),
            "work": _timing(reading.work),
        },
    }
