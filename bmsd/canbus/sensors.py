"""The first stage: frames become measurements."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.arrays import NO_CELL, Bools, Floats, Ints
from bmsd.canbus.decoder import Plan, decode_frame, plan_for
from bmsd.canbus.guards import ABSENT
from bmsd.canbus.mapping import FIRST_CELL, blaming, resolve_mapping
from bmsd.canbus.tables import Table, table
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.config.root import Config
from bmsd.jit import bind, inline, kernel
from bmsd.records.frames import Frames, empty_frames
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Channels, Input, Measurements

_CURRENT: Final = Input.CURRENT.value


class _Totals(NamedTuple):
    discharged_ah: float = 0.0
    charged_ah: float = 0.0
    last_a: float = 0.0
    frames: int = 0
    temperature_stamp: int = -1  # changes whenever a temperature arrives or goes stale


class _Derived(NamedTuple):
    totals: Table
    covers: Bools
    cell_current_a: Floats
    cell_temperature_c: Floats
    sensor_counts: Ints


class Sensors:
    def __init__(self, config: Config) -> None:
        self.mapping = mapping = resolve_mapping(config)
        cells, slots = config.pack.series, len(mapping.timeouts_s)
        with blaming(config, "signals"):
            self.plan, self.messages = plan_for(mapping.readings, slots, len(config.buses), mapping.protections)
        self.channels = channels = Channels.unmapped(slots)._replace(timeout_s=mapping.timeouts_s)

        self.measured = measured = Measurements.allocate(cells, len(mapping.covers))
        parts = slice(FIRST_CELL), slice(FIRST_CELL, FIRST_CELL + cells), slice(FIRST_CELL + cells, None)
        measured.inputs, measured.cell_voltage, measured.temperature = (
            Channels._make(array[part] for array in channels) for part in parts
        )
        measured.sensor_covers[:] = mapping.covers
        guards = zip(self.messages, self.plan.guards["checksum"], strict=True)
        protected = {message for (_, message), checksum in guards if checksum != ABSENT}
        measured.checks_checksums = bool(protected)
        measured.checks_counters = bool((self.plan.guards["counter"] != ABSENT).any())
        for reading in mapping.readings:
            if reading.slot < FIRST_CELL:
                measured.input_protected[reading.slot] = reading.source.message in protected

        per_cell = measured.cell_current_a, measured.cell_temperature_c, np.zeros(cells, np.int64)
        derived = _Derived(table(_Totals, [_Totals()]), measured.sensor_covers, *per_cell)
        self._read = bind(_read, self.plan, channels, derived, example=(0.0, empty_frames(0)))

    def wanted_ids(self, bus_index: int) -> list[tuple[int, bool]]:
        """The ID, and whether it is extended, of each message that is read on this bus."""
        return [(message.frame_id, message.is_extended_frame) for bus, message in self.messages if bus == bus_index]

    def read(self, now_s: float, received: Frames) -> None:
        measured = self.measured
        (
            measured.current_a,
            (measured.cell_voltage_min_v, measured.cell_voltage_max_v, measured.lowest_cell, measured.highest_cell),
            measured.cell_sum_v,
            (measured.temperature_min_c, measured.temperature_max_c),
            (measured.discharged_ah, measured.charged_ah, measured.frames),
            (measured.frames_rejected, measured.counter_errors, measured.checksum_errors),
        ) = self._read(now_s, received)


@inline
def _take_frames(plan: Plan, channels: Channels, derived: _Derived, frames: Frames) -> None:
    totals, cells = derived.totals[0], len(derived.cell_current_a)
    totals.frames += len(frames)
    for index in range(len(frames)):
        time_s = frames[index]["time_s"]
        for position in range(decode_frame(plan, channels, frames[index])):
            slot, held_s = plan.touched[position], time_s - plan.before_s[position]
            if FIRST_CELL <= slot < FIRST_CELL + cells:
                derived.cell_current_a[slot - FIRST_CELL] = fresh(channels, _CURRENT, time_s)
            elif slot == _CURRENT:
                # What flowed in a longer silence is unknown.
                if 0.0 < held_s <= channels.timeout_s[slot]:
                    moved_ah = (totals.last_a + channels.value[slot]) / 2 * held_s / SECONDS_PER_HOUR
                    totals.discharged_ah += max(moved_ah, 0.0)
                    totals.charged_ah += max(-moved_ah, 0.0)
                totals.last_a = channels.value[slot]


@inline
def _survey(channels: Channels, first: int, count: int, now_s: float) -> tuple[tuple[float, float, int, int], float]:
    """The fresh channels' extremes and where they are; and the sum, if all are fresh."""
    low, high, lowest, highest, total = math.inf, -math.inf, NO_CELL, NO_CELL, 0.0
    for index in range(count):
        value = fresh(channels, first + index, now_s)
        total += value
        if value < low:
            low, lowest = value, index
        if value > high:
            high, highest = value, index
    if lowest == NO_CELL:
        low = high = math.nan
    return (low, high, lowest, highest), total


@inline
def _spread_temperatures(channels: Channels, derived: _Derived, now_s: float) -> None:
    sensors, cells = derived.covers.shape
    first, stamp = FIRST_CELL + cells, 0
    for slot in range(first, first + sensors):
        stamp += channels.samples[slot] * (sensors + 1) + math.isnan(fresh(channels, slot, now_s))
    if stamp == derived.totals[0].temperature_stamp:
        return
    derived.totals[0].temperature_stamp = stamp
    sums, counts = derived.cell_temperature_c, derived.sensor_counts
    for cell in range(cells):
        sums[cell], counts[cell] = 0.0, 0
    for sensor in range(sensors):
        value = fresh(channels, first + sensor, now_s)
        if not math.isnan(value):
            for cell in range(cells):
                sums[cell] += value * derived.covers[sensor, cell]
                counts[cell] += derived.covers[sensor, cell]
    for cell in range(cells):
        sums[cell] = sums[cell] / counts[cell] if counts[cell] else math.nan


@inline
def _rejections(plan: Plan) -> tuple[int, int, int]:
    others = counters = checksums = 0
    for row in range(len(plan.messages)):
        message = plan.messages[row]
        others += message.bad_length + message.bad_selector
        counters += message.bad_counter
        checksums += message.bad_checksum
    return others + counters + checksums, counters, checksums


@kernel
def _read(plan: Plan, channels: Channels, derived: _Derived, now_s: float, frames: Frames) -> tuple[object, ...]:
    _take_frames(plan, channels, derived, frames)
    _spread_temperatures(channels, derived, now_s)
    (sensors, cells), totals = derived.covers.shape, derived.totals[0]
    voltages, sum_v = _survey(channels, FIRST_CELL, cells, now_s)
    temperatures, _ = _survey(channels, FIRST_CELL + cells, sensors, now_s)
    counts = totals.discharged_ah, totals.charged_ah, totals.frames
    return fresh(channels, _CURRENT, now_s), voltages, sum_v, temperatures[:2], counts, _rejections(plan)
