"""The cell that leaks, has lost capacity or runs hot, compared with its peers."""

import math
from typing import Final, NamedTuple, Self

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.parameter_tables import CellTables
from bmsd.config.health import HealthSettings
from bmsd.estimation.health import delta_filter
from bmsd.estimation.health.delta_filter import Peers
from bmsd.kernels.arrays import NO_CELL, Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.assessment import Assessment
from bmsd.records.estimates import CellEstimates
from bmsd.records.health import FEWEST_PEERS, NOTABLE_LEAK, CellHealth

# In capacities of throughput: how long a cell's own capacity is learnt, and how slowly that then follows ageing.
_LEARNING, _BASELINE_MEMORY = 3.0, 60.0
_LEAK_MEMORY_S: Final = 48 * 3600.0
_LASTING_LEAK: Final = 0.04  # of the capacity: a leak that has taken so much needs less evidence
_RELEASE: Final = 0.75  # of its threshold, below which a warning ends


class OddCells(NamedTuple):
    tables: CellTables
    estimates: CellEstimates
    health: CellHealth
    measured_c: Floats
    bleed_a: Floats
    peers: Peers
    cells: Records
    pack: Record

    @classmethod
    def allocate(
        cls,
        tables: CellTables,
        settings: HealthSettings,
        estimates: CellEstimates,
        health: CellHealth,
        measured_c: Floats,
        bleed_a: Floats,
    ) -> Self:
        count = len(measured_c)
        warnings = dict.fromkeys(("leaking", "stepped", "hot"), NO_CELL)
        assessments = dict.fromkeys(("leak_assessment", "step_assessment"), Assessment.FEW_CELLS.value)
        pack = record(**settings.model_dump(), **warnings, **assessments, slope_doubt=delta_filter.slope_doubt(tables))
        memories = Peers.allocate(count), records(count, baseline=0.0)
        return cls(tables, estimates, health, measured_c, bleed_a, *memories, pack)

    def stored_arrays(self) -> dict[str, Floats]:
        """By their names in the stored format."""
        return {
            "peers_mean": self.peers.mean,
            "peers_covariance": self.peers.covariance,
            "peers_hysteresis": self.peers.hysteresis,
            "peers_leaked": self.health.leaked,
            "peers_baseline": self.cells["baseline"],
        }


@kernel
def update_odd_cells(
    state: OddCells, duration_s: float, current_a: float, removed_ah: float, rested_s: float, throughput: float
) -> None:
    """`removed_ah` is NaN where charge may have moved uncounted. `throughput` is in capacities, since new."""
    if len(state.cells) >= FEWEST_PEERS:
        removed = 0.0 if math.isnan(removed_ah) else removed_ah / state.tables.capacity_ah
        _follow(state, duration_s, removed, throughput)
        _warn(state)
        state.pack.leak_assessment = state.pack.step_assessment = Assessment.ASSESSED.value


@kernel
def _follow(state: OddCells, duration_s: float, removed: float, throughput: float) -> None:
    per_a = duration_s / SECONDS_PER_HOUR / state.tables.capacity_ah
    deltas, count, size_ah = state.peers, len(state.cells), state.tables.capacity_ah
    usual = delta_filter.bled_from_median(deltas, state.bleed_a, per_a)
    for cell in range(count):
        delta_filter.drift(deltas, cell, duration_s / SECONDS_PER_HOUR, removed, state.bleed_a[cell] * per_a - usual)
        delta_filter.follow_hysteresis(deltas, state.tables, cell, removed + state.bleed_a[cell] * per_a)
    delta_filter.compare(deltas, state.tables, state.estimates, duration_s)
    gain = 1.0 if throughput < _LEARNING else abs(removed) / _BASELINE_MEMORY
    for cell in range(count):
        state.cells[cell].baseline += gain * (deltas.mean[cell, delta_filter.CAPACITY] - state.cells[cell].baseline)
        state.health.leak_a[cell] = size_ah * deltas.mean[cell, delta_filter.LEAK]
        state.health.leak_sigma_a[cell] = size_ah * math.sqrt(
            deltas.covariance[cell, delta_filter.LEAK, delta_filter.LEAK]
        )
        leaked = deltas.mean[cell, delta_filter.LEAK] * _LEAK_MEMORY_S / SECONDS_PER_HOUR
        state.health.leaked[cell] -= math.expm1(-duration_s / _LEAK_MEMORY_S) * (leaked - state.health.leaked[cell])


@inline
def outlier(scores: Floats, count: int, before: int) -> int:
    """The cell with the highest score above 1, or else the one named before until it has fallen well back."""
    worst, highest = NO_CELL, 1.0
    for cell in range(count):
        if scores[cell] > highest:
            worst, highest = cell, scores[cell]
    return before if worst == NO_CELL and before != NO_CELL and scores[before] > _RELEASE else worst


@inline
def _misjudged(state: OddCells, cell: int) -> float:
    """On a wrong curve, a cell that merely stands apart seems to come and go by this much SOC in each cycle."""
    return state.pack.slope_doubt * abs(state.peers.mean[cell, delta_filter.SOC])


@kernel
def _warn(state: OddCells) -> None:
    health, pack, count, scores = state.health, state.pack, len(state.cells), state.peers.corrected_v
    for cell in range(count):
        sigmas = 1.5 if health.leaked[cell] > _LASTING_LEAK else 3.0
        least_a = max(pack.leak_c * state.tables.capacity_ah, sigmas * health.leak_sigma_a[cell])
        scores[cell] = min(
            health.leak_a[cell] / least_a, health.leaked[cell] / (NOTABLE_LEAK + _misjudged(state, cell))
        )
    pack.leaking = outlier(scores, count, pack.leaking)
    for cell in range(count):
        least = max(
            pack.capacity_step + _misjudged(state, cell),
            3.0 * math.sqrt(state.peers.covariance[cell, delta_filter.CAPACITY, delta_filter.CAPACITY]),
        )
        scores[cell] = (state.peers.mean[cell, delta_filter.CAPACITY] - state.cells[cell].baseline) / least
    pack.stepped = outlier(scores, count, pack.stepped)
    usual = median(state.measured_c, count, state.peers.scratch)
    for cell in range(count):
        scores[cell] = (state.measured_c[cell] - usual) / pack.hot_k
    pack.hot = outlier(scores, count, pack.hot)
