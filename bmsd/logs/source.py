"""A log file as a stream of bytes, however it is packed or encoded, and what its readers have in common."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Final

import numpy as np

from bmsd.files.text import marked_encoding
from bmsd.records.frames import FRAME, MAX_DATA_BYTES, Frames

_CHUNK_BYTES: Final = 1 << 18
_BATCH_FRAMES: Final = 4096
_LONGEST_LINE: Final = 4096
_MOST_LINES_BEFORE_A_FRAME: Final = 50_000
_LEADING_NUMBER: Final = re.compile(r"\s*([-\d.:]*)")

# Time, ID, channel, flags and data.
Entry = tuple[float, int, str, int, bytes]


@dataclass
class Habits:
    """What had to be inferred from one part of a log, for the parts that do not show it."""

    per_second: float | None = None
    id_base: int | None = None
    byte_base: int | None = None


@dataclass
class Source:
    path: Path
    bus_of: Callable[[str], int] = lambda channel: 0
    habits: Habits = field(default_factory=Habits)
    per_second: float | None = 1.0  # of the times that its reader yields, as far as the format or a heading says
    clock_wraps: bool = False  # too often to put files in order by
    line: int = 0  # the number of the last that `lines` gave
    short_first_line: int = 0  # that of the first frame, if it starts with fewer digits than the second
    skipped: int = 0
    first_skipped: int = 0  # its line, where the format has lines
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._leading_digits: list[tuple[int, int]] = []
        self._file = self.path.open("rb")
        packed = self._file.peek(2)[:2] == b"\x1f\x8b"
        self.stream: io.BufferedIOBase = gzip.GzipFile(fileobj=self._file) if packed else self._file

    @property
    def position(self) -> int:
        """In the file as it is stored."""
        return self.path.stat().st_size if self._file.closed else self._file.tell()

    def close(self) -> None:
        self._file.close()

    def skip(self, line: int, count: int = 1) -> None:
        self.skipped, self.first_skipped = self.skipped + count, min(self.first_skipped or line, line)

    def took(self, line: str) -> None:
        """The last line was a frame."""
        if len(self._leading_digits) < 2 and (number := _LEADING_NUMBER.match(line)):
            self._leading_digits.append((self.line, len(number[1])))
            (first_line, digits), (_, next_digits) = self._leading_digits[0], self._leading_digits[-1]
            self.short_first_line = first_line * (digits < next_digits)

    def unread(self) -> "Source":
        """For trying a reading out, so that its notes and inferences do not stay."""
        trial = copy(self)
        trial.notes, trial.habits = [], Habits()
        return trial

    def raw_chunks(self) -> Iterator[bytes]:
        self.stream.seek(0)
        try:
            yield from iter(lambda: self.stream.read1(_CHUNK_BYTES), b"")
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self.note("the compressed file is damaged or cut off, and was read up to there")

    def note(self, text: str) -> None:
        note_once(self.notes, f"{self.path}: {text}.")

    def chunks(self) -> Iterator[bytes]:
        """Whole lines, each ending in a line feed, in an encoding that agrees with ASCII."""
        decoder, rest = None, b""
        for number, chunk in enumerate(self.raw_chunks()):
            if number == 0 and (encoding := marked_encoding(chunk)):
                decoder = codecs.getincrementaldecoder(encoding)("replace")
            rest += decoder.decode(chunk).encode() if decoder else chunk
            if len(rest) >= _CHUNK_BYTES:
                end = max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1)) + 1
                lines, rest = rest[:end], rest[end:][:_LONGEST_LINE]
                yield lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if rest:
            yield rest.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\n") + b"\n"

    def lines(self) -> Iterator[str]:
        """From the first, and only so far if none is a frame."""
        self.line = 0
        for chunk in self.chunks():
            if self.skipped > _MOST_LINES_BEFORE_A_FRAME and not self._leading_digits:
                return
            for line in _lines_of(chunk):
                self.line += 1
                yield line

    def head(self, size: int) -> list[str]:
        chunk = next(self.chunks(), b"")
        return _lines_of(chunk[: chunk.find(b"\n", size) + 1 or None])


def _lines_of(chunk: bytes) -> list[str]:
    """Files that were joined bring their byte-order marks, and text from a web page its unbreakable spaces."""
    text = chunk.replace(codecs.BOM_UTF8, b"").replace(b"\xc2\xa0", b" ").decode("latin-1")
    return [line[:_LONGEST_LINE] for line in text.split("\n")[:-1]]


def note_once(notes: list[str], note: str) -> None:
    if note not in notes:
        notes.append(note)


def batches(entries: Iterable[Entry], bus_of: Callable[[str], int]) -> Iterator[Frames]:
    entries = iter(entries)
    while batch := list(islice(entries, _BATCH_FRAMES)):
        times_s, ids, channels, flags, data = zip(*batch, strict=True)
        frames = np.zeros(len(batch), FRAME)
        frames["time_s"], frames["can_id"], frames["flags"] = times_s, ids, flags
        frames["bus"], frames["length"] = list(map(bus_of, channels)), list(map(len, data))
        padded = b"".join(each.ljust(MAX_DATA_BYTES, b"\0") for each in data)
        frames["data"] = np.frombuffer(padded, np.uint8).reshape(-1, MAX_DATA_BYTES)
        yield frames
