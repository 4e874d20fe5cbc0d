"""Text formats that python-can does not read: SavvyCAN's and GVRET's CSV, CRTD, BusMaster and candump's screen."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Final

from bmsd.logs.source import Entry, Source, batches
from bmsd.records.frames import EXTENDED, FD, ID_MASK, LARGEST_STANDARD_ID, MAX_DATA_BYTES, REMOTE, Frames

_DAY_S: Final = 86400.0
_CRTD_KIND: Final = re.compile(r"(\d*)[RT](11|29)", re.IGNORECASE)
_SEPARATOR: Final = re.compile(r"[,;\t|]")
GVRET_HEADER: Final = re.compile(
    r"^(?=.*\btime ?stamp\b)(?=.*\bid\b)(?=.*\blen\b).*[,;\t|]", re.IGNORECASE | re.MULTILINE
)

# None is a line that is not meant to be a frame.
Parser = Callable[[str], Entry | None]


def read_lines(source: Source, parse: Parser) -> Iterator[Frames]:
    def entries() -> Iterator[Entry]:
        for number, line in enumerate(source.lines(), start=1):
            try:
                if line.strip(" \t,;\x1a") and (entry := parse(line)):
                    yield entry
            except (ValueError, IndexError, KeyError):
                source.skip(number)

    return batches(entries(), source.bus_of)


def _entry(
    time_s: float, can_id: int, channel: str, flags: int, words: list[str], length: int, base: int = 16
) -> Entry:
    data = bytes(int(word, base) for word in words[:length])
    if not (len(data) == length <= MAX_DATA_BYTES and math.isfinite(time_s) and 0 <= can_id < 2**32):
        raise ValueError
    flags |= EXTENDED * (can_id > LARGEST_STANDARD_ID) | FD * (length > 8)
    return time_s, can_id & ID_MASK, channel, flags, data


class Gvret:
    """Times are microseconds, or seconds where they have a fraction."""

    def __init__(self) -> None:
        self._columns: dict[str, int] = {}
        self._data: list[int] = []
        self._separator = ","

    def __call__(self, line: str) -> Entry | None:
        if line.lstrip('" ')[:1] not in "-0123456789" and GVRET_HEADER.match(line):
            self._separator = _SEPARATOR.findall(line)[0]
            self._columns = {re.sub(r"\W", "", word).lower(): at for at, word in enumerate(line.split(self._separator))}
            after_length = self._columns["len"] + 1
            self._data = [self._columns.get(f"d{byte + 1}", after_length + byte) for byte in range(MAX_DATA_BYTES)]
            return None
        if not (columns := self._columns):
            return None
        words = [word.strip('" ') for word in line.split(self._separator)]
        stamp = words[columns["timestamp"]].replace(",", ".")
        time_s = float(stamp) if "." in stamp and "e" not in stamp.lower() else float(stamp) / 1e6
        # pandas writes "8.0" in a column of digits that has gaps.
        words = [word.removesuffix(".0") for word in words]
        extended = "extended" in columns and words[columns["extended"]].lower() in ("true", "1")
        channel, length = words[columns["bus"]] if "bus" in columns else "0", int(words[columns["len"]])
        data = [words[at] for at in self._data[:length]]
        return _entry(time_s, int(words[columns["id"]], 16), channel, EXTENDED * extended, data, length)


def parse_crtd(line: str) -> Entry | None:
    stamp, kind, *words = line.split()
    if kind.lstrip("0123456789")[:1] in "Cc":
        return None
    if not (found := _CRTD_KIND.fullmatch(kind)):
        raise ValueError
    flags = EXTENDED * (found[2] == "29")
    return _entry(float(stamp), int(words[0], 16), found[1] or "1", flags, words[1:], len(words) - 1)


def parse_screen(line: str) -> Entry:
    """As `candump -ta` prints it: `(time) can0 123 [2] 11 22`."""
    stamp, channel, can_id, length, *words = line.split()
    flags = EXTENDED * (len(can_id) > 3) | REMOTE * (words[:1] == ["remote"])
    count = 0 if flags & REMOTE else int(length.strip("[]"))
    return _entry(float(stamp.strip("()")), int(can_id, 16), channel, flags, words, count)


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
        elif time_s < self._latest_s - _DAY_S / 2:
            self._days_s += _DAY_S
        self._latest_s, flags = time_s, EXTENDED * ("x" in kind) | REMOTE * ("r" in kind)
        count = 0 if flags & REMOTE else int(length)
        return _entry(time_s + self._days_s, int(can_id, self._base), channel, flags, words, count, self._base)
