"""How each cell has aged, and which one stands out."""

from dataclasses import dataclass
from math import nan
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.kernels.arrays import NO_CELL, Floats, unknown
from bmsd.records.assessment import Assessment

FEWEST_PEERS: Final = 4
# Cells that relax or cool at different rates pass for leaking, but not by this much of the capacity.
NOTABLE_LEAK: Final = 0.012


class CellHealth(NamedTuple):
    soh_capacity: Floats  # over the cell file's capacity
    soh_capacity_sigma: Floats
    counted_capacity: Floats  # from charge counted between well-known SOCs alone; NaN until there have been two
    counted_capacity_sigma: Floats
    capacity_ceiling: Floats  # the most that the evidence so far allows
    soh_resistance: Floats  # over the table's resistance at the same SOC and temperature
    soh_resistance_sigma: Floats
    core_temperature_c: Floats
    surface_temperature_c: Floats
    # The drain beyond that of the neighbours and the commanded bleeding. NaN unless the cell has been shown to drift.
    leak_a: Floats
    leak_sigma_a: Floats
    leaked: Floats  # the least that it has lost, over the capacity; negative for a gain, and zero for other cells


@dataclass(slots=True)
class Health:
    cells: CellHealth
    soh_capacity: float = nan  # of the weakest cell
    soh_capacity_sigma: float = nan
    soh_resistance: float = nan  # of the most resistive cell
    resistance_valid: bool = False
    core_temperature_max_c: float = nan
    # Equivalent full cycles until end of life, with an interval; NaN without enough history.
    cycles_left: float = nan
    cycles_left_low: float = nan
    cycles_left_high: float = nan

    # Early warnings: the cell that stands out most from its peers, for as long as one does.
    leaking_cell: int = NO_CELL
    capacity_step_cell: int = NO_CELL
    resistance_outlier_cell: int = NO_CELL
    hot_cell: int = NO_CELL
    # Each is an Assessment: whether that warning could have been raised.
    leak_assessment: int = Assessment.NO_DATA.value
    capacity_step_assessment: int = Assessment.NO_DATA.value
    resistance_assessment: int = Assessment.NO_DATA.value
    resistance_detectable: float = nan  # the ratio to its neighbours from which a cell would be named

    @classmethod
    def allocate(cls, cells: int) -> Self:
        return cls(CellHealth(*(unknown(cells) for _ in CellHealth._fields))._replace(leaked=np.zeros(cells)))
