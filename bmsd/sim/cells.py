"""The true cells, as kernels. The circuit is that of `bmsd.cell.equations`.

A step is implicit: each branch's voltage at the end of the step is written as v = e - r i in the step's own current,
so that branches in parallel share it stably however long the step is. They share one voltage,

    v = (Σ e_j / r_j - i) / Σ (1 / r_j),    i_j = (e_j - v) / r_j

as in Plett, Battery Management Systems II (2016), chapter 2. Strings are lumped first.
"""

import math
from typing import NamedTuple

from bmsd.cell.equations import DIFFUSION_PAIR, SECONDS_PER_HOUR, Hold
from bmsd.cell.lookup import open_circuit_slope_v, open_circuit_v, parameters_at, surface_lag_h
from bmsd.cell.parameter_tables import CURVE_STEP, CellTables
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records
from bmsd.records.estimates import RC_PAIRS

_DRAINED_SOC = -0.02  # a short circuit inside a cell has nothing left to draw


class Pack(NamedTuple):
    tables: CellTables  # of one branch
    whole: Record
    cells: Records  # [cell]
    branches: Records  # [cell, branch]
    strings: Records  # [branch]; empty where the branches are joined at every cell


@kernel
def read_tables(pack: Pack) -> None:
    """Look up what changes slowly with SOC and temperature."""
    for index in range(pack.branches.shape[0]):
        cell = pack.cells[index]
        for branch in pack.branches[index]:
            branch.lag_per_a = surface_lag_h(pack.tables, cell.core_c) / pack.tables.capacity_ah
            surface_soc = branch.soc - branch.lag_per_a * branch.polarisation_a[DIFFUSION_PAIR]
            circuit = parameters_at(pack.tables, surface_soc, cell.core_c)
            branch.ohmic_ohm = branch.resistance * circuit.ohmic_ohm
            branch.kinetic_ohm = branch.resistance * circuit.kinetic_ohm
            for pair in range(RC_PAIRS):
                branch.pair_ohm[pair] = branch.resistance * circuit.polarisation_ohm[pair]
            branch.hysteresis_v = circuit.hysteresis_v
            branch.slope_v = open_circuit_slope_v(pack.tables, surface_soc, CURVE_STEP)


@kernel
def _linearise_branch(tables: CellTables, branch: Record, hold: Hold) -> None:
    """Set e and r. The curved terms are replaced by their tangents at the branch's latest current."""
    decays, pairs_a = hold.decays, branch.polarisation_a
    kinetic_ohm = branch.kinetic_ohm + branch.pair_ohm[0] * (1.0 - decays[0])
    kinetic_v = branch.resistance * tables.kinetic_v
    ratio = (kinetic_ohm * branch.current_a + branch.pair_ohm[0] * decays[0] * pairs_a[0]) / kinetic_v
    root = math.sqrt(1.0 + ratio * ratio)
    bent_v = kinetic_v * math.copysign(math.log(abs(ratio) + root), ratio)
    branch.bend_per_a = kinetic_ohm / kinetic_v

    hysteresis_v = branch.hysteresis_v * branch.hysteresis
    branch.rested_v = open_circuit_v(tables, branch.soc) + hysteresis_v
    # The surface SOC at the step's end if the current stayed as it is, and how it moves with the current.
    soc_per_a = hold.duration_s / (SECONDS_PER_HOUR * branch.capacity_ah)
    soc_per_a += branch.lag_per_a * (1.0 - decays[DIFFUSION_PAIR])
    surface_soc = branch.soc - branch.lag_per_a * decays[DIFFUSION_PAIR] * pairs_a[DIFFUSION_PAIR]
    surface_soc -= soc_per_a * branch.current_a
    tangent_ohm = kinetic_ohm / root + branch.slope_v * soc_per_a
    source_v = open_circuit_v(tables, surface_soc) + hysteresis_v - bent_v + tangent_ohm * branch.current_a
    ohm = branch.ohmic_ohm + tangent_ohm
    for pair in range(1, RC_PAIRS):
        source_v -= branch.pair_ohm[pair] * hold.decays[pair] * branch.polarisation_a[pair]
        ohm += branch.pair_ohm[pair] * (1.0 - hold.decays[pair])
    branch.source_v, branch.ohm = source_v, ohm


@kernel
def linearise(pack: Pack, hold: Hold) -> None:
    """Reduce the pack to one source and one resistance for the coming step."""
    source_v = ohm = joints_ohm = 0.0
    for string in pack.strings:
        string.source_v = string.ohm = 0.0
    count = pack.branches.shape[1]
    for index in range(pack.branches.shape[0]):
        cell = pack.cells[index]
        cell.drain_a = cell.bleed_a + (cell.short_a if cell.soc > _DRAINED_SOC else 0.0)
        siemens = shorted_a = 0.0
        for position in range(count):
            branch = pack.branches[index, position]
            _linearise_branch(pack.tables, branch, hold)
            siemens += 1.0 / branch.ohm
            shorted_a += branch.source_v / branch.ohm
            if len(pack.strings):
                pack.strings[position].source_v += branch.source_v - branch.ohm * cell.drain_a * branch.share
                pack.strings[position].ohm += branch.ohm
        cell.ohm = 1.0 / siemens
        cell.source_v = (shorted_a - cell.drain_a) * cell.ohm
        source_v += cell.source_v
        ohm += cell.ohm
        joints_ohm += cell.joint_ohm
    if len(pack.strings):
        siemens = shorted_a = 0.0
        for string in pack.strings:
            siemens += 1.0 / string.ohm
            shorted_a += string.source_v / string.ohm
        source_v, ohm = shorted_a / siemens, 1.0 / siemens
    pack.whole.source_v, pack.whole.ohm, pack.whole.joints_ohm = source_v, ohm + joints_ohm, joints_ohm


@kernel
def share_current(pack: Pack, current_a: float) -> float:
    """Give each branch its part of the pack's current. Returns the largest change, in kinetic voltages."""
    whole = pack.whole
    whole.current_a = current_a
    whole.voltage_v = whole.source_v - whole.ohm * current_a
    across_strings_v = whole.voltage_v + whole.joints_ohm * current_a
    change = 0.0
    for index in range(pack.branches.shape[0]):
        cell = pack.cells[index]
        across_cell_v = cell.source_v - cell.ohm * current_a
        mean_v = 0.0
        for position in range(pack.branches.shape[1]):
            branch = pack.branches[index, position]
            if len(pack.strings):
                string = pack.strings[position]
                branch_a = (string.source_v - across_strings_v) / string.ohm + cell.drain_a * branch.share
            else:
                branch_a = (branch.source_v - across_cell_v) / branch.ohm
            change = max(change, branch.bend_per_a * abs(branch_a - branch.current_a))
            branch.current_a = branch_a
            mean_v += branch.share * (branch.source_v - branch.ohm * branch_a)
        cell.voltage_v = mean_v - cell.joint_ohm * current_a
    return change


@kernel
def advance_cells(pack: Pack, hold: Hold) -> None:
    """Let the currents that were shared out flow for the whole step."""
    hours = hold.duration_s / SECONDS_PER_HOUR
    for index in range(pack.branches.shape[0]):
        cell = pack.cells[index]
        held_ah = rested_w = 0.0
        for branch in pack.branches[index]:
            current_a = branch.current_a
            stored_a = current_a * cell.efficiency if current_a < 0.0 else current_a
            removed = stored_a * hours / branch.capacity_ah
            branch.soc -= removed + cell.self_discharge_a * hours / cell.capacity_ah
            cell.lost_ah += (stored_a - current_a) * hours
            # The Padé form of 1 - exp(-x) saves an exponential, and x is small.
            folds = min(abs(pack.tables.hysteresis_rate * removed), 2.0)
            branch.hysteresis -= (branch.hysteresis + math.copysign(1.0, current_a)) * folds / (1.0 + 0.5 * folds)
            for pair in range(RC_PAIRS):
                branch.polarisation_a[pair] = current_a + hold.decays[pair] * (branch.polarisation_a[pair] - current_a)
            held_ah += branch.soc * branch.capacity_ah
            rested_w += branch.rested_v * current_a
        cell.soc = held_ah / cell.capacity_ah
        shorted_a = cell.drain_a - cell.bleed_a
        cell.lost_ah += (cell.self_discharge_a + shorted_a) * hours
        cell.bled_ah += cell.bleed_a * hours
        cell.bled_wh += cell.bleed_a * cell.voltage_v * hours
        delivered_w = cell.voltage_v * (pack.whole.current_a + cell.bleed_a)
        cell.heat_j += max(rested_w - delivered_w, 0.0) * hold.duration_s
