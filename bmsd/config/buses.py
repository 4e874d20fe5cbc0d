"""The CAN buses."""

from typing import Final, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from bmsd.config.base import Section
from bmsd.errors import suggestion

SOCKETCAN: Final = "socketcan"
_MAX_INTERFACE_NAME_BYTES = 15


class Bus(Section):
    interface: str = SOCKETCAN  # python-can's name for the adapter
    channel: str = Field(default="can0", min_length=1, pattern=r"^[^\x00]*$", coerce_numbers_to_str=True)
    bitrate: PositiveInt = 500_000
    fd: bool = False
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)  # further arguments for python-can

    @field_validator("interface")
    @classmethod
    def _python_can_knows(cls, name: str) -> str:
        if name != SOCKETCAN:
            from can.interfaces import VALID_INTERFACES

            if name not in VALID_INTERFACES:
                raise ValueError(f"python-can has no interface `{name}`.{suggestion(name, VALID_INTERFACES)}")
        return name

    @model_validator(mode="after")
    def _suits_socketcan(self) -> Self:
        if self.interface == SOCKETCAN:
            if "/" in self.channel or len(self.channel.encode()) > _MAX_INTERFACE_NAME_BYTES:
                raise ValueError(
                    f"channel `{self.channel}` is not a network interface such as can0. "
                    'For a serial adapter, set interface = "slcan"'
                )
            if self.options:
                raise ValueError("SocketCAN takes no options: set the interface up with `ip link` or systemd-networkd")
        return self
