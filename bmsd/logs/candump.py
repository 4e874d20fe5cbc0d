"""candump's log format, `(time) channel ID#DATA`. A kernel reads it, since parsing would take most of a replay."""

from collections.abc import Iterator
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bmsd.kernels.arrays import Ints
from bmsd.kernels.jit import inline, kernel
from bmsd.logs.source import Source
from bmsd.records.frames import (
    ERROR,
    EXTENDED,
    FD,
    ID_MASK,
    MAX_DATA_BYTES,
    REMOTE,
    Frames,
    empty_frames,
)

Text = NDArray[np.uint8]
_LINE_FEED, _SPACE, _OPEN, _CLOSE, _POINT, _COMMA, _MINUS, _HASH, _R, _LOWER = b"\n ().,-#R "
_ERROR_BIT: Final = 0x2000_0000
_HEX: Final = np.array([int(chr(code), 16) if chr(code) in "0123456789abcdefABCDEF" else -1 for code in range(256)])
_DAMAGED: Final = -1


def read_candump(source: Source) -> Iterator[Frames]:
    line = 0
    for chunk in source.chunks():
        lines = chunk.count(b"\n")
        frames, channels = empty_frames(lines), np.zeros((lines, 2), np.int64)
        count, skipped, first_skipped = _parse(np.frombuffer(chunk, np.uint8), frames, channels)
        if skipped:
            source.skip(line + first_skipped, skipped)
        line += lines
        _, firsts, which = np.unique(channels[:count, 0], return_index=True, return_inverse=True)
        names = (chunk[start : start + 64].split()[0].decode("latin-1") for start in channels[firsts, 1])
        frames["bus"][:count] = np.array([source.bus_of(name) for name in names], np.uint8)[which]
        yield frames[:count]


@inline
def _past_blanks(text: Text, at: int) -> int:
    while text[at] <= _SPACE and text[at] != _LINE_FEED:
        at += 1
    return at


@inline
def _time(text: Text, at: int) -> tuple[float, int]:
    sign, whole, fraction, scale, start = -1.0 if text[at] == _MINUS else 1.0, 0.0, 0.0, 1.0, at
    at += text[at] == _MINUS
    while 0 <= _HEX[text[at]] < 10:
        whole, at = 10.0 * whole + _HEX[text[at]], at + 1
    if text[at] == _POINT or text[at] == _COMMA:
        at += 1
        while 0 <= _HEX[text[at]] < 10:
            fraction, scale, at = 10.0 * fraction + _HEX[text[at]], 10.0 * scale, at + 1
    return sign * (whole + fraction / scale), at + 1 if text[at] == _CLOSE and start < at < start + 32 else _DAMAGED


@inline
def _parse_line(text: Text, at: int, frames: Frames, channels: Ints, row: int) -> bool:
    frame = frames[row]
    if text[at] != _OPEN:
        return False
    frame["time_s"], at = _time(text, at + 1)
    if at == _DAMAGED:
        return False
    at = channels[row, 1] = _past_blanks(text, at)
    name = 0
    while text[at] > _SPACE:
        name, at = name * 131 + text[at], at + 1
    channels[row, 0] = name
    start = at = _past_blanks(text, at)
    can_id = 0
    while _HEX[text[at]] >= 0:
        can_id, at = can_id << 4 | _HEX[text[at]], at + 1
    if text[at] != _HASH or not 0 < at - start <= 8:
        return False
    flags, most, length = EXTENDED * (at - start > 3) | ERROR * (can_id & _ERROR_BIT != 0), 8, 0
    at += 1
    if text[at] == _HASH and _HEX[text[at + 1]] >= 0:
        flags, most, at = flags | FD, MAX_DATA_BYTES, at + 2
    data = frame["data"]
    while length < most and _HEX[text[at]] >= 0 and _HEX[text[at + 1]] >= 0:
        data[length], length, at = _HEX[text[at]] << 4 | _HEX[text[at + 1]], length + 1, at + 2
    remote = length == 0 and text[at] | _LOWER == _R | _LOWER
    frame["can_id"], frame["flags"], frame["length"] = can_id & ID_MASK, flags | REMOTE * remote, length
    return remote or text[at] <= _SPACE


@kernel
def _parse(text: Text, frames: Frames, channels: Ints) -> tuple[int, int, int]:
    """Returns the number of frames, the number of lines skipped, and the first of those. `text` ends in a line feed."""
    at = count = line = skipped = first_skipped = 0
    while at < len(text):
        at, line = _past_blanks(text, at), line + 1
        if text[at] != _LINE_FEED and text[at] != _HASH:
            if _parse_line(text, at, frames, channels, count):
                count += 1
            else:
                skipped, first_skipped = skipped + 1, first_skipped or line
        while text[at] != _LINE_FEED:
            at += 1
        at += 1
    return count, skipped, first_skipped
