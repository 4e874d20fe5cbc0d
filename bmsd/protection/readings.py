"""What the symptom kernels read, and what they remember between ticks."""

import math
from typing import NamedTuple, Self

from bmsd.arrays import Bools, Floats
from bmsd.config.protection import overload_time_constant_s
from bmsd.config.root import Config
from bmsd.jit import kernel
from bmsd.records.measurements import Channels, Measurements
from bmsd.structs import Record, Records, record, records


class Readings(NamedTuple):
    cell_voltage: Channels
    temperature: Channels
    inputs: Channels
    cell_current_a: Floats
    sensor_covers: Bools

    @classmethod
    def of(cls, measured: Measurements) -> Self:
        return cls(*(getattr(measured, name) for name in cls._fields))


class Memory(NamedTuple):
    pack: Record
    cells: Records
    sensors: Records

    @classmethod
    def allocate(cls, config: Config, sensors: int) -> Self:
        ratings, nan = config.ratings, math.nan
        pack = record(
            grace_s=config.protection.startup_grace_s,
            idle_a=config.protection.idle_a(ratings),
            peak_discharge_a=float(ratings.highest_discharge_a),
            peak_charge_a=float(ratings.highest_charge_a),
            discharge_tau_s=overload_time_constant_s(ratings.discharge_current_a, ratings.highest_discharge_a),
            charge_tau_s=overload_time_constant_s(ratings.charge_current_a, ratings.highest_charge_a),
            highest_v=config.pack.series * ratings.cell_voltage_max_v,
            test_ohm=float(config.protection.isolation_test_ohm),
            # The clock.
            **dict.fromkeys(("started_s", "now_s"), nan),
            elapsed_s=0.0,
            ticks=0,
            # Over the fresh cells.
            **dict.fromkeys(("mean_v", "mean_a", "sum_v"), nan),
            # The current sensor.
            **dict.fromkeys(("discharge_a2", "charge_a2", "rise_v", "fall_v", "wrong_steps"), 0.0),
            **dict.fromkeys(("last_a", "changed_s", "lowest_v", "peak_v", "anchor_v", "anchor_a", "anchor_s"), nan),
            # The switched-resistor test.
            shares=(nan,) * 4,
            position=0,
            chassis_sample=0,
            tests=0,
            tested_s=nan,
        )
        channel = {"last": nan, "mean_then": nan, "smooth": nan}
        return cls(pack, records(config.pack.series, drop_v=0.0, **channel), records(sensors, **channel))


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
