"""The monitor's end of the link. It keeps nothing that a successor would miss."""

import os
import pickle
import time
from collections.abc import Callable
from typing import Final, Self

from bmsd.link import shared_memory
from bmsd.link.codec import SnapshotCodec
from bmsd.link.histogram import Durations
from bmsd.link.identity import Moment
from bmsd.link.messages import Greeting, Reading, Report, State
from bmsd.link.odometer import Lifetime
from bmsd.records.events import Event, EventKind, Severity

_WAIT_S: Final = 0.05


class MonitorLink:
    def __init__(self, descriptor: int) -> None:
        head = shared_memory.header(descriptor)
        sizes = (
            head[word]
            for word in (shared_memory.GREETING_BYTES, shared_memory.SNAPSHOT_BYTES, shared_memory.STATE_BYTES)
        )
        self._regions = shared_memory.Regions(descriptor, *sizes)
        self.words = self._regions.words
        self.frames = self._regions.frames
        self.greeting: Greeting = pickle.loads(self._regions.greeting)
        self._codec = SnapshotCodec(self.greeting.blank_snapshot)
        self._latest: tuple[int, Reading | None] = (0, None)

    @classmethod
    def when_ready(cls, descriptor: int, cancelled: Callable[[], bool]) -> Self | None:
        """Wait while the control process compiles. None if it dies first."""
        head = shared_memory.header(descriptor)
        while not head[shared_memory.GREETING_BYTES]:
            if cancelled() or not _lives(head[shared_memory.CONTROL_PID]):
                return None
            head[shared_memory.BEATS] += 1
            time.sleep(_WAIT_S)
        return cls(descriptor)

    @property
    def finished(self) -> bool:
        return bool(self.words[shared_memory.CLOSED]) or not _lives(self.words[shared_memory.CONTROL_PID])

    def reading(self) -> Reading | None:
        """The newest whole snapshot. Any thread may ask, and may keep what it gets."""
        number = self._regions.snapshots.newest
        if number != self._latest[0] and (message := self._regions.snapshots.get(number)):
            snapshot, (taken_s, lifetime, latency, work) = self._codec.decode(message)
            reading = Reading(snapshot, taken_s, Lifetime(*lifetime), Durations(*latency), Durations(*work))
            self._latest = number, reading
        return self._latest[1]

    def reports(self, seen: int) -> list[Report]:
        """Events after the first `seen`. A gap in their numbers is what the queue no longer holds."""
        events = self._regions.events
        messages = ((number, events.get(number)) for number in range(max(seen + 1, events.oldest), events.newest + 1))
        return [_report(number, message) for number, message in messages if message]

    def state(self, seen: int) -> tuple[int, State | None]:
        """The newest saved state with its number, if that is above `seen`."""
        number = self._regions.states.newest
        if number <= seen or not (message := self._regions.states.get(number)):
            return seen, None
        stages, lifetime, saved = pickle.loads(message)
        identity = self.greeting.identity
        return number, State(identity.pack, Moment(*saved), identity.configuration, Lifetime(*lifetime), stages)


def _report(number: int, message: bytes) -> Report:
    (time_s, kind, name, severity, *rest), wall_s, frame = pickle.loads(message)
    return Report(number, Event(time_s, EventKind(kind), name, Severity(severity), *rest), wall_s, frame)


def _lives(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except (ProcessLookupError, PermissionError):
        return False
    return True
