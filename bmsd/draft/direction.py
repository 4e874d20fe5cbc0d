"""What gives a direction to a current that is sent as a magnitude: a flag, or a second current."""

import re
from typing import NamedTuple

import numpy as np

from bmsd.canbus.dbc import Catalogue, Located, fits
from bmsd.draft.families import Family
from bmsd.draft.log_sample import Trace
from bmsd.draft.words import FLOWS, Word, name_of, words_in

_OF_A_CURRENT = FLOWS | Word.CURRENT | Word.PACK | Word.BMS | Word.SHUNT | Word.FILLER | Word.DIRECTION
_MOST_BITS = 8
_AS_ZERO, _AT_ONCE = 0.02, 0.1  # shares of the largest current, and of the readings


class Direction(NamedTuple):
    flag: Located
    name: str  # as a condition spells it
    charging: int  # the raw value
    named: bool  # the database says which value that is
    meant: bool  # it is called a direction, and is not just a state that goes with one


def direction_flags(catalogue: Catalogue) -> list[Direction]:
    """By their names, or by the names of their values."""
    found = []
    for message in catalogue.messages:
        for flag in message.signals:
            if (flag.length <= _MOST_BITS or not message.name) and fits(message, flag) and not flag.multiplexer_ids:
                found += _as_direction(Located(message, flag))
    return found


def direction_of(current: Located, flags: list[Direction]) -> Direction | None:
    """One in the same frame, one elsewhere that is called the current's direction, or its sender's own state."""
    beside = [each for each in flags if each.flag.message is current.message and each.flag.signal is not current.signal]
    if beside:
        return max(beside, key=lambda each: each.meant)
    for each in flags:
        if each.meant and not current.message.name:  # a table's column
            return each._replace(name=re.sub(r"\W", "_", each.name))
        if each.meant and Word.CURRENT in name_of(each.name).meaning:
            return each._replace(name=each.flag.name)
    for each in flags:
        flows = {_flow_of(str(text)) for text in (each.flag.signal.choices or {}).values()}
        senders = set(each.flag.message.senders) & set(current.message.senders) - {"Vector__XXX"}
        if senders and {Word.CHARGE, Word.DISCHARGE} <= flows:
            return each._replace(name=each.flag.name)
    return None


def possible_directions(current: Located, flags: list[Direction]) -> list[Direction]:
    """For a log to try: every flag that is named so, and any small signal in the same frame."""
    message = current.message
    named = [each if each.flag.message is message else each._replace(name=each.flag.name) for each in flags]
    unnamed = [
        Direction(Located(message, flag), flag.name, 1, False, False)
        for flag in message.signals
        if flag.length <= _MOST_BITS and fits(message, flag) and not (flag.multiplexer_ids or flag.is_multiplexer)
    ]
    return sorted([*named, *unnamed], key=lambda each: each.flag.message is not message) if message.name else []


def are_opposites(one: Family, other: Family) -> bool:
    return len(one.name.meaning & FLOWS) == 1 and other.name.meaning == one.name.meaning ^ FLOWS


def difference(discharge: Trace, charge: Trace) -> Trace | None:
    """Nothing unless they take turns. Limits are named alike, and both stand at once."""
    out_a, in_a = discharge.value, charge.at(discharge.time_s)
    lesser_a, most_a = np.minimum(out_a, in_a), max(out_a.max(), in_a.max())
    in_step = 2 * len(charge.value) > len(out_a) > len(charge.value) / 2
    if not (in_step and most_a) or lesser_a.min() < 0 or np.mean(lesser_a > _AS_ZERO * most_a) > _AT_ONCE:
        return None
    return discharge._replace(value=out_a - in_a)


def _as_direction(located: Located) -> list[Direction]:
    flag, name = located.signal, name_of(located.signal.name)
    meaning = name.meaning & ~Word.DIAGNOSIS if "flag" in name.stem else name.meaning
    if meaning & ~_OF_A_CURRENT:
        return []
    is_minus = {"negative", "neg"} & set(name.stem) and (Word.CURRENT in meaning or not meaning & ~Word.FILLER)
    meant, flow = (
        Word.DIRECTION in meaning or bool(is_minus and name.unknown == 1 and flag.length == 1),
        meaning & FLOWS,
    )
    flows = {raw: _flow_of(str(text)) for raw, text in (flag.choices or {}).items()}
    charging = [raw for raw, each in flows.items() if each is Word.CHARGE]
    if len(charging) == 1 and (meant or Word.DISCHARGE in flows.values()):
        return [Direction(located, flag.name, charging[0], True, meant)]
    is_state = flag.length == 1 and flow and not name.unknown
    if len(flow) == 1 and (meant or is_state):
        return [Direction(located, flag.name, int(flow is Word.CHARGE), True, meant)]
    if meant or is_state:
        return [Direction(located, flag.name, int(flows.get(1) is not Word.DISCHARGE), False, meant)]
    return []


def _flow_of(text: str) -> Word:
    return Word(0) if {"no", "not"} & set(words_in(text)) else name_of(text).meaning & FLOWS
