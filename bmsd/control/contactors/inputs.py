"""What the contactors' state machine reads."""

from dataclasses import dataclass

from bmsd.records.believed import Believed
from bmsd.records.faults import Faults
from bmsd.records.host import Host
from bmsd.records.measurements import Measurements


@dataclass(slots=True)
class Tick:
    now_s: float
    measured: Measurements
    believed: Believed
    faults: Faults
    host: Host
