"""What databases say twice: a signal on several pages, and a message in several files or on several buses."""

import copy
import functools
from collections import defaultdict
from typing import NamedTuple

from cantools.database.can import Message, Signal


class Distinct(NamedTuple):
    messages: list[Message]
    aliases: list[tuple[str, Message]]  # the other names of a message
    conflicts: dict[str, str]  # why a `Message.Signal` cannot be used


def _layout(signal: Signal) -> tuple[object, ...]:
    place = signal.start, signal.length, signal.byte_order, signal.multiplexer_signal
    return *place, signal.is_signed, signal.is_float, signal.scale, signal.offset


def _meaning(signal: Signal) -> tuple[object, ...]:
    return signal.name, *_layout(signal), *sorted(signal.multiplexer_ids or ())


def join_pages(message: Message) -> None:
    """SYM and KCD repeat a signal for each multiplexer value under which it stands."""
    kept: dict[object, Signal] = {}
    for signal in message.signals:
        key = (signal.name, signal.unit, *_layout(signal)) if signal.multiplexer_ids else id(signal)
        if (first := kept.setdefault(key, signal)) is not signal:
            first.multiplexer_ids = [*(first.multiplexer_ids or ()), *(signal.multiplexer_ids or ())]
    message.signals[:] = kept.values()


@functools.lru_cache(maxsize=8)
def without_repeats(messages: tuple[Message, ...]) -> Distinct:
    """Messages of one ID are the same if they have the same name, or the same signals."""
    distinct = Distinct([], [], {})
    places: dict[tuple[int, bool], list[int]] = defaultdict(list)
    aliases: dict[tuple[str, int], None] = {}
    for message in messages:
        rivals = places[message.frame_id, message.is_extended_frame]
        place = next((each for each in rivals if _is_repeat(message, distinct.messages[each])), None)
        if place is None:
            rivals.append(len(distinct.messages))
            distinct.messages.append(message)
        elif message.name == distinct.messages[place].name:
            distinct.messages[place] = _joined(distinct.messages[place], message, distinct.conflicts)
        else:
            aliases[message.name, place] = None
    distinct.aliases.extend((name, distinct.messages[place]) for name, place in aliases)
    return distinct


def _is_repeat(message: Message, first: Message) -> bool:
    return message.name == first.name or {*map(_meaning, message.signals)} == {*map(_meaning, first.signals)}


def _joined(first: Message, second: Message, conflicts: dict[str, str]) -> Message:
    """With the signals of both. Which of two definitions is right, only the user knows."""
    known, names = {*map(_meaning, first.signals)}, {signal.name for signal in first.signals}
    for signal in second.signals:
        if signal.name in names and _meaning(signal) not in known:
            conflicts[f"{first.name}.{signal.name}"] = "it has two definitions that differ. Give only the right one"
    added = [signal for signal in second.signals if signal.name not in names]
    if not added:
        return first
    # The files' own messages are cached.
    joined = copy.deepcopy(first)
    joined.signals.extend(added)
    joined.length = max(first.length, second.length)
    return joined
