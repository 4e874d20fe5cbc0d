"""The decode plan: mapped signals as flat tables, and the kernel that runs frames through them.

A frame's ID leads to its message, and the value of the message's selector, a multiplexer or a plain index, to a page
of entries. So a frame costs the same however many cells share its ID.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Final, NamedTuple

import numpy as np
from cantools.database.can import Message, Signal

from bmsd.canbus.dbc import Condition, Located
from bmsd.canbus.fields import Field, Payload, as_number, bytes_needed, field_of, pattern, read_bits
from bmsd.canbus.guards import ABSENT, Guard, build_guard, checksum_holds, declared_protection, take_count
from bmsd.config.signals import Protection
from bmsd.kernels.arrays import Floats, Ints
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Table, table
from bmsd.records.frames import ERROR, EXTENDED, REMOTE, Frames
from bmsd.records.measurements import Channels

FRAME_LENGTHS: Final = (8, 12, 16, 20, 24, 32, 48, 64)  # that a sender may pad to
ANY_BUS: Final = -1


class Reading(NamedTuple):
    """One signal to decode, and where its value goes: value = raw · scale + offset."""

    source: Located
    slot: int
    scale: float
    offset: float
    bus: int = ANY_BUS
    low: float = -math.inf
    high: float = math.inf
    codes: tuple[tuple[int, float], ...] = ()  # raw values with a meaning of their own; NaN is "invalid"
    otherwise: float | None = None  # what any other raw value means, in place of the scaling
    valid_when: tuple[Condition, ...] = ()


class _Message(NamedTuple):
    longest: int
    shortest: int
    first: int  # the entries that need no selector
    last: int
    selector: int
    first_page: int
    last_page: int
    closed: bool  # the pages are all that the DBC allows
    frames: int = 0
    bad_length: int = 0
    bad_selector: int = 0
    bad_checksum: int = 0
    bad_counter: int = 0


class _Page(NamedTuple):
    shortest: int
    first: int
    last: int


class _Entry(NamedTuple):
    field: int
    slot: int
    scale: float
    offset: float
    low: float
    high: float
    coded: bool
    otherwise: float
    # Consecutive runs of tests: is the signal in the frame, is it valid, has its raw value a meaning.
    first_selection: int
    first_validity: int
    first_code: int
    last_code: int


class _Test(NamedTuple):
    field: int
    bits: int
    meaning: float = math.nan


class _Seen(NamedTuple):
    """A slot's record since the start."""

    lowest: float = math.inf
    highest: float = -math.inf
    first_s: float = math.nan
    longest_gap_s: float = 0.0
    invalid: int = 0


class Plan(NamedTuple):
    keys: Ints  # sorted: bus, frame format and ID
    messages: Table
    guards: Table  # [message]
    page_keys: Ints  # sorted within each message
    pages: Table
    entries: Table
    tests: Table
    fields: Table
    seen: Table  # [slot]
    touched: Ints  # the slots that the latest frame gave a valid value
    before_s: Floats  # and when each had its last


@inline
def key_of(bus: int, extended: bool, can_id: int) -> int:
    return bus << 33 | int(extended) << 32 | can_id


def plan_for(
    readings: Sequence[Reading], slots: int, buses: int = 1, protections: Mapping[Message, Protection] | None = None
) -> tuple[Plan, list[tuple[int, Message]]]:
    """The plan, and the bus and message of each of its rows."""
    by_key: dict[int, list[Reading]] = defaultdict(list)
    for reading in readings:
        message = reading.source.message
        for bus in range(buses) if reading.bus == ANY_BUS else (reading.bus,):
            by_key[key_of(bus, message.is_extended_frame, message.frame_id)].append(reading)
    builder, rows = _Builder(), []
    for key, group in sorted(by_key.items()):
        message = group[0].source.message
        if other := next((each.source.message for each in group if each.source.message is not message), None):
            raise ValueError(
                f"{message.name} and {other.name} share the ID 0x{message.frame_id:X}. Give each its `bus`"
            )
        builder.add(message, group, (protections or {}).get(message) or declared_protection(message))
        rows.append((key >> 33, message))
    most = max(len(builder.entries), 1)
    plan = Plan(
        keys=np.array(sorted(by_key), np.int64),
        messages=table(_Message, builder.messages),
        guards=table(Guard, builder.guards),
        page_keys=np.array(builder.page_keys, np.int64),
        pages=table(_Page, builder.pages),
        entries=table(_Entry, builder.entries),
        tests=table(_Test, builder.tests),
        fields=table(Field, builder.fields),
        seen=table(_Seen, [_Seen()] * slots),
        touched=np.zeros(most, np.int64),
        before_s=np.zeros(most),
    )
    return plan, rows


_Selected = tuple[Reading, tuple[Condition, ...]]


class _Builder:
    def __init__(self) -> None:
        self.messages: list[_Message] = []
        self.guards: list[Guard] = []
        self.page_keys: list[int] = []
        self.pages: list[_Page] = []
        self.entries: list[_Entry] = []
        self.tests: list[_Test] = []
        self.fields: list[Field] = []

    def add(self, message: Message, readings: list[Reading], protection: Protection | None) -> None:
        selected = [(reading, selection) for reading in readings for selection in reading.source.selections()]
        outermost = Counter(selection[0].signal for _, selection in selected if selection)
        selector = outermost.most_common(1)[0][0] if outermost else None
        by_value: dict[int | None, list[_Selected]] = defaultdict(list)
        for reading, selection in selected:
            paged = bool(selection) and selection[0].signal is selector
            key = pattern(field_of(selection[0].signal), selection[0].raw) if paged else None
            by_value[key].append((reading, selection[paged:]))

        self.guards.append(build_guard(message, protection, self.fields))
        always, first_page = self._page(by_value.pop(None, [])), len(self.pages)
        shortest = message.length if protection else always.shortest
        if selector is not None:
            shortest = max(shortest, bytes_needed(field_of(selector)))
            for key in sorted({*by_value, *_defined_values(message, selector)}):  # type: ignore[type-var]
                assert key is not None
                self.page_keys.append(key)
                self.pages.append(self._page(by_value[key]))
        longest = next(length for length in FRAME_LENGTHS if length >= message.length)
        position, closed = (ABSENT, False) if selector is None else (self._field(selector), selector.is_multiplexer)
        self.messages.append(
            _Message(longest, shortest, always.first, always.last, position, first_page, len(self.pages), closed)
        )

    def _page(self, selected: list[_Selected]) -> _Page:
        first, first_field = len(self.entries), len(self.fields)
        for reading, selection in selected:
            field, marks = self._field(reading.source.signal), [len(self.tests)]
            for conditions in (selection, reading.valid_when):
                self.tests += [_Test(self._field(signal), pattern(field_of(signal), raw)) for signal, raw in conditions]
                marks.append(len(self.tests))
            self.tests += [_Test(field, pattern(self.fields[field], raw), meaning) for raw, meaning in reading.codes]
            scaling = reading.scale, reading.offset, reading.low, reading.high
            coding = reading.otherwise is not None, reading.otherwise or 0.0
            self.entries.append(_Entry._make((field, reading.slot, *scaling, *coding, *marks, len(self.tests))))
        return _Page(max(map(bytes_needed, self.fields[first_field:]), default=0), first, len(self.entries))

    def _field(self, signal: Signal) -> int:
        self.fields.append(field_of(signal))
        return len(self.fields) - 1


def _defined_values(message: Message, selector: Signal) -> set[int]:
    children = [signal for signal in message.signals if signal.multiplexer_signal == selector.name]
    values = {raw for signal in children for raw in signal.multiplexer_ids or ()} | set(selector.choices or ())
    return {pattern(field_of(selector), raw) for raw in values}


@inline
def _find(keys: Ints, first: int, last: int, key: int) -> int:
    while first < last:
        middle = (first + last) >> 1
        if keys[middle] == key:
            return middle
        if keys[middle] < key:
            first = middle + 1
        else:
            last = middle
    return ABSENT


@inline
def _all_hold(plan: Plan, first: int, last: int, data: Payload) -> bool:
    for index in range(first, last):
        if read_bits(plan.fields[plan.tests[index].field], data) != plan.tests[index].bits:
            return False
    return True


@inline
def _value(plan: Plan, entry: _Entry, data: Payload) -> float:
    if not _all_hold(plan, entry.first_validity, entry.first_code, data):
        return math.nan
    field = plan.fields[entry.field]
    bits = read_bits(field, data)
    for index in range(entry.first_code, entry.last_code):
        if bits == plan.tests[index].bits:
            return plan.tests[index].meaning
    return entry.otherwise if entry.coded else as_number(field, bits) * entry.scale + entry.offset


@inline
def _store(plan: Plan, channels: Channels, first: int, last: int, data: Any, time_s: float, count: int) -> int:
    for index in range(first, last):
        entry = plan.entries[index]
        if not _all_hold(plan, entry.first_selection, entry.first_validity, data):
            continue
        value, slot, seen = _value(plan, entry, data), entry.slot, plan.seen[entry.slot]
        if not (entry.low <= value <= entry.high and math.isfinite(value)):
            channels.invalid_run[slot] += 1
            seen.invalid += 1
            continue
        if channels.samples[slot]:
            seen.longest_gap_s = max(seen.longest_gap_s, time_s - channels.time_s[slot])
        else:
            seen.first_s = time_s
        seen.lowest, seen.highest = min(seen.lowest, value), max(seen.highest, value)
        plan.touched[count], plan.before_s[count] = slot, channels.time_s[slot]
        count += 1
        channels.value[slot], channels.time_s[slot] = value, time_s
        channels.samples[slot] += 1
        channels.invalid_run[slot] = 0
    return count


@inline
def decode_frame(plan: Plan, channels: Channels, frame: Any, time_s: float) -> int:
    """Returns how many slots the frame refreshed; `plan.touched` lists them. A rejected frame refreshes none."""
    if frame["flags"] & (ERROR | REMOTE):
        return 0
    key = key_of(int(frame["bus"]), frame["flags"] & EXTENDED != 0, int(frame["can_id"]))
    row = _find(plan.keys, 0, len(plan.keys), key)
    if row == ABSENT:
        return 0
    message, data, length = plan.messages[row], frame["data"], frame["length"]
    message.frames += 1
    if not message.shortest <= length <= message.longest:
        message.bad_length += 1
        return 0
    if not checksum_holds(plan.guards[row], plan.fields, data):
        message.bad_checksum += 1
        return 0
    if not take_count(plan.guards[row], plan.fields, data):
        message.bad_counter += 1
        return 0
    first = last = 0
    if message.selector != ABSENT:
        value = read_bits(plan.fields[message.selector], data)
        page = _find(plan.page_keys, message.first_page, message.last_page, value)
        if page != ABSENT:
            if length < plan.pages[page].shortest:
                message.bad_length += 1
                return 0
            first, last = plan.pages[page].first, plan.pages[page].last
        elif message.closed:
            message.bad_selector += 1
            return 0
    count = _store(plan, channels, message.first, message.last, data, time_s, 0)
    return _store(plan, channels, first, last, data, time_s, count)


@kernel
def decode_frames(plan: Plan, channels: Channels, frames: Frames) -> None:
    for index in range(len(frames)):
        decode_frame(plan, channels, frames[index], frames[index]["time_s"])
