"""Buffers for `recvmmsg` and `sendmmsg`, and the kernels that convert between them and frames."""

from typing import Final, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bmsd.kernels.jit import inline, kernel
from bmsd.records.frames import EXTENDED, FD, ID_MASK, MAX_DATA_BYTES, REMOTE, Frames
from bmsd.service.linux_can import (
    BIT_RATE_SWITCH,
    BUS_OFF,
    CLASSIC_BYTES,
    CLASSIC_DATA_BYTES,
    ERROR_BIT,
    EXTENDED_BIT,
    FD_BYTES,
    REMOTE_BIT,
    RESTARTED,
    TX_TIMEOUT,
)


def _struct(**fields: object) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


_SIZE = np.uintp  # of a pointer or a size_t
_CANFD_FRAME = _struct(identifier="u4", length="u1", fd_flags="u1", reserved="u2", data=("u1", MAX_DATA_BYTES))
_IOVEC = _struct(base=_SIZE, length=_SIZE)
_MSGHDR = _struct(
    name=_SIZE, name_length="u4", vector=_SIZE, vectors=_SIZE, control=_SIZE, control_length=_SIZE, flags="i4"
)
_MMSGHDR = _struct(message=_MSGHDR, length="u4")
_TIMESTAMP_CMSG = _struct(length=_SIZE, level="i4", kind="i4", seconds="l", nanoseconds="l")
_TIMESTAMP_BYTES: Final = _TIMESTAMP_CMSG.itemsize

# What a reader knows of its bus.
STATUS: Final = _struct(
    down="?",
    send_failures="i8",
    floor_s="f8",  # no frame that is still to be read arrived before this
    floor_offset_s="f8",  # the wall clock's offset when the queue was last empty
)


class Batch(NamedTuple):
    headers: NDArray[np.void]
    sizes: NDArray[np.uintp]  # of each buffer
    control_sizes: NDArray[np.uintp]
    wire: NDArray[np.void]
    stamps: NDArray[np.void]

    @classmethod
    def allocate(cls, capacity: int, stamped: bool) -> Self:
        headers, vectors, wire, stamps = (
            np.zeros(capacity, kind) for kind in (_MMSGHDR, _IOVEC, _CANFD_FRAME, _TIMESTAMP_CMSG)
        )
        vectors["base"], vectors["length"] = _addresses(wire), FD_BYTES
        messages = headers["message"]
        messages["vector"], messages["vectors"] = _addresses(vectors), 1
        if stamped:
            messages["control"], messages["control_length"] = _addresses(stamps), _TIMESTAMP_BYTES
        return cls(headers, vectors["length"], messages["control_length"], wire, stamps)


def _addresses(rows: NDArray[np.void]) -> NDArray[np.int64]:
    return rows.ctypes.data + rows.itemsize * np.arange(len(rows), dtype=np.int64)


@kernel
def unpack(
    batch: Batch, status: np.void, bus: int, frames: Frames, end: int, count: int, now_s: float, offset_s: float
) -> int:
    """Append the batch's first `count` datagrams to `frames[:end]`, and return the new end."""
    for position in range(count):
        wire, size = batch.wire[position], batch.headers[position]["length"]
        stamped = batch.control_sizes[position] == _TIMESTAMP_BYTES
        batch.control_sizes[position] = _TIMESTAMP_BYTES
        identifier = wire["identifier"]
        if size != CLASSIC_BYTES and size != FD_BYTES:
            continue
        if identifier & ERROR_BIT:
            _note_error(status, identifier)
            continue
        status["floor_s"] = _arrival_s(batch.stamps[position], status, now_s, offset_s) if stamped else now_s
        frame = frames[end]
        end += 1
        frame["time_s"] = status["floor_s"]
        frame["can_id"] = identifier & ID_MASK
        frame["bus"] = bus
        frame["flags"] = (
            (EXTENDED if identifier & EXTENDED_BIT else 0)
            | (REMOTE if identifier & REMOTE_BIT else 0)
            | (FD if size == FD_BYTES else 0)
        )
        frame["length"] = min(wire["length"], MAX_DATA_BYTES if size == FD_BYTES else CLASSIC_DATA_BYTES)
        _copy_data(wire, frame)
    if count < len(batch.wire):
        status["floor_s"], status["floor_offset_s"] = now_s, offset_s
    return end


@kernel
def pack(batch: Batch, bus: int, frames: Frames) -> int:
    """Fill the batch with this bus's frames, in their order. Return their number, which may exceed its capacity."""
    count = 0
    for row in range(len(frames)):
        frame = frames[row]
        if frame["bus"] != bus:
            continue
        if count < len(batch.wire):
            wire, flags = batch.wire[count], frame["flags"]
            wire["identifier"] = (
                frame["can_id"] | (EXTENDED_BIT if flags & EXTENDED else 0) | (REMOTE_BIT if flags & REMOTE else 0)
            )
            wire["length"] = frame["length"]
            wire["fd_flags"] = BIT_RATE_SWITCH if flags & FD else 0
            batch.sizes[count] = FD_BYTES if flags & FD else CLASSIC_BYTES
            _copy_data(frame, wire)
        count += 1
    return count


@inline
def _arrival_s(stamp: np.void, status: np.void, now_s: float, offset_s: float) -> float:
    """The kernel stamps frames by the wall clock, which may have been set since.

    Of the offsets from before and after the wait, take the one that puts the frame nearer to when it can have come.
    """
    wall_s = stamp["seconds"] + 1e-9 * stamp["nanoseconds"]
    middle_s = 0.5 * (status["floor_s"] + now_s)
    by_new_s, by_old_s = wall_s - offset_s, wall_s - status["floor_offset_s"]
    time_s = by_old_s if abs(by_old_s - middle_s) < abs(by_new_s - middle_s) else by_new_s
    return min(max(time_s, status["floor_s"]), now_s)


@inline
def _note_error(status: np.void, identifier: int) -> None:
    if identifier & TX_TIMEOUT:
        status["send_failures"] += 1
    if identifier & (BUS_OFF | RESTARTED):
        status["down"] = (identifier & BUS_OFF) != 0


@inline
def _copy_data(source: np.void, target: np.void) -> None:
    source_data, target_data, length = source["data"], target["data"], target["length"]
    for byte in range(MAX_DATA_BYTES):
        target_data[byte] = source_data[byte] if byte < length else 0
