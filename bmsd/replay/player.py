"""Recorded or simulated frames onto a live bus, for a service in another process to receive."""

import time
from collections.abc import Iterable

import can
import numpy as np

from bmsd.config.buses import SOCKETCAN, Bus
from bmsd.config.root import Config
from bmsd.errors import InputError
from bmsd.records.frames import ERROR, EXTENDED, FD, REMOTE, Frames, payload
from bmsd.service.adapter import open_adapter
from bmsd.service.netdev import describe_interface, is_virtual

LONGEST_GAP_S = 10.0  # a longer silence in a log is cut to this
_FULL_QUEUE_S = 1.0
_RETRY_S = 0.001


def target_bus(channel: str, config: Config | None, real_bus: bool) -> Bus:
    """The configuration's bus of this name or channel, else the SocketCAN interface. A real one only if allowed."""
    configured = config.buses.items() if config else ()
    bus = next((bus for name, bus in configured if channel in (name, bus.channel)), None)
    if bus is None or bus.interface == SOCKETCAN:
        channel = bus.channel if bus else channel
        interface = describe_interface(channel)
        if interface is None:
            raise InputError(
                f"There is no interface {channel}. `sudo ip link add vcan0 up type vcan` makes a virtual one."
            )
        bus = bus or Bus.model_construct(channel=channel, fd=True)
        real_bus = real_bus or is_virtual(interface)
    if not real_bus:
        raise InputError(
            f"{channel} is not a vcan interface. These frames could close contactors or mislead what listens there. "
            "If nothing on it can do harm, add --real-bus."
        )
    return bus


def play(batches: Iterable[Frames], bus: Bus) -> int:
    """Send a log's frames at the pace at which they were recorded, and return their number."""
    count = 0
    with open_adapter(bus) as adapter:
        offset_s = latest_s = None
        for frames in batches:
            for row in frames[frames["flags"] & ERROR == 0]:
                time_s = float(row["time_s"])
                if offset_s is None or latest_s is None:
                    offset_s = time.monotonic() - time_s
                elif abs(time_s - latest_s) > LONGEST_GAP_S:
                    offset_s -= time_s - latest_s - (LONGEST_GAP_S if time_s > latest_s else 0.0)
                latest_s = time_s
                if (wait_s := time_s + offset_s - time.monotonic()) > 0:
                    time.sleep(wait_s)
                _send(adapter, _message(row), bus)
                count += 1
    return count


def _message(row: np.void) -> can.Message:
    flags = int(row["flags"])
    return can.Message(
        arbitration_id=int(row["can_id"]),
        is_extended_id=bool(flags & EXTENDED),
        is_remote_frame=bool(flags & REMOTE),
        is_fd=bool(flags & FD),
        data=payload(row),
    )


def _send(adapter: can.BusABC, message: can.Message, bus: Bus) -> None:
    """A log has bursts that no transmit queue holds, so a full one is given time to drain."""
    deadline_s = time.monotonic() + _FULL_QUEUE_S
    while True:
        try:
            return adapter.send(message, _FULL_QUEUE_S)
        except (can.CanError, OSError) as error:
            if time.monotonic() > deadline_s:
                raise InputError(f"Cannot send on {bus.channel}: {str(error).rstrip('.')}.") from None
            time.sleep(_RETRY_S)
