"""The monitor process: it stores and serves what the control process publishes, and may die at any time."""

import logging
import math
import signal
import time
from collections.abc import Sequence
from typing import Final

from bmsd.config.root import Config
from bmsd.errors import reason
from bmsd.link import shared_memory
from bmsd.link.monitor_end import MonitorLink
from bmsd.pacing import Every
from bmsd.service.clearing import ClearingSocket
from bmsd.store.black_box import BlackBox
from bmsd.store.recorder import Recorder
from bmsd.store.running_recorder import RunningRecorder
from bmsd.web.history import History
from bmsd.web.routes import Site
from bmsd.web.server import HttpServer

POLL_S: Final = 0.05
# After SIGTERM, the control process has this long to open the contactors and save.
LINGER_S: Final = 5.0
_REOPEN_S: Final = 5.0

log = logging.getLogger(__name__)


class Monitor:
    def __init__(self, config: Config, link: MonitorLink) -> None:
        self._config, self._link = config, link
        self._recorder = Recorder(config.store, link)
        self._black_box = BlackBox(config, link)
        self._history = History(0 if config.signals.extremes_only else config.pack.series)
        self._running = RunningRecorder(config, link.greeting.identity.capacity_ah)
        self.site = Site(config, link, self._recorder, self._history)
        self._reports_seen = 0
        self._reopening = Every(_REOPEN_S)
        self._http: HttpServer | None = None
        self._clearing: ClearingSocket | None = None
        self._complaints: set[str] = set()

    def record(self, last: bool = False) -> None:
        """Take in everything that is new."""
        for report in self._link.reports(self._reports_seen):
            self._reports_seen = report.number
            is_new = report.number > self._link.words[shared_memory.EVENTS_STORED]
            self._recorder.add(report, self._black_box.note(report) if is_new else None)
        self._recorder.flush(last)
        if reading := self._link.reading():
            self._black_box.follow(reading.snapshot.time_s, last)
            self._history.add(reading.snapshot)
            self._running.follow(reading.snapshot)
        if last:
            self._recorder.close()
            self._running.write()

    def attend(self) -> None:
        """Serve the operator's socket, and open whichever server is not yet open."""
        if self._reopening.take(time.monotonic()):
            self._open_http()
            self._open_clearing()
        if self._clearing is not None and (reading := self._link.reading()):
            self._clearing.serve(reading)

    def _open_http(self) -> None:
        settings = self._config.monitor
        try:
            if self._http is None:
                self._http = HttpServer(self.site, settings)
                self._http.start()
                self._link.words[shared_memory.HTTP_PORT] = self._http.port
        except OSError as error:
            self._complain(f"Cannot serve on {settings.address} port {settings.port}: {reason(error)}.")

    def _open_clearing(self) -> None:
        directory = self._config.store.directory
        try:
            self._clearing = self._clearing or ClearingSocket(directory, self._link, self._config.rates.loop_s)
        except OSError as error:
            self._complain(f"{directory}: cannot open the socket for `bmsd clear-faults`: {reason(error)}.")

    def _complain(self, complaint: str) -> None:
        if complaint not in self._complaints:
            self._complaints.add(complaint)
            log.error("%s Trying again every %.0f s.", complaint, _REOPEN_S)


def serve(config: Config, fds: Sequence[int]) -> None:
    """Run until the control process closes the link or dies. `fds` are the link's, inherited from that process."""
    leave_at_s = math.inf

    def linger(*_: object) -> None:
        nonlocal leave_at_s
        leave_at_s = min(leave_at_s, time.monotonic() + LINGER_S)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches both processes, and the control process leads
    signal.signal(signal.SIGTERM, linger)
    if (link := MonitorLink.when_ready(fds[0], lambda: leave_at_s < math.inf)) is None:
        return
    monitor = Monitor(config, link)
    while not link.finished and time.monotonic() < leave_at_s:
        monitor.record()
        monitor.attend()
        link.words[shared_memory.BEATS] += 1
        time.sleep(POLL_S)
    monitor.record(last=True)
