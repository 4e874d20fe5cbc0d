"""The whole battery management system as one deterministic step. It reads no clock, socket or file."""

from typing import Protocol

from bmsd.canbus.publisher import Publisher
from bmsd.canbus.sensors import Sensors
from bmsd.cell.model import pack_cell
from bmsd.config.root import Config
from bmsd.control.contactors.stage import ContactorControl
from bmsd.control.stage import Controller
from bmsd.estimation.health.stage import HealthEstimator
from bmsd.estimation.soc.stage import SocEstimator
from bmsd.plausibility.stage import Plausibility
from bmsd.protection.stage import Protection
from bmsd.records.frames import Frames
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import Saved, StoredState


class Remembers(Protocol):
    def save(self) -> Saved: ...

    def restore(self, saved: Saved, off_s: float) -> None: ...


class Bms:
    """Construction reads the DBC and cell files and compiles every kernel; `step` does neither."""

    def __init__(self, config: Config, stored: StoredState | None = None) -> None:
        cell = pack_cell(config.pack)
        self.sensors = Sensors(config)
        self.snapshot = snapshot = Snapshot.around(self.sensors.measured)
        self.plausibility = Plausibility(config, cell, snapshot)
        self.estimator = SocEstimator(config, cell, snapshot)
        self.health = HealthEstimator(config, cell, snapshot)
        self.publisher = Publisher(config, snapshot)
        self.protection = Protection(config, snapshot, cell.tables.capacity_ah, self.publisher.relay_buses)
        self.contactors = ContactorControl(config, snapshot)
        self.controller = Controller(config, cell, snapshot)
        self._remembering: dict[str, Remembers] = {
            "plausibility": self.plausibility,
            "estimator": self.estimator,
            "health": self.health,
            "protection": self.protection,
            "contactors": self.contactors,
            "controller": self.controller,
        }
        if stored is not None:
            for name, stage in self._remembering.items():
                if name in stored.stages:
                    stage.restore(stored.stages[name], stored.off_s)

    def step(self, now_s: float, received: Frames) -> Frames:
        """Take the frames that arrived up to `now_s`. Those to send, most urgent first, last until the next step."""
        self.snapshot.time_s = now_s
        self.snapshot.events.clear()
        self.sensors.read(now_s, received, self.snapshot.believed.current_signal)
        self.plausibility.check(now_s)
        self.estimator.update(now_s)
        self.health.update(now_s)
        self.protection.check(now_s)
        self.contactors.decide(now_s)
        self.controller.decide(now_s)
        return self.publisher.due(now_s)

    def abort(self, now_s: float) -> Frames:
        """Frames that switch everything off. They rest on no stage's state, so they serve after an exception."""
        return self.publisher.all_off(now_s)

    def save(self) -> dict[str, Saved]:
        return {name: stage.save() for name, stage in self._remembering.items()}
