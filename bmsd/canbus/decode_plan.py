"""The decode plan: mapped signals as flat tables, for the decoder to run frames through.

A frame's ID leads to its message, and the value of the message's selector, a multiplexer or a plain index, to a page
of entries. So a frame costs the same however many cells share its ID.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Final, NamedTuple

import numpy as np
from cantools.database.can import Message, Signal

from bmsd.canbus.dbc import Condition, Located
from bmsd.canbus.fields import Field, bytes_needed, field_of, pattern
from bmsd.canbus.guards import ABSENT, Guard, build_guard, declared_protection
from bmsd.canbus.j1939 import ADDRESS, FROM_ANYONE, FROM_SENDER
from bmsd.config.signals import Protection
from bmsd.kernels.arrays import Floats, Ints
from bmsd.kernels.jit import inline
from bmsd.kernels.structs import Table, table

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
    minus: "Reading | None" = None  # the current that flows the other way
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


class Entry(NamedTuple):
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
    """What a second signal makes of a magnitude: factor · magnitude - minus."""

    factor: float = math.nan
    minus: float = 0.0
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
    """A direction or an opposite current comes first, so that it holds for a magnitude in the same frame."""
    directions: list[_Placed] = []
    placed = []
    for reading in readings:
        placed.append(_Placed(reading, len(directions) if reading.direction or reading.minus else ABSENT))
        if reading.minus:
            directions.append(_Placed(reading.minus._replace(slot=ABSENT), len(directions)))
        elif reading.direction:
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
        entries=table(Entry, builder.entries),
        tests=table(_Test, builder.tests),
        fields=table(Field, builder.fields),
        signs=table(_Sign, [_Sign() for reading in readings if reading.direction or reading.minus]),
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
        self.entries: list[Entry] = []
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
            self.entries.append(Entry._make((field, reading.slot, *scaling, *coding, *marks, len(self.tests))))
        return _Page(max(map(bytes_needed, self.fields[first_field:]), default=0), first, len(self.entries))

    def _field(self, signal: Signal) -> int:
        self.fields.append(field_of(signal))
        return len(self.fields) - 1


def _defined_values(message: Message, selector: Signal) -> set[int]:
    children = [signal for signal in message.signals if signal.multiplexer_signal == selector.name]
    values = {raw for signal in children for raw in signal.multiplexer_ids or ()} | set(selector.choices or ())
    return {pattern(field_of(selector), raw) for raw in values}
