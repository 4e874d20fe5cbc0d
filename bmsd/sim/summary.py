"""A simulated run in a few figures."""

import math
from typing import Any

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.lookup import bounded_soc_at_rest
from bmsd.config.root import Config
from bmsd.sim.plant import Plant
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import Scenario
from bmsd.sim.true_pack import stored_wh


def true_usable(plant: Plant, config: Config) -> tuple[float, float]:
    """The charge that the pack can give and that it can take, in Ah, within its rated voltages."""
    ratings, cells = config.ratings, plant.cells
    window = (ratings.cell_voltage_min_v, ratings.cell_voltage_max_v)
    empty, full = (bounded_soc_at_rest(plant.world.pack.tables, volts) for volts in window)
    return float(((cells.soc - empty) * cells.capacity_ah).min()), float(((full - cells.soc) * cells.capacity_ah).min())


def summarise(rig: Rig, scenario: Scenario) -> dict[str, Any]:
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
        "notes": plant.notes,
    }
