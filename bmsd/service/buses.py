"""Frames in and out of the loop: one system call for each bus and direction, and neither ever waits.

Every bus is a datagram socket that carries `can_frame` structs: a SocketCAN socket, or one end of a Unix socket pair
whose other end is an adapter's relay or a simulated vehicle.
"""

import ctypes
import math
import socket
from collections.abc import Collection, Sequence

import numpy as np

from bmsd.config.buses import SOCKETCAN, Bus
from bmsd.kernels.jit import bind
from bmsd.records.frames import Frames, empty_frames
from bmsd.service.batches import STATUS, Batch, pack, unpack
from bmsd.service.libc import libc
from bmsd.service.socketcan import Interface, open_raw_socket

_SO_TIMESTAMPNS = 35
_NO_WAIT = int(socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
_SHORTEST_FRAME_BITS = 47
_MIN_BATCH, _MAX_BATCH = 64, 1024  # the kernel takes no more in one call
_QUEUED_FRAME_BYTES = 1024  # what the kernel charges for each
_ADAPTER_QUEUE_FRAMES = 64


def batch_capacity(bus: Bus, period_s: float) -> int:
    """Twice what the wire can carry in a period: a backlog drains, and a flood cannot stretch a tick."""
    return min(max(math.ceil(2 * period_s * bus.bitrate / _SHORTEST_FRAME_BITS), _MIN_BATCH), _MAX_BATCH)


class Port:
    """One bus. `interface` tells of a SocketCAN bus's state; for any other, error frames do."""

    def __init__(self, link: socket.socket, capacity: int, interface: Interface | None = None, up: bool = True) -> None:
        link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        if link.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) < capacity * _QUEUED_FRAME_BYTES:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, capacity * _QUEUED_FRAME_BYTES)
        self.link = link
        self.capacity = capacity
        self.interface = interface
        self.status = np.zeros(1, STATUS)[0]
        self.status["down"] = not up
        self.status["floor_s"] = -1.0  # frames may be waiting from before the loop began

    def trouble(self) -> str:
        """Why the bus carries no frames, or nothing. A bus-off that is already over is still told once."""
        reported = "is down or bus-off" if self.status["down"] else ""
        if self.interface is None:
            return reported
        self.status["down"] = False
        return self.interface.trouble() or reported


def open_port(
    bus: Bus, period_s: float, wanted_ids: Collection[tuple[int, bool]] | None = None
) -> tuple[Port, socket.socket | None]:
    """The bus's port and, for a python-can adapter, the socket that its relay must serve."""
    capacity = batch_capacity(bus, period_s)
    if bus.interface == SOCKETCAN:
        raw = open_raw_socket(wanted_ids)
        return Port(raw, capacity, Interface(raw, bus.channel)), None
    near_end, far_end = socket_pair()
    # A short queue, so that a slow adapter drops commands rather than sends old ones.
    near_end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _ADAPTER_QUEUE_FRAMES * _QUEUED_FRAME_BYTES // 2)
    return Port(near_end, capacity, up=False), far_end


def socket_pair() -> tuple[socket.socket, socket.socket]:
    """Two ends of a bus that exists only inside this computer."""
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)


class Buses:
    def __init__(self, ports: Sequence[Port]) -> None:
        self.ports = ports
        self._refused = 0
        self._received = empty_frames(sum(port.capacity for port in ports))
        self._in_order = empty_frames(len(self._received))
        self._readers = []
        self._writers = []
        for index, port in enumerate(ports):
            incoming, outgoing = Batch.allocate(port.capacity, stamped=True), Batch.allocate(_MAX_BATCH, stamped=False)
            read = bind(unpack, incoming, port.status, index, self._received, example=(0, 0, 0.0, 0.0))
            write = bind(pack, outgoing, index, example=(self._received,))
            self._readers.append((port.link.fileno(), _pointer(incoming), port.capacity, read))
            self._writers.append((port.link.fileno(), _pointer(outgoing), write))

    @property
    def frames_dropped(self) -> int:
        return self._refused + sum(int(port.status["send_failures"]) for port in self.ports)

    def receive(self, now_s: float, wall_offset_s: float) -> Frames:
        """The waiting frames, oldest first. They last until the next call."""
        end = 0
        for descriptor, headers, capacity, read in self._readers:
            count = libc.recvmmsg(descriptor, headers, capacity, _NO_WAIT, None)
            end = read(end, max(count, 0), now_s, wall_offset_s)
        received = self._received[:end]
        if len(self._readers) == 1:
            return received
        return received.take(received["time_s"].argsort(kind="stable"), out=self._in_order[:end], mode="clip")

    def send(self, frames: Frames) -> None:
        """Send in order until a queue is full. The rest are dropped: the next tick has newer ones."""
        if len(frames):
            for descriptor, headers, write in self._writers:
                if count := write(frames):
                    taken = libc.sendmmsg(descriptor, headers, min(count, _MAX_BATCH), _NO_WAIT)
                    self._refused += count - max(taken, 0)


def _pointer(batch: Batch) -> ctypes.c_void_p:
    return ctypes.c_void_p(batch.headers.ctypes.data)
