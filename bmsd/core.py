"""The whole battery management system as one deterministic step. It reads no clock, socket or file."""

from collections.abc import Mapping
from numbers import Real
from typing import Protocol

from bmsd.canbus.publisher import Publisher
from bmsd.canbus.sensors import Sensors
from bmsd.cell.model import pack_cell
from bmsd.config.root import Config
from bmsd.control.contactors.stage import ContactorControl
from bmsd.control.stage import Controller
from bmsd.errors import wrong_kind
from bmsd.estimation.health.stage import HealthEstimator
from bmsd.estimation.soc.stage import SocEstimator
from bmsd.plausibility.stage import Plausibility
from bmsd.protection.stage import Protection
from bmsd.records.frames import Frames
from bmsd.records.last_tick import LastTick
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import Saved, StoredState


class Remembers(Protocol):
    def save(self) -> Saved: ...

    def restore(self, saved: Saved, off_s: float) -> None: ...


class Bms:
    """Construction reads the DBC and cell files and compiles every kernel; `step` does neither.

    Each record is allocated once and filled in place by one stage, whose `out` it is. So a stage can bind its kernels
    to the arrays of the records that it reads, and must then be handed those same records at every tick.
    """

    def __init__(self, config: Config, stored: StoredState | None = None) -> None:
        if not isinstance(config, Config):
            raise wrong_kind("config", config, "what `load_config` returns")
        if not (stored is None or _is_stored_state(stored)):
            raise wrong_kind("stored", stored, "`StoredState(bms.save(), off_s)`")
        cell = pack_cell(config.pack)
        self.sensors = Sensors(config)
        self.snapshot = snapshot = Snapshot.around(self.sensors.measured)
        self._last = last = LastTick.of(snapshot)
        measured, believed, estimated = snapshot.measured, snapshot.believed, snapshot.estimated
        health, log = snapshot.health, snapshot.events.append
        self.plausibility = Plausibility(config, cell, measured, last, out=believed)
        self.estimator = SocEstimator(config, cell, measured, believed, last, out=estimated)
        self.health = HealthEstimator(config, cell, believed, estimated, last, out=health)
        self.publisher = Publisher(config, snapshot)
        capacity_ah, relay_buses = cell.tables.capacity_ah, self.publisher.relay_buses
        self.protection = Protection(
            config, capacity_ah, relay_buses, measured, believed, last, out=snapshot.faults, log=log
        )
        self.contactors = ContactorControl(config, measured, out=snapshot.contactors, log=log)
        self.controller = Controller(
            config, cell, measured, believed, estimated, health, out=snapshot.commands, log=log
        )
        self._remembering: dict[str, Remembers] = {
            "sensors": self.sensors,
            "plausibility": self.plausibility,
            "estimator": self.estimator,
            "health": self.health,
            "protection": self.protection,
            "contactors": self.contactors,
            "controller": self.controller,
        }
        if stored is not None:
            self.restore(stored)

    def restore(self, stored: StoredState) -> None:
        """Only before the first step."""
        for name, stage in self._remembering.items():
            if name in stored.stages:
                stage.restore(stored.stages[name], stored.off_s)

    def step(self, now_s: float, received: Frames) -> Frames:
        """Take the frames that arrived up to `now_s`. Those to send, most urgent first, last until the next step."""
        snapshot = self.snapshot
        snapshot.time_s = now_s
        snapshot.events.clear()
        host, last = snapshot.host, self._last.take(snapshot)

        measured = self.sensors.read(now_s, received, last.current_signal)
        believed = self.plausibility.check(now_s, measured, host, last)
        estimated = self.estimator.update(now_s, measured, believed, last)
        health = self.health.update(now_s, believed, estimated, last)
        faults = self.protection.check(now_s, measured, believed, estimated, health, host, last)
        contactors = self.contactors.decide(now_s, measured, believed, faults, host)
        self.controller.decide(now_s, measured, believed, estimated, health, faults, contactors, host)
        return self.publisher.due(now_s, snapshot)

    def abort(self, now_s: float) -> Frames:
        """Frames that switch everything off. They rest on no stage's state, so they serve after an exception."""
        return self.publisher.all_off(now_s)

    def save(self) -> dict[str, Saved]:
        return {name: stage.save() for name, stage in self._remembering.items()}


def _is_stored_state(given: object) -> bool:
    return isinstance(getattr(given, "stages", None), Mapping) and isinstance(getattr(given, "off_s", None), Real)
