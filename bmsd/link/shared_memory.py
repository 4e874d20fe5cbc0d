"""Shared memory with one writer for each part, and no lock: a reader can neither delay a writer nor mislead it."""

import mmap
import os
import struct
import zlib
from typing import Final

import numpy as np

from bmsd.records.frames import FRAME, Frames

# Positions of the header's 64-bit words. These the control process writes:
CONTROL_PID: Final = 0
GREETING_BYTES: Final = 1  # set last, so that everything else is in place once it is not zero
SNAPSHOT_BYTES: Final = 2
STATE_BYTES: Final = 3
SNAPSHOTS: Final = 4
STATES: Final = 5
EVENTS: Final = 6
FRAMES_BEGUN: Final = 7
FRAMES: Final = 8
CLOSED: Final = 9
# These the monitor writes. Nothing but numbers travels back.
BEATS: Final = 16
HTTP_PORT: Final = 17
CLEAR_REQUESTS: Final = 18
STORE_FAILED: Final = 19
STATES_STORED: Final = 20
EVENTS_STORED: Final = 21
INSPECTIONS: Final = 22
INSPECTOR_UID: Final = 23

EVENT_SLOTS: Final = 1024
EVENT_BYTES: Final = 2048
FRAME_SLOTS: Final = 1 << 17  # a minute of a busy bus

_SLOT_HEAD: Final = struct.Struct("QII")  # sequence number, length, CRC-32


def create_memory() -> int:
    """A descriptor of memory that has no name, so that nothing is left behind and only children can reach it."""
    descriptor = os.memfd_create("bmsd-link", 0)
    os.ftruncate(descriptor, mmap.PAGESIZE)
    header(descriptor)[CONTROL_PID] = os.getpid()
    return descriptor


def header(descriptor: int) -> memoryview:
    return memoryview(mmap.mmap(descriptor, mmap.PAGESIZE)).cast("q")


class Slots:
    """A ring of messages, numbered from 1.

    Python has no memory barriers, so a checksum rather than a sequence lock tells a whole message from a torn one.
    """

    def __init__(self, memory: memoryview, count: int, words: memoryview, counter: int) -> None:
        self._memory, self._count, self._words, self._counter = memory, count, words, counter
        self._stride = len(memory) // count

    @property
    def newest(self) -> int:
        return self._words[self._counter]

    @property
    def oldest(self) -> int:
        return max(1, self.newest - self._count + 1)

    def put(self, message: bytes) -> None:
        """A message that is too long for a slot still takes a number, so that its loss shows."""
        number = self._words[self._counter] + 1
        start = number % self._count * self._stride
        body = start + _SLOT_HEAD.size
        if _SLOT_HEAD.size + len(message) <= self._stride:
            self._memory[body : body + len(message)] = message
            _SLOT_HEAD.pack_into(self._memory, start, number, len(message), zlib.crc32(message))
        self._words[self._counter] = number

    def get(self, number: int) -> bytes | None:
        """The message, unless it has been overwritten or was never written."""
        start = number % self._count * self._stride
        found, length, checksum = _SLOT_HEAD.unpack_from(self._memory, start)
        body = start + _SLOT_HEAD.size
        message = bytes(self._memory[body : body + length])
        return message if found == number and length and zlib.crc32(message) == checksum else None


class FrameRing:
    """The latest frames. They are copied as bytes: numpy copies records field by field, at ten times the cost."""

    def __init__(self, memory: memoryview, words: memoryview) -> None:
        self._memory, self._words = memory, words

    def put(self, frames: Frames) -> None:
        raw = frames.tobytes()[-len(self._memory) :]
        words = self._words
        total = words[FRAMES_BEGUN] = words[FRAMES] + len(frames)
        end = total % FRAME_SLOTS * FRAME.itemsize
        if len(raw) <= end:
            self._memory[end - len(raw) : end] = raw
        else:
            wrapped = len(raw) - end
            self._memory[-wrapped:] = raw[:wrapped]
            self._memory[:end] = raw[wrapped:]
        words[FRAMES] = total

    def since(self, seen: int) -> tuple[Frames, int]:
        """Those after the first `seen` that the ring still holds, and how many have been seen with them."""
        total = self._words[FRAMES]
        first = max(seen, total - FRAME_SLOTS)
        rows = np.frombuffer(self._memory, np.uint8).reshape(FRAME_SLOTS, FRAME.itemsize)
        frames = rows.take(np.arange(first, total), axis=0, mode="wrap").reshape(-1).view(FRAME)
        overwritten = max(0, self._words[FRAMES_BEGUN] - FRAME_SLOTS - first)
        return frames[overwritten:], total


class Regions:
    """The parts of the memory, as both processes see them."""

    def __init__(self, descriptor: int, greeting_bytes: int, snapshot_bytes: int, state_bytes: int) -> None:
        sizes = [
            mmap.PAGESIZE,
            FRAME_SLOTS * FRAME.itemsize,
            EVENT_SLOTS * EVENT_BYTES,
            2 * snapshot_bytes,
            2 * state_bytes,
            greeting_bytes,
        ]
        os.ftruncate(descriptor, sum(sizes))
        # Populated now, so that no tick waits for a page.
        whole = memoryview(mmap.mmap(descriptor, sum(sizes), mmap.MAP_SHARED | mmap.MAP_POPULATE))
        head, frames, events, snapshots, states, self.greeting = (
            whole[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)
        )
        self.words = words = head.cast("q")
        self.frames = FrameRing(frames, words)
        self.events = Slots(events, EVENT_SLOTS, words, EVENTS)
        self.snapshots = Slots(snapshots, 2, words, SNAPSHOTS)
        self.states = Slots(states, 2, words, STATES)
