"""A SocketCAN interface: its raw socket and its state."""

import fcntl
import socket
import struct
from collections.abc import Collection
from contextlib import suppress

from bmsd.errors import InputError
from bmsd.records.frames import ID_MASK, LARGEST_STANDARD_ID
from bmsd.service.linux_can import BUS_OFF, EXTENDED_BIT, REMOTE_BIT, RESTARTED, TX_TIMEOUT

_CAN_RAW_ERR_FILTER = 2
_MAX_FILTERS = 512
_SIOCGIFFLAGS = 0x8913
_SIOCGIFINDEX = 0x8933
_IFF_RUNNING = 0x40  # clear while the interface is down, and while it is bus-off
_IFREQ_FLAGS = struct.Struct("16sH22x")
_IFREQ_INDEX = struct.Struct("16si20x")


def open_raw_socket(wanted_ids: Collection[tuple[int, bool]] | None) -> socket.socket:
    """An unbound socket that passes these (identifier, extended), or all, and the error frames of the bus's state."""
    try:
        raw = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
    except OSError as error:
        raise InputError(
            f"SocketCAN is not available ({error.strerror}). Load it with `sudo modprobe can_raw`, "
            "or name another python-can `interface` under [buses]."
        ) from None
    raw.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FD_FRAMES, 1)
    raw.setsockopt(socket.SOL_CAN_RAW, _CAN_RAW_ERR_FILTER, BUS_OFF | RESTARTED | TX_TIMEOUT)
    if wanted_ids is not None and len(wanted_ids) <= _MAX_FILTERS:
        raw.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FILTER, b"".join(_filter(*each) for each in wanted_ids))
    return raw


def _filter(can_id: int, extended: bool) -> bytes:
    # A mask of exactly this form puts the filter in the kernel's table by identifier, not in the list that it searches.
    mask = EXTENDED_BIT | REMOTE_BIT | (ID_MASK if extended else LARGEST_STANDARD_ID)
    return struct.pack("=II", can_id | (EXTENDED_BIT if extended else 0), mask)


class Interface:
    """Keeps a raw socket bound to a named interface, which may come late, or be unplugged and come back."""

    def __init__(self, raw: socket.socket, name: str) -> None:
        self._raw = raw
        self._name = name
        self._request = _IFREQ_FLAGS.pack(name.encode(), 0)
        self._bound_index = 0

    def trouble(self) -> str:
        """Why the interface carries no frames, or nothing."""
        try:
            _, index = _IFREQ_INDEX.unpack(fcntl.ioctl(self._raw, _SIOCGIFINDEX, self._request))
            _, flags = _IFREQ_FLAGS.unpack(fcntl.ioctl(self._raw, _SIOCGIFFLAGS, self._request))
        except OSError:
            self._bound_index = 0
            return "does not exist"
        if not flags & _IFF_RUNNING:
            return "is down or bus-off"
        if index != self._bound_index:
            with suppress(OSError):
                self._raw.bind((self._name,))
                self._bound_index = index
        return "" if index == self._bound_index else "is not a CAN interface"
