"""Moving state and events from the link to the store, and carrying on when the store fails."""

import logging
import math
import sqlite3
import time
from collections import deque
from contextlib import suppress
from typing import Final

from bmsd.config.store import StoreSettings
from bmsd.errors import reason
from bmsd.kernels.arrays import cell_number
from bmsd.link import shared_memory
from bmsd.link.control_end import LOSS_REPORTED_S
from bmsd.link.messages import Report
from bmsd.link.monitor_end import MonitorLink
from bmsd.records.events import Event, EventKind, Severity
from bmsd.store.database import LOSS_MARK, Entry, Store, is_damage, set_aside

RETRY_S: Final = 2.0
# Of the disk budget. The running record and two damaged stores may take as much each, and black boxes a half.
LOG_BOOK_SHARE: Final = 1 / 8
_MAX_WAITING: Final = 10_000
_RECENT: Final = 200

log = logging.getLogger(__name__)


class Recorder:
    def __init__(self, settings: StoreSettings, link: MonitorLink) -> None:
        self.recent: list[Entry] = []  # newest first, stored or not; replaced whole, so that any thread may read it
        self.last_raised: dict[str, Entry] = {}  # likewise
        self._settings, self._link = settings, link
        self._store: Store | None = None
        self._waiting: deque[Entry] = deque(maxlen=_MAX_WAITING)
        self._last_number = link.words[shared_memory.EVENTS_STORED]
        self._states_stored = 0
        self._retry_at_s = -math.inf
        self._failed_until_s = (
            time.monotonic() + LOSS_REPORTED_S if link.words[shared_memory.STORE_FAILED] else -math.inf
        )

    def add(self, report: Report, black_box: str | None) -> None:
        if report.number <= self._last_number:
            return
        if missed := report.number - self._last_number - 1:
            detail = f"{missed} events came while no monitor could store them"
            note = Event(report.event.time_s, EventKind.NOTE, "events_lost", Severity.WARNING, detail=detail)
            self._queue(self._entry(Report(report.number - 1, note, report.wall_s, {}), None))
        self._queue(self._entry(report, black_box))
        self._last_number = report.number

    def flush(self, last: bool = False) -> None:
        """Store what waits. After a failure, try again only now and then, or for the last time."""
        now_s = time.monotonic()
        if last or now_s >= self._retry_at_s:
            try:
                self._write()
            except (OSError, sqlite3.Error, UnicodeDecodeError) as error:
                self._fail(error)
        self._link.words[shared_memory.STORE_FAILED] = int(now_s < self._failed_until_s)

    def close(self) -> None:
        if self._store is not None:
            with suppress(sqlite3.Error):
                self._store.close()
            self._store = None

    def _write(self) -> None:
        store, words = self._store or self._open(), self._link.words
        # Read after the events, the state is at least as new as any of them.
        number, state = self._link.state(self._states_stored)
        if state is None and not self._waiting:
            return
        store.path.stat()  # SQLite would go on writing to a file that has been deleted
        store.write(state, self._waiting, LOG_BOOK_SHARE * self._settings.max_megabytes * 1e6)
        words[shared_memory.STATES_STORED] = self._states_stored = number
        words[shared_memory.EVENTS_STORED] = self._last_number
        if self._waiting:
            self._waiting.clear()
            self.recent = store.entries(_RECENT)
        if state is not None and time.monotonic() >= self._failed_until_s:
            # From here on, the stored latch remembers any loss.
            (self._settings.directory / LOSS_MARK).unlink(missing_ok=True)

    def _open(self) -> Store:
        self._store = store = Store(self._settings.directory)
        self._states_stored = 0
        self.recent = [*reversed(self._waiting), *store.entries(_RECENT)][:_RECENT]
        raised = store.entries(10 * _RECENT, faults_only=True)
        self.last_raised = {entry.name: entry for entry in reversed(raised)} | self.last_raised
        return store

    def _fail(self, error: Exception) -> None:
        directory, now_s = self._settings.directory, time.monotonic()
        if now_s >= self._failed_until_s:
            log.error("%s: cannot store the state and log book: %s.", directory, reason(error))
        self._retry_at_s, self._failed_until_s = now_s + RETRY_S, now_s + LOSS_REPORTED_S
        self.close()
        with suppress(OSError):
            (directory / LOSS_MARK).touch()
            if is_damage(error):
                log.error("The damaged store is kept as %s.", set_aside(directory))

    def _queue(self, entry: Entry) -> None:
        self._waiting.append(entry)
        self.recent = [entry, *self.recent[: _RECENT - 1]]
        if entry.kind == EventKind.RAISED:
            self.last_raised = self.last_raised | {entry.name: entry}

    def _entry(self, report: Report, black_box: str | None) -> Entry:
        event, cleared = report.event, report.event.kind is EventKind.CLEARED
        frame = report.freeze_frame
        return Entry(
            run=self._link.greeting.run,
            number=report.number,
            time=report.wall_s,
            kind=event.kind.value,
            name=event.name,
            severity=event.severity.name.lower(),
            cell=cell_number(event.cell),
            value=None if cleared else _known(event.value),
            peak=_known(event.value) if cleared else None,
            duration_s=_known(event.duration_s),
            detail=event.detail,
            freeze_frame={key: value for key, value in frame.items() if isinstance(value, str) or math.isfinite(value)},
            black_box=black_box,
        )


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
