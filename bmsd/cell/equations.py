"""The equivalent circuit, for one cell at a time. Current is positive on discharge.

    z' = z - η i Δt / Q
    i_j' = a_j i_j + (1 - a_j) i,    a_j = exp(-Δt / τ_j)
    h' = a_h h - (1 - a_h) sgn i,    a_h = exp(-|γ Δz|)
    s = z - D i_3 / Q_new
    v = OCV(s) + M h - k [R_0 i + A asinh((R_k i + R_1 i_1) / A) + R_2 i_2 + R_3 i_3 + R_4 i_4]

This is the enhanced self-correcting model of Plett, Battery Management Systems II (2016), chapter 2, with two
additions that matter most in the cold. A Butler-Volmer term makes resistance fall with current. The tables are read at
a surface SOC s, so that a loaded cell meets the steep end of its curve early.
"""

import math
from typing import NamedTuple

from bmsd.cell.lookup import Parameters, PerPair, open_circuit_v, parameters_at, surface_lag_h
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.jit import inline, kernel
from bmsd.records.estimates import CellEstimates

SECONDS_PER_HOUR = 3600.0
DIFFUSION_PAIR = 2


class CellState(NamedTuple):
    soc: float
    temperature_c: float
    hysteresis: float = 0.0
    polarisation_a: PerPair = (0.0, 0.0, 0.0, 0.0)
    soh_capacity: float = 1.0
    soh_resistance: float = 1.0


class Hold(NamedTuple):
    """A stretch of constant current. The decays are the same for every cell, so they are worked out once."""

    duration_s: float
    decays: PerPair


@inline
def estimated_state(cells: CellEstimates, cell: int) -> CellState:
    pairs = cells.polarisation_a
    return CellState(
        cells.soc[cell],
        cells.temperature_c[cell],
        cells.hysteresis[cell],
        (pairs[0, cell], pairs[1, cell], pairs[2, cell], pairs[3, cell]),
        cells.soh_capacity[cell],
        cells.soh_resistance[cell],
    )


@inline
def with_soc(state: CellState, soc: float) -> CellState:
    return CellState(
        soc, state.temperature_c, state.hysteresis, state.polarisation_a, state.soh_capacity, state.soh_resistance
    )


@kernel
def hold_for(tables: CellTables, duration_s: float) -> Hold:
    first, second, third, fourth = tables.time_constants_s
    decays = (
        math.exp(-duration_s / first),
        math.exp(-duration_s / second),
        math.exp(-duration_s / third),
        math.exp(-duration_s / fourth),
    )
    return Hold(duration_s, decays)


@inline
def advance(tables: CellTables, state: CellState, current_a: float, hold: Hold) -> CellState:
    """The state after the current has flowed for the whole hold, exact for any duration."""
    efficiency = tables.coulombic_efficiency if current_a < 0.0 else 1.0
    removed = efficiency * current_a * hold.duration_s / (SECONDS_PER_HOUR * tables.capacity_ah * state.soh_capacity)
    toward = -math.copysign(1.0, current_a)
    hysteresis = toward + (state.hysteresis - toward) * math.exp(-abs(tables.hysteresis_rate * removed))
    before, decays = state.polarisation_a, hold.decays
    polarisation_a = (
        current_a + decays[0] * (before[0] - current_a),
        current_a + decays[1] * (before[1] - current_a),
        current_a + decays[2] * (before[2] - current_a),
        current_a + decays[3] * (before[3] - current_a),
    )
    return CellState(
        state.soc - removed, state.temperature_c, hysteresis, polarisation_a, state.soh_capacity, state.soh_resistance
    )


@inline
def surface_soc(tables: CellTables, state: CellState) -> float:
    """The SOC that the voltage shows. Diffusion makes it run ahead of the mean under load."""
    lag_h = surface_lag_h(tables, state.temperature_c)
    return state.soc - lag_h * state.polarisation_a[DIFFUSION_PAIR] / tables.capacity_ah


@inline
def fast_drop_v(tables: CellTables, circuit: Parameters, current_a: float, first_a: float, second_a: float) -> float:
    """Across the ohmic and kinetic resistances and the first two pairs of a new cell."""
    kinetic_v = circuit.kinetic_ohm * current_a + circuit.polarisation_ohm[0] * first_a
    ratio = abs(kinetic_v) / tables.kinetic_v
    # This asinh costs a third of the library's, which guards digits that a voltage does not have.
    bent_v = math.copysign(tables.kinetic_v * math.log(ratio + math.sqrt(1.0 + ratio * ratio)), kinetic_v)
    return circuit.ohmic_ohm * current_a + bent_v + circuit.polarisation_ohm[1] * second_a


@inline
def circuit_drop_v(tables: CellTables, circuit: Parameters, pairs_a: PerPair, current_a: float) -> float:
    """Across every resistance of a new cell."""
    slow_v = circuit.polarisation_ohm[2] * pairs_a[2] + circuit.polarisation_ohm[3] * pairs_a[3]
    return fast_drop_v(tables, circuit, current_a, pairs_a[0], pairs_a[1]) + slow_v


@inline
def terminal_v(tables: CellTables, state: CellState, current_a: float) -> float:
    soc = surface_soc(tables, state)
    circuit = parameters_at(tables, soc, state.temperature_c)
    drop_v = state.soh_resistance * circuit_drop_v(tables, circuit, state.polarisation_a, current_a)
    return open_circuit_v(tables, soc) + circuit.hysteresis_v * state.hysteresis - drop_v


@inline
def overpotential_v(tables: CellTables, state: CellState, current_a: float) -> float:
    """How far the load pulls the voltage below its rested value."""
    soc = surface_soc(tables, state)
    circuit = parameters_at(tables, soc, state.temperature_c)
    drop_v = state.soh_resistance * circuit_drop_v(tables, circuit, state.polarisation_a, current_a)
    return open_circuit_v(tables, state.soc) - open_circuit_v(tables, soc) + drop_v


@inline
def model_error_v(tables: CellTables, state: CellState, current_a: float) -> float:
    """One standard deviation of the model's own error at this operating point, from the residuals of its fit."""
    circuit = parameters_at(tables, surface_soc(tables, state), state.temperature_c)
    return math.sqrt(circuit.error_rest_v**2 + (circuit.error_load_ohm * current_a) ** 2)
