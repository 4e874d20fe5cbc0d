"""What bmsd sends, and on which bus."""

from pydantic import Field

from bmsd.config.base import Positive, Section


class Quantity(Section):
    """A signal carries `factor` times the quantity, plus `offset`."""

    quantity: str
    factor: float = 1.0
    offset: float = 0.0


class OutputMessage(Section):
    """A message of another device's protocol. It counts as a command."""

    name: str
    period_s: Positive
    bus: str | None = None
    signals: dict[str, str | float | Quantity] = Field(min_length=1)  # a quantity's name, or a constant


class Output(Section):
    bus: str | None = None  # in control mode the first bus; in observe mode none
    messages: tuple[OutputMessage, ...] | None = None  # with the reference DBC, an Elcon charger's
