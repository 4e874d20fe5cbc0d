"""The service's estimator, health estimators and voltage limits, run over one cell's laboratory file."""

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
    set_direction,
)
from bmsd.estimation.health.cell_health import HealthBank, update_health
from bmsd.estimation.soc.anchors import anchor_at_full, has_tapered, zero_current_sensor
from bmsd.estimation.soc.bank import Bank, allocate_bank
from bmsd.estimation.soc.filtering import update_filters
from bmsd.estimation.soc.stage import TRICKLE_C
from bmsd.estimation.soc.tuning import tuning_for
from bmsd.files.cycler.contents import LabRun
from bmsd.kernels.arrays import Floats, unknown
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record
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


def estimate(
    run: LabRun, cell: PackCell, initial_soc: float | None = None, tuning: Record | None = None, limits: bool = True
) -> Results:
    estimates, health = Estimates.allocate(1).cells, Health.allocate(1).cells
    bank = allocate_bank(cell.tables, tuning_for(EstimatorSettings(), cell) if tuning is None else tuning, estimates)
    if initial_soc is not None:
        # A stored value comes with a power-on, and so with a cell that has not just been worked.
        bank.cells["stored_soc"], bank.cells["stored_sigma"] = initial_soc, STORED_SIGMA
        bank.pack.history_c = bank.pack.unknown_pair_c = _RESTED_HISTORY_C
        bank.pack.started = True
    health_bank = HealthBank.allocate(cell, HealthSettings(), estimates, health, unknown(1), np.zeros(1))
    results, window_v = Results.allocate(len(run.time_s)), (cell.file.voltage_min_v, cell.file.voltage_max_v)
    _run(bank, health_bank, VoltageLimiter.allocate(cell, estimates), window_v, limits, Series.of(run), results)
    return results


@kernel
def note_limits(
    limiter: VoltageLimiter, window_v: tuple[float, float], current_a: float, out: Results, row: int
) -> None:
    hold, most_a = hold_for(limiter.tables, LIMIT_S), _MOST_C * limiter.tables.capacity_ah
    note_present_voltages(limiter, current_a)
    for sign, bound_v, column in (
        (DISCHARGE, window_v[0], out.discharge_limit_a),
        (CHARGE, window_v[1], out.charge_limit_a),
    ):
        set_direction(limiter, sign)
        coarse_a = by_voltage(limiter, hold, bound_v, most_a, 0)[0]
        column[row] = by_voltage(limiter, hold, bound_v, coarse_a + most_a / 1000, 0)[0]


@kernel
def _run(
    bank: Bank,
    health_bank: HealthBank,
    limiter: VoltageLimiter,
    window_v: tuple[float, float],
    limits: bool,
    series: Series,
    out: Results,
) -> None:
    estimates, health, samples = bank.estimates, health_bank.health, bank.samples
    checked_s, rested_s, removed_ah = -math.inf, 0.0, 0.0
    for row in range(len(series.time_s)):
        time_s, reading_a = series.time_s[row], series.current_a[row]
        duration_s = time_s - series.time_s[max(row - 1, 0)]
        health_bank.measured_c[0] = series.temperature_c[row]
        samples.voltage_v[0], samples.current_a[0] = series.voltage_v[row], reading_a
        # After a long step the core has had time to follow the surface.
        lagging = row > 0 and duration_s < 100 * _HEALTH_S
        samples.temperature_c[0] = health.core_temperature_c[0] if lagging else series.temperature_c[row]
        # A cycler writes exactly zero while its relay is open.
        if reading_a == 0.0 and duration_s > 0.0:
            zero_current_sensor(bank, duration_s, reading_a)
        update_filters(bank, duration_s, reading_a, reading_a != 0.0)
        current_a = reading_a - bank.pack.bias_a if reading_a != 0.0 else 0.0
        if has_tapered(bank, duration_s, current_a, window_v[1] - series.voltage_v[row]):
            anchor_at_full(bank)
        rested_s = rested_s + duration_s if abs(current_a) < TRICKLE_C * bank.tables.capacity_ah else 0.0
        removed_ah += current_a * duration_s / SECONDS_PER_HOUR
        if time_s - checked_s >= 0.999 * _HEALTH_S:
            update_health(health_bank, time_s - checked_s if row else 0.0, current_a, removed_ah, rested_s)
            checked_s, removed_ah = time_s, 0.0
        out.soc[row], out.soc_sigma[row] = estimates.soc[0], estimates.soc_sigma[0]
        out.voltage_model_v[row], out.current_bias_a[row] = estimates.voltage_model_v[0], bank.pack.bias_a
        out.soh_capacity[row], out.soh_capacity_sigma[row] = health.soh_capacity[0], health.soh_capacity_sigma[0]
        out.soh_resistance[row], out.core_temperature_c[row] = health.soh_resistance[0], health.core_temperature_c[0]
        if limits:
            follow_load(limiter, current_a, duration_s)
            note_limits(limiter, window_v, current_a, out, row)
