"""The cell that leaks, has lost capacity or runs hot, compared with its peers."""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.parameter_tables import OCV, CellTables
from bmsd.config.health import HealthSettings
from bmsd.estimation.health.capacity_step import CapacitySteps, report_steps, weigh_steps
from bmsd.estimation.health.drift import Drift, compare
from bmsd.estimation.health.leak import Leaks, report_leaks, weigh_leaks
from bmsd.estimation.health.looks import Looks, follow_hysteresis, take_look
from bmsd.estimation.health.scatter import Scatter, limit_around_median
from bmsd.kernels.arrays import NO_CELL, Floats
from bmsd.kernels.jit import kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, record
from bmsd.records.assessment import Assessment
from bmsd.records.estimates import CellEstimates
from bmsd.records.health import FEWEST_PEERS, CellHealth

_RELEASE: Final = 0.75  # of its threshold, below which a warning ends
_USUAL_SIGMA_K: Final = 1.0
_HOT_S: Final = 60.0  # longer than a glitch, or a board's start-up values


class OddCells(NamedTuple):
    health: CellHealth
    measured_c: Floats
    bleed_a: Floats
    looks: Looks
    drift: Drift
    leaks: Leaks
    steps: CapacitySteps
    warmth: Scatter
    curve: Floats  # one value, by which to know the curve that the references were read from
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
        pack = record(**warnings, **assessments, hot_k=settings.hot_k, hot_s=0.0, reported=False)
        followed = Looks.allocate(tables, estimates), Drift.allocate(count)
        weighed = Leaks.allocate(count, settings.leak_c), CapacitySteps.allocate(count, settings.capacity_step)
        # A pack is warm in the same places on every drive, so its whole year is one test.
        warmth = Scatter.allocate(count, tests_per_year=1)
        return cls(health, measured_c, bleed_a, *followed, *weighed, warmth, np.full(1, _curve_mark(tables)), pack)

    def stored_arrays(self) -> dict[str, Floats]:
        """By their names in the stored format. The records among them hold nothing but floats."""
        looks, drift, leaks, steps = self.looks, self.drift, self.leaks, self.steps
        arrays = {
            "peers_hysteresis": looks.hysteresis,
            "peers_resolution_v": looks.resolution_v,
            "drift_curve": self.curve,
            "drift_references": drift.references,
            "drift_doubts": drift.reference_doubts,
            "drift_bands": drift.bands,
            "drift_bled": drift.bled,
            "drift_bled_before": drift.bled_before,
            "drift_clock": drift.clock,
            "leak_cases": leaks.cells,
            "leak_lines": leaks.lines,
            "leak_seen": leaks.seen,
            "step_ends": steps.ends,
            "step_losses": steps.losses,
            "step_doubts": steps.doubts,
            "step_sizes": steps.steps,
            "step_found_h": steps.found_h,
        }
        return {name: array.view(np.float64) for name, array in arrays.items()}

    def resume(self, off_s: float) -> None:
        """To be called once the stored arrays have been filled."""
        drift, mark = self.drift, _curve_mark(self.looks.tables)
        if math.isnan(off_s):
            drift.clock["untimed_h"] = drift.clock["time_h"]
            self.leaks.lines["weight"] = 0.0
        if not math.isclose(self.curve[0], mark):
            # On another curve the same voltages are other SOCs.
            self.curve[0], drift.references[:], drift.bands["doubt"] = mark, math.nan, math.inf
            self.steps.losses[:] = math.nan


def _curve_mark(tables: CellTables) -> float:
    return float(tables.curves[:, OCV].sum())


@kernel
def update_odd_cells(
    state: OddCells, duration_s: float, current_a: float, removed_ah: float, rested_s: float, throughput: float
) -> None:
    """`removed_ah` is NaN where charge may have moved uncounted. `throughput` is in capacities, since new."""
    looks, drift, pack, count = state.looks, state.drift, state.pack, len(state.bleed_a)
    if count < FEWEST_PEERS:
        return
    clock, hours, size_ah = drift.clock[0], duration_s / SECONDS_PER_HOUR, looks.tables.capacity_ah
    clock.time_h, clock.throughput = clock.time_h + hours, throughput
    removed = 0.0 if math.isnan(removed_ah) else removed_ah / size_ah
    for cell in range(count):
        bled = state.bleed_a[cell] * hours / size_ah if state.bleed_a[cell] > 0.0 else 0.0
        drift.bled[cell] += bled
        follow_hysteresis(looks, cell, removed + bled)
    looked = take_look(looks, duration_s)
    if looked:
        compare(drift, looks)
        weigh_leaks(state.leaks, drift, looks)
        weigh_steps(state.steps, drift, looks.pack.soc)
    if looked or not pack.reported:
        pack.leaking, pack.leak_assessment = report_leaks(
            state.leaks, clock.time_h, size_ah, pack.leaking, state.health
        )
        pack.stepped, pack.step_assessment = report_steps(state.steps, clock.time_h, state.health.leaked)
    # The first duration is the time that bmsd was off.
    _find_hot(state, duration_s if pack.reported else 0.0)
    pack.reported = True


@kernel
def _find_hot(state: OddCells, duration_s: float) -> None:
    pack, measured_c, hottest, most_k = state.pack, state.measured_c, NO_CELL, 0.0
    usual_c = median(measured_c, len(measured_c), state.warmth.scratch)
    for cell in range(len(measured_c)):
        if measured_c[cell] - usual_c > most_k:
            hottest, most_k = cell, measured_c[cell] - usual_c
    limit_k = pack.hot_k
    if most_k > _RELEASE * limit_k:
        limit_k = max(limit_k, limit_around_median(state.warmth, measured_c, _USUAL_SIGMA_K))
    pack.hot_s = pack.hot_s + duration_s if most_k > limit_k else 0.0
    if pack.hot != NO_CELL and not measured_c[pack.hot] - usual_c > _RELEASE * limit_k:
        pack.hot = NO_CELL
    if pack.hot_s > _HOT_S and (pack.hot == NO_CELL or measured_c[pack.hot] - usual_c < _RELEASE * most_k):
        pack.hot = hottest
