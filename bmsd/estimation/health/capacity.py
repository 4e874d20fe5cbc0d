"""The published capacity, from three witnesses: counted charge, the SOC filter, and the fade of shallow discharges."""

import math
from typing import Final, NamedTuple, Self

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.model import PackCell
from bmsd.cell.parameter_tables import CellTables
from bmsd.estimation.health.counted_capacity import (
    GAIN_ERROR,
    build_counts,
    count_charge,
    counted_capacity,
    lose_count,
    take_point,
)
from bmsd.estimation.health.shallow_fade import (
    build_fades,
    faded_capacity,
    follow_discharge,
    note_quiet_point,
    take_sample,
)
from bmsd.estimation.health.soc_points import (
    Point,
    build_knees,
    curve_doubt_of_capacity,
    cut_off_point,
    follow_knee,
    quiet_point,
    tested_range,
    untested_k,
)
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.estimates import TRACKING, CellEstimates
from bmsd.records.health import CellHealth

_RESTED_S: Final = 900.0
_TAPERED_C, _SHORTEST_CHARGE_S = 0.12, 600.0
_NEARLY_FULL, _UNRESTED_SIGMA, _UNRESTED_PER_C = 0.93, 0.015, 0.03
_LONGEST_STEP: Final = 0.25  # of the capacity: more at once is a hole in a log, filled with one reading
_CURVE_ERROR: Final = 0.007  # of the filter's figure: at each end of a cycle, a few mV on the open-circuit curve
_LEAST_FIRST_SHARE: Final = 0.6  # of the filter's capacity
_CEILING_SIGMAS: Final = 2.0
_CEILING_RISE: Final = 0.01  # in one capacity of throughput, before the first count
_ABOVE_NEW: Final = 1.05
_DOUBT_OF_FADE: Final = 0.25
_DEEP_SOC: Final = 0.25
_HIDDEN_LOSS, _MOST_HIDDEN = 0.0001, 0.05  # in one capacity of throughput without a deep swing, and in all


class Capacities(NamedTuple):
    tables: CellTables
    estimates: CellEstimates
    health: CellHealth
    bleed_a: Floats
    tested: Record
    counts: Records
    knees: Records
    fades: Records
    cells: Records
    pack: Record

    @classmethod
    def allocate(cls, cell: PackCell, estimates: CellEstimates, health: CellHealth, bleed_a: Floats) -> Self:
        count, tables = len(bleed_a), cell.tables
        cells = records(count, sample_v=math.nan, drop_v=math.nan, most=math.nan, shallow_throughput=0.0)
        # The filter grows surer with every cycle, but the errors of the current's gain and of the curve repeat in each.
        pack = record(
            filter_doubt=math.hypot(GAIN_ERROR, _CURVE_ERROR, curve_doubt_of_capacity(tables)), charging_s=0.0
        )
        memories = build_counts(count), build_knees(count), build_fades(count), cells, pack
        return cls(tables, estimates, health, bleed_a, tested_range(cell), *memories)


@kernel
def update_capacities(
    state: Capacities, duration_s: float, current_a: float, removed_ah: float, rested_s: float
) -> None:
    """`removed_ah` is NaN where charge may have moved uncounted."""
    size_ah, pack, hours = state.tables.capacity_ah, state.pack, duration_s / SECONDS_PER_HOUR
    counted = abs(removed_ah) < _LONGEST_STEP * size_ah
    removed = removed_ah / size_ah if counted else 0.0
    pack.charging_s = pack.charging_s + duration_s if current_a < 0.0 else 0.0
    quiet = rested_s >= _RESTED_S or (pack.charging_s > _SHORTEST_CHARGE_S and current_a > -_TAPERED_C * size_ah)
    for cell in range(len(state.cells)):
        count, bled = state.counts[cell], state.bleed_a[cell] * hours / size_ah
        count_charge(count, removed, bled, hours)
        due = follow_discharge(state.fades[cell], removed + bled if counted else math.nan)
        state.knees[cell].removed += removed
        state.cells[cell].shallow_throughput += abs(removed)
        if not counted:
            lose_count(count)
        elif _has_new_sample(state, cell):
            _use_sample(state, cell, duration_s, quiet, due)
        _publish(state, cell, abs(removed))


@inline
def _has_new_sample(state: Capacities, cell: int) -> bool:
    """A cell that is being bled, or whose sensor is suspect, has none, while the count goes on."""
    seen, sample_v, drop_v = state.cells[cell], state.estimates.sample_v[cell], state.estimates.sample_drop_v[cell]
    is_new = sample_v != seen.sample_v or drop_v != seen.drop_v
    seen.sample_v, seen.drop_v = sample_v, drop_v
    return is_new and not math.isnan(sample_v)


@inline
def _use_sample(state: Capacities, cell: int, duration_s: float, quiet: bool, fade_is_due: bool) -> None:
    tables, estimates, knee = state.tables, state.estimates, state.knees[cell]
    tracked, discharging = estimates.status[cell] == TRACKING, estimates.sample_a[cell] > 0.0
    low = follow_knee(knee, tables, estimates, cell, duration_s)
    if quiet and tracked:
        point = quiet_point(tables, estimates, cell)
        take_point(state.counts[cell], point)
        note_quiet_point(state.fades[cell], point)
    elif tracked and math.isnan(state.counts[cell].anchor_soc) and estimates.soc[cell] > _NEARLY_FULL:
        # Many a log begins at full. Whatever came before, the cell cannot be much fuller or emptier than it shows.
        soc, sigma = quiet_point(tables, estimates, cell)
        unrested = _UNRESTED_SIGMA + _UNRESTED_PER_C * abs(estimates.sample_a[cell]) / tables.capacity_ah
        take_point(state.counts[cell], Point(soc, math.hypot(sigma, unrested)))
    elif discharging and not quiet:
        # An aged cell's knee comes as a surprise to its filter, so a sample need not have been believed there.
        if low:
            take_point(state.counts[cell], cut_off_point(tables, state.tested, knee, estimates, cell))
        elif fade_is_due and tracked and untested_k(state.tested, estimates.temperature_c[cell]) == 0.0:
            take_sample(state.fades[cell], tables, estimates, cell)


@inline
def _publish(state: Capacities, cell: int, throughput: float) -> None:
    health, count, seen = state.health, state.counts[cell], state.cells[cell]
    filtered = state.estimates.soh_capacity[cell]
    sigma = math.sqrt(state.estimates.soh_capacity_sigma[cell] ** 2 + (state.pack.filter_doubt * filtered) ** 2)
    if math.isnan(count.end_soc):
        count.least_likely = _LEAST_FIRST_SHARE * filtered
        count.most_likely = max(filtered, 1.0) + _CEILING_SIGMAS * sigma
    elif min(count.anchor_soc, count.end_soc) < _DEEP_SOC:
        seen.shallow_throughput = 0.0
    counted = counted_capacity(count)
    variance = counted.random**2 + counted.repeating**2
    counted_sigma = math.sqrt(variance + count.ageing_variance)
    health.counted_capacity[cell], health.counted_capacity_sigma[cell] = counted.capacity, counted_sigma
    if math.isnan(counted.capacity):
        _ratchet_ceiling(state, cell, throughput)
    else:
        # Ageing since the latest swing may have lowered the capacity, but has not raised it.
        health.capacity_ceiling[cell] = counted.capacity + _CEILING_SIGMAS * math.sqrt(variance)

    capacity, sigma = _weighed(counted.capacity, counted_sigma, filtered, sigma)
    faded = faded_capacity(state.fades[cell], capacity, math.isnan(counted.disputed) and not math.isnan(count.end_soc))
    variance = sigma**2 + min(_HIDDEN_LOSS * seen.shallow_throughput, _MOST_HIDDEN) ** 2
    if faded < capacity:
        capacity, variance = faded, variance + (_DOUBT_OF_FADE * (state.fades[cell].known_capacity - faded)) ** 2
    disputed, sigma = abs(counted.disputed - capacity) / 3, math.sqrt(variance)
    health.soh_capacity[cell], health.soh_capacity_sigma[cell] = capacity, disputed if disputed > sigma else sigma


@inline
def _ratchet_ceiling(state: Capacities, cell: int, throughput: float) -> None:
    """Without a count, the ceiling follows the filter down at once, but up only slowly, and never past its start."""
    estimates, ceilings, seen = state.estimates, state.health.capacity_ceiling, state.cells[cell]
    sigma = math.sqrt(estimates.soh_capacity_sigma[cell] ** 2 + GAIN_ERROR**2 + _CURVE_ERROR**2)
    allowed = estimates.soh_capacity[cell] + _CEILING_SIGMAS * sigma
    if math.isnan(ceilings[cell]):
        ceilings[cell], seen.most = allowed, max(allowed, _ABOVE_NEW)
    else:
        ceilings[cell] = min(allowed, ceilings[cell] + _CEILING_RISE * throughput, seen.most)


@inline
def _weighed(counted: float, counted_sigma: float, filtered: float, sigma: float) -> tuple[float, float]:
    """The count rests on less of the model, so a gap beyond its own doubt counts against the filter."""
    apart = counted - filtered
    if math.isnan(apart):
        return filtered, sigma
    variance = max(sigma**2, apart**2 - counted_sigma**2)
    # Both use the same voltages and the same sensor. So the vaguer adds less than an independent witness would, and
    # together they are no surer than each alone.
    weight, share = variance**2 / (variance**2 + counted_sigma**4), variance / (variance + counted_sigma**2)
    return filtered + weight * apart, (1.0 - share) * math.sqrt(variance) + share * counted_sigma
