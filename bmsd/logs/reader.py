"""A log of any known format, in one file or several, as frames on one clock that starts at zero and never goes back."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Final

import can
import numpy as np

from bmsd.config.buses import Bus
from bmsd.errors import InputError
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, record
from bmsd.logs.candump import read_candump
from bmsd.logs.python_can import mf4_messages, read_binary_log, read_text_log
from bmsd.logs.source import Source
from bmsd.logs.text_formats import GVRET_HEADER, BusMaster, Gvret, parse_crtd, parse_screen, read_lines
from bmsd.records.frames import Frames, empty_frames, joined

OTHER_BUS: Final = 255
_JITTER_S: Final = 1.0  # a longer step back is a clock that was reset
_HEAD_BYTES: Final = 1 << 16
_BUSIEST_SECOND: Final = 50_000
_STAMP: Final = r"^\s*\(-?[\d.,]+\)\s+\S+\s+[0-9A-Fa-f]+"


def frames_in(source: Source) -> Iterator[Frames]:
    """By the file's content, whatever its name."""
    magic = next(source.raw_chunks(), b"")
    if magic.startswith(b"LOGG"):
        return read_binary_log(source, can.BLFReader)
    if magic.startswith((b"MDF ", b"UnFinMF")):
        return read_binary_log(source, mf4_messages)
    head = next(source.chunks(), b"")[:_HEAD_BYTES].decode("latin-1")
    readers: tuple[tuple[str, Callable[[], Iterator[Frames]]], ...] = (
        (rf"{_STAMP}#", lambda: read_candump(source)),
        (rf"{_STAMP}\s+\[\d+\]", lambda: read_lines(source, parse_screen)),
        (GVRET_HEADER.pattern, lambda: read_lines(source, Gvret())),
        (r"^\*\*\*BUSMASTER", lambda: read_lines(source, BusMaster())),
        (r"^-?[\d.]+\s+\d*[RT](11|29)\s", lambda: read_lines(source, parse_crtd)),
        (r"^\s*base\s+(hex|dec)", lambda: read_text_log(source, can.ASCReader)),
        (r"^;(\$FILEVERSION|#+\s*$)", lambda: read_text_log(source, can.TRCReader)),
    )
    for pattern, read in readers:
        if re.search(pattern, head, re.MULTILINE | re.IGNORECASE):
            return read()
    raise InputError(
        f"{source.path}: {'not a CAN log that bmsd knows' if head.strip() else 'the file is empty'}. "
        "It reads candump (`candump -l`), ASC, BLF, TRC, MF4, SavvyCAN and GVRET CSV, CRTD and BusMaster."
    )


class Log:
    def __init__(self, paths: Sequence[Path], buses: Mapping[str, Bus] | None = None) -> None:
        self._buses = buses or {}
        starts_s = {path: self._first_time_s(path) for path in paths}
        # Files that each count from zero stay in the order given.
        by_clock = len(starts_s) > 1 and np.ptp(list(starts_s.values())) > _JITTER_S
        self.paths = sorted(starts_s, key=starts_s.__getitem__) if by_clock else list(starts_s)
        self.first_s = starts_s[self.paths[0]]
        self.size = sum(path.stat().st_size for path in self.paths)
        self.position = self.lines_skipped = 0
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Frames]:
        clock = record(offset_s=self.first_s, latest_s=0.0, resets=0)
        self.notes, self.lines_skipped, done = [], 0, 0
        for path in self.paths:
            with closing(Source(path, functools.cache(self._bus_of))) as source:
                for frames in _spread_over_seconds(frames_in(source), source):
                    _keep_order(frames["time_s"], clock)
                    self.position = done + source.position
                    yield frames
                if source.skipped:
                    source.note(f"{source.skipped} lines were no frames, the first of them line {source.first_skipped}")
                self.notes += source.notes
                self.lines_skipped += source.skipped
            done += path.stat().st_size
        if clock.resets:
            self.notes.append(f"The log's clock jumps back {clock.resets} times. What follows is taken to come next.")

    def _bus_of(self, channel: str) -> int:
        """With several buses, a channel goes to the bus that has its name, or else its number."""
        if len(self._buses) < 2:
            return 0
        for form in (str, _digits):
            for index, (name, bus) in enumerate(self._buses.items()):
                if form(channel) and form(channel) in (form(name), form(bus.channel)):
                    return index
        if (note := f"The log's channel {channel} is none of the configuration's buses.") not in self.notes:
            self.notes.append(note)
        return OTHER_BUS

    @staticmethod
    def _first_time_s(path: Path) -> float:
        with closing(Source(path)) as source:
            for frames in frames_in(source):
                if len(frames):
                    return float(frames["time_s"][0])
            raise InputError(" ".join([f"{path}: there is no CAN frame in this log.", *source.notes]))


def _digits(name: str) -> str:
    return re.sub(r"\D", "", name)


def _spread_over_seconds(batches: Iterator[Frames], source: Source) -> Iterator[Frames]:
    """Some loggers keep only whole seconds. Their frames would all arrive at once, and then go stale."""
    held = empty_frames(0)
    for frames in batches:
        frames = joined([held, frames]) if len(held) else frames
        times_s = frames["time_s"]
        coarse = len(frames) > 100 and not (times_s % 1).any() and np.mean(np.diff(times_s) == 0) > 0.9
        held = empty_frames(0)
        if coarse:
            source.note("times are whole seconds, so the frames of each second are spread over it")
            start = int(np.flatnonzero(np.diff(times_s, prepend=np.nan) != 0)[-1])
            if len(frames) - start < _BUSIEST_SECOND:
                frames, held = frames[:start], frames[start:]
            _spread(frames)
        if len(frames):
            yield frames
    if len(held):
        _spread(held)
        yield held


def _spread(frames: Frames) -> None:
    for second in np.split(frames["time_s"], np.flatnonzero(np.diff(frames["time_s"])) + 1):
        second += np.arange(len(second)) / max(len(second), 1)


@kernel
def _keep_order(times_s: Floats, clock: Record) -> None:
    for row in range(len(times_s)):
        if times_s[row] - clock.offset_s < clock.latest_s - _JITTER_S:
            clock.offset_s = times_s[row] - clock.latest_s
            clock.resets += 1
        clock.latest_s = times_s[row] = max(np.rint((times_s[row] - clock.offset_s) * 1e6) / 1e6, clock.latest_s)
