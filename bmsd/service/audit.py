"""Is this computer fit to run the loop? Each finding says how to mend it."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final, NamedTuple

from bmsd.config.buses import SOCKETCAN, Bus
from bmsd.config.root import Config
from bmsd.service.netdev import describe_interface, is_virtual
from bmsd.service.realtime import control_cpu, isolated_cpus, kernel_is_realtime

_SHORTEST_QUEUE: Final = 32
_LOCKED_BYTES: Final = 512 << 20
_UNIT_GRANTS: Final = "The installed service has this right. For a shell, add to /etc/security/limits.conf"


class Finding(NamedTuple):
    good: bool
    subject: str
    remedy: str


def audit_host(config: Config) -> Iterator[Finding]:
    yield Finding(
        kernel_is_realtime(), "PREEMPT_RT kernel", "On Debian: `apt install linux-image-rt-amd64`, and reboot."
    )
    privileged, priority, cpu = os.geteuid() == 0, config.service.priority, control_cpu(config)
    rights = (
        ("rtprio", resource.RLIMIT_RTPRIO, priority, priority),
        ("memlock", resource.RLIMIT_MEMLOCK, _LOCKED_BYTES, "unlimited"),
    )
    for name, limit, needed, setting in rights:
        allowed = resource.getrlimit(limit)[0]
        good = privileged or allowed == resource.RLIM_INFINITY or allowed >= needed
        yield Finding(good, f"{name} limit", f"{_UNIT_GRANTS}: `USER - {name} {setting}`.")
    remedy = f"Add `isolcpus={cpu} nohz_full={cpu} rcu_nocbs={cpu}` to the kernel's command line."
    yield Finding(cpu in isolated_cpus(), f"CPU {cpu} isolated", remedy)
    governor = Path(f"/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor")
    if governor.exists():
        is_fast = governor.read_text().strip() == "performance"
        yield Finding(is_fast, "performance governor", f"`echo performance | sudo tee {governor}`, at every boot.")
    for bus in config.buses.values():
        if bus.interface == SOCKETCAN:
            yield from audit_interface(bus, describe_interface(bus.channel))


def audit_interface(bus: Bus, interface: dict[str, Any] | None) -> Iterator[Finding]:
    name = bus.channel
    if not interface:
        remedy = "Plug the adapter in, and look at `ip link`." if interface is None else "Install iproute2 to check it."
        yield Finding(False, f"{name} exists", remedy)
        return
    yield Finding("UP" in interface.get("flags", ()), f"{name} is up", f"`sudo ip link set {name} up`.")
    if is_virtual(interface):
        return
    can = interface.get("linkinfo", {}).get("info_data", {})
    change = f"Set it in /etc/systemd/network, or with the link down: `sudo ip link set {name}"
    is_active = can.get("state") == "ERROR-ACTIVE"
    yield Finding(is_active, f"{name} is free of bus errors", "Check the bit rate, the wiring and both terminations.")
    bitrate = can.get("bittiming", {}).get("bitrate", bus.bitrate)
    yield Finding(
        bitrate == bus.bitrate, f"{name} runs at {bus.bitrate} bit/s", f"{change} type can bitrate {bus.bitrate}`."
    )
    yield Finding(can.get("restart_ms", 0) > 0, f"{name} restarts after bus-off", f"{change} type can restart-ms 100`.")
    is_long = interface.get("txqlen", 0) >= _SHORTEST_QUEUE
    yield Finding(is_long, f"{name} can queue a tick's frames", f"{change} txqueuelen 64`.")
