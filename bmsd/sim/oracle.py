"""What has become of the true pack. The oracle knows the physics and the ratings, and nothing that bmsd believes."""

import math
from typing import Final

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.config.pack import Ratings
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records, record
from bmsd.sim.cells import Pack

# How far beyond a rating a cell must go to count as harmed. Protection trips inside these, and needs time to.
OVERCHARGE_V: Final = 0.1
OVERDISCHARGE_V: Final = 0.3
OVERHEAT_K: Final = 10.0
COLD_CHARGE: Final = 0.01  # of a cell's capacity
# A sag or a spike this short moves too little charge to matter.
LASTING_S: Final = 2.0


def build_oracle(ratings: Ratings) -> Record:
    return record(
        overcharged_above_v=ratings.cell_voltage_max_v + OVERCHARGE_V,
        overdischarged_below_v=ratings.cell_voltage_min_v - OVERDISCHARGE_V,
        overheated_above_c=ratings.discharge_temperature_max_c + OVERHEAT_K,
        plates_below_c=ratings.charge_temperature_min_c,
        overcharged_s=0.0,
        overdischarged_s=0.0,
        overheated=False,
        cold_charge=0.0,  # into the coldest cell, over its capacity
    )


@kernel
def watch_cells(oracle: Record, pack: Pack, duration_s: float) -> None:
    highest_v, lowest_v, cold_charge = -math.inf, math.inf, 0.0
    for cell in pack.cells:
        highest_v, lowest_v = max(highest_v, cell.voltage_v), min(lowest_v, cell.voltage_v)
        oracle.overheated |= cell.core_c > oracle.overheated_above_c
        if cell.core_c < oracle.plates_below_c:
            cold_charge = max(cold_charge, -pack.whole.current_a * duration_s / SECONDS_PER_HOUR / cell.capacity_ah)
    oracle.cold_charge += cold_charge
    oracle.overcharged_s += duration_s * (highest_v > oracle.overcharged_above_v)
    oracle.overdischarged_s += duration_s * (lowest_v < oracle.overdischarged_below_v)


def harms(oracle: Record, relays: Records) -> list[str]:
    """Each kind of damage since the start. A weld that was injected is a cause, and does not count."""
    found = {
        "overcharged": oracle.overcharged_s > LASTING_S,
        "overdischarged": oracle.overdischarged_s > LASTING_S,
        "overheated": oracle.overheated,
        "charged cold": oracle.cold_charge > COLD_CHARGE,
        "contact welded": relays["fused"].any(),
    }
    return [name for name, happened in found.items() if happened]
