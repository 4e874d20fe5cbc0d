"""Writing down a run as it goes, in constant memory. `replay` and `simulate` share it."""

import math
from collections.abc import Iterable
from operator import attrgetter
from typing import Any, Final

from bmsd.kernels.arrays import Floats, cell_number
from bmsd.records.commands import Horizon
from bmsd.records.events import Event, EventKind
from bmsd.records.snapshot import Snapshot

MOST_FAULTS: Final = 10_000
_BACK_WITHIN_S: Final = 600.0  # with the power on
_PACK_FIELDS: Final = {
    "current_a": "believed.current_a",
    "voltage_v": "measured.cell_sum_v",
    "cell_voltage_min_v": "measured.cell_voltage_min_v",
    "cell_voltage_max_v": "measured.cell_voltage_max_v",
    "temperature_min_c": "believed.temperature_min_c",
    "temperature_max_c": "believed.temperature_max_c",
    "soc": "estimated.soc",
    "soc_sigma": "estimated.soc_sigma",
    "soc_min": "estimated.soc_min",
    "soc_max": "estimated.soc_max",
    "soc_display": "estimated.soc_display",
    "current_bias_a": "estimated.current_bias_a",
    "soh_capacity": "health.soh_capacity",
    "soh_resistance": "health.soh_resistance",
    "energy_wh": "commands.energy_wh",
    "energy_available_wh": "commands.energy_available_wh",
    "fatal": "faults.fatal",
}
_CELL_FIELDS: Final = {
    "voltage_v": "measured.cell_voltage.value",
    "soc": "estimated.cells.soc",
    "soc_sigma": "estimated.cells.soc_sigma",
    "soh_capacity": "health.cells.soh_capacity",
    "soh_capacity_sigma": "health.cells.soh_capacity_sigma",
    "soh_resistance": "health.cells.soh_resistance",
    "core_temperature_c": "health.cells.core_temperature_c",
    "bleed_plan_ah": "commands.bleed_plan_ah",
}
PACK_COLUMNS: Final = (*_PACK_FIELDS, "discharge_limit_a", "charge_limit_a")
CELL_COLUMNS: Final = tuple(_CELL_FIELDS)
_pack_fields, _cell_fields = attrgetter(*_PACK_FIELDS.values()), attrgetter(*_CELL_FIELDS.values())


def cell_columns(snapshot: Snapshot) -> list[Floats]:
    return [column[snapshot.measured.numbered_cells] for column in _cell_fields(snapshot)]


def pack_row(snapshot: Snapshot) -> tuple[float, ...]:
    limits = snapshot.commands.discharge, snapshot.commands.charge
    return *_pack_fields(snapshot), *(each.current_a.item(Horizon.PULSE_10S) for each in limits)


class FaultList:
    def __init__(self) -> None:
        self.faults: list[dict[str, Any]] = []
        self.left_out = 0
        self._standing: dict[str, dict[str, Any]] = {}
        self._resumed: set[str] = set()
        # Those that stood when the power went, and until when each may come back as the same fault.
        self._interrupted: dict[tuple[str, int | None], tuple[dict[str, Any], float]] = {}

    def power_off(self, now_s: float, off_s: float) -> None:
        """A fault that is back soon after the power is one fault, or a car would list it anew for every trip."""
        for fault in self._standing.values():
            fault["duration_s"] = now_s - fault["time_s"]
            self._interrupted[fault["name"], fault["cell"]] = fault, now_s + _BACK_WITHIN_S
        self._standing.clear()
        self._resumed.clear()
        waiting = self._interrupted.items()
        self._interrupted = {key: (fault, until_s + off_s) for key, (fault, until_s) in waiting if until_s >= now_s}

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.kind is EventKind.CLEARED and event.name in self._standing:
                fault = self._standing.pop(event.name)
                before_s = event.time_s - event.duration_s - fault["time_s"] if event.name in self._resumed else 0.0
                fault.update(duration_s=before_s + event.duration_s, peak=event.value)
                self._resumed.discard(event.name)
            elif event.kind is EventKind.RAISED and not self._resume(event):
                fault = self._standing[event.name] = {
                    "name": event.name,
                    "severity": event.severity.name.lower(),
                    "time_s": event.time_s,
                    "cell": cell_number(event.cell),
                    "value": event.value,
                    "peak": None,
                    "duration_s": None,
                    "detail": event.detail,
                }
                # A chattering warning must not crowd out a fatal fault.
                if len(self.faults) < MOST_FAULTS * (1 + (fault["severity"] == "fatal")):
                    self.faults.append(fault)
                else:
                    self.left_out += 1

    def _resume(self, event: Event) -> bool:
        fault, until_s = self._interrupted.pop((event.name, cell_number(event.cell)), ({}, -math.inf))
        if event.time_s > until_s:
            return False
        self._standing[event.name], fault["duration_s"] = fault, None
        self._resumed.add(event.name)
        return True
