"""What crosses the link, and what the store hands to it at the start."""

import time
from typing import NamedTuple

from bmsd.link.freeze_frame import FreezeFrame
from bmsd.link.histogram import Durations
from bmsd.link.identity import Identity, Moment
from bmsd.link.odometer import Lifetime
from bmsd.records.events import Event
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import Saved, StoredState


class Startup(NamedTuple):
    stored: StoredState | None
    lost: bool  # a latch may have been lost
    lifetime: Lifetime
    identity: Identity
    notes: list[Event]  # for the log book
    fds: tuple[int, ...]  # for the monitor: the shared memory, and the lock on the store if there is one


class Greeting(NamedTuple):
    """What a monitor needs to know once."""

    blank_snapshot: bytes
    identity: Identity
    run: str  # tells this run's events from any other's


class Reading(NamedTuple):
    snapshot: Snapshot
    taken_s: float  # on the monotonic clock
    lifetime: Lifetime
    latency: Durations
    work: Durations

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.taken_s

    def is_fresh(self, loop_s: float) -> bool:
        """False once the control loop has been silent for too long to be merely late."""
        return self.age_s <= 1.0 + 3 * loop_s


class Report(NamedTuple):
    number: int
    event: Event
    wall_s: float
    freeze_frame: FreezeFrame


class State(NamedTuple):
    pack: str
    saved: Moment
    configuration: dict[str, int]
    lifetime: Lifetime
    stages: dict[str, Saved]
