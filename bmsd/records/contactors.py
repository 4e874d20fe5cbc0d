"""The high-voltage switchgear: what is commanded, and what is known of it."""

from dataclasses import dataclass
from enum import IntEnum

from bmsd.kernels.arrays import NO_CELL
from bmsd.records.measurements import Request
from bmsd.records.obstacles import Obstacle


class ContactorState(IntEnum):
    STARTING = 0
    OPEN = 1
    CLOSING_NEGATIVE = 2
    PRECHARGING = 3
    CLOSING_POSITIVE = 4
    CLOSED = 5
    STOPPING = 6  # the limits ramp to zero, and the current is given time to follow
    OPENING = 7
    COOLING = 8  # the precharge resistor rests before another try
    FAULT = 9
    OBSERVING = 10  # bmsd is not in command
    TESTING = 11  # the precharge relay alone, which shows a welded negative contactor where there is no feedback


# Looking a member up in its enumeration is slow enough to show in a tick.
_CLOSED, _STOPPING = ContactorState.CLOSED, ContactorState.STOPPING


class Circuit(IntEnum):
    """Whether the pack is connected to the vehicle, by evidence rather than by command."""

    UNKNOWN = 0
    OPEN = 1
    CLOSED = 2


class Failure(IntEnum):
    """Why a closing was given up."""

    NONE = 0
    PRECHARGE_TOO_SLOW = 1
    PRECHARGE_TOO_FAST = 2
    LINK_ROSE_EARLY = 3
    LINK_NOT_HELD = 4


@dataclass(slots=True)
class Contactors:
    state: ContactorState = ContactorState.STARTING
    circuit: Circuit = Circuit.UNKNOWN
    purpose: Request = Request.OFF  # what they were closed for
    close_negative: bool = False
    close_precharge: bool = False
    close_positive: bool = False
    limit_share: float = 0.0  # 1 while closed or observing, ramping down while stopping, else 0
    obstacle: Obstacle = Obstacle.STARTING  # why they are not closing
    refusal: str = ""  # the same in words, unless nothing but a request is lacking
    refusal_cell: int = NO_CELL
    refusal_code: int = 0  # of the fault, if one is the obstacle
    failure: Failure = Failure.NONE  # a finding for the fault table, which lasts one tick
    operations: int = 0  # closings since the start

    @property
    def is_closed(self) -> bool:
        return self.state is _CLOSED or self.state is _STOPPING
