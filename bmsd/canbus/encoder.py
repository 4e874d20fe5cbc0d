"""The encode plan: which frames go out when, and which values fill them."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Final, NamedTuple

from cantools.database.can import Message

from bmsd.canbus.dbc import Condition, Located
from bmsd.canbus.decode_plan import FRAME_LENGTHS
from bmsd.canbus.fields import Field, as_bits, field_of, raw_range, write_bits
from bmsd.canbus.guards import ABSENT, Guard, build_guard, declared_protection, seal
from bmsd.config.signals import Protection
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline
from bmsd.kernels.structs import Table, table
from bmsd.records.frames import EXTENDED, FD, MAX_DATA_BYTES

NOT_AVAILABLE_BITS: Final = 2  # a signal this wide keeps its largest raw value for "not available"
_SLACK: Final = 1e-3  # of a period, or of a raw step
_LARGEST_RAW: Final = 2**53


class Writing(NamedTuple):
    """One signal to send. It carries `factor` times the slot's value plus `offset`, or without a slot the offset."""

    target: Located
    slot: int
    period_s: float
    bus: int = 0
    factor: float = 1.0
    offset: float = 0.0
    commands: bool = False  # unknown is sent as zero, and a change to or from zero goes out at once
    rounds_down: bool = False  # a limit must not grow on its way to the bus


class _Row(NamedTuple):
    guard: int
    can_id: int
    bus: int
    flags: int
    length: int
    first: int
    last: int
    commands: bool
    period_s: float
    phase_s: float
    next_s: float = math.nan
    signature: int = 0


class _Part(NamedTuple):
    field: int
    slot: int
    scale: float  # raw = value · scale + offset
    offset: float
    low: float
    high: float
    unknown: float  # the raw value for NaN
    rounds_down: bool = False


class Schedule(NamedTuple):
    rows: Table  # one for each distinct frame, in the order of sending
    parts: Table
    guards: Table
    fields: Table


def schedule_for(writings: Sequence[Writing], protections: Mapping[Message, Protection] | None = None) -> Schedule:
    """Each caller gets counters and clocks of its own."""
    return Schedule._make(part.copy() for part in _planned(tuple(writings), tuple((protections or {}).items())))


@functools.lru_cache(maxsize=8)
def _planned(writings: tuple[Writing, ...], protected: tuple[tuple[Message, Protection], ...]) -> Schedule:
    protections = dict(protected)
    by_message: dict[tuple[int, Message], dict[tuple[Condition, ...], list[Writing]]] = {}
    for writing in writings:
        frames = by_message.setdefault((writing.bus, writing.target.message), {})
        frames.setdefault(writing.target.selections()[0], []).append(writing)
    rows: list[_Row] = []
    parts: list[_Part] = []
    guards: list[Guard] = []
    fields: list[Field] = []
    for (bus, message), frames in by_message.items():
        guards.append(build_guard(message, protections.get(message) or declared_protection(message), fields))
        flags = EXTENDED * message.is_extended_frame | FD * (message.is_fd or message.length > FRAME_LENGTHS[0])
        unselected = frames.pop(()) if () in frames and len(frames) > 1 else []
        for position, (selection, own) in enumerate(frames.items()):
            first, period_s = len(parts), own[0].period_s
            for signal, raw in selection:
                fields.append(field_of(signal))
                parts.append(_Part(len(fields) - 1, ABSENT, 0.0, raw, raw, raw, raw))
            for writing in own + unselected:
                fields.append(field_of(writing.target.signal))
                parts.append(_part(writing, len(fields) - 1))
            identity = len(guards) - 1, message.frame_id, bus, flags, message.length
            rows.append(
                _Row(*identity, first, len(parts), own[0].commands, period_s, period_s * position / len(frames))
            )
    return Schedule(table(_Row, rows), table(_Part, parts), table(Guard, guards), table(Field, fields))


def _part(writing: Writing, field: int) -> _Part:
    signal = writing.target.signal
    if signal.scale == 0:
        raise ValueError(f"{signal.name} has a scale of 0 in the DBC")
    scale, offset = writing.factor / signal.scale, (writing.offset - signal.offset) / signal.scale
    low: float
    high: float
    if signal.is_float:
        low, high, unknown = -math.inf, math.inf, math.nan
    else:
        low, high = (min(max(end, -_LARGEST_RAW), _LARGEST_RAW) for end in raw_range(field_of(signal)))
        unknown = high if signal.length >= NOT_AVAILABLE_BITS else 0
        if signal.choices and str(signal.choices.get(high)) == "NotAvailable":
            high -= 1
    if writing.commands:
        unknown = min(max(offset, low), high)
    return _Part(field, writing.slot, scale, offset, low, high, unknown, writing.rounds_down)


@inline
def _signature(schedule: Schedule, row: _Row, values: Floats) -> int:
    signature = 0
    for index in range(row.first, row.last):
        slot = schedule.parts[index].slot
        if slot != ABSENT and values[slot] > 0.0:
            signature ^= 1 << (index - row.first) % 63
    return signature


@inline
def take_due(schedule: Schedule, row: Table, values: Floats, now_s: float) -> bool:
    """The frames of one message are spread over its period. Periods that were missed are not made up."""
    if math.isnan(row.next_s):
        row.next_s = now_s + row.phase_s
    late = (now_s - row.next_s) / row.period_s + _SLACK
    due = late >= 0.0
    if due:
        row.next_s += row.period_s * (math.floor(late) + 1)
    if row.commands:
        before = row.signature
        row.signature = _signature(schedule, row, values)
        due = due or row.signature != before
    return due


@inline
def _raw(part: _Part, field: Field, value: float) -> float:
    raw = part.unknown if math.isnan(value) else min(max(value * part.scale + part.offset, part.low), part.high)
    if field.floating:
        return raw
    if not part.rounds_down:
        return float(math.floor(raw + 0.5))
    return float(math.floor(raw + _SLACK) if part.scale > 0.0 else math.ceil(raw - _SLACK))


@inline
def write_frame(schedule: Schedule, row: _Row, values: Floats, now_s: float, frame: Any) -> None:
    frame["time_s"], frame["can_id"], frame["bus"] = now_s, row.can_id, row.bus
    frame["flags"], frame["length"] = row.flags, row.length
    data = frame["data"]
    for index in range(MAX_DATA_BYTES):
        data[index] = 0
    for index in range(row.first, row.last):
        part = schedule.parts[index]
        field = schedule.fields[part.field]
        write_bits(field, data, as_bits(field, _raw(part, field, 0.0 if part.slot == ABSENT else values[part.slot])))
    seal(schedule.guards[row.guard], schedule.fields, data)
