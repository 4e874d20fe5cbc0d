"""Formats that python-can reads: ASC, TRC, BLF and MF4."""

import io
import logging
import math
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import can

from bmsd.errors import InputError
from bmsd.logs.source import Entry, Source, batches
from bmsd.records.frames import ERROR, EXTENDED, FD, ID_MASK, MAX_DATA_BYTES, REMOTE, Frames

_HEADER_LINES = 100

logging.getLogger("can.io").setLevel(logging.ERROR)


class _Lines(io.TextIOBase):
    """A text file that can be handed to a new reader, header first, after a line has made the old one fail."""

    def __init__(self, source: Source) -> None:
        self._lines, self._header, self._again = source.lines(), list[str](), list[str]()
        self.number = 0
        self.in_header = True

    def __next__(self) -> str:  # type: ignore[override]
        if self._again:
            return self._again.pop(0)
        line = next(self._lines) + "\n"
        self.number += 1
        self.in_header &= not line.lstrip()[:1].isdigit() and self.number < _HEADER_LINES
        if self.in_header:
            self._header.append(line)
        return line

    def rewind_header(self) -> None:
        self._again = list(self._header)

    def close(self) -> None:
        """Each reader closes its file when it ends."""


def entries_of(messages: Iterable[can.Message]) -> Iterator[Entry]:
    for message in messages:
        flags = EXTENDED * message.is_extended_id | FD * message.is_fd
        flags |= REMOTE * message.is_remote_frame | ERROR * message.is_error_frame
        if math.isfinite(message.timestamp):
            data = bytes(message.data[:MAX_DATA_BYTES])
            yield message.timestamp, int(message.arbitration_id) & ID_MASK, str(message.channel), flags, data


def read_text_log(source: Source, reader: Callable[[Any], Iterable[can.Message]]) -> Iterator[Frames]:
    def entries() -> Iterator[Entry]:
        lines, failed_at = _Lines(source), -1
        while True:
            try:
                yield from entries_of(reader(lines))
                return
            except Exception:  # the readers let anything through
                if lines.in_header or lines.number == failed_at:
                    return
                failed_at = lines.number
                source.skip(lines.number)
                lines.rewind_header()

    return batches(entries(), source.bus_of)


def read_binary_log(source: Source, reader: Callable[[Any], Iterable[can.Message]]) -> Iterator[Frames]:
    def entries() -> Iterator[Entry]:
        source.stream.seek(0)
        try:
            yield from entries_of(reader(source.stream))
        except NotImplementedError:
            raise InputError(f"{source.path}: reading MF4 needs an extra: `pip install 'bmsd[mf4]'`.") from None
        except Exception as error:
            source.note(f"the file is damaged or cut off, and was read up to there ({str(error)[:80]})")

    return batches(entries(), source.bus_of)


def mf4_messages(stream: io.BufferedIOBase) -> Iterator[can.Message]:
    """Loggers leave their files unfinalised, and finalising writes, so it is done on a copy."""
    with tempfile.NamedTemporaryFile(suffix=".mf4") as copy:
        shutil.copyfileobj(stream, copy)
        copy.flush()
        with can.MF4Reader(copy.name) as reader:
            yield from reader
