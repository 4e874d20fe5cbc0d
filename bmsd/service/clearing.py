"""The local socket through which an operator asks to release latched faults. File permissions guard it."""

import json
import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Final, NamedTuple

from bmsd.errors import InputError, reason
from bmsd.link import shared_memory
from bmsd.link.messages import Reading
from bmsd.link.monitor_end import MonitorLink
from bmsd.web.view import standing_faults

SOCKET_NAME: Final = "control.sock"
# Where the installed service has its socket, so that a store that has turned read-only can still be acknowledged.
SYSTEM_RUNTIME: Final = Path("/run/bmsd")
_PATIENCE_S: Final = 3.0
_MAX_CLIENTS: Final = 8
_CREDENTIALS: Final = struct.Struct("iII")  # process, user, group


class _Client(NamedTuple):
    connection: socket.socket
    deadline_s: float
    request: int = 0  # its number, once it has been passed on
    before: tuple[str, ...] = ()  # the faults that stood then


class ClearingSocket:
    """Never waits: `serve` takes each client one step further."""

    def __init__(self, directory: Path, link: MonitorLink, loop_s: float) -> None:
        self._link, self._loop_s = link, loop_s
        self._clients: list[_Client] = []
        self._taken_up: tuple[int, float] = (0, 0.0)  # the newest request that the loop has seen, and since when
        self._listener = socket.socket(socket.AF_UNIX)
        self._inspected = {_request(directory, inspected): inspected for inspected in (False, True)}
        with _address(Path(os.environ.get("RUNTIME_DIRECTORY", "").split(":")[0] or directory)) as address:
            Path(address).unlink(missing_ok=True)
            self._listener.bind(address)
            Path(address).chmod(0o660)  # before anyone can connect
        self._listener.listen()
        self._listener.setblocking(False)

    def serve(self, reading: Reading) -> None:
        if reading.snapshot.host.clear_requests != self._taken_up[0]:
            self._taken_up = reading.snapshot.host.clear_requests, reading.snapshot.time_s
        with suppress(OSError):
            while len(self._clients) < _MAX_CLIENTS:
                connection, _ = self._listener.accept()
                connection.setblocking(False)
                self._clients.append(_Client(connection, time.monotonic() + _PATIENCE_S + 4 * self._loop_s))
        self._clients = [waiting for client in self._clients if (waiting := self._advance(client, reading))]

    def close(self) -> None:
        for connection in (self._listener, *(client.connection for client in self._clients)):
            connection.close()

    def _advance(self, client: _Client, reading: Reading) -> _Client | None:
        try:
            waiting = self._answer(client, reading) if client.request else self._pass_on(client, reading)
        except BlockingIOError:
            waiting = client
        except OSError:
            waiting = None
        if waiting is None or time.monotonic() > client.deadline_s:
            client.connection.close()
            return None
        return waiting

    def _pass_on(self, client: _Client, reading: Reading) -> _Client | None:
        # A request must not lie in wait for a frozen loop, and release a latch when nobody expects it.
        inspected = self._inspected.get(client.connection.recv(8192))
        if inspected is None or not reading.is_fresh(self._loop_s):
            return None
        words = self._link.words
        if inspected:
            peer = client.connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            _, words[shared_memory.INSPECTOR_UID], _ = _CREDENTIALS.unpack(peer)
            words[shared_memory.INSPECTIONS] += 1
        words[shared_memory.CLEAR_REQUESTS] += 1
        before = tuple(fault.diagnosis.name for fault in reading.snapshot.faults.standing)
        return client._replace(request=words[shared_memory.CLEAR_REQUESTS], before=before)

    def _answer(self, client: _Client, reading: Reading) -> _Client | None:
        request, since_s = self._taken_up
        if request < client.request or reading.snapshot.time_s < since_s + 0.25:
            return client
        standing = standing_faults(reading.snapshot)
        released = [name for name in client.before if all(fault["name"] != name for fault in standing)]
        client.connection.sendall(json.dumps({"released": released, "standing": standing}).encode())
        return None


def request_clearing(directory: Path, inspected: bool = False) -> dict[str, Any]:
    """Ask the service that runs on this store. The answer has the faults `released` and those still `standing`."""
    for folder in (directory, SYSTEM_RUNTIME):
        path = folder / SOCKET_NAME
        try:
            return _ask(folder, _request(directory, inspected))
        except (FileNotFoundError, ConnectionRefusedError):
            continue
        except PermissionError:
            raise InputError(f"{path}: permission denied. Use sudo, or join the group that owns it.") from None
        except OSError as error:
            raise InputError(f"{path}: bmsd did not answer: {reason(error)}.") from None
        except ValueError:
            raise InputError(f"{path}: no answer. Its loop is not running, or its store is not {directory}.") from None
    raise InputError(f"{directory}: no bmsd is running on this store. Start it, or name its --config.")


def _ask(folder: Path, request: bytes) -> dict[str, Any]:
    with socket.socket(socket.AF_UNIX) as connection, _address(folder) as address:
        connection.settimeout(30)
        connection.connect(address)
        connection.sendall(request)
        return json.loads(b"".join(iter(lambda: connection.recv(65536), b"")))


def _request(directory: Path, inspected: bool) -> bytes:
    """It names the store, so that it cannot release another pack's faults."""
    return (b"inspected " if inspected else b"clear-faults ") + os.fsencode(os.path.realpath(directory))


@contextmanager
def _address(directory: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, so it is reached through a descriptor of its folder."""
    descriptor = os.open(directory, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET_NAME}"
    finally:
        os.close(descriptor)
