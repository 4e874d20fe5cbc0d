"""What only the driver of the core can know."""

from dataclasses import dataclass


@dataclass(slots=True)
class Host:
    live: bool = False  # a real-time loop on real buses, whose health can be diagnosed
    bus_down: bool = False  # an interface is down or bus-off
    overruns: int = 0
    frames_dropped: int = 0  # that could not be sent
    store_failed: bool = False  # stored state is damaged or cannot be written, so a latch may be lost
    clear_requests: int = 0  # times that an operator has asked to release latched faults
    stopping: bool = False  # the service is shutting down
