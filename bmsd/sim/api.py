"""A scenario in closed loop, written down with the truth beside each estimate."""

import math
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, Final

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.lookup import bounded_soc_at_rest
from bmsd.config.root import Config
from bmsd.errors import InputError
from bmsd.pacing import Every
from bmsd.results.recording import CELL_COLUMNS, PACK_COLUMNS, FaultList, Table, cell_columns, pack_row, write_json
from bmsd.sim.plant import Plant
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import Scenario
from bmsd.sim.true_pack import stored_wh

_TRUE_PACK: Final = ("true_soc", "true_current_a", "true_soc_min", "true_soc_max", "speed_kmh", "connected")
_TRUE_CELLS: Final = ("true_soc", "true_soh_capacity", "true_soh_resistance", "true_core_temperature_c")
_CELL_ROWS_EVERY: Final = 10


def true_usable(plant: Plant, config: Config) -> tuple[float, float]:
    """The charge that the pack can give and that it can take, in Ah, within its rated voltages."""
    ratings, cells = config.ratings, plant.cells
    window = (ratings.cell_voltage_min_v, ratings.cell_voltage_max_v)
    empty, full = (bounded_soc_at_rest(plant.world.pack.tables, volts) for volts in window)
    return float(((cells.soc - empty) * cells.capacity_ah).min()), float(((full - cells.soc) * cells.capacity_ah).min())


def simulate(
    config: Config, scenario: Scenario, out: Path, progress: Callable[[float], object] = float
) -> dict[str, Any]:
    if not scenario.phases:
        raise InputError(f"{scenario.source}: there is nothing to do. Add a `[[phases]]` table.")
    rig, faults, errors = Rig(config, scenario), FaultList(), np.zeros(3)
    plant, snapshot, nominal_ah = rig.plant, rig.snapshot, rig.bms.estimator.bank.tables.capacity_ah
    pack_due, cells_due = Every(scenario.record_s), Every(_CELL_ROWS_EVERY * scenario.record_s)
    out.mkdir(parents=True, exist_ok=True)
    with (
        closing(Table(out / "pack.csv", (*PACK_COLUMNS, *_TRUE_PACK))) as pack,
        closing(Table(out / "cells.csv", ("cell", *CELL_COLUMNS, *_TRUE_CELLS))) as cells,
    ):
        while not plant.finished:
            rig.tick()
            if not pack_due.take(rig.now_s):
                continue
            faults.add(rig.events)
            rig.events.clear()
            true, (gives_ah, takes_ah) = plant.cells, true_usable(plant, config)
            soc, speed_kmh = (
                max(gives_ah, 0) / (max(gives_ah, 0) + max(takes_ah, 1e-9)),
                3.6 * plant.world.vehicle.speed_mps,
            )
            truth = soc, plant.current_a, true.soc.min(), true.soc.max(), speed_kmh, plant.connected
            pack.write(rig.now_s, [(*pack_row(snapshot), *truth)])
            if math.isfinite(error := snapshot.estimated.soc - soc):
                errors += 1, error**2, abs(error) <= 3 * snapshot.estimated.soc_sigma
            if cells_due.take(rig.now_s):
                truths = true.soc, true.capacity_ah / nominal_ah, true.resistance, true.core_c
                cells.write_cells(rig.now_s, (*cell_columns(snapshot), *truths))
                progress(rig.now_s)
    faults.add(rig.events)
    count, squares, inside = errors.tolist()
    accuracy = {
        "soc_rmse": math.sqrt(squares / (count or math.nan)),
        "soc_inside_3_sigma": inside / (count or math.nan),
    }
    summary = _summary(rig, scenario) | accuracy | {"faults": faults.faults}
    write_json(out / "summary.json", summary)
    return summary


def _summary(rig: Rig, scenario: Scenario) -> dict[str, Any]:
    plant, whole = rig.plant, rig.plant.world.pack.whole
    drives = [outcome for outcome in plant.script.outcomes if outcome.phase.kind == "drive"]
    _, distance_m, wanted_m, discharged_wh, used_wh = sum(
        (np.subtract(outcome.end, outcome.start) for outcome in drives), np.zeros(5)
    ).tolist()
    vehicle, per_km = scenario.vehicle, 1e3 / distance_m if distance_m > 0 else math.nan
    full_wh, empty_wh = (
        stored_wh(plant.world.pack, np.full(len(plant.cells.soc), soc)) for soc in (vehicle.soc_full, vehicle.soc_empty)
    )
    # The switches must take from the best cell what the worst one loses beyond it.
    drift_ah, settings = float(np.ptp(plant.cells.lost_ah)), rig.config.balancing
    duty = settings.bleed_s / (settings.bleed_s + settings.pause_s) / (1 if settings.neighbours else 2)
    return {
        "duration_s": rig.now_s,
        "phases": [
            {"kind": each.phase.kind, "duration_s": each.end.time_s - each.start.time_s, "ended_by": each.ended_by}
            for each in plant.script.outcomes
        ],
        "distance_km": distance_m / 1e3,
        "distance_wanted_km": wanted_m / 1e3,
        "consumption_wh_per_km": discharged_wh * per_km,
        "range_km": (full_wh - empty_wh) / (-used_wh * per_km) if used_wh < 0 else math.nan,
        "true_cell_voltage_min_v": float(whole.lowest_v),
        "true_cell_voltage_max_v": float(whole.highest_v),
        "true_core_temperature_max_c": float(whole.hottest_c),
        "true_closing_voltage_max_v": float(plant.world.circuit.worst_closing_v),
        "true_breaking_current_max_a": float(plant.world.circuit.worst_breaking_a),
        "true_cold_charge": float(plant.world.oracle.cold_charge),
        "harms": plant.harms,
        "usable_ah": sum(true_usable(plant, rig.config)),
        "bled_wh": float(plant.cells.bled_wh.sum()),
        "bleed_current_needed_a": drift_ah * SECONDS_PER_HOUR / rig.now_s / duty,
        "contactor_operations": rig.snapshot.contactors.operations,
    }
