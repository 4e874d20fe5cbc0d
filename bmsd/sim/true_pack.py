"""Building the true pack: cells that differ from each other, and from the model that bmsd has of them."""

import math
from typing import Any, Final, NamedTuple

import numpy as np

from bmsd.cell.model import PackCell, pack_cell, resized_cell
from bmsd.cell.parameter_tables import (
    CURVE_STEP,
    ENERGY,
    HYSTERESIS,
    KINETIC,
    OCV,
    OHMIC,
    POLARISATION,
    SOC_FIRST,
    SOC_LAST,
    CellTables,
    even_grid,
)
from bmsd.config.cell_file import load_cell_file
from bmsd.config.root import Config
from bmsd.kernels.arrays import Bools, Floats
from bmsd.kernels.structs import Records, record, records
from bmsd.records.estimates import RC_PAIRS
from bmsd.sim.cells import Pack
from bmsd.sim.hardware import Cells
from bmsd.sim.scenario import Scenario

_CURVE_SOC: Final = even_grid(SOC_FIRST, SOC_LAST, CURVE_STEP)
_HOURS_PER_MONTH: Final = 730.0
_AMBIENT_W_PER_K_AH: Final = 0.011  # cells in a pack shield each other
_AMBIENT_FLOW_SPREAD: Final = 0.05
_HEATER_W_PER_AH: Final = 0.3  # warms a pack by about 1 K a minute

# The true cell over the model, at a mismatch of 1.
_TIME_CONSTANT_RATIOS: Final = np.array([0.7, 1.4, 0.75, 1.3])
_PAIR_RATIOS: Final = np.array([1.1, 0.92, 1.08, 0.9])
_OHMIC_RATIO: Final = 1.03
_CORE_FLOW_RATIO: Final = 0.85
_KINETIC_RATIO: Final = 0.9
_HYSTERESIS_RATIO: Final = 0.9
_HYSTERESIS_RATE_RATIO: Final = 1.3
_OCV_RIPPLE_SOC: Final = 0.002  # the true curve is the model's, shifted to and fro along SOC
_OCV_RIPPLES: Final = 2


class TrueCells(NamedTuple):
    """Live views of the truth, one value for each series position."""

    soc: Floats
    voltage_v: Floats
    capacity_ah: Floats
    resistance: Floats  # over the cell file's
    core_c: Floats
    surface_c: Floats
    bleeding: Bools
    bled_ah: Floats
    bled_wh: Floats
    lost_ah: Floats  # to leakage and charge inefficiency

    @classmethod
    def of(cls, pack: Pack) -> "TrueCells":
        return cls(*(pack.cells[name] for name in cls._fields))


def build_pack(config: Config, scenario: Scenario, random: np.random.Generator) -> Pack:
    settings = scenario.cells
    true_cell = _true_cell(config, settings)
    tables = _mismatched(_divided(true_cell.tables, settings.branches), settings.mismatch)
    size_ah = true_cell.tables.capacity_ah
    heater_w = scenario.thermal.heater_w
    whole = record(
        source_v=0.0,
        ohm=0.0,
        joints_ohm=0.0,
        current_a=0.0,
        voltage_v=0.0,
        bleed_ohm=scenario.circuit.bleed_ohm or config.balancing.bleed_ohm,
        ambient_c=scenario.ambient_c,
        core_j_per_k=true_cell.thermal.core_j_per_k,
        surface_j_per_k=true_cell.thermal.surface_j_per_k,
        core_w_per_k=true_cell.thermal.core_w_per_k * _CORE_FLOW_RATIO**settings.mismatch,
        heater_w=_HEATER_W_PER_AH * size_ah * config.pack.series if heater_w is None else heater_w,
        empty_v=config.pack.series * config.ratings.cell_voltage_min_v,  # below it the heater's current grows no more
        cooling_gain=scenario.thermal.cooling_gain,
        cooling_works=True,
        cooling=False,
        heating=False,
        slow_s=0.0,  # when heat last flowed
        # Totals and extremes since the start.
        discharged_ah=0.0,
        discharged_wh=0.0,
        lowest_v=math.inf,
        highest_v=-math.inf,
        hottest_c=-math.inf,
    )
    cells = _cells(config, scenario, true_cell, random)
    branches = _branches(config.pack.series, settings, tables.capacity_ah, random)
    strings = records(settings.branches if settings.topology == "strings" else 0, source_v=0.0, ohm=0.0)
    return Pack(tables, whole, cells, branches, strings)


def healthy_cells(config: Config) -> dict[str, Any]:
    """The fields of a cell that faults change."""
    return {
        "joint_ohm": np.array(config.pack.busbar_resistance_ohm, np.float64),
        "short_a": 0.0,
        "extra_heat_w": 0.0,
        "runaway_k_per_s": 0.0,
        "bleed_stuck": False,
        "bleed_open": False,
        "sense_error_v": 0.0,
    }


def total_branches(pack: Pack) -> None:
    """Bring each cell's figures into line with its branches', after those were changed from outside."""
    cells, branches = pack.cells, pack.branches
    cells["capacity_ah"] = branches["capacity_ah"].sum(axis=1)
    branches["share"] = branches["capacity_ah"] / cells["capacity_ah"][:, None]
    cells["soc"] = (branches["soc"] * branches["share"]).sum(axis=1)
    cells["resistance"] = 1 / (1 / branches["resistance"]).mean(axis=1)


def stored_wh(pack: Pack, soc: Floats) -> float:
    """The energy that the cells hold at these SOCs: Σ Q ∫ OCV dz."""
    volts = np.interp(soc, _CURVE_SOC, pack.tables.curves[:, ENERGY])
    return float(volts @ pack.cells["capacity_ah"])


def _true_cell(config: Config, settings: Cells) -> PackCell:
    """A borrowed file keeps its quirks here, so the estimator meets a cell that it does not quite know."""
    pack = config.pack
    if settings.file is None and pack.cell_ocv is not None:
        return pack_cell(pack)
    file = load_cell_file(settings.file or pack.cell)
    return resized_cell(file, pack.parallel, pack.cell_capacity_ah, pack.cell_resistance_ohm)


def _divided(tables: CellTables, branches: int) -> CellTables:
    surfaces = tables.surfaces.copy()
    surfaces[..., OHMIC:] *= branches
    return tables._replace(surfaces=surfaces, capacity_ah=tables.capacity_ah / branches)


def _mismatched(tables: CellTables, mismatch: float) -> CellTables:
    surfaces, curves = tables.surfaces.copy(), tables.curves.copy()
    surfaces[..., OHMIC] *= _OHMIC_RATIO**mismatch
    surfaces[..., KINETIC] *= _KINETIC_RATIO**mismatch
    surfaces[..., POLARISATION : POLARISATION + RC_PAIRS] *= _PAIR_RATIOS**mismatch
    shift = mismatch * _OCV_RIPPLE_SOC * np.sin(2 * np.pi * _OCV_RIPPLES * np.clip(_CURVE_SOC, 0, 1))
    curves[:, OCV] = np.interp(_CURVE_SOC + shift, _CURVE_SOC, curves[:, OCV])
    surfaces[..., HYSTERESIS] *= _HYSTERESIS_RATIO**mismatch
    return tables._replace(
        surfaces=surfaces,
        curves=curves,
        hysteresis_rate=tables.hysteresis_rate * _HYSTERESIS_RATE_RATIO**mismatch,
        time_constants_s=tuple((tables.time_constants_s * _TIME_CONSTANT_RATIOS**mismatch).tolist()),
    )


def scatter(random: np.random.Generator, *shape: int) -> Floats:
    """Normal, but within three standard deviations, as after a factory's sorting."""
    return np.clip(random.standard_normal(shape), -3, 3)


def _cells(config: Config, scenario: Scenario, true_cell: PackCell, random: np.random.Generator) -> Records:
    settings, count, size_ah = scenario.cells, config.pack.series, true_cell.tables.capacity_ah
    offset_k = settings.temperature_spread_k * scatter(random, count)
    start_c = offset_k + (scenario.ambient_c if settings.temperature_c is None else settings.temperature_c)
    leakage = settings.leakage_per_month * np.maximum(1 + settings.leakage_spread * scatter(random, count), 0)
    efficiency = min(true_cell.tables.coulombic_efficiency, 1 - 3 * settings.efficiency_spread)
    return records(
        count,
        efficiency=efficiency + settings.efficiency_spread * scatter(random, count),
        self_discharge_a=leakage * size_ah / _HOURS_PER_MONTH,
        offset_k=offset_k,  # of its surroundings
        ambient_w_per_k=_AMBIENT_W_PER_K_AH * size_ah * (1 + _AMBIENT_FLOW_SPREAD * scatter(random, count)),
        core_c=start_c,
        surface_c=start_c,
        bleeding=False,
        **dict.fromkeys(("soc", "capacity_ah", "resistance", "voltage_v", "source_v", "ohm"), 0.0),
        **dict.fromkeys(("bleed_a", "drain_a", "heat_j", "lost_ah", "bled_ah", "bled_wh"), 0.0),
        **healthy_cells(config),
    )


def _branches(count: int, settings: Cells, capacity_ah: float, random: np.random.Generator) -> Records:
    shape = count, settings.branches
    # Branches that are joined have come to one SOC.
    soc = np.clip(settings.soc + settings.soc_spread * scatter(random, count, 1), 0, 1)
    capacity = settings.capacity * (1 + settings.capacity_spread * scatter(random, *shape))
    resistance = settings.resistance * (1 + settings.resistance_spread * scatter(random, *shape))
    for odd in settings.odd:
        for values, value in ((soc, odd.soc), (capacity, odd.capacity), (resistance, odd.resistance)):
            if value is not None:
                values[odd.cell - 1] = value
    return records(
        shape,
        soc=soc,
        capacity_ah=capacity * capacity_ah,
        resistance=resistance,
        share=0.0,  # of its cell's capacity
        polarisation_a=(0.0,) * RC_PAIRS,
        pair_ohm=(0.0,) * RC_PAIRS,
        **dict.fromkeys(("hysteresis", "current_a", "rested_v", "source_v", "ohm"), 0.0),
        **dict.fromkeys(("ohmic_ohm", "kinetic_ohm", "hysteresis_v", "slope_v", "lag_per_a", "bend_per_a"), 0.0),
    )
