"""The service's real-time figures: 96 cells at 10 ms, 2,000 frames a second over a socket pair, scrapes at 10 Hz."""

import json
import os
import pickle
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

from bmsd.service.library_settings import limit_library_footprint

FRAMES_PER_TICK = 20
MILLION_TICKS = 1_000_000


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def control_process(folder: Path, wire_fd: int, duration_s: float) -> None:
    """Runs as a process of its own, so that its memory and its start are the service's."""
    limit_library_footprint()
    import numpy as np

    from bmsd.service.daemon import ready_loop

    config = pickle.loads((folder / "config").read_bytes())
    samples = np.ones((round(duration_s / config.rates.loop_s), 2))
    with ready_loop(config, socket.socket(fileno=wire_fd)) as loop:
        print("ready", flush=True)
        while not loop.http_port or loop.now_s < 10:
            loop.tick()
        print(loop.http_port, flush=True)
        cpu_start_s, start_s, missed = time.process_time(), time.monotonic(), loop.timer.missed
        for row in samples:
            before_ns = time.thread_time_ns()
            loop.tick()
            row[:] = 1e6 * loop.timer.late_s, (time.thread_time_ns() - before_ns) / 1e3
        figures = {
            "control_cpu_percent": 100 * (time.process_time() - cpu_start_s) / (time.monotonic() - start_s),
            "control_memory_mb": resident_mb(),
            "periods_missed": loop.timer.missed - missed,
            "frames_per_s": loop.bms.snapshot.measured.frames / loop.now_s,
            "contactor_operations": loop.bms.snapshot.contactors.operations,
        }
        loop.run(0)
    figures |= _quantiles("latency", samples[:, 0]) | {"tick_p999_cpu_us": float(np.quantile(samples[:, 1], 0.999))}
    print(json.dumps(figures), flush=True)


def _quantiles(name: str, values_us: object) -> dict[str, float]:
    import numpy as np

    return {
        f"{name}_{label}_us": float(np.quantile(values_us, share))
        for label, share in (("p99", 0.99), ("p999", 0.999), ("max", 1))
    }


def memory_growth_mb() -> float:
    """Over a million ticks of the core and the link to the monitor, as fast as they go, with the collector off."""
    import gc

    from bmsd.link.control_end import ControlLink
    from bmsd.sim.demo import SCENARIO
    from bmsd.sim.rig import Rig
    from bmsd.sim.scenario import load_scenario
    from bmsd.store.startup import recall
    from tools.bench_pack import bench_config

    with tempfile.TemporaryDirectory() as folder:
        config = bench_config()
        config = config.model_copy(update={"store": config.store.model_copy(update={"directory": Path(folder)})})
        rig = Rig(config, load_scenario(SCENARIO)[1])
        link = ControlLink(config, rig.snapshot, rig.bms.save, recall(config))
        gc.disable()
        for tick in range(MILLION_TICKS + 20_000):
            if tick == 20_000:
                before_mb = resident_mb()
            rig.tick()
            link.publish(rig.now_s, rig.received, rig.sent)
            rig.events.clear()
        gc.enable()
        return resident_mb() - before_mb


def service_figures(duration_s: float) -> dict[str, float]:
    from bmsd.records.frames import frame, joined
    from bmsd.service.buses import Buses, Port, socket_pair
    from bmsd.service.loop_timer import LoopTimer
    from bmsd.sim.plant import Plant
    from bmsd.sim.scenario import scenario_from
    from tools.bench_pack import DRIVE, bench_config

    cpus, ours, theirs = sorted(os.sched_getaffinity(0)), *socket_pair()
    config, done = bench_config(), threading.Event()
    plant, buses, filler = Plant(config, scenario_from(DRIVE)), Buses([Port(ours, 256)]), frame(0, 0x7F0, bytes(8))

    def feed() -> None:
        timer = LoopTimer(config.rates.loop_s)
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
        while not done.is_set():
            frames = plant.step(now_s := timer.wait(), buses.receive(now_s, timer.wall_offset_s()))
            buses.send(joined([frames, filler.repeat(max(FRAMES_PER_TICK - len(frames), 0))]))

    def scrape(port: int) -> None:
        while not done.wait(0.1):
            with suppress(OSError):
                urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        changes = {
            "store": config.store.model_copy(update={"directory": folder}),
            "monitor": config.monitor.model_copy(update={"port": 0}),
        }
        (folder / "config").write_bytes(pickle.dumps(config.model_copy(update=changes)))
        command = [sys.executable, "-m", "tools.bench_service", name, str(theirs.fileno()), str(duration_s)]
        start_s = time.monotonic()
        with subprocess.Popen(command, pass_fds=[theirs.fileno()], stdout=subprocess.PIPE, text=True) as service:
            service.stdout.readline()
            figures = {"ready_s": time.monotonic() - start_s}
            os.sched_setaffinity(0, cpus[:1])
            threading.Thread(target=feed, daemon=True).start()
            threading.Thread(target=scrape, args=(int(service.stdout.readline()),), daemon=True).start()
            options = f"-m -p {config.service.priority} -a {cpus[-1]} -i 10007 -l {round(100 * duration_s)} -v --laptop"
            cyclictest = subprocess.run(
                ["taskset", "-c", ",".join(map(str, cpus)), "cyclictest", *options.split()],
                capture_output=True,
                text=True,
                check=True,
            )
            figures |= json.loads(service.stdout.readline())
            done.set()
    os.sched_setaffinity(0, cpus)
    rows = [line.split(":") for line in cyclictest.stdout.splitlines()]
    figures |= _quantiles("cyclictest", [int(row[2]) for row in rows if len(row) == 3 and row[2].strip().isdigit()])
    figures["latency_vs_cyclictest_p99"] = figures["latency_p99_us"] / figures["cyclictest_p99_us"]
    return figures | {"memory_growth_mb": memory_growth_mb()}


if __name__ == "__main__":
    control_process(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
