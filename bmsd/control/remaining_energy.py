"""The energy that the pack can give before its weakest cell is empty: E = Σ Q ∫ v dz (Plett, section 1.12)."""

import math
from typing import Final

from bmsd.cell.energy import Load, delivered_v, reachable_soc
from bmsd.cell.lookup import curve_doubt_v, open_circuit_v, soc_at_rest, stored_energy_v
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.jit import inline, kernel
from bmsd.records.estimates import CellEstimates
from bmsd.records.health import CellHealth

_LIGHTEST_LOAD_C: Final = 0.3
_MEMORY_S: Final = 1800.0
_LOAD_SPREAD, _LOAD_SIGMAS = 1.5, 4.0  # a load this much lighter and one this much heavier lie so many σ apart
_PEAK_C: Final = 3.0  # which a drive that has been gentle so far may yet ask for
_END_SIGMA: Final = 0.018  # of the SOC at which the model meets the floor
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


@inline
def _scaled(load: Load, ratio: float, least_peak_a: float) -> Load:
    return Load(ratio * load.mean_a, ratio * load.heating_a, max(ratio * load.peak_a, least_peak_a))


@kernel
def _yield_v(tables: CellTables, soc: float, cold_c: float, resistance: float, load: Load, floor_v: float) -> float:
    """What `delivered_v` gives, down to where this load meets the floor."""
    end_soc = min(max(reachable_soc(tables, cold_c, resistance, load, floor_v), soc_at_rest(tables, floor_v)), soc)
    return delivered_v(tables, soc, end_soc, cold_c, resistance, load)


@kernel
def remaining_wh(
    tables: CellTables, estimates: CellEstimates, health: CellHealth, floor_v: float, load: Load
) -> tuple[float, float, float]:
    """In all; as much of that as comes out at the present temperature under this load; and the latter's σ."""
    count, empty_soc = len(estimates.soc), max(soc_at_rest(tables, floor_v), 0.0)
    least, weakest, coldest_c = math.inf, 0, math.inf
    for cell in range(count):
        capacity = health.soh_capacity[cell] - _CAPACITY_SIGMAS * health.soh_capacity_sigma[cell]
        gives = (estimates.soc[cell] - empty_soc) * capacity
        if math.isnan(gives):
            return math.nan, math.nan, math.nan
        if gives < least:
            least, weakest = gives, cell
        coldest_c = min(coldest_c, estimates.temperature_c[cell])
    total_v = 0.0
    for cell in range(count):
        soc, capacity = estimates.soc[cell], health.soh_capacity[cell]
        total_v += capacity * (stored_energy_v(tables, soc) - stored_energy_v(tables, soc - max(least, 0.0) / capacity))
    soc, resistance = estimates.soc[weakest], estimates.soh_resistance[weakest]
    stored_v = stored_energy_v(tables, soc) - stored_energy_v(tables, empty_soc)
    share = _yield_v(tables, soc, coldest_c, resistance, load, floor_v) / stored_v if stored_v > 0.0 else 0.0
    total_wh = total_v * tables.capacity_ah

    # A run ends at the first peak that meets the floor, and the load so far does not tell when that comes.
    lighter, heavier = _scaled(load, 1 / _LOAD_SPREAD, 0.0), _scaled(load, _LOAD_SPREAD, _PEAK_C * tables.capacity_ah)
    by_load_v = _yield_v(tables, soc, coldest_c, resistance, lighter, floor_v)
    by_load_v = (by_load_v - _yield_v(tables, soc, coldest_c, resistance, heavier, floor_v)) / _LOAD_SIGMAS
    by_soc_v = math.sqrt(estimates.soc_sigma[weakest] ** 2 + _END_SIGMA**2) * open_circuit_v(tables, soc)
    by_size_v = stored_v * health.soh_capacity_sigma[weakest] + soc * curve_doubt_v(tables, soc / 2)
    sigma_v = health.soh_capacity[weakest] * math.sqrt(by_load_v**2 + by_soc_v**2 + by_size_v**2)
    return total_wh, total_wh * share, count * tables.capacity_ah * sigma_v
