"""One pass of every health estimator over every cell."""

import math
from typing import Final, NamedTuple, Self

from bmsd.cell.lookup import parameters_at
from bmsd.cell.model import PackCell
from bmsd.cell.parameter_tables import CellTables
from bmsd.config.health import HealthSettings
from bmsd.estimation.health.capacity import Capacities, update_capacities
from bmsd.estimation.health.core_temperature import Thermals, update_temperatures
from bmsd.estimation.health.odd_cells import OddCells, update_odd_cells
from bmsd.estimation.health.resistance import build_steps, checked_resistance, take_step
from bmsd.estimation.health.resistance_outlier import ResistanceRounds, add_step, judge_rounds
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, Records, record
from bmsd.records.estimates import CellEstimates
from bmsd.records.health import CellHealth

_KNEE_SOC: Final = 0.1  # below it the drop changes fast without any step of the load


class HealthBank(NamedTuple):
    tables: CellTables
    thermal: Thermals
    estimates: CellEstimates
    health: CellHealth
    measured_c: Floats
    bleed_a: Floats
    capacities: Capacities
    steps: Records
    rounds: ResistanceRounds
    odd: OddCells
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
        pack = record(throughput=0.0, resistance_valid=False)
        rounds = ResistanceRounds.allocate(count, settings.resistance_ratio)
        odd = OddCells.allocate(cell.tables, settings, estimates, health, measured_c, bleed_a)
        capacities = Capacities.allocate(cell, estimates, health, bleed_a)
        memories = capacities, build_steps(count), rounds, odd
        thermal = Thermals(**cell.thermal.model_dump())
        return cls(cell.tables, thermal, estimates, health, measured_c, bleed_a, *memories, pack)


@inline
def _sudden_ohm(tables: CellTables, soc: float, temperature_c: float) -> float:
    circuit = parameters_at(tables, soc, temperature_c)
    return circuit.ohmic_ohm + circuit.kinetic_ohm + circuit.polarisation_ohm[0]


@kernel
def update_health(state: HealthBank, duration_s: float, current_a: float, removed_ah: float, rested_s: float) -> None:
    """`current_a` is the present current. `removed_ah` is NaN where charge may have moved uncounted."""
    tables, estimates, health, pack = state.tables, state.estimates, state.health, state.pack
    update_temperatures(tables, state.thermal, estimates, health, state.measured_c, duration_s, current_a)
    update_capacities(state.capacities, duration_s, current_a, removed_ah, rested_s)
    removed = 0.0 if math.isnan(removed_ah) else removed_ah / tables.capacity_ah
    pack.throughput += abs(removed)
    pack.resistance_valid = True
    usual_soc = median(estimates.soc, len(state.steps), state.rounds.scratch)
    for cell in range(len(state.steps)):
        steps = state.steps[cell]
        steps.since_s += duration_s
        took_s = steps.since_s
        if estimates.soc[cell] > _KNEE_SOC and usual_soc > _KNEE_SOC:
            weight_v2, ratio = take_step(
                steps, estimates.sample_v[cell], estimates.sample_drop_v[cell], estimates.sample_doubt_v[cell]
            )
            if weight_v2 > 0.0:
                # An offset in a reading misplaces its cell on the tables, which must not count against the cell.
                cell_c = estimates.temperature_c[cell]
                share = _sudden_ohm(tables, estimates.soc[cell], cell_c) / _sudden_ohm(tables, usual_soc, cell_c)
                add_step(state.rounds, cell, weight_v2, ratio * min(share, 1.0), took_s)
        ratio, sigma, valid = checked_resistance(
            estimates.soh_resistance[cell], estimates.soh_resistance_sigma[cell], steps
        )
        health.soh_resistance[cell], health.soh_resistance_sigma[cell] = ratio, sigma
        pack.resistance_valid &= valid
    judge_rounds(state.rounds, duration_s)
    update_odd_cells(state.odd, duration_s, current_a, removed_ah, rested_s, pack.throughput)


@kernel
def update_pack_health(
    state: HealthBank, duration_s: float, current_a: float, removed_ah: float, rested_s: float
) -> tuple[object, ...]:
    """`update_health`, and the figures of the worst cells."""
    update_health(state, duration_s, current_a, removed_ah, rested_s)
    health, pack, weakest, resistance, hottest_c = state.health, state.pack, 0, math.nan, math.nan
    for cell in range(len(state.steps)):
        if not health.soh_capacity[cell] >= health.soh_capacity[weakest] and not math.isnan(
            health.soh_capacity[weakest]
        ):
            weakest = cell
        if not health.soh_resistance[cell] <= resistance and not math.isnan(health.soh_resistance[cell]):
            resistance = health.soh_resistance[cell]
        if not health.core_temperature_c[cell] <= hottest_c:
            hottest_c = health.core_temperature_c[cell]
    odd = state.odd.pack
    figures = health.soh_capacity[weakest], health.soh_capacity_sigma[weakest], resistance, hottest_c
    return figures, (odd.leaking, odd.stepped, state.rounds.named[0], odd.hot), pack.resistance_valid, pack.throughput
