"""The HTTP port, which can be tried without loading the server."""

import socket

from bmsd.config.monitor import MonitorSettings
from bmsd.errors import InputError, reason


def listen(settings: MonitorSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.address else socket.AF_INET
    return socket.create_server((settings.address, settings.port), family=family)


def require_free_port(settings: MonitorSettings) -> None:
    try:
        listen(settings).close()
    except OSError as error:
        place = f"{settings.address} port {settings.port}"
        raise InputError(f"Cannot serve on {place}: {reason(error)}. Choose another port.") from None
