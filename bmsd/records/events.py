"""Things that happen at one moment, for the log book and the journal."""

from collections.abc import Callable
from enum import IntEnum, StrEnum
from math import nan
from typing import NamedTuple

from bmsd.kernels.arrays import NO_CELL


class Severity(IntEnum):
    INFO = 0
    WARNING = 1
    DERATE = 2
    FATAL = 3


class EventKind(StrEnum):
    RAISED = "raised"  # a fault is confirmed
    CLEARED = "cleared"  # it has cleared, or its latch was released
    TRANSITION = "transition"  # a state machine moved; `detail` gives the cause
    NOTE = "note"


class Event(NamedTuple):
    time_s: float
    kind: EventKind
    name: str
    severity: Severity = Severity.INFO
    cell: int = NO_CELL
    value: float = nan  # the reading when raised, its peak when cleared
    duration_s: float = nan
    detail: str = ""


# Stages add events through this, and so cannot read each other's.
EventLog = Callable[[Event], None]
