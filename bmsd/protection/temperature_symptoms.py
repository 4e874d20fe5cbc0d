"""Symptoms in the temperatures."""

import math
from typing import Final

from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Records
from bmsd.protection.readings import Memory, Readings, overdue_s
from bmsd.protection.symptoms import Symptom, note
from bmsd.protection.temperature_rise import follow_rises
from bmsd.records.freshness import fresh

_RUNAWAY_DROP_V: Final = 0.05


@inline
def _has_dropped(readings: Readings, sensor: int) -> bool:
    dropped = False
    for cell in range(len(readings.cells.step_v)):
        dropped |= readings.sensor_covers[sensor, cell] and readings.cells.step_v[cell] < -_RUNAWAY_DROP_V
    return dropped


@inline
def _observe_sensor(readings: Readings, memory: Memory, index: int, mean_c: float, symptoms: Records) -> None:
    channels, sensor, suspect = readings.temperature, memory.sensors[index], readings.sensors.suspect[index]
    temperature_c, sample = fresh(channels, index, memory.pack[0].now_s), channels.samples[index]
    if not readings.on_cells[index]:
        note(symptoms, Symptom.OTHER_TEMPERATURE, index, temperature_c, sample)
        return
    rate = math.nan if suspect else sensor.rise + 0.0 * temperature_c
    if readings.sensors.withheld[index]:
        temperature_c = math.nan
    note(symptoms, Symptom.TEMPERATURE_SUSPECT, index, 1.0 * suspect, sample)
    note(symptoms, Symptom.TEMPERATURE, index, mean_c if suspect else temperature_c, sample)
    if temperature_c != sensor.last_c:
        sensor.last_c, sensor.mean_then_c = temperature_c, mean_c
    note(symptoms, Symptom.TEMPERATURE_FROZEN, index, abs(mean_c - sensor.mean_then_c) + 0.0 * temperature_c, sample)
    note(symptoms, Symptom.TEMPERATURE_RATE, index, rate, sample)
    harmless = rate > 0.0 and not _has_dropped(readings, index)
    note(symptoms, Symptom.RUNAWAY_RATE, index, 0.0 if harmless else rate, sample)


@kernel
def observe_temperatures(readings: Readings, memory: Memory, symptoms: Records) -> None:
    pack, on_cells, lost, believed, sum_c = memory.pack[0], 0, 0, 0, 0.0
    for index in range(len(memory.sensors)):
        late_s = overdue_s(readings.temperature, index, pack)
        note(symptoms, Symptom.TEMPERATURE_OVERDUE, index, late_s, pack.ticks)
        on_cells += readings.on_cells[index]
        lost += readings.on_cells[index] and late_s > 0.0
        if not math.isnan(readings.sensors.temperature_c[index]):
            believed, sum_c = believed + 1, sum_c + readings.sensors.temperature_c[index]
    # However few there are, the others stand in for one.
    tolerated = lost == 1 and believed > 0
    note(symptoms, Symptom.TEMPERATURES_LOST, 0, 0.0 if tolerated else 100.0 * lost / max(on_cells, 1), pack.ticks)
    follow_rises(readings, memory)
    for index in range(len(memory.sensors)):
        _observe_sensor(readings, memory, index, sum_c / max(believed, 1), symptoms)
