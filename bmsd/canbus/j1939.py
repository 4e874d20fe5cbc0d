"""J1939's identifiers: a priority, a parameter group number (PGN), for some groups a destination, and the sender."""

from collections.abc import Iterable
from typing import Final

from cantools.database.can import Message

from bmsd.kernels.jit import inline

ADDRESS: Final = 0xFF
NO_ADDRESS: Final = 0xFE  # this one and the global 0xFF are what a DBC gives where the sender is not known
PRIORITIES: Final = [priority << 26 for priority in range(8)]
_FIRST_BROADCAST_FORMAT: Final = 0xF0
_WITH_GROUP_EXTENSION, _WITHOUT_DESTINATION = 0x03FF_FF00, 0x03FF_0000

# A pattern is an identifier, with one of these bits above its 29 if only a part of it must match.
FROM_SENDER, FROM_ANYONE = 1 << 29, 1 << 30


def has_destination(can_id: int) -> bool:
    return can_id >> 16 & 0xFF < _FIRST_BROADCAST_FORMAT


def group_of(can_id: int) -> int:
    """The PGN, in its place within the identifier."""
    return can_id & (_WITHOUT_DESTINATION if can_id >> 16 & 0xFF < _FIRST_BROADCAST_FORMAT else _WITH_GROUP_EXTENSION)


compiled_group_of = inline(group_of)


def pattern_of(message: Message, address: int | None, others: Iterable[Message], may_guess: bool) -> int:
    """Which identifiers stand for the message. `others` is the whole database, and `address` the configured sender."""
    can_id = message.frame_id
    if address is None and not (may_guess and message.protocol == "j1939" and can_id & ADDRESS >= NO_ADDRESS):
        return can_id
    if not message.is_extended_frame:
        if address is None:
            return can_id
        raise ValueError(f"{message.name} has an ID of 11 bits, and so no `source_address`")
    group = group_of(can_id)
    rivals = {each.frame_id for each in others if each.is_extended_frame and group_of(each.frame_id) == group}
    rivals.discard(can_id)
    if address is None:
        return can_id if rivals else FROM_ANYONE | group
    # Some makers number their messages in the destination's byte.
    if any(rival & ADDRESS == can_id & ADDRESS for rival in rivals):
        return can_id & ~ADDRESS | address
    return FROM_SENDER | group | address


def identifiers_of(pattern: int) -> list[int] | None:
    """All that match, or None where they are thousands."""
    if pattern < FROM_SENDER:
        return [pattern]
    if pattern & FROM_ANYONE or has_destination(pattern):
        return None
    return [priority | pattern & ~FROM_SENDER for priority in PRIORITIES]
