"""The service's estimators and voltage limits, fed row by row from a table or a test bench, without CAN."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR, hold_for
from bmsd.cell.model import PackCell
from bmsd.config.estimator import EstimatorSettings
from bmsd.config.health import HealthSettings
from bmsd.control.voltage_limit import (
    CHARGE,
    DISCHARGE,
    VoltageLimiter,
    by_voltage,
    follow_load,
    note_present_voltages,
    score_forecasts,
    set_direction,
)
from bmsd.estimation.health.cell_health import HealthBank, update_health
from bmsd.estimation.soc.anchors import anchor_at_full, has_tapered, watch_standstill, zero_current_sensor
from bmsd.estimation.soc.bank import Bank, allocate_bank
from bmsd.estimation.soc.capacity_state import hold_to_count
from bmsd.estimation.soc.filtering import update_filters
from bmsd.estimation.soc.stage import TRICKLE_C
from bmsd.estimation.soc.tuning import tuning_for
from bmsd.files.cycler.contents import LabRun
from bmsd.kernels.arrays import Floats, unknown
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, record
from bmsd.records.estimates import Estimates
from bmsd.records.health import Health

LIMIT_S: Final = 10.0
STORED_SIGMA: Final = 0.02
_HEALTH_S: Final = 1.0
_MOST_C: Final = 60.0
_RESTED_HISTORY_C: Final = 0.1


class Series(NamedTuple):
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats

    @classmethod
    def of(cls, run: LabRun) -> "Series":
        return cls(*(np.ascontiguousarray(getattr(run, name)) for name in cls._fields))


class Results(NamedTuple):
    """The columns of the output, after `time_s`."""

    soc: Floats
    soc_sigma: Floats
    voltage_model_v: Floats
    soh_capacity: Floats
    soh_resistance: Floats
    discharge_limit_a: Floats
    charge_limit_a: Floats
    soh_capacity_sigma: Floats
    core_temperature_c: Floats
    current_bias_a: Floats

    @classmethod
    def allocate(cls, rows: int) -> "Results":
        return cls(*(unknown(rows) for _ in cls._fields))


class Filters(NamedTuple):
    """Of cells in series that are all sampled at once."""

    bank: Bank
    health_bank: HealthBank
    limiter: VoltageLimiter
    window_v: tuple[float, float]
    clock: Record

    @classmethod
    def allocate(
        cls, cell: PackCell, count: int, initial_soc: Floats | float | None, tuning: Record | None = None
    ) -> "Filters":
        estimates, health = Estimates.allocate(count).cells, Health.allocate(count).cells
        bank = allocate_bank(
            cell.tables, tuning_for(EstimatorSettings(), cell) if tuning is None else tuning, estimates
        )
        if initial_soc is not None:
            # A stored value comes with a power-on, and so with a cell that has not just been worked.
            bank.cells["stored_soc"], bank.cells["stored_sigma"] = initial_soc, STORED_SIGMA
            bank.pack.history_c = bank.pack.unknown_pair_c = _RESTED_HISTORY_C
            bank.pack.started = True
        return cls(
            bank,
            HealthBank.allocate(cell, HealthSettings(), estimates, health, unknown(count), np.zeros(count)),
            VoltageLimiter.allocate(cell, estimates),
            (cell.file.voltage_min_v, cell.file.voltage_max_v),
            record(time_s=math.nan, checked_s=-math.inf, rested_s=0.0, removed_ah=0.0),
        )


def estimate(
    run: LabRun, cell: PackCell, initial_soc: float | None = None, tuning: Record | None = None, limits: bool = True
) -> Results:
    results = Results.allocate(len(run.time_s))
    _run(Filters.allocate(cell, 1, initial_soc, tuning), limits, Series.of(run), results)
    return results


@kernel
def window_limits_a(limiter: VoltageLimiter, window_v: tuple[float, float], current_a: float) -> tuple[float, float]:
    """For discharge and for charge."""
    note_present_voltages(limiter, current_a)
    return _limit_a(limiter, DISCHARGE, window_v[0]), _limit_a(limiter, CHARGE, window_v[1])


@kernel
def _limit_a(limiter: VoltageLimiter, sign: float, bound_v: float) -> float:
    hold, most_a = hold_for(limiter.tables, LIMIT_S), _MOST_C * limiter.tables.capacity_ah
    set_direction(limiter, sign, LIMIT_S)
    coarse_a = by_voltage(limiter, hold, bound_v, most_a, 0)[0]
    return by_voltage(limiter, hold, bound_v, coarse_a + most_a / 1000, 0)[0]


@kernel
def take_row(filters: Filters, time_s: float, reading_a: float) -> float:
    """Voltages stand in `bank.samples`, temperatures in `health_bank.measured_c`. Returns the current less its bias."""
    bank, health_bank, clock = filters.bank, filters.health_bank, filters.clock
    samples, is_first, highest_v = bank.samples, math.isnan(clock.time_s), -math.inf
    duration_s, clock.time_s = 0.0 if is_first else time_s - clock.time_s, time_s
    for index in range(len(bank.cells)):
        # After a long step the core has had time to follow the surface.
        core_c = health_bank.health.core_temperature_c[index]
        lagging = duration_s < 100 * _HEALTH_S and not math.isnan(core_c)
        samples.temperature_c[index] = core_c if lagging else health_bank.measured_c[index]
        samples.current_a[index] = reading_a
        if samples.voltage_v[index] > highest_v:
            highest_v = samples.voltage_v[index]
    # A cycler writes exactly zero while its relay is open.
    if reading_a == 0.0 and duration_s > 0.0:
        zero_current_sensor(bank, duration_s, reading_a)
    else:
        watch_standstill(bank, duration_s, reading_a)
    update_filters(bank, duration_s, reading_a, reading_a != 0.0)
    current_a = reading_a - bank.pack.bias_a if reading_a != 0.0 else 0.0
    if has_tapered(bank, duration_s, current_a, filters.window_v[1] - highest_v):
        anchor_at_full(bank)
    clock.rested_s = clock.rested_s + duration_s if abs(current_a) < TRICKLE_C * bank.tables.capacity_ah else 0.0
    clock.removed_ah += current_a * duration_s / SECONDS_PER_HOUR
    if time_s - clock.checked_s >= 0.999 * _HEALTH_S:
        since_s = 0.0 if is_first else time_s - clock.checked_s
        update_health(health_bank, since_s, current_a, clock.removed_ah, clock.rested_s)
        health = health_bank.health
        hold_to_count(bank, health.counted_capacity, health.counted_capacity_sigma, health.capacity_ceiling)
        clock.checked_s, clock.removed_ah = time_s, 0.0
    follow_load(filters.limiter, current_a, duration_s)
    score_forecasts(filters.limiter, current_a, duration_s)
    return current_a


@kernel
def _run(filters: Filters, limits: bool, series: Series, out: Results) -> None:
    bank, estimates, health = filters.bank, filters.bank.estimates, filters.health_bank.health
    for row in range(len(series.time_s)):
        bank.samples.voltage_v[0], filters.health_bank.measured_c[0] = series.voltage_v[row], series.temperature_c[row]
        current_a = take_row(filters, series.time_s[row], series.current_a[row])
        out.soc[row], out.soc_sigma[row] = estimates.soc[0], estimates.soc_sigma[0]
        out.voltage_model_v[row], out.current_bias_a[row] = estimates.voltage_model_v[0], bank.pack.bias_a
        out.soh_capacity[row], out.soh_capacity_sigma[row] = health.soh_capacity[0], health.soh_capacity_sigma[0]
        out.soh_resistance[row], out.core_temperature_c[row] = health.soh_resistance[0], health.core_temperature_c[0]
        if limits:
            found_a = window_limits_a(filters.limiter, filters.window_v, current_a)
            out.discharge_limit_a[row], out.charge_limit_a[row] = found_a
