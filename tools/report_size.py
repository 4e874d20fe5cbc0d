"""What the report of a day of 192 noisy cells costs: `python -m tools.report_size`. docs/report.md has the figures."""

import statistics
import tempfile
import time
from pathlib import Path
from typing import Final

import can
import numpy as np

from bmsd.config.root import config_of
from bmsd.logs.in_memory import open_log
from bmsd.replay.api import run_log
from bmsd.replay.report import write_report
from bmsd.replay.summary import Replayed
from bmsd.replay.trends import Trends
from tools.browser import chromium, open_report

CELLS, DAY_S = 192, 86_400
DIPPING_CELL, DIP_AT_S, DIP_V = 150, 50_000, 0.4
_RATINGS: Final = {
    "cell_voltage_min_v": 2.8,
    "cell_voltage_max_v": 4.2,
    "discharge_current_a": 400,
    "charge_current_a": 200,
}
_BLOCK: Final = 2400  # ticks


def a_day(step_s: float) -> tuple[Replayed, float]:
    """Made-up readings, one of which dips for one tick, and the CPU time that recording them took for each tick."""
    settings = {"pack": {"series": CELLS}, "ratings": _RATINGS, "rates": {"loop_s": step_s}}
    replayed = run_log(*open_log([can.Message(timestamp=0.0, arbitration_id=1)], config_of(settings)), None)[1]
    snapshot, trends = replayed.session.bms.snapshot, Trends(replayed.session.config)
    believed, random, ticks, spent_s = snapshot.believed, np.random.default_rng(0), round(DAY_S / step_s), 0.0
    offsets_v, ohms = random.normal(0, 0.004, CELLS), random.normal(1e-3, 3e-5, CELLS)
    for block in np.arange(ticks).reshape(-1, _BLOCK):
        times_s = block * step_s
        socs, currents_a = (
            0.55 + 0.35 * np.cos(times_s / 5000),
            80 * np.sin(times_s / 23) + random.normal(0, 20, _BLOCK),
        )
        volts = (3.4 + 0.7 * socs)[:, None] + offsets_v - np.outer(currents_a, ohms)
        volts = (volts + random.normal(0, 0.001, volts.shape)).round(3)
        volts[block == round(DIP_AT_S / step_s), DIPPING_CELL - 1] -= DIP_V
        start_s = time.process_time()
        for row, *figures in zip(volts, times_s.tolist(), currents_a.tolist(), socs.tolist(), strict=True):
            snapshot.time_s, believed.current_a, snapshot.estimated.soc = figures
            believed.cells.reading_v[:] = row
            believed.temperature_min_c, believed.temperature_max_c = 20 + 5 * figures[2], 22 + 9 * figures[2]
            trends.add(snapshot)
        spent_s += time.process_time() - start_s
    trends.flush()
    return replayed._replace(trends=trends), spent_s / ticks


def main() -> None:
    replayed, tick_s = a_day(0.1)
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        write_report(replayed, "a day", page := Path(folder) / "report.html")
        drawn_s = []
        for _ in range(5):
            open_report(browser, page, 1100)
            drawn_s.append(browser.execute_script("return performance.getEntriesByName('drawn')[0].startTime") / 1e3)
        print(f"{1e6 * tick_s:.1f} µs a tick, {page.stat().st_size / 1e6:.1f} MB")
        print(f"drawn in {statistics.median(drawn_s):.1f} s ({min(drawn_s):.1f} to {max(drawn_s):.1f})")


if __name__ == "__main__":
    main()
