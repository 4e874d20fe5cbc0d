"""The simulated vehicle in real time, on a bus to a service in another process."""

import socket
import sys
import threading
from collections.abc import Iterator

from bmsd.config.buses import Bus
from bmsd.errors import InputError
from bmsd.records.frames import Frames
from bmsd.service.adapter import open_adapter, relay
from bmsd.service.buses import Buses, Port, batch_capacity, open_port
from bmsd.service.loop_timer import LoopTimer
from bmsd.sim.plant import Plant


class LivePlant:
    """Construction compiles; time starts with the first of `ticks`."""

    def __init__(self, plant: Plant, port: Port, period_s: float) -> None:
        self._plant = plant
        self._buses = Buses([port])
        self._timer = LoopTimer(period_s)

    @classmethod
    def on_wire(cls, plant: Plant, wire: socket.socket, period_s: float) -> "LivePlant":
        return cls(plant, Port(wire, batch_capacity(Bus(), period_s)), period_s)

    @classmethod
    def on_bus(cls, plant: Plant, bus: Bus, period_s: float) -> "LivePlant":
        port, far_end = open_port(bus, period_s)
        if far_end is not None:
            open_adapter(bus).shutdown()  # so that a wrong channel is an error, not a wait
            report = lambda text: print(text, file=sys.stderr)  # noqa: E731
            threading.Thread(target=relay, args=(bus, far_end, report), daemon=True).start()
        elif trouble := port.trouble():
            raise InputError(f"{bus.channel} {trouble}.")
        return cls(plant, port, period_s)

    def ticks(self) -> Iterator[tuple[float, Frames]]:
        """Step once in each period until the scenario ends. Yields the time and the frames that the vehicle heard."""
        while not self._plant.finished:
            now_s = self._timer.wait()
            heard = self._buses.receive(now_s, self._timer.wall_offset_s())
            self._buses.send(self._plant.step(now_s, heard))
            yield now_s, heard
