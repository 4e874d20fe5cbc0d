"""The control process's end of the link to the monitor. After construction it makes no system call that can wait."""

import math
import os
import pickle
import time
from collections.abc import Callable
from typing import Final

from bmsd.config.root import Config
from bmsd.link import shared_memory
from bmsd.link.codec import SnapshotCodec
from bmsd.link.freeze_frame import freeze_frame
from bmsd.link.histogram import Histogram
from bmsd.link.identity import Moment
from bmsd.link.messages import Greeting, Startup
from bmsd.link.odometer import Odometer
from bmsd.pacing import Every
from bmsd.records.events import Event, EventKind
from bmsd.records.frames import Frames
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import Saved

SNAPSHOT_PERIOD_S: Final = 0.1
# A loss that is over at once is reported for this long, so that protection is sure to see it.
LOSS_REPORTED_S: Final = 5.0
# State that has waited this long for the monitor counts as a failed store.
UNSTORED_LIMIT_S: Final = 60.0
_DETAIL_CHARACTERS: Final = 300


class ControlLink:
    """Publishes what the core knows, and brings clear requests and store failure back into `snapshot.host`."""

    def __init__(
        self, config: Config, snapshot: Snapshot, save: Callable[[], dict[str, Saved]], startup: Startup
    ) -> None:
        self.monitor_fds = startup.fds
        self._snapshot, self._save = snapshot, save
        self._odometer = Odometer(startup.lifetime, startup.identity.capacity_ah)
        self._latency, self._work = Histogram(), Histogram()
        self._snapshots = Every(SNAPSHOT_PERIOD_S)
        self._save_interval_s = config.store.save_interval_s
        self._save_at_s = math.nan
        self._unstored_since_s = math.inf
        self._states_stored = 0
        self._lost_until_s = math.inf if startup.lost else -math.inf
        snapshot.host.store_failed = startup.lost

        blank = pickle.dumps(snapshot)
        self._codec = SnapshotCodec(blank)
        greeting = pickle.dumps(Greeting(blank, startup.identity, os.urandom(8).hex()))
        snapshot_bytes = len(self._codec.encode(snapshot, None)) + 32_768
        state_bytes = 4 * len(pickle.dumps(save())) + 131_072 + 2048 * config.pack.series
        self._regions = regions = shared_memory.Regions(startup.fds[0], len(greeting), snapshot_bytes, state_bytes)
        self._words = words = regions.words
        regions.greeting[:] = greeting
        for note in startup.notes:
            self._put_event(note)
        words[shared_memory.SNAPSHOT_BYTES], words[shared_memory.STATE_BYTES] = snapshot_bytes, state_bytes
        words[shared_memory.GREETING_BYTES] = len(greeting)

    @property
    def monitor_beats(self) -> int:
        """Rises for as long as a monitor makes progress."""
        return self._words[shared_memory.BEATS]

    @property
    def http_port(self) -> int:
        """Zero until a monitor listens."""
        return self._words[shared_memory.HTTP_PORT]

    def publish(self, now_s: float, received: Frames, sent: Frames) -> None:
        """Call after every step."""
        if len(received):
            self._regions.frames.put(received)
        if len(sent):
            self._regions.frames.put(sent)
        if self._snapshot.events:
            self._put_events(now_s)
        if self._snapshots.take(now_s):
            self._put_snapshot()
            self._listen(now_s)
        elif now_s >= self._save_at_s:
            self._put_state(now_s)

    def time_tick(self, latency_s: float, work_s: float) -> None:
        """Count how late the tick woke, and how long its work took."""
        self._latency.add(latency_s)
        self._work.add(work_s)

    def close(self, now_s: float) -> None:
        """Save once more, and tell the monitor to finish."""
        self._put_state(now_s)
        self._put_snapshot()
        self._words[shared_memory.CLOSED] = 1

    def abandon(self) -> None:
        """End without saving, since the state may be half updated. Events still pending reach the log book."""
        if not self._words[shared_memory.CLOSED]:
            for event in self._snapshot.events:
                self._put_event(event)
            self._words[shared_memory.CLOSED] = 1

    def _put_events(self, now_s: float) -> None:
        events = self._snapshot.events
        # The state goes first, so that no fault is ever stored without its latch.
        if any(event.kind in (EventKind.RAISED, EventKind.CLEARED) for event in events):
            self._put_state(now_s)
        for event in events:
            self._put_event(event)

    def _put_event(self, event: Event) -> None:
        time_s, kind, name, severity, cell, value, duration_s, detail = event
        frame = freeze_frame(self._snapshot, cell) if kind is EventKind.RAISED else {}
        # Plain values pickle several times faster than enumerations do.
        plain = (time_s, str(kind), name, int(severity), int(cell), value, duration_s, detail[:_DETAIL_CHARACTERS])
        self._regions.events.put(pickle.dumps((plain, time.time(), frame)))

    def _put_snapshot(self) -> None:
        extra = (time.monotonic(), self._odometer.read(self._snapshot), self._latency.plain(), self._work.plain())
        self._regions.snapshots.put(self._codec.encode(self._snapshot, extra))

    def _put_state(self, now_s: float) -> None:
        self._save_at_s = now_s + self._save_interval_s
        self._unstored_since_s = min(self._unstored_since_s, time.monotonic())
        state = (self._save(), self._odometer.read(self._snapshot), tuple(Moment.now()))
        self._regions.states.put(pickle.dumps(state))

    def _listen(self, now_s: float) -> None:
        words, host = self._words, self._snapshot.host
        if math.isnan(self._save_at_s):
            self._save_at_s = now_s + self._save_interval_s
        elif now_s >= self._save_at_s + SNAPSHOT_PERIOD_S / 2:  # in a slow loop, no tick is without a snapshot
            self._put_state(now_s)
        self._lost_until_s = min(self._lost_until_s, now_s + LOSS_REPORTED_S)
        if words[shared_memory.STATES_STORED] != self._states_stored:
            self._states_stored = words[shared_memory.STATES_STORED]
            self._unstored_since_s = (
                math.inf if self._states_stored == words[shared_memory.STATES] else time.monotonic()
            )
        unstored = time.monotonic() - self._unstored_since_s > UNSTORED_LIMIT_S
        host.store_failed = unstored or words[shared_memory.STORE_FAILED] != 0 or now_s < self._lost_until_s
        host.clear_requests = words[shared_memory.CLEAR_REQUESTS]
        host.inspections, host.inspector_uid = words[shared_memory.INSPECTIONS], words[shared_memory.INSPECTOR_UID]
