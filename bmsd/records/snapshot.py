"""Everything that the core knows after a tick."""

from dataclasses import dataclass, field
from math import nan
from typing import Self

from bmsd.records.believed import Believed
from bmsd.records.commands import Commands
from bmsd.records.contactors import Contactors
from bmsd.records.estimates import Estimates
from bmsd.records.events import Event
from bmsd.records.faults import Faults
from bmsd.records.health import Health
from bmsd.records.host import Host
from bmsd.records.measurements import Measurements


@dataclass(slots=True)
class Snapshot:
    """One record for each stage. Drivers and the publisher read it whole; no other stage is handed it."""

    measured: Measurements
    believed: Believed
    estimated: Estimates
    health: Health
    commands: Commands
    faults: Faults = field(default_factory=Faults)
    contactors: Contactors = field(default_factory=Contactors)
    host: Host = field(default_factory=Host)
    events: list[Event] = field(default_factory=list)  # of this tick
    time_s: float = nan

    @classmethod
    def around(cls, measured: Measurements) -> Self:
        sensors, cells = measured.sensor_covers.shape
        believed = Believed.allocate(cells, sensors)
        return cls(measured, believed, Estimates.allocate(cells), Health.allocate(cells), Commands.allocate(cells))
