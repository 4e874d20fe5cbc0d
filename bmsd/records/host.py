"""What only the driver of the core can know."""

from dataclasses import dataclass


@dataclass(slots=True)
class Host:
    live: bool = False  # a real-time loop on real buses, whose health can be diagnosed
    buses_down: int = 0  # bit n: the configuration's bus n is down or bus-off
    overruns: int = 0
    frames_dropped: int = 0  # that could not be sent
    store_failed: bool = False  # stored state is damaged or cannot be written, so a latch may be lost
    clear_requests: int = 0  # times that an operator has asked to release latched faults
    inspections: int = 0  # those of them that came with the word that the cells have been inspected
    inspector_uid: int = -1  # who last gave it
    stopping: bool = False  # the service is shutting down

    @property
    def bus_down(self) -> bool:
        return self.buses_down != 0
