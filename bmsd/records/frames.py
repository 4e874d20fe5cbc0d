"""CAN frames in bulk, laid out so that kernels read them in place."""

from collections.abc import Iterable
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bmsd.errors import wrong_kind

MAX_DATA_BYTES: Final = 64
ID_MASK: Final = 0x1FFF_FFFF
LARGEST_STANDARD_ID: Final = 0x7FF

# Bits of `flags`.
EXTENDED: Final = 1
FD: Final = 2
REMOTE: Final = 4
ERROR: Final = 8

FRAME: Final = np.dtype(
    [
        ("time_s", "f8"),  # on the clock that the core is stepped with
        ("can_id", "u4"),
        ("bus", "u1"),  # position among the configuration's buses
        ("flags", "u1"),
        ("length", "u1"),  # bytes of `data` in use
        ("data", "u1", MAX_DATA_BYTES),
    ],
    align=True,
)
_ONE_AFTER_ANOTHER: Final = (FRAME.itemsize,)

# A contiguous one-dimensional array of FRAME, oldest first.
Frames = NDArray[np.void]


def empty_frames(count: int) -> Frames:
    return np.zeros(count, FRAME)


def frame(time_s: float, can_id: int, data: bytes, bus: int = 0, flags: int = 0) -> Frames:
    frames = empty_frames(1)
    frames[0] = (time_s, can_id, bus, flags, len(data), tuple(data.ljust(MAX_DATA_BYTES, b"\0")))
    return frames


def joined(batches: Iterable[Frames]) -> Frames:
    # Without the dtype, numpy would drop the padding that kernels rely on.
    return np.concatenate([empty_frames(0), *batches], dtype=FRAME)


def as_frames(given: object) -> Frames:
    """Kernels trust the layout, so a strided view or an array without the padding is copied into it."""
    if type(given) is np.ndarray and given.dtype == FRAME and given.strides == _ONE_AFTER_ANOTHER:
        return given  # as at every tick of bmsd's own drivers
    if isinstance(given, np.ndarray) and given.dtype.names == FRAME.names:
        return np.ascontiguousarray(given, FRAME).reshape(-1)
    if isinstance(given, list | tuple):
        return joined(map(as_frames, given))
    raise wrong_kind("received", given, "frames as `bmsd.records.frames` makes them")


def payload(row: np.void) -> bytes:
    return row["data"][: row["length"]].tobytes()
