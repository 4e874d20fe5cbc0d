"""The energy that the pack can give before its weakest cell is empty: E = Σ Q ∫ v dz (Plett, section 1.12)."""

import math
from typing import Final

from bmsd.cell.energy import Load, delivered_v, reachable_soc
from bmsd.cell.lookup import soc_at_rest, stored_energy_v
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.jit import kernel
from bmsd.records.estimates import CellEstimates
from bmsd.records.health import CellHealth

_LIGHTEST_LOAD_C: Final = 0.3
_MEMORY_S: Final = 1800.0
_CAPACITY_SIGMAS: Final = 1.0  # filters tend to overestimate capacity


class RecentLoad:
    """What the pack has lately been asked for while driving, as a guess at what is to come."""

    def __init__(self, capacity_ah: float) -> None:
        self._lightest_a = _LIGHTEST_LOAD_C * capacity_ah
        self._driven_s = self._mean_a = self._square_a2 = self._peak_a = 0.0

    def add(self, duration_s: float, current_a: float) -> None:
        if duration_s > 0 and math.isfinite(current_a):
            self._driven_s = min(self._driven_s + duration_s, _MEMORY_S)
            gain = min(duration_s / self._driven_s, 1.0)
            self._mean_a += gain * (current_a - self._mean_a)
            self._square_a2 += gain * (current_a**2 - self._square_a2)
            self._peak_a = max(current_a, self._peak_a * math.exp(-duration_s / _MEMORY_S))

    @property
    def load(self) -> Load:
        mean_a = max(self._mean_a, self._lightest_a)
        heating_a = max(self._square_a2 / mean_a, mean_a)
        return Load(mean_a, heating_a, max(self._peak_a, heating_a))


@kernel
def remaining_wh(
    tables: CellTables, estimates: CellEstimates, health: CellHealth, floor_v: float, load: Load
) -> tuple[float, float]:
    """In all, and as much of that as comes out at the present temperature under this load."""
    count, empty_soc = len(estimates.soc), max(soc_at_rest(tables, floor_v), 0.0)
    least, weakest, coldest_c = math.inf, 0, math.inf
    for cell in range(count):
        capacity = health.soh_capacity[cell] - _CAPACITY_SIGMAS * health.soh_capacity_sigma[cell]
        gives = (estimates.soc[cell] - empty_soc) * capacity
        if math.isnan(gives):
            return math.nan, math.nan
        if gives < least:
            least, weakest = gives, cell
        coldest_c = min(coldest_c, estimates.temperature_c[cell])
    total_v = 0.0
    for cell in range(count):
        soc, capacity = estimates.soc[cell], health.soh_capacity[cell]
        total_v += capacity * (stored_energy_v(tables, soc) - stored_energy_v(tables, soc - max(least, 0.0) / capacity))
    soc, resistance = estimates.soc[weakest], estimates.soh_resistance[weakest]
    end_soc = min(max(reachable_soc(tables, coldest_c, resistance, load, floor_v), empty_soc), soc)
    stored_v = stored_energy_v(tables, soc) - stored_energy_v(tables, empty_soc)
    share = delivered_v(tables, soc, end_soc, coldest_c, resistance, load) / stored_v if stored_v > 0.0 else 0.0
    return total_v * tables.capacity_ah, total_v * tables.capacity_ah * share
