"""systemd's notification protocol, as sd_notify(3) gives it. Outside systemd it does nothing."""

import math
import os
import socket
from contextlib import suppress


class Notifier:
    def __init__(self) -> None:
        # Taken out of the environment, so that no child can feed the watchdog.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self.watchdog_s = float(os.environ.pop("WATCHDOG_USEC", math.inf)) / 1e6
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        if address:
            self._socket.connect("\0" + address[1:] if address.startswith("@") else address)
        self.listened_to = bool(address)

    def send(self, *assignments: str) -> None:
        if self.listened_to:
            with suppress(OSError):  # systemd is busy, and the next one will do
                self._socket.send("\n".join(assignments).encode())
