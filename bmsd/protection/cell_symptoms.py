"""Symptoms in the cells' voltages."""

import math
from typing import Final

from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records
from bmsd.protection.readings import Readings, invalid_run, overdue_s
from bmsd.protection.symptoms import Symptom, dispute, note
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input

_SAME_LOAD: Final = 4.0  # idle currents, within which two readings were taken under one load
_PACK: Final = Input.PACK_VOLTAGE.value


@kernel
def _take_means(readings: Readings, pack: Record) -> None:
    count, sum_v, sum_a, lowest_v, highest_v = 0, 0.0, 0.0, math.inf, -math.inf
    for cell in range(len(readings.cell_current_a)):
        voltage_v = fresh(readings.cell_voltage, cell, pack.now_s)
        if not (math.isnan(voltage_v) or readings.cells.withheld[cell]):
            count, sum_v, sum_a = count + 1, sum_v + voltage_v, sum_a + readings.cell_current_a[cell]
            lowest_v, highest_v = min(lowest_v, voltage_v), max(highest_v, voltage_v)
    pack.sum_v = sum_v if count == len(readings.cell_current_a) else math.nan
    pack.mean_v, pack.mean_a = (sum_v / count, sum_a / count) if count else (math.nan, math.nan)
    # A load moves every cell, and one wrong reading must not look like one.
    pack.trimmed_v = (sum_v - lowest_v - highest_v) / (count - 2) if count > 2 else pack.mean_v


@inline
def _observe_cell(readings: Readings, pack: Record, index: int, symptoms: Records) -> None:
    channels, cells = readings.cell_voltage, readings.cells
    reading_v, voltage_v = cells.reading_v[index], cells.voltage_v[index]
    stood_in = math.isnan(reading_v) and not math.isnan(voltage_v)
    sample = readings.inputs.samples[_PACK] if stood_in else channels.samples[index]
    # A reading outside the window is believed, whatever speaks against it.
    note(symptoms, Symptom.CELL_HIGH, index, reading_v if reading_v > voltage_v else voltage_v, sample)
    note(symptoms, Symptom.CELL_LOW, index, reading_v if reading_v < voltage_v else voltage_v, sample)
    # Neither a suspect reading nor its stand-in may condemn a cell alone.
    middle_v = (pack.min_v + pack.max_v) / 2
    borne_out_v = voltage_v if abs(voltage_v - middle_v) < abs(reading_v - middle_v) else reading_v
    note(symptoms, Symptom.CELL_VOLTAGE, index, borne_out_v, sample)
    note(symptoms, Symptom.CELL_OVERDUE, index, overdue_s(channels, index, pack), pack.ticks)
    dispute(symptoms, Symptom.CELL_OVERDUE, index, stood_in)
    note(symptoms, Symptom.CELL_INVALID, index, invalid_run(channels, index, pack), pack.ticks)
    unknown = 0.0 * reading_v
    note(symptoms, Symptom.CELL_FROZEN, index, cells.frozen_v[index] + unknown, sample)
    note(symptoms, Symptom.CELL_MISREAD, index, cells.misread_v[index] + unknown, sample)
    note(symptoms, Symptom.CELL_SPLIT, index, cells.split_v[index] + unknown, sample)


@kernel
def observe_voltages(readings: Readings, pack: Record, symptoms: Records) -> None:
    _take_means(readings, pack)
    for index in range(len(readings.cell_current_a)):
        _observe_cell(readings, pack, index, symptoms)
    sum_v = pack.believed_sum_v if pack.extremes_only else pack.sum_v
    mismatch = 100.0 * abs(pack.pack_v - sum_v) / sum_v
    if readings.contradicted[_PACK]:
        mismatch = 0.0
    # Slow boards report some cells from before a change of load.
    elif abs(pack.mean_a - pack.current_a) > _SAME_LOAD * pack.idle_a:
        mismatch = math.nan
    sample = min(readings.inputs.samples[_PACK], readings.cell_voltage.samples[0])
    note(symptoms, Symptom.SUM_MISMATCH, 0, mismatch, sample)
