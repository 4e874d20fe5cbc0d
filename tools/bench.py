"""Speed beside the peers, in one run: `make bench`. With --service S, also the real-time figures over S seconds."""

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cantools
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from bmsd.canbus.decoder import decode_frames
from bmsd.cell.model import pack_cell
from bmsd.config.root import load_config
from bmsd.estimation.soc import srukf
from bmsd.estimation.soc.bank import Bank, allocate_bank
from bmsd.estimation.soc.filtering import update_filters
from bmsd.estimation.soc.tuning import tuning_for
from bmsd.files import shipped
from bmsd.kernels.jit import bind
from bmsd.logs.reader import Log
from bmsd.records.estimates import Estimates
from bmsd.records.frames import joined, payload
from bmsd.replay.api import run_log
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from tools.bench_pack import CELLS, DRIVE, bench_config
from tools.peer_filter import PeerFilter

STEP_S, CURRENT_A = 0.1, 30.0


def median_us(work: Callable[[], object], repeats: int) -> float:
    times_ns = []
    for _ in range(repeats):
        start_ns = time.perf_counter_ns()
        work()
        times_ns.append(time.perf_counter_ns() - start_ns)
    return float(np.median(times_ns)) / 1e3


def running_bank(cells: int) -> tuple[Bank, Callable[[], None]]:
    config = bench_config(cells)
    cell = pack_cell(config.pack)
    bank = allocate_bank(cell.tables, tuning_for(config.estimator, cell), Estimates.allocate(cells).cells)
    bank.samples.voltage_v[:] = np.random.default_rng(0).normal(3.8, 0.01, cells)
    bank.samples.current_a[:], bank.samples.temperature_c[:] = CURRENT_A, 25.0
    update = bind(update_filters, bank, STEP_S, CURRENT_A, True)
    for _ in range(100):
        update()
    return bank, update


def estimator_figures() -> dict[str, float]:
    bank, update = running_bank(CELLS)
    peer = PeerFilter(bank)
    filterpy_us = median_us(lambda: peer.step(STEP_S, CURRENT_A, 3.8), 1000)
    ours_us, large_us = median_us(update, 1000), median_us(running_bank(1000)[1], 300)
    fresh = srukf.gather_prediction.__class__(
        srukf.gather_prediction.py_func, targetoptions=srukf.gather_prediction.targetoptions
    )
    fresh(bank.belief, 0, bank.noise)
    assembly = next(iter(fresh.inspect_asm().values()))
    packed, scalar = (
        sum(assembly.count(f"{name}{kind}") for name in ("mul", "add", "231", "213")) for kind in ("pd", "sd")
    )
    return {
        "filterpy_step_us": filterpy_us,
        "estimator_ns_per_cell": 1e3 * ours_us / CELLS,
        "estimator_ns_per_cell_at_1000": large_us,
        "estimator_vs_filterpy": filterpy_us * CELLS / ours_us,
        "estimator_vector_share": packed / max(packed + scalar, 1),
    }


def tick_figures() -> dict[str, float]:
    rig = Rig(bench_config(), scenario_from(DRIVE))
    rig.run(20)
    bms, full_ns, cpu_ns, frames = rig.bms, [], [], []
    for tick in range(2001, 32_001):
        received = rig.plant.step(tick / 100, rig.sent)
        cpu_start_ns, start_ns = time.thread_time_ns(), time.perf_counter_ns()
        rig.sent = bms.step(tick / 100, received)
        if tick % 100 == 1:  # on these ticks every stage runs
            full_ns.append(time.perf_counter_ns() - start_ns)
        cpu_ns.append(time.thread_time_ns() - cpu_start_ns)
        frames += [received.copy()] * (tick < 2200)
    batch, database = joined(frames), cantools.database.load_file(shipped.REFERENCE_DBC)
    database.add_dbc_file(shipped.REFERENCE_DBC.with_name("elcon.dbc"))
    messages = [(database.get_message_by_frame_id(int(row["can_id"])), payload(row)) for row in batch]
    decode = bind(decode_frames, bms.sensors.plan, bms.sensors.channels, batch)
    cantools_us = median_us(lambda: [message.decode(data, decode_choices=False) for message, data in messages], 20)
    return {
        "decode_ns_per_frame": 1e3 * median_us(decode, 200) / len(batch),
        "decode_vs_cantools": cantools_us / median_us(decode, 200),
        "full_tick_us": float(np.median(full_ns)) / 1e3,
        "mean_tick_us": float(np.mean(cpu_ns)) / 1e3,
        "tick_p999_cpu_us": float(np.quantile(cpu_ns, 0.999)) / 1e3,
    }


def replay_figures(data: Path) -> dict[str, float]:
    folder = data / "can" / "frontera"
    config = load_config(shipped.CONFIG / "examples/opel-frontera.toml", [folder / "stellantis_smartcar.dbc"])
    with tempfile.TemporaryDirectory() as out:
        run_log(Log([folder / "ccs_charging.log.gz"]), config, Path(out), (0, 1))
        start_s = time.perf_counter()
        duration_s = run_log(Log([folder / "ccs_charging.log.gz"]), config, Path(out))[0].summary["duration_s"]
        return {"replay_vs_real_time": duration_s / (time.perf_counter() - start_s)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--service", type=float, metavar="S", help="needs cyclictest, and the right to SCHED_FIFO")
    arguments = parser.parse_args()
    figures = estimator_figures() | tick_figures()
    figures["tick_vs_filterpy_step"] = figures["full_tick_us"] / figures["filterpy_step_us"]
    if data := os.environ.get("BMSD_DATA"):
        figures |= replay_figures(Path(data))
    if arguments.service:
        from tools.bench_service import service_figures

        figures |= service_figures(arguments.service)
    print(
        json.dumps(figures)
        if arguments.json
        else "\n".join(f"{name:34}{value:10.4g}" for name, value in figures.items())
    )


if __name__ == "__main__":
    main()
