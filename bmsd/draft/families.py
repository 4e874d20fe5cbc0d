"""A catalogue's signals, gathered into families whose names differ only in their numbers."""

import functools
import operator
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Final, NamedTuple

from cantools.database.can import Message, Signal

from bmsd.canbus.dbc import Catalogue, Located, fits
from bmsd.draft.scaling import declared_quantity, is_unitless
from bmsd.draft.words import EXTREME, NO_WORD, OF_BATTERY, QUANTITY, Name, Word, name_of, names_a_supply, natural

_LEAST_BITS, MOST_INDEX_BITS = 6, 16
_FEW_MESSAGES: Final = 2  # a BMS has as many for its charger
_MANY_MESSAGES: Final = 8
_PLACES: Final = Word.CELL | Word.PAGE | Word.MODULE
_NO_INDEX: Final = EXTREME | Word.DIAGNOSIS | Word.DERIVED | Word.SETTING


class Family(NamedTuple):
    members: tuple[Located, ...]  # in the pack's order
    quantity: Word  # NO_WORD where only the values can tell
    name: Name
    around: Word  # what the messages' names say
    sender: Word
    comment: Word
    among_others: bool  # the database is of a whole vehicle, and not of the battery alone
    unindexed: bool = False  # what looks like an index beside it is known to be none
    far_from_cells: bool = False  # its file is of a vehicle, whose only battery may be the 12 V one

    @property
    def first(self) -> Located:
        """That has the family's unit, if any has."""
        return next((each for each in self.members if declared_quantity(each.signal) == self.quantity), self.members[0])

    @property
    def label(self) -> str:
        more = f" and {len(self.members) - 1} like it" * (len(self.members) > 1)
        return f"{self.first.name.lstrip('.')}{more}"

    @property
    def indices(self) -> tuple[str, ...]:
        """The plain signals that say which cells a frame is about, if every member has the same."""
        if self.unindexed or self.name.meaning & (EXTREME | Word.AVERAGE):
            return ()
        found = {tuple(index.name for index in indices_of(member.message)) for member in self.members}
        return found.pop() if len(found) == 1 else ()

    def singles(self) -> list["Family"]:
        singles = (_family([member], self.quantity, self.among_others) for member in self.members)
        return [each._replace(far_from_cells=self.far_from_cells) for each in singles]


def families_in(catalogue: Catalogue) -> list[Family]:
    readings = [
        (Located(message, signal), quantity)
        for message in catalogue.messages
        for signal in message.signals
        if (quantity := quantity_of(message, signal)) is not None and _usable(catalogue, Located(message, signal))
    ]
    # A unit that goes against the name is a slip, if a signal of the same build has the unit that suits it.
    agreed = {
        _build(each.signal): quantity for each, quantity in readings if quantity & name_of(each.signal.name).meaning
    }
    alike: dict[tuple[Word, object], list[Located]] = defaultdict(list)
    for each, quantity in readings:
        name = name_of(each.signal.name)
        foreign = name_of(each.message.name).meaning & (Word.OTHER_DEVICE | Word.LOW_VOLTAGE)
        if name.numbered and not quantity & name.meaning:
            quantity = agreed.get(_build(each.signal), quantity)
        alike[quantity, (name.stem, name.numbered, foreign)].append(each)
    others = sum(Word.OTHER_DEVICE in name_of(each.name).meaning for each in catalogue.messages) > _FEW_MESSAGES
    groups = [(kind, members) for (kind, _), group in alike.items() for members in _by_message(group)]
    return [_family(members, kind, others) for kind, members in _joined(groups)]


def placed_beside(cells: list[Located], families: list[Family], catalogue: Catalogue) -> list[Family]:
    """Marks those from a file that has none of the cells, and little else about a battery."""
    of_cells, far = {each.message for each in cells}, set[Message]()
    for messages in filter(of_cells.isdisjoint, catalogue.by_file):
        named = [name_of(" ".join([each.name, *each.senders])).meaning for each in messages]
        if sum(not meaning & (OF_BATTERY | Word.SHUNT) for meaning in named) > max(_MANY_MESSAGES, 2 * len(named) / 3):
            far.update(messages)
    return [each._replace(far_from_cells=each.first.message in far) for each in families]


def together(families: list[Family]) -> Family:
    """As one, under the first one's name, in the order of their frames."""
    ordered = sorted(families, key=lambda each: (each.members[0].message.frame_id, each.members[0].signal.start))
    return families[0]._replace(members=tuple(member for each in ordered for member in each.members))


def _joined(groups: list[tuple[Word, list[Located]]]) -> list[tuple[Word, list[Located]]]:
    """`Cell_13_Voltage` carries on from `CellVolt12`: the same build and meaning, and numbers that the other lacks."""
    joined: list[tuple[Word, list[Located]]] = []
    first_of_kind: dict[object, list[Located]] = {}
    for quantity, members in groups:
        signal, message = members[0].signal, members[0].message
        subject = {
            word
            for word in name_of(signal.name).stem
            if name_of(word).meaning & ~(QUANTITY | Word.FILLER) or name_of(word).unknown
        }
        kind = (
            quantity,
            frozenset(subject),
            _build(signal)[1:],
            signal.unit,
            len(_numbers(members[0])),
            name_of(message.name).stem,
        )
        earlier = first_of_kind.setdefault(kind, members)
        both = earlier + members
        if earlier is not members and _numbers(members[0]) and len(set(map(_numbers, both))) == len(both):
            earlier[:] = sorted(both, key=_numbers)
        else:
            joined.append((quantity, members))
    return joined


def _numbers(located: Located) -> tuple[int, ...]:
    return tuple(number for word, number in natural(located.signal.name) if not word)


def _build(signal: Signal) -> tuple[object, ...]:
    return name_of(signal.name).stem, signal.length, signal.scale, signal.offset


@functools.lru_cache(maxsize=1024)
def indices_of(message: Message) -> tuple[Signal, ...]:
    """Outermost first. `FrameID` is taken for a rolling counter where there is another index."""
    selectors = {signal.multiplexer_signal for signal in message.signals}
    found = [
        signal
        for signal in message.signals
        if _counts(signal)
        and signal.length <= MOST_INDEX_BITS
        and not (signal.name in selectors or signal.multiplexer_signal or name_of(signal.name).meaning & _NO_INDEX)
        and fits(message, signal)
    ]
    found = [signal for signal in found if Word.FRAME not in name_of(signal.name).meaning] or found

    def depth(signal: Signal) -> tuple[bool, bool]:
        meaning = name_of(signal.name).meaning
        return not meaning & (Word.PACK | Word.MODULE | Word.ELECTRONICS), Word.PAGE not in meaning

    return tuple(sorted(found, key=depth)[:3])


def _counts(signal: Signal) -> bool:
    """A whole number that says which, and not how much."""
    if signal.is_float or signal.scale != 1 or declared_quantity(signal):
        return False
    name = name_of(signal.name)
    only_a_place = bool(name.meaning & _PLACES) and not (name.meaning & ~_PLACES or name.numbered or name.unknown)
    return signal.is_multiplexer or only_a_place or Word.INDEX in name.meaning


def quantity_of(message: Message, signal: Signal) -> Word | None:
    """By the unit, the signal's name, or else the message's. None for what is no reading of any use."""
    if signal.length < _LEAST_BITS or _counts(signal):
        return None
    own, around = name_of(signal.name).meaning, name_of(message.name).meaning
    if declared := declared_quantity(signal):
        is_angle = re.fullmatch(r"\W*deg(ree)?s?\W*", signal.unit or "", re.IGNORECASE)
        return None if is_angle and Word.TEMPERATURE not in own | around else declared
    if not is_unitless(signal) or (Word.INDEX in own and (own & EXTREME or not name_of(signal.name).numbered)):
        return None
    if own & QUANTITY:
        return next(each for each in (Word.TEMPERATURE, Word.CURRENT, Word.VOLTAGE) if each in own)
    if around & (Word.DERIVED | Word.DIAGNOSIS):
        return None
    if len(around & QUANTITY) == 1 and not name_of(signal.name).unknown:
        return around & QUANTITY
    return Word.VOLTAGE if Word.CELL in own else NO_WORD


def _usable(catalogue: Catalogue, located: Located) -> bool:
    """A configuration must be able to name it."""
    try:
        located.selections()
        return catalogue.locate(catalogue.shortest_name(located)).signal is located.signal
    except ValueError:
        return False


def _by_message(alike: list[Located]) -> list[list[Located]]:
    """Where names come again, the messages tell the modules apart, and unlike messages hold unlike families."""
    if not _repeats(alike):
        return [sorted(alike, key=lambda each: natural(each.signal.name))]
    by_stem: dict[tuple[str, ...], list[Located]] = defaultdict(list)
    for each in alike:
        by_stem[name_of(each.message.name).stem].append(each)
    if len(by_stem) > 1:
        return [family for members in by_stem.values() for family in _by_message(members)]
    return [
        sorted(alike, key=lambda each: (natural(each.message.name), each.message.frame_id, natural(each.signal.name)))
    ]


def _repeats(members: list[Located]) -> bool:
    return len({each.signal.name for each in members}) < len(members)


def _family(members: list[Located], quantity: Word, among_others: bool) -> Family:
    signals, messages = [each.signal for each in members], dict.fromkeys(each.message for each in members)
    return Family(
        tuple(members),
        quantity,
        name_of(signals[0].name)._replace(meaning=_shared(signal.name for signal in signals)),
        _shared(message.name for message in messages),
        _shared(" ".join(message.senders) for message in messages),
        _shared([signals[0].comment or ""]),
        among_others,
    )


def _shared(texts: Iterable[str]) -> Word:
    meanings = (name_of(text).meaning | (Word.LOW_VOLTAGE if names_a_supply(text) else NO_WORD) for text in texts)
    return functools.reduce(operator.and_, meanings)
