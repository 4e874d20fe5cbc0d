"""Some minutes of every cell's readings, reduced to those of one cell that stands for the pack.

Cells are read at different moments, and a slow sweep reaches only some in each second. So each cell's usual distance
from the others is taken off. The mean of the new readings then answers to the mean of the currents at their moments.
"""

from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.config.root import Config
from bmsd.kernels.arrays import Floats
from bmsd.records.measurements import Input, Measurements

BEYOND_RATING: Final = 3.0  # times the highest rated current: a placeholder, not a reading
_BELOW_WINDOW_V, _ABOVE_WINDOW_V = 0.6, 0.2
_STRAY_V: Final = 0.1
_COLDEST_C, _HOTTEST_C = -39.5, 90.0  # sensors that start or fail read -40 °C or the top of their range


class Readings(NamedTuple):
    """[tick, channel], and NaN where a tick brought nothing new."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats  # at each voltage's moment
    temperature_c: Floats
    since_s: Floats  # one number: the last tick's time

    @classmethod
    def allocate(cls, ticks: int, measured: Measurements) -> Self:
        time_s, voltage_v, current_a = np.full((3, ticks, len(measured.cell_current_a)), np.nan)
        temperature_c = np.full((ticks, len(measured.temperature.value)), np.nan)
        return cls(time_s, voltage_v, current_a, temperature_c, np.array([measured.cell_voltage.time_s.max()]))

    def take(self, tick: int, now_s: float, measured: Measurements, current_timeout_s: float) -> None:
        cells, sensors = measured.cell_voltage, measured.temperature
        if now_s - measured.inputs.time_s.item(Input.CURRENT) <= current_timeout_s + 1.0:
            np.copyto(self.voltage_v[tick], cells.value, where=cells.time_s > self.since_s)
        self.time_s[tick], self.current_a[tick], self.since_s[0] = cells.time_s, measured.cell_current_a, now_s
        np.copyto(self.temperature_c[tick], sensors.value, where=now_s - sensors.time_s <= sensors.timeout_s)
        self.temperature_c[tick, ~measured.on_cells] = np.nan


def mean_cell(readings: Readings, config: Config) -> Floats:
    """Rows of time, current, voltage and temperature."""
    ratings, current_a = config.ratings, readings.current_a
    usable = np.abs(current_a) <= BEYOND_RATING * ratings.highest_current_a
    usable &= readings.voltage_v > ratings.cell_voltage_min_v - _BELOW_WINDOW_V
    usable &= readings.voltage_v < ratings.cell_voltage_max_v + _ABOVE_WINDOW_V
    voltage_v = np.where(usable, readings.voltage_v + np.array(config.pack.busbar_resistance_ohm) * current_a, np.nan)

    unloaded_v = voltage_v + _fast_ohm(voltage_v, current_a) * current_a
    apart_v = unloaded_v - _median(_held(unloaded_v))[:, None]
    usual_v = _median(apart_v.T)
    # A level that all cells share is the voltage's own movement within a sweep.
    usual_v -= _median(usual_v[None])
    stray_v = apart_v - usual_v
    usable &= (np.abs(usual_v) < 3 * _STRAY_V) & (np.abs(stray_v - _median(stray_v)[:, None]) < _STRAY_V)

    count = usable.sum(axis=1)
    columns = [
        np.where(usable, values, 0.0).sum(axis=1) / np.maximum(count, 1)
        for values in (readings.time_s, current_a, voltage_v - usual_v)
    ]
    measured_c = readings.temperature_c
    temperature_c = _median(np.where((measured_c > _COLDEST_C) & (measured_c < _HOTTEST_C), measured_c, np.nan))
    return np.column_stack([*columns, temperature_c])[count > 0]


def _median(values: Floats) -> Floats:
    """Of the known values in each row, or NaN. numpy's own warns of a row that has none."""
    if not values.shape[1]:
        return np.full(len(values), np.nan)
    ordered, known, rows = np.sort(values), np.isfinite(values).sum(axis=1), np.arange(len(values))
    return (ordered[rows, (known - 1) // 2] + ordered[rows, known // 2]) / 2


def _held(values: Floats) -> Floats:
    latest = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(values))[:, None], 0))
    return np.take_along_axis(values, latest, axis=0)


def _fast_ohm(voltage_v: Floats, current_a: Floats) -> float:
    """From each cell's successive readings."""
    steps_v = np.nan_to_num(np.diff(_held(voltage_v), axis=0))
    steps_a = np.nan_to_num(np.diff(_held(np.where(np.isfinite(voltage_v), current_a, np.nan)), axis=0))
    return -float((steps_v * steps_a).sum() / max((steps_a**2).sum(), 1e-9))
