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
from bmsd.canbus.j1939 import ADDRESS, FROM_ANYONE, FROM_SENDER, compiled_group_of
from bmsd.config.signals import Protection
from bmsd.kernels.arrays import Floats, Ints
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Table, table
from bmsd.records.frames import ERROR, EXTENDED, REMOTE, Frames
from bmsd.records.measurements import Channels

FRAME_LENGTHS: Final = (8, 12, 16, 20, 24, 32, 48, 64)  # that a sender may pad to
ANY_BUS: Final = -1


class Direction(NamedTuple):
    """A signal that gives a magnitude its sign."""

    source: Located
    negative: int  # the raw value
    pattern: int | None = None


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
    direction: Direction | None = None
    pattern: int | None = None  # of the identifiers that carry it, as in `j1939`; by default the message's own


class _Message(NamedTuple):
    longest: int
    shortest: int
    first: int  # the entries that need no selector
    last: int
    selector: int
    first_page: int
    last_page: int
    closed: bool  # the pages are all that the DBC allows
    address: int  # the DBC's, where any one sender will do
    sender: int = ABSENT  # that sender
    other_sender: int = ABSENT  # the latest that has been ignored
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
    sign: int  # its row among the signs. An entry without a slot sets that row
    # Consecutive runs of tests: is the signal in the frame, is it valid, has its raw value a meaning.
    first_selection: int
    first_validity: int
    first_code: int
    last_code: int


class _Test(NamedTuple):
    field: int
    bits: int
    meaning: float = math.nan


class _Sign(NamedTuple):
    factor: float = math.nan
    time_s: float = -math.inf


class _Seen(NamedTuple):
    """A slot's record since the start."""

    lowest: float = math.inf
    highest: float = -math.inf
    first_s: float = math.nan
    longest_gap_s: float = 0.0
    invalid: int = 0
    largest_step: float = 0.0
    wildest: float = 0.0  # the largest value that was out of range


class Plan(NamedTuple):
    keys: Ints  # sorted: bus, frame format and pattern
    by_group: bool  # some pattern is a PGN
    messages: Table
    guards: Table  # [message]
    page_keys: Ints  # sorted within each message
    pages: Table
    entries: Table
    tests: Table
    fields: Table
    signs: Table
    seen: Table  # [slot]
    touched: Ints  # the slots that the latest frame gave a valid value
    before_s: Floats  # and when each had its last


@inline
def key_of(bus: int, extended: bool, can_id: int) -> int:
    return bus << 33 | int(extended) << 32 | can_id


def patterns_of(plan: Plan) -> list[int]:
    """For each of the plan's rows."""
    return [key % 2**32 for key in plan.keys.tolist()]


class _Placed(NamedTuple):
    reading: Reading
    sign: int


def _with_directions(readings: Sequence[Reading]) -> list[_Placed]:
    """A direction comes first, so that it holds for a magnitude in the same frame."""
    directions: list[_Placed] = []
    placed = []
    for reading in readings:
        placed.append(_Placed(reading, len(directions) if reading.direction else ABSENT))
        if reading.direction:
            source, negative, ids = reading.direction
            coded = Reading(source, ABSENT, 1.0, 0.0, reading.bus, codes=((negative, -1.0),), otherwise=1.0)
            directions.append(_Placed(coded._replace(pattern=ids), len(directions)))
    return directions + placed


def plan_for(
    readings: Sequence[Reading], slots: int, buses: int = 1, protections: Mapping[Message, Protection] | None = None
) -> tuple[Plan, list[tuple[int, Message]]]:
    """The plan, and the bus and message of each of its rows."""
    by_key: dict[int, list[_Placed]] = defaultdict(list)
    for reading, sign in _with_directions(readings):
        message = reading.source.message
        ids = message.frame_id if reading.pattern is None else reading.pattern
        for bus in range(buses) if reading.bus == ANY_BUS else (reading.bus,):
            by_key[key_of(bus, message.is_extended_frame, ids)].append(_Placed(reading, sign))
    builder, rows = _Builder(), []
    for key, group in sorted(by_key.items()):
        message, *others = dict.fromkeys(each.reading.source.message for each in group)
        if others:
            raise ValueError(
                f"{message.name} and {others[0].name} share the ID 0x{message.frame_id:X}. Give each its `bus`"
            )
        builder.add(message, group, (protections or {}).get(message) or declared_protection(message))
        rows.append((key >> 33, message))
    most = max(len(builder.entries), 1)
    plan = Plan(
        keys=np.array(sorted(by_key), np.int64),
        by_group=any(key & (FROM_SENDER | FROM_ANYONE) for key in by_key),
        messages=table(_Message, builder.messages),
        guards=table(Guard, builder.guards),
        page_keys=np.array(builder.page_keys, np.int64),
        pages=table(_Page, builder.pages),
        entries=table(_Entry, builder.entries),
        tests=table(_Test, builder.tests),
        fields=table(Field, builder.fields),
        signs=table(_Sign, [_Sign() for reading in readings if reading.direction]),
        seen=table(_Seen, [_Seen()] * slots),
        touched=np.zeros(most, np.int64),
        before_s=np.zeros(most),
    )
    return plan, rows


_Selected = tuple[_Placed, tuple[Condition, ...]]


class _Builder:
    def __init__(self) -> None:
        self.messages: list[_Message] = []
        self.guards: list[Guard] = []
        self.page_keys: list[int] = []
        self.pages: list[_Page] = []
        self.entries: list[_Entry] = []
        self.tests: list[_Test] = []
        self.fields: list[Field] = []

    def add(self, message: Message, readings: list[_Placed], protection: Protection | None) -> None:
        selected = [(each, selection) for each in readings for selection in each.reading.source.selections()]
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
        # A multiplexer that serves as an index takes more values than the DBC lists.
        is_index = any(index.signal is selector for each in readings for index in each.reading.source.indices)
        closed = selector is not None and selector.is_multiplexer and not is_index
        paging = ABSENT if selector is None else self._field(selector), first_page, len(self.pages), closed
        address = message.frame_id & ADDRESS
        self.messages.append(_Message(longest, shortest, always.first, always.last, *paging, address))

    def _page(self, selected: list[_Selected]) -> _Page:
        first, first_field = len(self.entries), len(self.fields)
        for (reading, sign), selection in selected:
            field, marks = self._field(reading.source.signal), [len(self.tests)]
            for conditions in (selection, reading.valid_when):
                self.tests += [_Test(self._field(signal), pattern(field_of(signal), raw)) for signal, raw in conditions]
                marks.append(len(self.tests))
            self.tests += [_Test(field, pattern(self.fields[field], raw), meaning) for raw, meaning in reading.codes]
            scaling = reading.scale, reading.offset, reading.low, reading.high
            coding = reading.otherwise is not None, reading.otherwise or 0.0, sign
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
        value, slot, seen = _value(plan, entry, data), entry.slot, plan.seen[max(entry.slot, 0)]
        if entry.sign != ABSENT:
            sign = plan.signs[entry.sign]
            if slot == ABSENT:
                sign.factor, sign.time_s = value, time_s
                continue
            # Adding zero turns -0 into 0.
            value = sign.factor * value + 0.0 if time_s - sign.time_s <= channels.timeout_s[slot] else math.nan
        if not (entry.low <= value <= entry.high and math.isfinite(value)):
            channels.invalid_run[slot] += 1
            seen.invalid += 1
            seen.wildest = value if abs(value) > abs(seen.wildest) else seen.wildest
            continue
        if channels.samples[slot]:
            seen.longest_gap_s = max(seen.longest_gap_s, time_s - channels.time_s[slot])
            seen.largest_step = max(seen.largest_step, abs(value - channels.value[slot]))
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
def _take(plan: Plan, channels: Channels, row: int, frame: Any, time_s: float, count: int) -> int:
    message, data, length = plan.messages[row], frame["data"], frame["length"]
    message.frames += 1
    if not message.shortest <= length <= message.longest:
        message.bad_length += 1
        return count
    if not checksum_holds(plan.guards[row], plan.fields, data):
        message.bad_checksum += 1
        return count
    if not take_count(plan.guards[row], plan.fields, data):
        message.bad_counter += 1
        return count
    first = last = 0
    if message.selector != ABSENT:
        value = read_bits(plan.fields[message.selector], data)
        page = _find(plan.page_keys, message.first_page, message.last_page, value)
        if page != ABSENT:
            if length < plan.pages[page].shortest:
                message.bad_length += 1
                return count
            first, last = plan.pages[page].first, plan.pages[page].last
        elif message.closed:
            message.bad_selector += 1
            return count
    count = _store(plan, channels, message.first, message.last, data, time_s, count)
    return _store(plan, channels, first, last, data, time_s, count)


@inline
def _is_from_its_sender(message: Any, address: int) -> bool:
    """Two senders' values must never mix. The first is kept, unless one has the DBC's own address."""
    if message.sender == ABSENT:
        message.sender = address
    elif address == message.address != message.sender:
        message.sender, message.other_sender = address, message.sender
    elif address != message.sender:
        message.other_sender = address
    return bool(address == message.sender)


@inline
def decode_frame(plan: Plan, channels: Channels, frame: Any, time_s: float) -> int:
    """Returns how many slots the frame refreshed; `plan.touched` lists them. A rejected frame refreshes none."""
    if frame["flags"] & (ERROR | REMOTE):
        return 0
    can_id, extended, count = int(frame["can_id"]), frame["flags"] & EXTENDED != 0, 0
    for attempt in range(3 if extended and plan.by_group else 1):
        ids = can_id
        if attempt:
            ids = compiled_group_of(can_id) | (FROM_SENDER | can_id & ADDRESS if attempt == 1 else FROM_ANYONE)
        row = _find(plan.keys, 0, len(plan.keys), key_of(int(frame["bus"]), extended, ids))
        if row != ABSENT and (attempt < 2 or _is_from_its_sender(plan.messages[row], can_id & ADDRESS)):
            count = _take(plan, channels, row, frame, time_s, count)
    return count


@kernel
def decode_frames(plan: Plan, channels: Channels, frames: Frames) -> None:
    for index in range(len(frames)):
        decode_frame(plan, channels, frames[index], frames[index]["time_s"])
