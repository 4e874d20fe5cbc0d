"""The raw frames around a fatal fault, as a candump log that `bmsd replay` reads."""

import gzip
import logging
import math
import time
from pathlib import Path
from typing import Final

import numpy as np

from bmsd.config.root import Config
from bmsd.errors import reason
from bmsd.link.messages import Report
from bmsd.link.monitor_end import MonitorLink
from bmsd.logs.writer import candump_lines
from bmsd.records.events import EventKind, Severity
from bmsd.records.frames import Frames

BEFORE_S, AFTER_S = 30.0, 5.0
_DISK_SHARE: Final = 0.5

log = logging.getLogger(__name__)


class BlackBox:
    """What came before the fault is written at once, since the power may be next to go."""

    def __init__(self, config: Config, link: MonitorLink) -> None:
        self._link, self._folder = link, config.store.directory / "black-box"
        self._most_bytes = _DISK_SHARE * config.store.max_megabytes * 1e6
        self._channels = [bus.channel for bus in config.buses.values()]
        self._path: Path | None = None
        self._until_s, self._offset_s, self._seen = -math.inf, 0.0, 0

    def note(self, report: Report) -> str | None:
        """The name of the file that holds this event, if it is a fatal fault."""
        event = report.event
        if event.kind is not EventKind.RAISED or event.severity is not Severity.FATAL:
            return None
        if self._path is None:
            stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(report.wall_s))
            self._path, self._offset_s = self._folder / f"{stamp}-{event.name}.log.gz", report.wall_s - event.time_s
            frames, self._seen = self._link.frames.since(0)
            self._append(frames[frames["time_s"] >= event.time_s - BEFORE_S], "wt")
        self._until_s = event.time_s + AFTER_S
        return self._path.name

    def follow(self, now_s: float, last: bool = False) -> None:
        if self._path is not None and (last or now_s > self._until_s):
            frames, self._seen = self._link.frames.since(self._seen)
            self._append(frames[frames["time_s"] <= self._until_s], "at")
            self._path = None

    def _append(self, frames: Frames, mode: str) -> None:
        assert self._path is not None
        in_order = frames[np.argsort(frames["time_s"], kind="stable")]
        try:
            self._folder.mkdir(exist_ok=True)
            with gzip.open(self._path, mode, 3) as file:
                file.write(candump_lines(in_order, self._channels, self._offset_s))  # type: ignore[arg-type]
            kept = sorted(self._folder.glob("*.log.gz"), key=lambda path: path.stat().st_mtime)
            while len(kept) > 1 and sum(path.stat().st_size for path in kept) > self._most_bytes:
                kept.pop(0).unlink()
        except OSError as error:
            log.error("%s: cannot write the black box: %s.", self._path, reason(error))
