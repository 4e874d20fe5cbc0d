"""What the symptom kernels read, and what they remember between ticks."""

import math
from typing import NamedTuple, Self

from bmsd.config.protection import overload_time_constant_s
from bmsd.config.root import Config
from bmsd.kernels.arrays import Bools, Floats, unknown
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records, records
from bmsd.records.believed import Believed, BelievedCells, BelievedSensors
from bmsd.records.last_tick import LastTick
from bmsd.records.measurements import Channels, Measurements


class Readings(NamedTuple):
    cell_voltage: Channels
    temperature: Channels
    inputs: Channels
    cell_current_a: Floats
    sensor_covers: Bools
    on_cells: Bools  # [sensor]
    cells: BelievedCells
    sensors: BelievedSensors
    contradicted: Bools
    # As of the last tick.
    allowed_a: Floats
    charge_limit_a: Floats

    @classmethod
    def of(cls, measured: Measurements, believed: Believed, last: LastTick) -> Self:
        return cls(
            measured.cell_voltage,
            measured.temperature,
            measured.inputs,
            measured.cell_current_a,
            measured.sensor_covers,
            measured.on_cells,
            believed.cells,
            believed.sensors,
            believed.contradicted,
            last.allowed_a,
            last.charge_limit_a,
        )


class Memory(NamedTuple):
    pack: Records  # one row: numba takes microseconds at every call to unpack a bare record this wide
    sensors: Records
    scratch: Floats

    @classmethod
    def allocate(cls, config: Config, sensors: int, capacity_ah: float) -> Self:
        ratings, nan = config.ratings, math.nan
        pack = records(
            1,
            grace_s=config.protection.startup_grace_s,
            idle_a=config.protection.idle_a(ratings),
            trickle_a=config.protection.trickle_a(ratings),
            percent_per_as=100 / (3600 * capacity_ah),
            min_v=ratings.cell_voltage_min_v,
            max_v=ratings.cell_voltage_max_v,
            max_c=float(ratings.discharge_temperature_max_c),
            peak_discharge_a=float(ratings.highest_discharge_a),
            peak_charge_a=float(ratings.highest_charge_a),
            discharge_tau_s=overload_time_constant_s(ratings.discharge_current_a, ratings.highest_discharge_a),
            charge_tau_s=overload_time_constant_s(ratings.charge_current_a, ratings.highest_charge_a),
            highest_v=config.pack.series * ratings.cell_voltage_max_v,
            extremes_only=config.signals.extremes_only,
            test_ohm=float(config.protection.isolation_test_ohm),
            # The clock.
            **dict.fromkeys(("started_s", "now_s"), nan),
            elapsed_s=0.0,
            ticks=0,
            temperature_stamp=0,
            # What is believed, and what the contactors are closed for.
            **dict.fromkeys(("current_a", "zeroed_a", "unmeasured_a", "believed_sum_v", "pack_v"), nan),
            signal=0,
            for_charging=False,
            # Over the fresh cells.
            **dict.fromkeys(("mean_v", "mean_a", "sum_v", "trimmed_v"), nan),
            # The current sensor.
            **dict.fromkeys(("discharge_a2", "charge_a2", "rise_v", "fall_v", "wrong_steps"), 0.0),
            **dict.fromkeys(("last_a", "changed_s", "lowest_v", "peak_v", "anchor_v", "anchor_a", "anchor_s"), nan),
            means_v=(nan,) * 3,
            **dict.fromkeys(("ramp_v", "ramp_a", "ramp_s", "step_ohm", "idle_v", "deglitched_v"), nan),
            **dict.fromkeys(("band_a", "band_v"), (nan, nan)),
            **dict.fromkeys(("swung_percent", "wrong_swings", "covariance", "swing_v", "spell_s"), 0.0),
            **dict.fromkeys(("changed_sample", "spell_sample"), 0),
            **dict.fromkeys(("wrong_ramps", "anchor_sample", "anchor_tick", "mean_sample"), 0),
            # The loads, the charger and the link.
            **dict.fromkeys(("unwanted_discharge", "unwanted_charge"), 0.0),
            **dict.fromkeys(("plug", "share_at_opening", "share_before"), nan),
            link_moved=False,
            # The switched-resistor test.
            shares=(nan,) * 4,
            position=0,
            chassis_sample=0,
            tests=0,
            tested_s=nan,
        )
        of_a_sensor = dict.fromkeys(
            ("last_c", "mean_then_c", "then_c", "then_s", "first_c", "stood_c", "floor_c", "wakes_until_s", "rise"), nan
        )
        stairs = {"stairs": (0.0, 0.0), "changed_s": nan, "stairs_from_s": nan}
        return cls(
            pack,
            records(sensors, **of_a_sensor, **stairs, slopes=(nan, nan), settled=0, climbs=False, ramps=False),
            unknown(sensors),
        )


@kernel
def overdue_s(channels: Channels, index: int, pack: Record) -> float:
    """How long the channel has been stale: negative while it is fresh, NaN if it is not mapped."""
    timeout_s = channels.timeout_s[index]
    late_s = pack.now_s - channels.time_s[index] - timeout_s
    # What has never arrived has had its time only since the start.
    return min(late_s, pack.now_s - pack.started_s - max(pack.grace_s, timeout_s)) if timeout_s > 0.0 else math.nan


@kernel
def invalid_run(channels: Channels, index: int, pack: Record) -> float:
    """Placeholders during the start-up grace do not count."""
    return float(channels.invalid_run[index]) if pack.now_s - pack.started_s > pack.grace_s else 0.0


@kernel
def smoothing(pack: Record, time_constant_s: float) -> float:
    """The gain of a first-order low-pass filter over this tick."""
    return -math.expm1(-pack.elapsed_s / time_constant_s)
