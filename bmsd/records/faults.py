"""What is wrong, and what that permits."""

from dataclasses import dataclass, field
from enum import IntEnum
from math import nan
from typing import Final, NamedTuple

from bmsd.kernels.arrays import NO_CELL
from bmsd.records.events import Severity
from bmsd.records.measurements import Request

STOPPED_CODE: Final = 127  # in the last frames of a bmsd that stops


class Diagnosis(NamedTuple):
    """One row of the fault table."""

    code: int  # 1 to 126, on CAN; never reused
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
class Bar:
    """The most severe fault that stands against something. It is false while there is none."""

    name: str = ""
    code: int = 0
    cell: int = NO_CELL
    stops: bool = False  # it also ends what is under way
    latches: bool = False  # it, or another behind it

    def __bool__(self) -> bool:
        return bool(self.name)


@dataclass(slots=True)
class Faults:
    table: tuple[Diagnosis, ...] = ()
    states: list[FaultState] = field(default_factory=list)  # one for each row
    standing: tuple[Fault, ...] = ()  # active or latched, most severe first; replaced whenever it changes
    fatal: bool = False
    open_at_once: bool = False  # whatever the current
    # Against closing for each purpose, and against any charge current.
    drive_bar: Bar = field(default_factory=Bar)
    charge_bar: Bar = field(default_factory=Bar)
    charge_current_bar: Bar = field(default_factory=Bar)
    clearings: int = 0  # times that an operator has asked to clear faults, by any route
    # Shares of the limits that the standing faults leave.
    discharge_share: float = 0.0
    charge_share: float = 0.0
    isolation_ohm: float = nan

    def bar_for(self, request: Request | None) -> Bar:
        """Without a request, only what bars both purposes counts."""
        if request is Request.CHARGE:
            return self.charge_bar
        return self.drive_bar if request is Request.DRIVE or self.charge_bar else self.charge_bar
