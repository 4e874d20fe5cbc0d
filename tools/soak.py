"""Random combinations of faults, key turns and restarts in closed loop: `make soak`.

No safety invariant may break in the short runs, and no pair of faults may harm the pack in the long ones. Both are
tried on ideal sensors and on flawed ones. Behind flawed ones a healthy pack must also raise no alarm, and be usable.
"""

import argparse
import functools
import math
import random
import sys
from collections.abc import Callable
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from bmsd.config.root import config_from
from bmsd.protection.fault_table import TABLE
from bmsd.protection.rows import Reaction
from bmsd.records.commands import Horizon
from bmsd.records.events import Severity
from bmsd.records.measurements import Request
from bmsd.sim.circuit import RELAYS
from bmsd.sim.injected_faults import KINDS, SIGNALS, Injection
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from tools.healthy_hours import random_sensors, run_healthy
from tools.trials import BEYOND_SOFTWARE, CHEMISTRIES, SITUATIONS, complaint, describe, run_trial, single_faults

CELLS = 8
DURATION_S = 40.0
CONFIG = {
    "mode": "control",
    "pack": {"series": CELLS, "parallel": 20},
    "ratings": {
        "cell_voltage_min_v": 2.8,
        "cell_voltage_max_v": 4.2,
        "discharge_current_a": 120,
        "charge_current_a": 40,
    },
    "balancing": {"pause_s": 1, "bleed_s": 5},
}
# Of the faults that have no default.
VALUES = {
    "leak": (0, 50), "loose_joint": (0, 0.01), "hot_cell": (0, 500), "soc_step": (-0.5, 0.3),
    "reading_offset": (-3, 3), "reading_gain": (-1, 2), "reading_fixed": (0, 5),
    "load_ignores_limits": (-200, 600), "charger_ignores_limits": (0, 150),
}  # fmt: skip
SLOWEST_OPENING_S = 4.2  # stop_wait_s and fuse_wait_s
REQUEST_HOLD_S, BREAKING_A = 2.0, 240.0
ROWS = {row.name: row for row in TABLE}


def random_fault(rng: random.Random) -> Injection:
    kind = rng.choice(list(KINDS))
    target = KINDS[kind].target
    signal = rng.choice(SIGNALS + SIGNALS[:3] * 4) if target in ("signal", "frames") else None
    return Injection(
        kind,
        rng.uniform(*VALUES[kind]) if kind in VALUES else None,
        cell=rng.randrange(CELLS) if target == "cell" or signal == "cell_voltage" else None,
        sensor=rng.randrange(CELLS // 4) if signal == "temperature" else None,
        signal=signal,
        relay=rng.choice(RELAYS) if target == "relay" else None,
    )


class Referee:
    """Judges by what the plant hears and does, wherever it can."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._since_s: dict[str, float] = {}
        self._commanded = (False, False, False)
        self.deceived: set[str | None] = set()  # signals that some fault has falsified
        self._waited = False
        self.restarted()

    def restarted(self) -> None:
        self._started_s, self._was_off, self._licensed = self._rig.now_s, False, False

    def _lasts(self, name: str, holds: bool) -> float:
        if not holds:
            self._since_s.pop(name, None)
            return -1.0
        return self._rig.now_s - self._since_s.setdefault(name, self._rig.now_s)

    def broken(self) -> list[str]:
        rig, plant = self._rig, self._rig.plant
        faults, contactors, commands = rig.snapshot.faults, rig.snapshot.contactors, rig.snapshot.commands
        commanded = contactors.close_negative, contactors.close_precharge, contactors.close_positive
        closing = any(now > before for now, before in zip(commanded, self._commanded, strict=True))
        self._commanded, kinds = commanded, {fault.kind for fault in plant.faults}
        rows = [ROWS[fault.diagnosis.name] for fault in faults.standing]
        fatal = [row for row in rows if row.severity is Severity.FATAL]
        no_discharge, no_charge = (
            any(not row.discharge_share for row in fatal),
            any(not row.charge_share for row in fatal),
        )
        for_charge = (contactors.purpose or plant.request) == Request.CHARGE
        stopped = no_charge if for_charge else no_discharge
        blocked = stopped or any(row.reaction is Reaction.BLOCK for row in rows)

        self._licensed |= self._was_off and plant.request != Request.OFF
        self._was_off = plant.request == Request.OFF or self._was_off * (
            not commanded[2] and "request" in self.deceived
        )
        unlicensed = closing and not self._licensed and "request" not in self.deceived
        refused_s = self._lasts("refused", blocked and not any(commanded) and not self._was_off)
        self._licensed &= refused_s < REQUEST_HOLD_S + 0.1
        out, into = (np.concatenate([side.current_a, side.power_w]) for side in (commands.discharge, commands.charge))
        limits = np.concatenate([out, into])
        unheard_s = self._lasts("unheard", bool(kinds & {"commands_lost", "commands_corrupt", "bus_off"}))
        crashed_s = self._lasts("crashed", "crash" in kinds and not {"crash", "interlock_closed"} & self.deceived)
        # Beyond their breaking current the contacts wait for the fuse, and so they do on a reading that says so.
        may_wait = rig.snapshot.believed.current_a > BREAKING_A or self.deceived & {"current", "cell_voltage", None}
        self._waited = crashed_s >= 0 and (self._waited or bool(may_wait))
        honest = not self.deceived & {"link_voltage", "pack_voltage", "cell_voltage", None}
        checks = {
            "a relay closed without a fresh request": unlicensed,
            "a relay closed against a fault": closing and blocked,
            "a relay closed during the start-up grace": closing and rig.now_s - self._started_s < 3.0,
            "a relay closed with a cell missing": closing and math.isnan(rig.snapshot.measured.cell_sum_v),
            "a limit is negative or not finite": not (np.isfinite(limits).all() and (limits >= 0).all()),
            "a limit is above its rating": commands.discharge.current_a.max() > 120
            or commands.charge.current_a.max() > 40,
            "discharge is allowed against a fatal fault": no_discharge and (out.any() or commands.bleed.any()),
            "charge is allowed against a fatal fault": no_charge and (into.any() or commands.charger_current_a > 0),
            "the heater is on with both ways barred": no_discharge and no_charge and commands.heating,
            "the pack is offered more than its limit": commands.charger_current_a - commands.charger_load_a
            > commands.charge.current_a[Horizon.PULSE_30S] + 1e-9,
            "a fatal fault did not open": self._lasts("fatal", stopped and any(commanded)) > SLOWEST_OPENING_S,
            "a crash did not open": crashed_s > (2.5 if "bus_off" in kinds else 0.05) + SLOWEST_OPENING_S * self._waited
            and any(commanded),
            "a relay outlasted its command": unheard_s > 0.2 and plant.world.relays["energised"].any(),
            "a switch outlasted its command": unheard_s > 2.1 and plant.world.pack.whole.heating,
            "the main contacts made on an uncharged link": honest
            and plant.world.circuit.worst_closing_v > 0.1 * 4.2 * CELLS,
        }
        return [name for name, is_broken in checks.items() if is_broken]


def run(seed: int, flawed: bool = False) -> tuple[str, bool]:
    """What broke, if anything, and whether the contactors ever closed."""
    rng = random.Random(seed)
    unmapped = rng.choice([(), (), [f"{relay}_closed" for relay in RELAYS], ["negative_closed"], ["second_current"]])
    config = config_from(CONFIG | {"signals": dict.fromkeys(unmapped, False)}, Path("soak"))
    cells = {"soc": rng.uniform(0.1, 1), "odd": [{"cell": 1, "soc": rng.uniform(0.5, 1)}]}
    ambient_c, sensors = rng.choice([-10, 5, 25, 40]), random_sensors(rng) if flawed else {}
    rig = Rig(config, scenario_from({"seed": seed, "ambient_c": ambient_c, "cells": cells, "sensors": sensors}))
    referee, plant, closed = Referee(rig), rig.plant, False
    while rig.now_s < DURATION_S:
        roll = rng.random() / rig.step_s  # each event's rate is the width of its band
        if roll < 0.15 and rig.now_s > 3:
            fault = plant.inject(random_fault(rng))
            if fault.signal or fault.kind in ("bus_off", "relay_welded", "short_circuit", "link_load", "loop_overrun"):
                referee.deceived.add(fault.signal)
        elif 0.15 <= roll < 0.3 and plant.faults:
            plant.remove(rng.choice(plant.faults))
        elif 0.3 <= roll < (1.3 if plant.request == Request.OFF else 0.5):
            plant.request = rng.choice([Request.DRIVE, Request.CHARGE]) if plant.request == Request.OFF else Request.OFF
            plant.plugged = plant.request == Request.CHARGE
        elif 2 <= roll < 2.5:
            plant.load_a, plant.clear_faults = rng.uniform(-60, 150), not plant.clear_faults
        elif 3 <= roll < 3.02:
            rig.restart(rng.choice([0, 0.05, 2]), remember=rng.random() < 0.8)
            referee.restarted()
        rig.tick()
        closed |= plant.connected
        if broken := referee.broken():
            return f"seed {seed}, {rig.now_s:.2f} s: {'; '.join(broken)}. {plant.faults}, {sensors=}", closed
    return "", closed


def run_pair(seed: int, flawed: bool = False) -> str:
    """Two faults at once, judged by what becomes of the pack. Returns what went wrong, if anything."""
    rng = random.Random(seed)
    faults = rng.sample([fault for fault in single_faults() if fault.kind not in BEYOND_SOFTWARE], 2)
    # Most faults strike a sensor, and it takes one that pushes the pack to show a blind spot.
    if rng.random() < 0.5:
        faults[1] = rng.choice([fault for fault in single_faults() if fault.kind.endswith("ignores_limits")])
    chemistry, situation = rng.choice(list(CHEMISTRIES)), rng.choice(list(SITUATIONS))
    sensors = random_sensors(rng) if flawed else {}
    wrong = complaint(situation, faults, run_trial(chemistry, situation, faults, seed, sensors))
    return (
        wrong and f"pair {seed}, {chemistry}, {situation}, {' and '.join(map(describe, faults))}, {sensors=}: {wrong}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--pairs", type=int, default=500)
    parser.add_argument("--healthy", type=int, default=50)
    runs, pairs, healthy = vars(parser.parse_args()).values()
    wrong = False
    with Pool() as pool:

        def each(job: Callable[..., Any], count: int, **options: bool) -> list[Any]:
            return list(tqdm(pool.imap(functools.partial(job, **options), range(count), 5), total=count, disable=None))

        for sensors, flawed in (("ideal", False), ("flawed", True)):
            results = each(run, runs, flawed=flawed)
            failures, closed = [failure for failure, _ in results if failure], sum(closed for _, closed in results)
            harmed = list(filter(None, each(run_pair, pairs, flawed=flawed)))
            print(
                *failures,
                f"{runs} runs on {sensors} sensors, {closed} of which closed: {len(failures)} broke an invariant.",
                *harmed,
                f"{pairs} pairs of faults on {sensors} sensors: {len(harmed)} harmed the pack or locked it out.",
                sep="\n",
            )
            wrong |= bool(failures or harmed)
        alarmed = list(filter(None, each(run_healthy, healthy)))
    print(*alarmed, f"{healthy} healthy packs: {len(alarmed)} raised an alarm or could not be used.", sep="\n")
    sys.exit(wrong or bool(alarmed))


if __name__ == "__main__":
    main()
