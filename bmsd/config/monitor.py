"""Settings of the monitor process."""

from ipaddress import ip_address
from typing import Annotated

from pydantic import AfterValidator, Field

from bmsd.config.base import Section


def _numeric(address: str) -> str:
    try:
        return str(ip_address("127.0.0.1" if address == "localhost" else address))
    except ValueError:
        raise ValueError(f"`{address}` is no IP address. Give 127.0.0.1, or 0.0.0.0 for every network") from None


class MonitorSettings(Section):
    """The HTTP server."""

    address: Annotated[str, AfterValidator(_numeric)] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 9580  # 0 takes any free port
