"""A healthy pack in daily use, behind sensors like real ones, with cells that are not those of bmsd's file.

Nothing is wrong, so any alarm is false. Silence alone does not pass: the limits must let the driver drive.
"""

import random
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Final

import numpy as np

from bmsd.config.root import config_from
from bmsd.kernels.arrays import NO_CELL
from bmsd.records.commands import ChargeState, Horizon
from bmsd.records.events import EventKind, Severity
from bmsd.records.measurements import Request
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from tools.trials import CHEMISTRIES, CURRENTS

RACING_SENSORS: Final = {
    "cell_period_s": 2.35, "temperature_period_s": 5, "voltage_lag_s": 0.05, "start_up_s": 8, "dropouts_per_hour": 60,
    "dropout_s": 12, "voltage_offset_spread_v": 0.003, "temperature_offset_spread_k": 1.5, "current_step_a": 0.1,
    "pack_voltage_behind_contactors": True,
}  # fmt: skip
TELEMETRY_SENSORS: Final = {
    "cell_period_s": 10, "temperature_period_s": 10, "voltage_lag_s": 2, "voltage_smoothing_s": 3,
    "dropouts_per_hour": 4, "dropout_s": 30, "voltage_offsets_v": {5: 0.047}, "voltage_step_v": 0.001,
    "current_step_a": 0.1, "temperature_step_k": 1,
}  # fmt: skip

SERIES: Final = 24
_EMPTY_SOC: Final = 0.35
_LOADS_A: Final = (-25, 100)  # at most 1.7C, which every cell gives at that SOC far above its floor
_EASY_A: Final = 40
_LEAST_ALLOWED: Final = 0.8
_STINT_S, _STOP_S, _PARKED_S = 600.0, 60.0, 1800.0


def random_sensors(rng: random.Random) -> dict[str, Any]:
    """Each flaw is there in one of two vehicles."""
    flaws = [
        {"cell_period_s": rng.uniform(0.5, 3)},
        {"temperature_period_s": rng.uniform(1, 5)},
        {"voltage_lag_s": rng.uniform(-0.1, 0.3)},
        {"voltage_smoothing_s": rng.uniform(0, 1)},
        {"start_up_s": rng.uniform(1, 10)},
        {"dropouts_per_hour": rng.uniform(10, 200), "dropout_s": rng.uniform(2, 12)},
        {"voltage_offsets_v": {rng.randint(1, 8): rng.uniform(-0.05, 0.05)}},
        {"temperature_offset_spread_k": rng.uniform(0.5, 1.5)},
        {"voltage_step_v": rng.choice([0.001, 0.005, 0.01]), "current_step_a": rng.choice([0.1, 0.5, 1])},
        {"temperature_step_k": rng.choice([0.5, 1])},
    ]
    return {key: value for flaw in flaws if rng.random() < 0.5 for key, value in flaw.items()}


def random_cells(rng: random.Random, chemistry: str) -> dict[str, Any]:
    other = {"file": "lg-18650hg2"} if chemistry == "NCA" and rng.random() < 0.5 else {}
    return other | {"mismatch": rng.uniform(1, 3), "resistance": rng.uniform(0.7, 1.4), "capacity": rng.uniform(0.9, 1)}


class Day:
    """Stints of driving with the power off between them, and a charge whenever the pack is low."""

    def __init__(self, chemistry: str, mode: str, scenario: Mapping[str, Any], load_held_s: float) -> None:
        pack, window = CHEMISTRIES[chemistry]
        content = {"mode": mode, "pack": pack | {"series": SERIES, "cells_per_module": 6}, "ratings": CURRENTS | window}
        given = scenario_from(dict(scenario))
        self.rig = Rig(config_from(content, Path("healthy")), given)
        self._rng, self._load_held_s = random.Random(given.seed), load_held_s
        sensors = given.sensors
        # By then every board has woken, and every reading has been sent since.
        self._ready_s = sensors.start_up_s + max(sensors.cell_period_s or 1, sensors.temperature_period_s or 1)
        self._allowed: list[bool] = []
        self._allowed_at_start: list[bool] = []
        self._wrong: set[str] = set()

    def complaints(self, hours: float) -> list[str]:
        rig = self.rig
        while rig.now_s < 3600 * hours:
            rig.run(self._ready_s)
            if rig.plant.cells.soc.min() > _EMPTY_SOC + 0.05:
                self._drive()
            else:
                self._charge()
            rig.plant.request, rig.plant.plugged, rig.plant.load_a = Request.OFF, False, 0
            rig.run(_STOP_S)
            rig.restart(_PARKED_S)
        for name, allowed in (
            ("easy loads", self._allowed),
            ("easy loads of the first seconds", self._allowed_at_start),
        ):
            if not allowed or np.mean(allowed) < _LEAST_ALLOWED:
                self._wrong.add(f"{sum(allowed)} of {len(allowed)} {name} allowed")
        return sorted(self._wrong | self._alarms() | set(rig.plant.harms))

    def _close(self, request: Request) -> bool:
        """A dropout may rightly bar a closing, and then the driver turns the key once more."""
        return self.rig.close(request) or self.rig.close(request)

    def _drive(self) -> None:
        rig, plant = self.rig, self.rig.plant
        if not self._close(Request.DRIVE):
            self._wrong.add("it does not close for a drive")
        start_s = rig.now_s
        while rig.now_s < start_s + _STINT_S and plant.cells.soc.min() > _EMPTY_SOC:
            plant.load_a = self._rng.uniform(*_LOADS_A)
            rig.run(max(self._rng.uniform(0, 2 * self._load_held_s), rig.step_s))
            if plant.load_a > _EASY_A:
                allowed = self._allowed_at_start if rig.now_s < start_s + 10 * self._load_held_s else self._allowed
                allowed.append(rig.snapshot.commands.discharge.current_a[Horizon.PULSE_10S] >= plant.load_a)
            if (rig.snapshot.health.cells.soh_resistance <= 0).any():
                self._wrong.add("a resistance is not positive")

    def _charge(self) -> None:
        rig, plant = self.rig, self.rig.plant
        plant.plugged = True
        done = lambda: plant.cells.soc.max() > 0.9 or rig.snapshot.commands.charge_state == ChargeState.COMPLETE  # noqa: E731
        if not (self._close(Request.CHARGE) and rig.run_until(done, 3 * 3600) and plant.cells.soc.max() > 0.8):
            self._wrong.add("it does not charge")

    def _alarms(self) -> set[str]:
        raised = [each for each in self.rig.events if each.kind is EventKind.RAISED and each.severity > Severity.INFO]
        cells = {each.name: set() for each in raised}
        for each in raised:
            cells[each.name] |= {each.cell + 1} if each.cell != NO_CELL else set()
        return {f"{name} on cells {sorted(named)}" if named else name for name, named in cells.items()}


def run_healthy(seed: int, hours: float = 3.0) -> str:
    """A random vehicle. Returns what went wrong, if anything."""
    rng = random.Random(seed)
    chemistry, mode = rng.choice(list(CHEMISTRIES)), rng.choice(["control", "observe"])
    scenario = {"seed": seed, "step_s": 0.1, "sensors": random_sensors(rng), "cells": random_cells(rng, chemistry)}
    wrong = Day(chemistry, mode, scenario, load_held_s=rng.uniform(0.5, 5)).complaints(hours)
    return f"healthy {seed}, {chemistry}, {mode}, {scenario}: {'; '.join(wrong)}" if wrong else ""
