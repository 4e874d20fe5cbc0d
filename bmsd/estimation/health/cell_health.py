"""One pass of every health estimator over every cell."""

import math
from typing import Final, NamedTuple, Self

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.model import PackCell
from bmsd.cell.parameter_tables import CellTables
from bmsd.config.health import HealthSettings
from bmsd.estimation.health import delta_filter
from bmsd.estimation.health.capacity import Capacities, update_capacities
from bmsd.estimation.health.core_temperature import Thermals, update_temperatures
from bmsd.estimation.health.delta_filter import Peers
from bmsd.estimation.health.resistance import ENOUGH_V2, build_steps, checked_resistance, take_step
from bmsd.kernels.arrays import NO_CELL, Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.estimates import CellEstimates
from bmsd.records.health import NOTABLE_LEAK, CellHealth

FEWEST_PEERS: Final = 4
# In capacities of throughput: how long a cell's own capacity is learnt, and how slowly that then follows ageing.
_LEARNING, _BASELINE_MEMORY = 3.0, 60.0
_KNEE_SOC: Final = 0.1  # below it the drop changes fast without any step of the load
_LEAK_MEMORY_S: Final = 48 * 3600.0
_LASTING_LEAK: Final = 0.04  # of the capacity: a leak that has taken so much needs less evidence
_RELEASE: Final = 0.75  # of its threshold, below which a warning ends


class HealthBank(NamedTuple):
    tables: CellTables
    thermal: Thermals
    estimates: CellEstimates
    health: CellHealth
    measured_c: Floats
    bleed_a: Floats
    capacities: Capacities
    steps: Records
    peers: Peers
    cells: Records
    pack: Record

    @classmethod
    def allocate(
        cls,
        cell: PackCell,
        settings: HealthSettings,
        estimates: CellEstimates,
        health: CellHealth,
        measured_c: Floats,
        bleed_a: Floats,
    ) -> Self:
        count = len(measured_c)
        warnings = dict.fromkeys(("leaking", "stepped", "resistive", "hot"), NO_CELL)
        doubt = delta_filter.slope_doubt(cell.tables)
        pack = record(**settings.model_dump(), **warnings, slope_doubt=doubt, throughput=0.0, resistance_valid=False)
        capacities = Capacities.allocate(cell, estimates, health, bleed_a)
        memories = capacities, build_steps(count), Peers.allocate(count), records(count, baseline=0.0)
        thermal = Thermals(**cell.thermal.model_dump())
        return cls(cell.tables, thermal, estimates, health, measured_c, bleed_a, *memories, pack)


@kernel
def update_health(state: HealthBank, duration_s: float, current_a: float, removed_ah: float, rested_s: float) -> None:
    """`current_a` is the present current. `removed_ah` is NaN where charge may have moved uncounted."""
    tables, estimates, health, pack = state.tables, state.estimates, state.health, state.pack
    update_temperatures(tables, state.thermal, estimates, health, state.measured_c, duration_s, current_a)
    update_capacities(state.capacities, duration_s, current_a, removed_ah, rested_s)
    removed = 0.0 if math.isnan(removed_ah) else removed_ah / tables.capacity_ah
    per_a = duration_s / SECONDS_PER_HOUR / tables.capacity_ah
    pack.throughput += abs(removed)
    pack.resistance_valid = True
    for cell in range(len(state.cells)):
        steps = state.steps[cell]
        if estimates.soc[cell] > _KNEE_SOC:
            take_step(steps, estimates.sample_v[cell], estimates.sample_drop_v[cell], duration_s)
        else:
            steps.since_s += duration_s
        ratio, sigma, valid = checked_resistance(
            estimates.soh_resistance[cell], estimates.soh_resistance_sigma[cell], steps
        )
        health.soh_resistance[cell], health.soh_resistance_sigma[cell] = ratio, sigma
        pack.resistance_valid &= valid
    if len(state.cells) >= FEWEST_PEERS:
        _follow_peers(state, duration_s, removed, per_a)
        _warn(state)


@kernel
def _follow_peers(state: HealthBank, duration_s: float, removed: float, per_a: float) -> None:
    deltas, count, size_ah = state.peers, len(state.cells), state.tables.capacity_ah
    usual = delta_filter.bled_from_median(deltas, state.bleed_a, per_a)
    for cell in range(count):
        delta_filter.drift(deltas, cell, duration_s / SECONDS_PER_HOUR, removed, state.bleed_a[cell] * per_a - usual)
        delta_filter.follow_hysteresis(deltas, state.tables, cell, removed + state.bleed_a[cell] * per_a)
    delta_filter.compare(deltas, state.tables, state.estimates, duration_s)
    gain = 1.0 if state.pack.throughput < _LEARNING else abs(removed) / _BASELINE_MEMORY
    for cell in range(count):
        state.cells[cell].baseline += gain * (deltas.mean[cell, delta_filter.CAPACITY] - state.cells[cell].baseline)
        state.health.leak_a[cell] = size_ah * deltas.mean[cell, delta_filter.LEAK]
        state.health.leak_sigma_a[cell] = size_ah * math.sqrt(
            deltas.covariance[cell, delta_filter.LEAK, delta_filter.LEAK]
        )
        leaked = deltas.mean[cell, delta_filter.LEAK] * _LEAK_MEMORY_S / SECONDS_PER_HOUR
        state.health.leaked[cell] -= math.expm1(-duration_s / _LEAK_MEMORY_S) * (leaked - state.health.leaked[cell])


@inline
def _outlier(scores: Floats, count: int, before: int) -> int:
    """The cell with the highest score above 1, or else the one named before until it has fallen well back."""
    worst, highest = NO_CELL, 1.0
    for cell in range(count):
        if scores[cell] > highest:
            worst, highest = cell, scores[cell]
    return before if worst == NO_CELL and before != NO_CELL and scores[before] > _RELEASE else worst


@inline
def _misjudged(state: HealthBank, cell: int) -> float:
    """On a wrong curve, a cell that merely stands apart seems to come and go by this much SOC in each cycle."""
    return state.pack.slope_doubt * abs(state.peers.mean[cell, delta_filter.SOC])


@kernel
def _warn(state: HealthBank) -> None:
    health, pack, count, scores = state.health, state.pack, len(state.cells), state.peers.corrected_v
    for cell in range(count):
        sigmas = 1.5 if health.leaked[cell] > _LASTING_LEAK else 3.0
        least_a = max(pack.leak_c * state.tables.capacity_ah, sigmas * health.leak_sigma_a[cell])
        scores[cell] = min(
            health.leak_a[cell] / least_a, health.leaked[cell] / (NOTABLE_LEAK + _misjudged(state, cell))
        )
    pack.leaking = _outlier(scores, count, pack.leaking)
    for cell in range(count):
        least = max(
            pack.capacity_step + _misjudged(state, cell),
            3.0 * math.sqrt(state.peers.covariance[cell, delta_filter.CAPACITY, delta_filter.CAPACITY]),
        )
        scores[cell] = (state.peers.mean[cell, delta_filter.CAPACITY] - state.cells[cell].baseline) / least
    pack.stepped = _outlier(scores, count, pack.stepped)
    usual = median(health.soh_resistance, count, state.peers.scratch)
    for cell in range(count):
        excited = state.steps[cell].excitation_v2 >= ENOUGH_V2
        scores[cell] = excited * (health.soh_resistance[cell] / usual - 1.0) / (pack.resistance_ratio - 1.0)
    pack.resistive = _outlier(scores, count, pack.resistive)
    usual = median(state.measured_c, count, state.peers.scratch)
    for cell in range(count):
        scores[cell] = (state.measured_c[cell] - usual) / pack.hot_k
    pack.hot = _outlier(scores, count, pack.hot)


@kernel
def update_pack_health(
    state: HealthBank, duration_s: float, current_a: float, removed_ah: float, rested_s: float
) -> tuple[object, ...]:
    """`update_health`, and the figures of the worst cells."""
    update_health(state, duration_s, current_a, removed_ah, rested_s)
    health, pack, weakest, resistance, hottest_c = state.health, state.pack, 0, math.nan, math.nan
    for cell in range(len(state.cells)):
        if not health.soh_capacity[cell] >= health.soh_capacity[weakest] and not math.isnan(
            health.soh_capacity[weakest]
        ):
            weakest = cell
        if not health.soh_resistance[cell] <= resistance and not math.isnan(health.soh_resistance[cell]):
            resistance = health.soh_resistance[cell]
        if not health.core_temperature_c[cell] <= hottest_c:
            hottest_c = health.core_temperature_c[cell]
    figures = health.soh_capacity[weakest], health.soh_capacity_sigma[weakest], resistance, hottest_c
    return figures, (pack.leaking, pack.stepped, pack.resistive, pack.hot), pack.resistance_valid, pack.throughput
