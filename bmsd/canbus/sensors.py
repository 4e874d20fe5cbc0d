"""The first stage: frames become measurements."""

import math
from typing import NamedTuple

import numpy as np

from bmsd.canbus.current_history import note_current
from bmsd.canbus.decode_plan import Plan, patterns_of, plan_for
from bmsd.canbus.decoder import decode_frame
from bmsd.canbus.guards import ABSENT
from bmsd.canbus.j1939 import identifiers_of
from bmsd.canbus.lag import longest_lag_s
from bmsd.canbus.mapping import FIRST_CELL, blaming, resolve_mapping
from bmsd.canbus.pairing import Pairing, pair_readings
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.config.root import Config
from bmsd.kernels.arrays import NO_CELL, Bools, Floats, Ints, unknown
from bmsd.kernels.jit import bind, inline, kernel
from bmsd.kernels.structs import Table, table
from bmsd.records.believed import NO_SIGNAL
from bmsd.records.frames import Frames, as_frames, empty_frames
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Changes, Channels, Input, Measurements
from bmsd.records.stored import Saved
from bmsd.records.stored_arrays import packed, unpacked

_CURRENT, _REQUEST, _CLEAR = Input.CURRENT.value, Input.REQUEST.value, Input.CLEAR_FAULTS.value
_ROUNDING_S = 1e-6
_PACK_SENSOR_ERROR = 0.03


class _Totals(NamedTuple):
    discharged_ah: float = 0.0
    charged_ah: float = 0.0
    last_a: float = 0.0
    frames: int = 0
    ticks: int = 0
    counted: int = _CURRENT
    request: float = math.nan
    request_heard: float = math.nan
    clear: float = math.nan
    clear_presses: int = 0


class _Derived(NamedTuple):
    totals: Table
    protected: Bools
    requests: Changes
    pairing: Pairing
    spans: Floats  # [slot, lowest and highest]
    span_ticks: Ints  # to which each belongs


class Sensors:
    def __init__(self, config: Config) -> None:
        self.mapping = mapping = resolve_mapping(config)
        cells, slots = config.cell_channels, len(mapping.timeouts_s)
        with blaming(config, "signals"):
            self.plan, self.messages = plan_for(mapping.readings, slots, len(config.buses), mapping.protections)
        self.channels = channels = Channels.unmapped(slots)._replace(timeout_s=mapping.timeouts_s)

        self.measured = measured = Measurements.allocate(cells, len(mapping.covers))
        parts = slice(FIRST_CELL), slice(FIRST_CELL, FIRST_CELL + cells), slice(FIRST_CELL + cells, None)
        measured.inputs, measured.cell_voltage, measured.temperature = (
            Channels._make(array[part] for array in channels) for part in parts
        )
        spans = unknown(slots, 2)
        measured.cell_voltage_span, measured.temperature_span = (spans[part] for part in parts[1:])
        measured.extremes_only, self._series = config.signals.extremes_only, config.pack.series
        measured.sensor_covers[:] = mapping.covers
        guards = zip(self.messages, self.plan.guards["checksum"], strict=True)
        protected = {message for (_, message), checksum in guards if checksum != ABSENT}
        measured.checks_checksums = bool(protected)
        measured.checks_counters = bool((self.plan.guards["counter"] != ABSENT).any())
        for reading in mapping.readings:
            if reading.slot < FIRST_CELL:
                measured.input_protected[reading.slot] = reading.source.message in protected

        totals = table(_Totals, [_Totals()])
        counts, lags_s = zip(*mapping.cell_sources, strict=True)
        sources = np.repeat(np.arange(len(counts)), counts)
        self.pairing = Pairing.allocate(measured, sources, np.array(lags_s, float), config.ratings.discharge_current_a)
        derived = _Derived(
            totals, measured.input_protected, measured.requests, self.pairing, spans, np.zeros(slots, np.int64)
        )
        self._read = bind(_read, self.plan, channels, derived, example=(0.0, empty_frames(0), _CURRENT))

    def wanted_ids(self, bus_index: int) -> list[tuple[int, bool]] | None:
        """Each ID that is read on this bus, and whether it is extended. None if they are too many to list."""
        wanted = []
        for (bus, message), pattern in zip(self.messages, patterns_of(self.plan), strict=True):
            if bus == bus_index:
                if (ids := identifiers_of(pattern)) is None:
                    return None
                wanted += [(can_id, message.is_extended_frame) for can_id in ids]
        # Two filters that pass one frame would deliver it twice.
        return list(dict.fromkeys(wanted))

    def read(self, now_s: float, received: Frames, current_signal: int = _CURRENT) -> Measurements:
        """Charge is counted by `current_signal`, the sensor that was believed at the last tick."""
        measured = self.measured
        (
            measured.current_a,
            (measured.cell_voltage_min_v, measured.cell_voltage_max_v, measured.lowest_cell, measured.highest_cell),
            (measured.cell_sum_v, measured.cell_voltage_lag_s),
            (measured.discharged_ah, measured.charged_ah, measured.frames, measured.clear_presses),
            (measured.frames_rejected, measured.counter_errors, measured.checksum_errors),
        ) = self._read(now_s, as_frames(received), current_signal)
        if measured.extremes_only:
            self._stand_for_the_pack(now_s)
        return measured

    def _stand_for_the_pack(self, now_s: float) -> None:
        """The sum is the pack voltage, as long as the extremes allow it. Else every cell is put midway between them."""
        measured, pack_v = self.measured, self.measured.fresh(Input.PACK_VOLTAGE, now_s)
        measured.lowest_cell = measured.highest_cell = NO_CELL
        middle_v = self._series * measured.cell_sum_v / 2
        reach_v = self._series * (measured.cell_voltage_max_v - measured.cell_voltage_min_v) / 2
        measured.cell_sum_v = pack_v if abs(pack_v - middle_v) <= reach_v + _PACK_SENSOR_ERROR * middle_v else middle_v
        if math.isnan(middle_v):  # one extreme says nothing of the other
            measured.cell_voltage_min_v, measured.cell_voltage_max_v = (
                volts if now_s - time_s <= timeout_s else math.nan
                for volts, time_s, timeout_s in zip(*measured.cell_voltage[:3], strict=True)
            )

    def save(self) -> Saved:
        return {name: packed(array) for name, array in self._learnt().items()}

    def restore(self, saved: Saved, off_s: float) -> None:
        for name, array in self._learnt().items():
            if (stored := unpacked(saved.get(name), array.shape)) is not None:
                array[...] = stored

    def _learnt(self) -> dict[str, Floats]:
        """The sources' timing, by its names in the stored format."""
        lags, names = self.pairing.lags, ("found_s", "doubt", "count", "movement_a2")
        sources = {f"lag_{name}": lags.sources[name] for name in names}
        return sources | {"lag_products": lags.products, "repeats": self.pairing.repeats}


@inline
def _current_a(channels: Channels, counted: int, time_s: float) -> float:
    return math.nan if counted == NO_SIGNAL else fresh(channels, counted, time_s)


@inline
def _take_request(derived: _Derived, request: float, after_silence: bool) -> None:
    """Without a checksum, a change counts only once it has been sent twice."""
    totals, changes = derived.totals[0], derived.requests
    if after_silence:
        totals.request = totals.request_heard = math.nan
    if request != totals.request and (derived.protected[_REQUEST] or request == totals.request_heard):
        totals.request = changes.ring[changes.total[0] % len(changes.ring)] = request
        changes.total[0] += 1
    totals.request_heard = request


@inline
def _widen_span(derived: _Derived, slot: int, value: float) -> None:
    spans, tick = derived.spans, derived.totals[0].ticks
    if derived.span_ticks[slot] != tick:
        derived.span_ticks[slot], spans[slot, 0], spans[slot, 1] = tick, value, value
    else:
        spans[slot, 0], spans[slot, 1] = min(spans[slot, 0], value), max(spans[slot, 1], value)


@inline
def _take_frames(plan: Plan, channels: Channels, derived: _Derived, now_s: float, frames: Frames, counted: int) -> None:
    totals, history = derived.totals[0], derived.pairing.history
    totals.frames += len(frames)
    totals.ticks += 1
    if counted != totals.counted:
        totals.counted, totals.last_a = counted, channels.value[max(counted, 0)]
        if counted != NO_SIGNAL and channels.samples[counted]:
            note_current(history, channels.time_s[counted], totals.last_a, channels.timeout_s[counted])
    for index in range(len(frames)):
        # A stamp from another clock, far ahead, would keep its signals fresh for ever.
        time_s = now_s if frames[index]["time_s"] > now_s + _ROUNDING_S else frames[index]["time_s"]
        for position in range(decode_frame(plan, channels, frames[index], time_s)):
            slot, held_s = plan.touched[position], time_s - plan.before_s[position]
            value, after_silence = channels.value[slot], not held_s <= channels.timeout_s[slot]
            if slot >= FIRST_CELL:
                _widen_span(derived, slot, value)
            elif slot == counted:
                note_current(history, time_s, value, channels.timeout_s[slot])
                # What flowed in a longer silence is unknown.
                if held_s > 0.0 and not after_silence:
                    moved_ah = (totals.last_a + value) / 2 * held_s / SECONDS_PER_HOUR
                    totals.discharged_ah += max(moved_ah, 0.0)
                    totals.charged_ah += max(-moved_ah, 0.0)
                totals.last_a = value
            elif slot == _REQUEST:
                _take_request(derived, value, after_silence)
            elif slot == _CLEAR and derived.protected[slot]:
                totals.clear_presses += totals.clear == 0.0 and value > 0.0 and not after_silence
                totals.clear = value


@inline
def _extremes(channels: Channels, first: int, count: int, now_s: float) -> tuple[tuple[float, float, int, int], float]:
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
def _rejections(plan: Plan) -> tuple[int, int, int]:
    others = counters = checksums = 0
    for row in range(len(plan.messages)):
        message = plan.messages[row]
        others += message.bad_length + message.bad_selector
        counters += message.bad_counter
        checksums += message.bad_checksum
    return others + counters + checksums, counters, checksums


@kernel
def _read(
    plan: Plan, channels: Channels, derived: _Derived, now_s: float, frames: Frames, counted: int
) -> tuple[object, ...]:
    _take_frames(plan, channels, derived, now_s, frames, counted)
    pair_readings(derived.pairing, now_s, counted != NO_SIGNAL)
    totals, lag_s = derived.totals[0], longest_lag_s(derived.pairing.lags)
    voltages, sum_v = _extremes(channels, FIRST_CELL, len(derived.pairing.cells), now_s)
    counts = totals.discharged_ah, totals.charged_ah, totals.frames, totals.clear_presses
    return _current_a(channels, counted, now_s), voltages, (sum_v, lag_s), counts, _rejections(plan)
