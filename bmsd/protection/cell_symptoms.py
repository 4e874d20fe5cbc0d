"""Symptoms in the cells' voltages and temperatures."""

import math
from typing import Final

from bmsd.jit import kernel
from bmsd.protection.readings import Memory, Readings, invalid_run, overdue_s, smoothing
from bmsd.protection.symptoms import Symptom, note
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input
from bmsd.structs import Record, Records

_RATE_S: Final = 2.0
_WILDEST_STEP_K: Final = 10.0  # one wild reading must not drag the filter far
_DROP_S: Final = 60.0
_RUNAWAY_DROP_V: Final = 0.05
_SAME_LOAD: Final = 4.0  # idle currents, within which two readings were taken under one load


@kernel
def _frozen(memory: Record, value: float, mean: float) -> float:
    """How far the mean has moved since this reading last did."""
    if value != memory.last:
        memory.last, memory.mean_then = value, mean
    return abs(mean - memory.mean_then) if not math.isnan(value) else math.nan


@kernel
def _take_means(readings: Readings, pack: Record) -> None:
    count, sum_v, sum_a = 0, 0.0, 0.0
    for cell in range(len(readings.cell_current_a)):
        voltage_v = fresh(readings.cell_voltage, cell, pack.now_s)
        if not math.isnan(voltage_v):
            count, sum_v, sum_a = count + 1, sum_v + voltage_v, sum_a + readings.cell_current_a[cell]
    pack.sum_v = sum_v if count == len(readings.cell_current_a) else math.nan
    pack.mean_v, pack.mean_a = (sum_v / count, sum_a / count) if count else (math.nan, math.nan)


@kernel
def _split_v(readings: Readings, pack: Record, cell: int) -> float:
    """An open wire moves the tap between two cells, so that one gains what the other loses."""
    here_v = fresh(readings.cell_voltage, cell, pack.now_s) - pack.mean_v
    next_v = fresh(readings.cell_voltage, cell + 1, pack.now_s) - pack.mean_v
    apart_a = abs(readings.cell_current_a[cell] - readings.cell_current_a[cell + 1])
    if math.isnan(here_v + next_v) or apart_a > _SAME_LOAD * pack.idle_a:
        return math.nan
    return min(abs(here_v), abs(next_v)) if here_v * next_v < 0.0 else 0.0


@kernel
def observe_voltages(readings: Readings, memory: Memory, symptoms: Records) -> None:
    pack, channels = memory.pack, readings.cell_voltage
    _take_means(readings, pack)
    gain = smoothing(pack, _DROP_S)
    for index in range(len(memory.cells)):
        cell, voltage_v, sample = memory.cells[index], fresh(channels, index, pack.now_s), channels.samples[index]
        note(symptoms, Symptom.CELL_VOLTAGE, index, voltage_v, sample)
        note(symptoms, Symptom.CELL_OVERDUE, index, overdue_s(channels, index, pack), pack.ticks)
        note(symptoms, Symptom.CELL_INVALID, index, invalid_run(channels, index, pack), pack.ticks)
        note(symptoms, Symptom.CELL_FROZEN, index, _frozen(cell, voltage_v, pack.mean_v), sample)
        if index + 1 < len(memory.cells):
            note(symptoms, Symptom.CELL_SPLIT, index, _split_v(readings, pack, index), sample)
        if not math.isnan(voltage_v):
            apart_v = voltage_v - pack.mean_v
            cell.smooth = apart_v if math.isnan(cell.smooth) else cell.smooth + gain * (apart_v - cell.smooth)
            cell.drop_v = cell.smooth - apart_v

    # Slow boards report some cells from before a change of load.
    unsteady = abs(pack.mean_a - fresh(readings.inputs, Input.CURRENT.value, pack.now_s)) > _SAME_LOAD * pack.idle_a
    mismatch = 100.0 * abs(fresh(readings.inputs, Input.PACK_VOLTAGE.value, pack.now_s) - pack.sum_v) / pack.sum_v
    sample = min(readings.inputs.samples[Input.PACK_VOLTAGE.value], channels.samples[0])
    note(symptoms, Symptom.SUM_MISMATCH, 0, math.nan if unsteady else mismatch, sample)


@kernel
def _has_dropped(readings: Readings, memory: Memory, sensor: int) -> bool:
    dropped = False
    for cell in range(len(memory.cells)):
        dropped |= readings.sensor_covers[sensor, cell] and memory.cells[cell].drop_v > _RUNAWAY_DROP_V
    return dropped


@kernel
def _rise_k_per_s(sensor: Record, temperature_c: float, gain: float, lag_s: float) -> float:
    """A low-pass filter trails a ramp by its slope times the filter's lag."""
    if math.isnan(sensor.smooth + temperature_c):
        sensor.smooth = temperature_c
        return math.nan
    ahead_k = min(max(temperature_c - sensor.smooth, -_WILDEST_STEP_K), _WILDEST_STEP_K)
    sensor.smooth += gain * ahead_k
    return ahead_k / lag_s


@kernel
def observe_temperatures(readings: Readings, memory: Memory, symptoms: Records) -> None:
    pack, channels = memory.pack, readings.temperature
    count, lost, sum_c = 0, 0, 0.0
    for index in range(len(memory.sensors)):
        temperature_c, late_s = fresh(channels, index, pack.now_s), overdue_s(channels, index, pack)
        note(symptoms, Symptom.TEMPERATURE, index, temperature_c, channels.samples[index])
        note(symptoms, Symptom.TEMPERATURE_OVERDUE, index, late_s, pack.ticks)
        lost += late_s > 0.0
        if not math.isnan(temperature_c):
            count, sum_c = count + 1, sum_c + temperature_c
    note(symptoms, Symptom.TEMPERATURES_LOST, 0, 100.0 * lost / max(len(memory.sensors), 1), pack.ticks)

    gain = smoothing(pack, _RATE_S)
    lag_s = pack.elapsed_s / gain if gain > 0.0 else _RATE_S
    for index in range(len(memory.sensors)):
        sensor, sample = memory.sensors[index], channels.samples[index]
        temperature_c = fresh(channels, index, pack.now_s)
        note(symptoms, Symptom.TEMPERATURE_FROZEN, index, _frozen(sensor, temperature_c, sum_c / max(count, 1)), sample)
        rate = _rise_k_per_s(sensor, temperature_c, gain, lag_s)
        note(symptoms, Symptom.TEMPERATURE_RATE, index, rate, sample)
        harmless = rate > 0.0 and not _has_dropped(readings, memory, index)
        note(symptoms, Symptom.RUNAWAY_RATE, index, 0.0 if harmless else rate, sample)
