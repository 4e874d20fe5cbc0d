"""Writing down a run as it goes, in constant memory. `replay` and `simulate` share it."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any, Final

import numpy as np

from bmsd.kernels.arrays import Floats, cell_number
from bmsd.records.commands import Horizon
from bmsd.records.events import Event, EventKind
from bmsd.records.snapshot import Snapshot

MOST_FAULTS: Final = 10_000
_POINTS: Final = 600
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


class Envelope:
    """The least and the greatest of each column over stretches of time, which merge as the run grows."""

    def __init__(self, columns: Iterable[str]) -> None:
        self._names = ["time_s", *columns]
        self._low, self._high = np.full((2, 2 * _POINTS, len(self._names)), np.nan)
        self._rows, self._per_point = 0, 1

    def add(self, time_s: float, row: Iterable[float]) -> None:
        if self._rows == len(self._low) * self._per_point:
            for values, merge in ((self._low, np.fmin), (self._high, np.fmax)):
                values[:_POINTS], values[_POINTS:] = merge(values[::2], values[1::2]), np.nan
            self._per_point *= 2
        point, new = self._rows // self._per_point, np.array([time_s, *row])
        self._low[point], self._high[point] = np.fmin(self._low[point], new), np.fmax(self._high[point], new)
        self._rows += 1

    def band(self, name: str) -> tuple[Floats, Floats]:
        points, column = -(-self._rows // self._per_point), self._names.index(name)
        return self._low[:points, column], self._high[:points, column]


class FaultList:
    def __init__(self) -> None:
        self.faults: list[dict[str, Any]] = []
        self.left_out = 0
        self._standing: dict[str, dict[str, Any]] = {}

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.kind is EventKind.CLEARED and event.name in self._standing:
                self._standing.pop(event.name).update(duration_s=event.duration_s, peak=event.value)
            elif event.kind is EventKind.RAISED:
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
