"""A log file as a stream of bytes, however it is packed or encoded, and what its readers have in common."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterable, Iterator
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

# Time, ID, channel, flags and data.
Entry = tuple[float, int, str, int, bytes]


@dataclass
class Source:
    path: Path
    bus_of: Callable[[str], int] = lambda channel: 0
    skipped: int = 0
    first_skipped: int = 0  # its line, where the format has lines
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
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
        self.skipped, self.first_skipped = self.skipped + count, self.first_skipped or line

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
        for chunk in self.chunks():
            yield from chunk.decode("latin-1").split("\n")[:-1]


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
