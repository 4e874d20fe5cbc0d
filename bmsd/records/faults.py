"""What is wrong, and what that permits."""

from dataclasses import dataclass, field
from enum import IntEnum
from math import nan
from typing import NamedTuple

from bmsd.arrays import NO_CELL
from bmsd.records.events import Severity


class Diagnosis(NamedTuple):
    """One row of the fault table."""

    code: int  # 1 to 127, on CAN; never reused
    name: str
    severity: Severity
    advice: str


class FaultState(IntEnum):
    NOT_MONITORED = 0
    HEALTHY = 1
    ACTIVE = 2
    LATCHED = 3  # the cause is gone, but the fault holds until it is cleared


class Fault(NamedTuple):
    diagnosis: Diagnosis
    raised_s: float
    cell: int = NO_CELL
    value: float = nan


@dataclass(slots=True)
class Faults:
    table: tuple[Diagnosis, ...] = ()
    states: list[FaultState] = field(default_factory=list)  # one for each row
    standing: tuple[Fault, ...] = ()  # active or latched, most severe first; replaced whenever it changes
    fatal: bool = False
    open_at_once: bool = False  # whatever the current
    blocker: str = ""  # the most severe fault that keeps the contactors from closing
    blocker_cell: int = NO_CELL
    # Shares of the limits that the standing faults leave.
    discharge_share: float = 0.0
    charge_share: float = 0.0
    isolation_ohm: float = nan
