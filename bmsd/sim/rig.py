"""bmsd's core and the plant in closed loop, on a simulated clock."""

import json
from collections.abc import Callable
from typing import Final

from bmsd.config.root import Config
from bmsd.core import Bms
from bmsd.records.contactors import ContactorState
from bmsd.records.events import Event
from bmsd.records.frames import Frames, empty_frames
from bmsd.records.measurements import Request
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import StoredState
from bmsd.sim.plant import Plant
from bmsd.sim.scenario import Scenario, simulated_config

_NO_FRAMES: Final = empty_frames(0)
_CLOSING_S, _CLOSING_STEPS = 30.0, 100
_KEY_OFF_S, _KEY_OFF_STEPS = 0.3, 3


class Rig:
    received: Frames
    sent: Frames

    def __init__(self, config: Config, scenario: Scenario | None = None, stored: StoredState | None = None) -> None:
        scenario = scenario or Scenario()
        self.config = simulated_config(config, scenario)
        self.plant = Plant(self.config, scenario)
        self.inject, self.remove = self.plant.inject, self.plant.remove
        self.step_s = self.config.rates.loop_s
        self.now_s = 0.0
        self.events: list[Event] = []  # since the start, restarts included
        self._start_bms(stored)

    @property
    def snapshot(self) -> Snapshot:
        return self.bms.snapshot

    def tick(self) -> None:
        """One period of the loop. `received` and `sent` then hold its frames, until the next."""
        snapshot, overrun_s = self.bms.snapshot, self.plant.surroundings.overrun_s
        # Rounded, or the clock would drift off the grid that periods lie on.
        self.now_s = now_s = round(self.now_s + self.step_s + overrun_s, 9)
        self.received = self.plant.step(now_s, self.sent)
        snapshot.host.buses_down = 2 ** len(self.config.buses) - 1 if self.plant.surroundings.bus_off else 0
        if overrun_s:
            snapshot.host.overruns += 1
        self.sent = self.bms.step(now_s, self.received)
        if snapshot.events:
            self.events += snapshot.events

    def run(self, duration_s: float) -> None:
        end_s = self.now_s + duration_s - self.step_s / 2
        while self.now_s < end_s:
            self.tick()

    def run_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Tick until the condition holds. False if it did not in time."""
        end_s = self.now_s + timeout_s - self.step_s / 2
        while not condition():
            if self.now_s >= end_s:
                return False
            self.tick()
        return True

    def close(self, request: Request = Request.DRIVE) -> bool:
        """Wait out the start-up, then turn the key. False if the contactors do not close."""
        contactors, timeout_s = self.snapshot.contactors, max(_CLOSING_S, _CLOSING_STEPS * self.step_s)
        self.plant.request = Request.OFF
        self.run(max(_KEY_OFF_S, _KEY_OFF_STEPS * self.step_s))
        waiting = (ContactorState.OPEN, ContactorState.FAULT, ContactorState.OBSERVING)
        self.run_until(lambda: contactors.state in waiting, timeout_s)
        self.plant.request = request
        closed = (ContactorState.CLOSED, ContactorState.OBSERVING)
        return self.run_until(lambda: self.plant.connected and contactors.state in closed, timeout_s)

    def restart(self, off_s: float = 0.0, remember: bool = True) -> None:
        """Cut bmsd's power without warning, let the plant run on alone, and start again from the saved state.

        The cell boards share the supply, so after any time off they start up too.
        """
        stored = StoredState(json.loads(json.dumps(self.bms.save())), off_s) if remember else None
        if off_s > 0:
            self.now_s = round(self.now_s + off_s, 9)
            self.plant.step(self.now_s, self.sent)
            self.plant.restart_boards()
        self._start_bms(stored)

    def _start_bms(self, stored: StoredState | None) -> None:
        self.bms = Bms(self.config, stored)
        self.bms.snapshot.host.live = True
        self.received = self.sent = _NO_FRAMES
