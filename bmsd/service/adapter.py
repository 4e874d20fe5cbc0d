"""Any python-can adapter, made to look like a SocketCAN socket.

The relay runs in a process of its own, because adapters' libraries block, start threads and sometimes crash.
"""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import can

from bmsd.config.buses import Bus
from bmsd.errors import InputError
from bmsd.records.frames import ID_MASK
from bmsd.service import linux_can
from bmsd.service.linux_can import ERROR_BIT, EXTENDED_BIT, FD_BYTES, HEADER, REMOTE_BIT, packed

_POLL_S = 0.1
_RETRY_S = 1.0
_SEND_TIMEOUT_S = 0.05


def open_adapter(bus: Bus) -> can.BusABC:
    # Some drivers count their channels, and take no text for one.
    channel = int(bus.channel) if bus.channel.isdecimal() else bus.channel
    arguments = {"bitrate": bus.bitrate} | ({"fd": True} if bus.fd else {}) | bus.options
    try:
        return can.Bus(channel, bus.interface, ignore_config=True, **arguments)  # type: ignore[arg-type]
    except Exception as error:  # each driver raises its own kinds
        raise InputError(f"Cannot open {bus.interface} channel {bus.channel}: {str(error).rstrip('.')}.") from None


def relay(bus: Bus, loop: socket.socket, report: Callable[[str], None]) -> None:
    """Carry frames both ways for ever. Error frames tell the loop when the adapter is lost and when it is back."""
    loop.settimeout(_POLL_S)
    while True:
        try:
            with open_adapter(bus) as adapter:
                _discard_waiting(loop)
                _tell(loop, packed(ERROR_BIT | linux_can.RESTARTED))
                _carry(adapter, loop)
        except InputError as error:
            report(str(error))
        except (can.CanError, OSError, ValueError, IndexError) as error:  # the last two on a garbled serial line
            report(f"Lost {bus.interface} channel {bus.channel}: {error}")
        _tell(loop, packed(ERROR_BIT | linux_can.BUS_OFF))
        time.sleep(_RETRY_S)


def _carry(adapter: can.BusABC, loop: socket.socket) -> None:
    lost = threading.Event()
    sender = threading.Thread(target=_send_until, args=(lost, adapter, loop), daemon=True)
    sender.start()
    try:
        while sender.is_alive():
            message = adapter.recv(_POLL_S)
            if message is not None and message.is_rx and not message.is_error_frame:
                _tell(loop, _datagram(message))
    finally:
        lost.set()
        sender.join(_RETRY_S)


def _send_until(lost: threading.Event, adapter: can.BusABC, loop: socket.socket) -> None:
    while not lost.is_set():
        try:
            datagram = loop.recv(FD_BYTES)
        except TimeoutError:
            continue
        try:
            adapter.send(_message(datagram), _SEND_TIMEOUT_S)
        except (can.CanError, OSError):
            _tell(loop, packed(ERROR_BIT | linux_can.TX_TIMEOUT))


def _discard_waiting(loop: socket.socket) -> None:
    """Commands from while the adapter was away are out of date."""
    loop.setblocking(False)
    with suppress(BlockingIOError):
        while loop.recv(FD_BYTES):
            pass
    loop.settimeout(_POLL_S)


def _tell(loop: socket.socket, datagram: bytes) -> None:
    with suppress(TimeoutError, ConnectionError):
        loop.send(datagram)


def _datagram(message: can.Message) -> bytes:
    flags = (EXTENDED_BIT if message.is_extended_id else 0) | (REMOTE_BIT if message.is_remote_frame else 0)
    return packed(message.arbitration_id & ID_MASK | flags, bytes(message.data), message.is_fd)


def _message(datagram: bytes) -> can.Message:
    identifier, length, _ = HEADER.unpack_from(datagram)
    fd = len(datagram) == FD_BYTES
    return can.Message(
        arbitration_id=identifier & ID_MASK,
        is_extended_id=bool(identifier & EXTENDED_BIT),
        is_fd=fd,
        bitrate_switch=fd,
        data=datagram[HEADER.size : HEADER.size + length],
    )
