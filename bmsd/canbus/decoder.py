"""The kernel that runs frames through a decode plan."""

import math
from typing import Any

from bmsd.canbus.decode_plan import Entry, Plan, key_of
from bmsd.canbus.fields import Payload, as_number, read_bits
from bmsd.canbus.guards import ABSENT, checksum_holds, take_count
from bmsd.canbus.j1939 import ADDRESS, FROM_ANYONE, FROM_SENDER, compiled_group_of
from bmsd.kernels.arrays import Ints
from bmsd.kernels.jit import inline, kernel
from bmsd.records.frames import ERROR, EXTENDED, REMOTE, Frames
from bmsd.records.measurements import Channels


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
def _value(plan: Plan, entry: Entry, data: Payload) -> float:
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
                sign.factor, sign.minus = (value, 0.0) if entry.coded else (1.0, value)
                sign.time_s = time_s
                continue
            is_fresh = time_s - sign.time_s <= channels.timeout_s[slot]
            value = sign.factor * value - sign.minus + 0.0 if is_fresh else math.nan  # adding zero turns -0 into 0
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
