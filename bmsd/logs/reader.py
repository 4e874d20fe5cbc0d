"""A log of any known format, in one file or several, as frames on one clock that starts at zero and never goes back."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Final

import can
import numpy as np

from bmsd.config.buses import Bus
from bmsd.errors import InputError
from bmsd.logs.candump import read_candump
from bmsd.logs.channels import bus_finder
from bmsd.logs.python_can import mf4_messages, read_binary_log, read_text_log
from bmsd.logs.source import Source
from bmsd.logs.text_formats import GVRET_HEADER, BusMaster, Gvret, parse_crtd, parse_screen, read_lines
from bmsd.logs.timestamps import JITTER_S, on_one_clock, spread_over_seconds
from bmsd.records.frames import Frames

_HEAD_BYTES: Final = 1 << 16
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
    def __init__(self, paths: Sequence[Path], buses: Mapping[str, Bus] | None = None, reset_s: float = 0.0) -> None:
        self._buses, self._reset_s = buses or {}, reset_s
        starts_s = {path: self._first_time_s(path) for path in paths}
        # Files that each count from zero stay in the order given.
        by_clock = len(starts_s) > 1 and np.ptp(list(starts_s.values())) > JITTER_S
        self.paths = sorted(starts_s, key=starts_s.__getitem__) if by_clock else list(starts_s)
        self.first_s = starts_s[self.paths[0]]
        self.size = sum(path.stat().st_size for path in self.paths)
        self.position = self.lines_skipped = 0
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Frames]:
        self.notes, self.lines_skipped = [], 0
        return on_one_clock(self._as_logged(), self.first_s, self.notes, self._reset_s)

    def _as_logged(self) -> Iterator[Frames]:
        done = 0
        for path in self.paths:
            with closing(Source(path, bus_finder(self._buses, self.notes))) as source:
                for frames in spread_over_seconds(frames_in(source), source.note):
                    self.position = done + source.position
                    yield frames
                if source.skipped:
                    source.note(f"{source.skipped} lines were no frames, the first of them line {source.first_skipped}")
                self.notes += source.notes
                self.lines_skipped += source.skipped
            done += path.stat().st_size

    @staticmethod
    def _first_time_s(path: Path) -> float:
        with closing(Source(path)) as source:
            for frames in frames_in(source):
                if len(frames):
                    return float(frames["time_s"][0])
            raise InputError(" ".join([f"{path}: there is no CAN frame in this log.", *source.notes]))
