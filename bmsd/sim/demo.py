"""The real service, with the simulated car in another process at the far end of a socket pair."""

import math
import multiprocessing
import signal
import socket
import sys
import tempfile
from pathlib import Path
from typing import Final

from bmsd.config.root import Config
from bmsd.files import shipped
from bmsd.pacing import Every
from bmsd.records.snapshot import Snapshot
from bmsd.service.buses import socket_pair
from bmsd.service.daemon import ready_loop
from bmsd.service.libc import signal_when_parent_dies
from bmsd.sim.live_plant import LivePlant
from bmsd.sim.plant import Plant
from bmsd.sim.scenario import Scenario, load_scenario
from bmsd.web.port import require_free_port

SCENARIO: Final = shipped.CONFIG / "scenarios" / "demo.toml"
_COMPILING_S: Final = 600.0


def run_demo(duration_s: float, port: int | None) -> None:
    config, scenario = load_scenario(SCENARIO)
    monitor = config.monitor if port is None else config.monitor.model_copy(update={"port": port})
    require_free_port(monitor)
    print("Starting. The first start compiles the kernels, which takes a minute or two.", flush=True)
    with tempfile.TemporaryDirectory(prefix="bmsd-demo-") as folder:
        store = config.store.model_copy(update={"directory": Path(folder)})
        config = config.model_copy(update={"monitor": monitor, "store": store})
        ours, theirs = socket_pair()
        handshake, far_handshake = socket.socketpair()
        car = multiprocessing.get_context("fork").Process(target=_drive, args=(config, scenario, theirs, far_handshake))
        car.start()
        far_handshake.close()
        try:
            _serve(config, ours, handshake, duration_s)
        finally:
            car.kill()
            car.join()


def _drive(config: Config, scenario: Scenario, wire: socket.socket, handshake: socket.socket) -> None:
    signal_when_parent_dies(signal.SIGKILL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the service needs the car for its orderly stop
    car = LivePlant.on_wire(Plant(config, scenario), wire, config.rates.loop_s)
    handshake.send(b"r")
    handshake.recv(1)
    for _ in car.ticks():
        pass


def _serve(config: Config, wire: socket.socket, handshake: socket.socket, duration_s: float) -> None:
    with ready_loop(config, wire) as loop:
        handshake.settimeout(_COMPILING_S)
        if not handshake.recv(1):
            raise RuntimeError("the simulated car did not start")
        handshake.send(b"g")
        live = sys.stdout.isatty()
        due, announced = Every(0.2 if live else 1.0), False

        def show() -> None:
            nonlocal announced
            if loop.http_port and not announced:
                announced = True
                print(f"Dashboard: http://{config.monitor.address}:{loop.http_port}/   Metrics: /metrics", flush=True)
            if announced and due.take(loop.now_s):
                print("\r\x1b[K" * live + status_line(loop.bms.snapshot), end="" if live else "\n", flush=True)

        loop.run(duration_s, after_tick=show)
        print()


def status_line(snapshot: Snapshot) -> str:
    measured, estimated, commands = snapshot.measured, snapshot.estimated, snapshot.commands
    state = snapshot.contactors.state.name.lower() + ", charging" * commands.charger_on
    faults = snapshot.faults.standing[0].diagnosis.name if snapshot.faults.standing else "no faults"
    if math.isnan(estimated.soc):
        return f"{snapshot.time_s:4.0f} s  {state}"
    return (
        f"{snapshot.time_s:4.0f} s  {state}  SOC {100 * estimated.soc:.1f}±{300 * estimated.soc_sigma:.1f}%  "
        f"{snapshot.believed.current_a:z.0f} A  {measured.cell_sum_v:.0f} V  {commands.bleed.sum()} bleeding  {faults}"
    )
