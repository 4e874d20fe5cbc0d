"""The checks that run inside the guest. With `prepare`, what can be done beforehand at the host's speed."""

import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

PASSED = "every check in the guest has passed"
HERE, CONFIG = Path("/test"), Path("/etc/bmsd/bmsd.toml")
BMSD = "/opt/bmsd/bin/bmsd"
# Compiled for any x86-64, the kernels can be compiled by the host and found in the cache by the guest.
CACHE = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": "/test/cache"}
PACK = """
[pack]
series = 12
parallel = 20
[ratings]
cell_voltage_min_v = 2.8
cell_voltage_max_v = 4.2
discharge_current_a = 120
charge_current_a = 40
[rates]
loop_s = 0.2
[buses.main]
channel = "vcan0"
[output]
bus = "main"
[service]
realtime = "required"
[store]
save_interval_s = 1
"""
SCENARIO = 'config = "control.toml"\n[[phases]]\nkind = "load"\ncurrent_a = 60\nduration_s = {}\n'
# The message, the signal, and how far the live service may be from the offline replay.
COMPARED = (
    ("BmsSoc", "Soc", 1.0),
    ("BmsPack", "Current", 0.5),
    ("BmsCellExtremes", "VoltageMin", 0.005),
    ("BmsCapability", "DischargeCurrent", 1.0),
)


def shell(command: str) -> str:
    return subprocess.run(command, shell=True, check=True, stdout=subprocess.PIPE, text=True).stdout


def check(what: str, condition: Callable[[], object], timeout_s: float = 120) -> None:
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline_s:
            print(shell("journalctl -u bmsd -n 60 --no-pager"))
            sys.exit(f"FAILED: {what}")
        time.sleep(0.5)
    print(f"ok: {what}")


def metric(name: str) -> float | None:
    with suppress(OSError), urllib.request.urlopen("http://127.0.0.1:9580/metrics", timeout=20) as reply:
        found = re.search(rf"^bmsd_{re.escape(name)} (\S+)", reply.read().decode(), re.MULTILINE)
        return float(found[1]) if found else None
    return None


def unit(name: str) -> str:
    return shell(f"systemctl show bmsd --value -p {name}").strip()


def prepare() -> None:
    from bmsd.config.buses import Bus
    from bmsd.logs.writer import candump_lines
    from bmsd.service.buses import Buses, Port, batch_capacity, socket_pair
    from bmsd.sim.rig import Rig
    from bmsd.sim.scenario import load_scenario

    (HERE / "observe.toml").write_text(PACK)
    (HERE / "control.toml").write_text('mode = "control"\n' + PACK)
    (HERE / "scenario.toml").write_text(SCENARIO.format(3000))
    rig, lines = Rig(*load_scenario(HERE / "scenario.toml")), []
    rig.run_until(lambda: lines.append(candump_lines(rig.received, ["vcan0"], 1e9)), 40)
    (HERE / "drive.log").write_text("".join(lines))
    Buses([Port(socket_pair()[0], batch_capacity(Bus(), 0.2))])
    shell(f"{BMSD} replay {HERE}/drive.log --config {HERE}/observe.toml --out {HERE}/offline")


def install() -> None:
    from bmsd.files import shipped

    assert "PREEMPT_RT" in platform.version()
    print(platform.release(), shell(f"{BMSD} install"))
    for path in shipped.SYSTEMD.glob("80-vcan0.*"):
        shutil.copy(path, "/etc/systemd/network")
    shell("systemctl start systemd-networkd")
    check("the shipped network files bring vcan0 up", lambda: "vcan0" in shell("ip link show up"))
    shutil.copytree(CACHE["NUMBA_CACHE_DIR"], "/var/cache/bmsd")
    for index in Path("/var/cache/bmsd").rglob("*zero_current_sensor*.nbi"):
        index.write_bytes(b"damaged")
    (drop_in := Path("/etc/systemd/system/bmsd.service.d")).mkdir()
    (drop_in / "emulation.conf").write_text("[Service]\nEnvironment=NUMBA_CPU_NAME=generic\nWatchdogSec=6s\n")
    shell("systemctl daemon-reload")


def start_afresh(mode: str) -> None:
    shell(f"systemctl stop bmsd; rm -rf /var/lib/bmsd; cp {HERE}/{mode}.toml {CONFIG}; systemctl start bmsd")
    check(f"the service is ready in {mode} mode", lambda: metric("control_up"))


def published(log: Path, from_s: float) -> dict[str, float]:
    """The means over five seconds of the steady load, by cantools. Time counts from the first frame of a sensor."""
    import can
    import cantools

    from bmsd.files import shipped

    database, values = cantools.database.load_file(shipped.REFERENCE_DBC), {signal: [] for _, signal, _ in COMPARED}
    frames = list(can.LogReader(log))
    first_s = next((frame.timestamp for frame in frames if frame.arbitration_id < 0x200), from_s)
    for name, signal_name, _ in COMPARED:
        message = database.get_message_by_name(name)
        chosen = (
            each for each in frames if each.arbitration_id == message.frame_id and 32 < each.timestamp - first_s < 37
        )
        values[signal_name] = [message.decode(frame.data)[signal_name] for frame in chosen]
    return {name: sum(each) / len(each) for name, each in values.items()}


def check_observing() -> None:
    offline = published(HERE / "offline/published.log", 1e9 + 0.2)
    for player in (f"canplayer -I {HERE}/drive.log", f"{BMSD} replay {HERE}/drive.log --to-bus vcan0"):
        start_afresh("observe")
        with (
            (HERE / "live.log").open("w") as file,
            subprocess.Popen(["candump", "-L", "vcan0"], stdout=file) as candump,
        ):
            shell(player)
            candump.terminate()
        live = published(HERE / "live.log", 0)
        print(live, offline, sep="\n")
        agrees = all(abs(live[name] - offline[name]) <= tolerance for _, name, tolerance in COMPARED)
        check(f"`{player}` gives the offline replay's values", lambda agrees=agrees: agrees, 0)
    pid = int(unit("MainPID"))
    status = dict(re.findall(r"(\w+):\s+(\S+)", Path(f"/proc/{pid}/status").read_text()))
    check("it runs under SCHED_FIFO", lambda: os.sched_getscheduler(pid) & 0xFF == os.SCHED_FIFO, 0)
    check("its memory is locked", lambda: int(status["VmLck"]) >= int(status["VmRSS"]) * 0.95, 0)
    check("it is unprivileged", lambda: status["Uid"] != "0" and int(status["CapEff"], 16) == 0, 0)
    print(shell("systemd-analyze security bmsd | tail -1"))


def check_control() -> None:
    start_afresh("control")
    said, closed = HERE / "car.txt", lambda: metric('contactor_state{state="closed"}')
    car = subprocess.Popen([BMSD, "simulate", HERE / "scenario.toml", "--to-bus", "vcan0"], stdout=said.open("w"))
    check("the simulator gets its contactors closed", lambda: closed() and said.read_text().endswith("closed\n"), 300)
    time.sleep(5)
    operations, pid = metric("contactor_operations_total"), int(unit("MainPID"))
    os.kill(pid, signal.SIGSTOP)
    check("the driver opens when the loop freezes", lambda: said.read_text().endswith("open\n"), 5)
    check(
        "the watchdog restarts the service", lambda: int(unit("MainPID")) not in (0, pid) and metric("control_up"), 300
    )
    check(
        "with its state",
        lambda: metric("contactor_operations_total") >= operations and "stored state from" in shell(f"{BMSD} events"),
    )
    shell("ip link set vcan0 down")
    check("an interface that goes down is a fault", lambda: metric('fault_standing{fault="bus_off",severity="fatal"}'))
    shell("ip link set vcan0 up")
    check("which ends once it is back", lambda: metric('fault_standing{fault="bus_off",severity="fatal"}') == 0)
    check("and the contactors close again on request", closed)
    print(shell(f"{BMSD} clear-faults"))
    car.terminate()


if __name__ == "__main__":
    os.environ.update(CACHE)
    if sys.argv[1:] == ["prepare"]:
        prepare()
    else:
        install()
        check_observing()
        check_control()
        print(PASSED)
