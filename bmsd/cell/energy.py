"""How far a cell can be discharged under a given kind of load, and what that yields."""

from typing import Final, NamedTuple

from bmsd.cell.equations import CellState, overpotential_v, terminal_v
from bmsd.cell.lookup import stored_energy_v
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.jit import inline, kernel

_HALVINGS: Final = 10
_SLICES: Final = 4


class Load(NamedTuple):
    mean_a: float
    heating_a: float  # the mean square over the mean: the current at which the average amp-hour leaves
    peak_a: float


@inline
def _loaded(soc: float, temperature_c: float, resistance: float, fast_a: float, load: Load) -> CellState:
    return CellState(soc, temperature_c, -1.0, (fast_a, load.heating_a, load.mean_a, load.mean_a), 1.0, resistance)


@kernel
def reachable_soc(tables: CellTables, temperature_c: float, resistance: float, load: Load, floor_v: float) -> float:
    """The SOC at which the load's peaks bring the cell to the floor."""
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if terminal_v(tables, _loaded(middle, temperature_c, resistance, load.peak_a, load), load.peak_a) > floor_v:
            high = middle
        else:
            low = middle
    return high


@kernel
def delivered_v(
    tables: CellTables, soc: float, end_soc: float, temperature_c: float, resistance: float, load: Load
) -> float:
    """The integral of terminal voltage over SOC, down to `end_soc`. Times Ah, it is Wh."""
    width, lost_v = (soc - end_soc) / _SLICES, 0.0
    for part in range(_SLICES):
        state = _loaded(end_soc + (part + 0.5) * width, temperature_c, resistance, load.heating_a, load)
        lost_v += overpotential_v(tables, state, load.heating_a) * width
    return max(stored_energy_v(tables, soc) - stored_energy_v(tables, end_soc) - lost_v, 0.0)
