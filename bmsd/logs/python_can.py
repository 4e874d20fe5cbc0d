"""Formats that python-can reads: ASC, TRC, BLF and MF4."""

import io
import logging
import math
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final

import can

from bmsd.errors import InputError
from bmsd.logs.source import Entry, Source, batches
from bmsd.records.frames import ERROR, EXTENDED, FD, ID_MASK, MAX_DATA_BYTES, REMOTE, Frames

_HEAD_BYTES: Final = 1 << 16
_ASC_BASE: Final = re.compile(r"\s*base\s+(hex|dec)(\s+timestamps\s+relative)?", re.IGNORECASE)
_ASC_EVENT: Final = re.compile(r"\s*(\d+[.,]\d+|\d+(?=\s+\d+\s+\w+\s+[RT]x))\s+(\S.*)")
_ASC_FRAME: Final = re.compile(r"CANFD|\d+\s*$|\d+\s+(ErrorFrame|[0-9a-f]+x?\b|\S+\s+[RT]x\b)", re.IGNORECASE)
_ASC_NAMED: Final = re.compile(
    r"^(?P<channel>\d+)\s+(?![0-9a-fA-F]+x?\s)\w+\s+(?P<rest>[RT]x\s.*) ID = (?P<id>\d{1,10})(?P<extended>x?)"
)
_ASC_REMARK: Final = re.compile(r"\s*($|\x1a|//|date |base |(no )?internal events|(begin|end) trigger)", re.IGNORECASE)
_TRC_REMARK: Final = re.compile(r"\s*($|\x1a|;|\S+\s+\S+\s+(\d+\s+)?(Warng|Error|ST|E[RV]|EC|FFFFFFFF)\b)")

logging.getLogger("can.io").setLevel(logging.ERROR)


class _Lines(io.TextIOBase):
    """A header, and lines that are meant as frames. Counts those that a reader passes over in silence, or fails at."""

    def __init__(self, source: Source, header: list[str], lines: Iterator[str]) -> None:
        self._source, self._header, self._lines = source, header, lines
        self._again = list(header)
        self._unread: tuple[int, str] | None = None

    def __next__(self) -> str:  # type: ignore[override]
        if self._again:
            return self._again.pop(0) + "\n"
        self._skip()
        line = next(self._lines)
        self._unread = self._source.line, line
        return line + "\n"

    def take(self, message: can.Message) -> bool:
        whole = (
            message.is_remote_frame
            or message.is_error_frame
            or len(message.data) >= min(message.dlc, 64 if message.is_fd else 8)
        )
        if whole and self._unread:
            self._source.took(self._unread[1])
            self._unread = None
        return whole

    def start_again(self) -> bool:
        """For a new reader, unless it was the header that made the old one fail."""
        self._again = list(self._header)
        return self._skip()

    def _skip(self) -> bool:
        unread, self._unread = self._unread, None
        if unread:
            self._source.skip(unread[0])
        return unread is not None

    def close(self) -> None:
        """Each reader closes its file when it ends."""


def entries_of(messages: Iterable[can.Message]) -> Iterator[Entry]:
    for message in messages:
        flags = EXTENDED * message.is_extended_id | FD * message.is_fd
        flags |= REMOTE * message.is_remote_frame | ERROR * message.is_error_frame
        if math.isfinite(message.timestamp):
            data = bytes(message.data[:MAX_DATA_BYTES])
            yield message.timestamp, int(message.arbitration_id) & ID_MASK, str(message.channel), flags, data


def read_asc(source: Source) -> Iterator[Frames]:
    head = source.head(_HEAD_BYTES)
    base = next(filter(None, map(_ASC_BASE.match, head)), None)
    relative = bool(base and base[2])
    times_s = [float(event[1].replace(",", ".")) for event in map(_ASC_EVENT.match, head) if event]
    if relative and len(set(times_s)) > 5 and times_s == sorted(times_s):
        source.note("the header calls the times relative, but they only grow, and are taken to count from the start")
        relative = False

    def by_number(frame: re.Match[str]) -> str:
        """With a database loaded, CANoe writes the message's name, and the ID in decimal at the line's end."""
        can_id = frame["id"] if base and base[1].lower() == "dec" else f"{int(frame['id']):X}"
        return f"{frame['channel']} {can_id}{frame['extended']} {frame['rest']}"

    def frame_lines() -> Iterator[str]:
        time_s = 0.0
        for line in source.lines():
            if event := _ASC_EVENT.match(line):
                stamp = event[1].replace(",", ".")
                # A relative time counts from the event before, be that a frame or not.
                time_s += float(stamp)
                if _ASC_FRAME.match(frame := _ASC_NAMED.sub(by_number, event[2])):
                    yield f"{time_s:.9f} {frame}" if relative else f"{stamp}{'.0' * ('.' not in stamp)} {frame}"
            elif not _ASC_REMARK.match(line):
                source.skip(source.line)

    header = [f"base {base[1].lower() if base else 'hex'}", "internal events logged"]
    return _read_text_log(source, can.ASCReader, _Lines(source, header, frame_lines()))


def read_trc(source: Source) -> Iterator[Frames]:
    settings = (line.strip() for line in source.head(_HEAD_BYTES) if line.startswith(";$"))
    header = [line.replace(",", ".") if "STARTTIME" in line else line for line in settings]
    lines = (line.replace(",", ".") for line in source.lines() if not _TRC_REMARK.match(line))
    return _read_text_log(source, can.TRCReader, _Lines(source, header, lines))


def _read_text_log(source: Source, reader: Callable[[Any], Iterable[can.Message]], lines: _Lines) -> Iterator[Frames]:
    def entries() -> Iterator[Entry]:
        while True:
            try:
                yield from entries_of(filter(lines.take, reader(lines)))
                return
            except Exception:  # the readers let anything through
                if not lines.start_again():
                    return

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
