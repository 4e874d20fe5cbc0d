"""What the limits, the balancer, the charge control and the thermal management read."""

from dataclasses import dataclass

from bmsd.records.believed import Believed
from bmsd.records.contactors import Contactors
from bmsd.records.estimates import Estimates
from bmsd.records.faults import Faults
from bmsd.records.health import Health
from bmsd.records.host import Host
from bmsd.records.measurements import Measurements


@dataclass(slots=True)
class Tick:
    now_s: float
    measured: Measurements
    believed: Believed
    estimated: Estimates
    health: Health
    faults: Faults
    contactors: Contactors
    host: Host
