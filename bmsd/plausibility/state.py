"""What the plausibility kernels read, write and remember."""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.cell.equations import CellState, advance, hold_for, overpotential_v
from bmsd.cell.parameter_tables import CellTables
from bmsd.config.root import Config
from bmsd.kernels.arrays import NO_CELL, Bools, Floats, Ints, unknown
from bmsd.kernels.jit import bind, inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.believed import Believed, BelievedCells, BelievedSensors
from bmsd.records.measurements import Channels, Input, Measurements

COLDEST_C, STEP_K, TEMPERATURES = -40.0, 5.0, 21  # the grid of `pulse_ohm`
_PULSE_S: Final = 1.0
_COARSEST_V: Final = 0.01


class Screen(NamedTuple):
    """Signals as they were sent, and without the boards' start-up values."""

    sent: Channels
    spans: Floats
    passed: Channels
    withheld: Bools
    channels: Records

    @classmethod
    def over(cls, sent: Channels, spans: Floats, withheld: Bools) -> Self:
        passed = Channels.unmapped(len(withheld))._replace(timeout_s=sent.timeout_s)
        channels = records(
            len(withheld),
            **dict.fromkeys(("first", "last", "last_s"), math.nan),
            lowest=math.inf,  # of all that has been passed on
            highest=-math.inf,
            sample=0,
            change=0.0,
            unchanged=True,  # since the first sample
            doubted=False,  # that first value looks like a start-up value
            retracted=False,  # and has turned out to be one
        )
        return cls(sent, spans, passed, withheld, channels)


class Evidence(NamedTuple):
    voltage: Channels
    temperature: Channels
    inputs: Channels
    cell_current_a: Floats
    covers: Bools  # [sensor, cell]
    on_cells: Bools  # [sensor]
    bleed: Bools
    pulse_ohm: Floats  # of one cell, half full


class Memory(NamedTuple):
    pack: Record
    cells: Records
    sensors: Records
    currents: Records  # [first, second]
    scratch: Floats
    counts: Ints


class State(NamedTuple):
    seen: Evidence
    memory: Memory
    cells: BelievedCells
    sensors: BelievedSensors
    contradicted: Bools
    cell_screen: Screen
    sensor_screen: Screen

    @classmethod
    def allocate(
        cls, config: Config, tables: CellTables, measured: Measurements, bleed: Bools, believed: Believed
    ) -> Self:
        covers = measured.sensor_covers
        pulse_ohm = bind(_pulse_ohm, tables, example=(0.0,))
        cell_screen = Screen.over(measured.cell_voltage, measured.cell_voltage_span, believed.cells.withheld)
        sensor_screen = Screen.over(measured.temperature, measured.temperature_span, believed.sensors.withheld)
        seen = Evidence(
            cell_screen.passed,
            sensor_screen.passed,
            measured.inputs,
            measured.cell_current_a,
            covers,
            measured.on_cells,
            bleed if config.in_control else np.zeros_like(bleed),
            np.array([pulse_ohm(COLDEST_C + STEP_K * point) for point in range(TEMPERATURES)]),
        )
        memory = _memory(config, len(covers))
        return cls(seen, memory, believed.cells, believed.sensors, believed.contradicted, cell_screen, sensor_screen)


def _memory(config: Config, sensors: int) -> Memory:
    ratings, count, nan = config.ratings, config.cell_channels, math.nan
    pack = record(
        min_v=ratings.cell_voltage_min_v,
        max_v=ratings.cell_voltage_max_v,
        rated_a=float(max(ratings.discharge_current_a, ratings.charge_current_a)),
        peak_a=float(ratings.highest_current_a),
        idle_a=config.protection.idle_a(ratings),
        max_c=float(ratings.discharge_temperature_max_c),
        grace_s=float(config.protection.startup_grace_s),
        in_control=config.in_control,
        series=config.pack.series,
        extremes_only=config.signals.extremes_only,
        # The clock, and what the contactors were told at the last tick.
        **dict.fromkeys(("started_s", "now_s"), nan),
        elapsed_s=0.0,
        **dict.fromkeys(("open", "closed", "driving"), False),
        # The typical cell.
        **dict.fromkeys(("level_v", "usual_level_v", "recent_level_v", "sum_v", "highest_v", "ohm"), nan),
        resolution_v=_COARSEST_V,
        liveliness=0.0,  # the share of samples that differ from the one before
        # Of the typical cell's reading, since the start.
        changes=0.0,
        travelled_v=0.0,
        # The pack voltage against the sum of the cells.
        **dict.fromkeys(("pack_v", "witness_v", "steady_v", "steady_s", "agreed_v"), nan),
        switched=False,  # its sensor has been seen cut off from the cells
        reads_zero=False,
        **dict.fromkeys(("flowed_s", "idled_s"), -math.inf),  # when it last agreed under load, and last was at rest
        idled_v=nan,
        parted=False,  # from the sum, as that load ended
        **dict.fromkeys(("ratio", "gain", "usual_a"), nan),
        **dict.fromkeys(("learnt_s", "residual_v", "sweep_v", "scatter_v2", "matched_s", "offset_v"), 0.0),
        misread_cell=NO_CELL,
        disproved=False,  # by the pack voltage, rather than only unconfirmed
        # The temperatures.
        temperature_stamp=-1,
        **dict.fromkeys(("coldest_c", "hottest_c"), nan),
        # The current.
        signal=Input.CURRENT.value,
        loser=-1,  # of the two sensors, while they disagree
        verdict=-1,  # the last loser
        **dict.fromkeys(("current_a", "zeroed_a", "recent_link_v", "jumped_s", "vetoed_a"), nan),
        **dict.fromkeys(("open_s", "voted_s", "disagreed_s", "unmeasured_a", "jump_a"), 0.0),
        # The switchgear and the plug.
        **dict.fromkeys(("gap_s", "disproved_s"), 0.0),
        loaded_s=-math.inf,  # when a drive last drew current
        plug_read=False,
    )
    cells = records(
        count,
        **dict.fromkeys(("pattern", "sample", "repeats"), 0),
        **dict.fromkeys(
            ("settles_s", "bleed_error_v", "travelled_then_v", "changes_then", "recent_v", "unrest_v"), 0.0
        ),
        **dict.fromkeys(("apart_v", "last_v", "level_then_v", "usual_v", "moved_s", "beyond_then_v"), nan),
        **dict.fromkeys(("sampled_v", "sampled_a", "jump_v", "read_v"), nan),
        **dict.fromkeys(("jump_sample", "calm", "leap_age"), 0),
        leap_v=0.0,
        settling=False,
    )
    return Memory(
        pack,
        cells,
        records(sensors, sample=0, held_c=nan, last_c=nan, jumped=False, fell=False),
        records(2, recent_a=nan, zero_a=0.0, zeroed_s=0.0, last_a=nan, sample=0, repeats=0),
        unknown(max(count, sensors)),
        np.zeros(count, np.int64),
    )


@kernel
def _pulse_ohm(tables: CellTables, temperature_c: float) -> float:
    rested, current_a = CellState(0.5, temperature_c, 0.0, (0.0, 0.0, 0.0, 0.0), 1.0, 1.0), tables.capacity_ah
    return (
        overpotential_v(tables, advance(tables, rested, current_a, hold_for(tables, _PULSE_S)), current_a) / current_a
    )


@kernel
def smoothing(pack: Record, time_constant_s: float) -> float:
    """The gain of a first-order low-pass filter over this tick."""
    return -math.expm1(-pack.elapsed_s / time_constant_s)


@inline
def followed(smooth: float, value: float, gain: float) -> float:
    """One step of that filter. It starts at the first value, and waits through unknown ones."""
    if math.isnan(value):
        return smooth
    return value if math.isnan(smooth) else smooth + gain * (value - smooth)
