"""Text logs line by line, and two formats that keep state or kinds of line: CRTD and BusMaster."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Final

from bmsd.logs.source import Entry, Source, batches
from bmsd.logs.stamps import DAY_S
from bmsd.records.frames import ERROR, EXTENDED, FD, ID_MASK, LARGEST_STANDARD_ID, MAX_DATA_BYTES, REMOTE, Frames

DAMAGE: Final = (ValueError, IndexError, KeyError)
_CRTD_KIND: Final = re.compile(r"(\d*)[RT](11|29)", re.IGNORECASE)

# None is a line that is not meant to be a frame. A damaged one raises one of DAMAGE.
Parser = Callable[[str], Entry | None]


def read_lines(source: Source, parse: Parser, title_lines: int = 0) -> Iterator[Frames]:
    def entries() -> Iterator[Entry]:
        for line in source.lines():
            try:
                if line.strip(" \t,;\x1a") and (found := parse(line)):
                    source.took(line)
                    yield found
            except DAMAGE:
                if source.line > title_lines:
                    source.skip(source.line)

    return batches(entries(), source.bus_of)


def entry(time_s: float, can_id: int, channel: str, flags: int, data: bytes) -> Entry:
    if not (len(data) <= MAX_DATA_BYTES and math.isfinite(time_s) and 0 <= can_id < 2**32):
        raise ValueError
    # SocketCAN's mark of an error frame is the bit above the ID.
    flags |= EXTENDED * (can_id > LARGEST_STANDARD_ID) | FD * (len(data) > 8) | ERROR * (can_id >> 29 == 1)
    return time_s, can_id & ID_MASK, channel, flags, data


def parse_crtd(line: str) -> Entry | None:
    stamp, kind, *words = line.split()
    if re.fullmatch(r"\d*C[A-Z]{2}", kind, re.IGNORECASE):
        return None
    if not (found := _CRTD_KIND.fullmatch(kind)):
        raise ValueError
    flags, data = EXTENDED * (found[2] == "29"), bytes(int(word, 16) for word in words[1:])
    return entry(float(stamp.replace(",", ".")), int(words[0], 16), found[1] or "1", flags, data)


class BusMaster:
    """Times are of the day. Their last part counts tenths of a millisecond where it has four digits."""

    def __init__(self) -> None:
        self._base, self._relative = 16, False
        self._latest_s = self._days_s = 0.0

    def __call__(self, line: str) -> Entry | None:
        if line.startswith("***"):
            self._base = {"***HEX***": 16, "***DEC***": 10}.get(line.strip().upper(), self._base)
            self._relative |= "RELATIVE MODE" in line.upper()
            return None
        stamp, _, channel, can_id, kind, length, *words = line.lower().split()
        hours, minutes, seconds, part = stamp.split(":")
        time_s = 3600 * int(hours) + 60 * int(minutes) + int(seconds) + int(part) / (1e4 if len(part) > 3 else 1e3)
        if self._relative:
            time_s += self._latest_s
        elif time_s < self._latest_s - DAY_S / 2:
            self._days_s += DAY_S
        self._latest_s, flags = time_s, EXTENDED * ("x" in kind) | REMOTE * ("r" in kind)
        data = bytes(int(words[at], self._base) for at in range(0 if flags & REMOTE else int(length)))
        return entry(time_s + self._days_s, int(can_id, self._base), channel, flags, data)
