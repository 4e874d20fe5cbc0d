"""Signs that a current is decoded wrongly: it wraps around, is beyond belief, or lacks its direction."""

import re
from typing import Final, NamedTuple

from bmsd.canbus.dbc import Catalogue
from bmsd.canbus.decode_plan import Reading
from bmsd.canbus.mapping import KINDS

_NEARLY_ALL: Final = 0.9  # of what the signal's bits can hold
_LARGE_A, _ABSURD_A = 600.0, 3000.0
_DIRECTION: Final = re.compile(r"direction|(?<![a-z])dir(?![a-z])|(?<![a-z])sign(?![a-z])|polarity")
_CHARGING: Final = re.compile(r"charging|charge.?(state|status|flag)")
_WIDEST_FLAG: Final = 8  # bits


class CurrentFigures(NamedTuple):
    lowest: float
    highest: float
    largest_step: float
    wildest: float  # of the values that were dropped as out of range


def current_doubt(key: str, reading: Reading, seen: CurrentFigures, catalogue: Catalogue) -> str:
    """A finding, or nothing."""
    signal, subject = reading.source.signal, f"{key} ({catalogue.shortest_name(reading.source)})"
    believed_a = max((each for each in seen[:2] if seen.lowest <= seen.highest), key=abs, default=0.0)
    furthest_a, span_a = max(believed_a, seen.wildest, key=abs), abs(reading.scale) * 2.0**signal.length
    whole = not (signal.is_float or reading.direction or reading.minus)
    magnitude = whole and not signal.is_signed and reading.offset == 0
    at_the_top = magnitude and abs(furthest_a) > max(_NEARLY_ALL * span_a, _LARGE_A)
    if at_the_top or (whole and seen.largest_step > _NEARLY_ALL * span_a):
        read_as, remedy = ("signed", "false") if signal.is_signed else ("unsigned", "true")
        return (
            f"{subject} wraps around to {furthest_a:,.1f} A, as it is read as {read_as}. "
            f"Set `signed = {remedy}`, or list that value under `invalid` if it is a placeholder."
        )
    if abs(believed_a) > _ABSURD_A and reading.high == KINDS[key].high:
        return (
            f"{subject} reaches {believed_a:,.1f} A, which few packs can carry. "
            "Check its `unit`, `scale`, `offset` and `invalid`. If it is true, give its `range`."
        )
    if magnitude and believed_a and (direction := _direction_beside(reading, catalogue)):
        return (
            f"{subject} never changes its sign, and {direction} looks like its direction. "
            f'If so, set `negative_when = "{direction}=1"`, with the value that stands for charging.'
        )
    return ""


def _direction_beside(reading: Reading, catalogue: Catalogue) -> str:
    """In another message, only a name that also speaks of a current counts."""
    own = reading.source.message
    for message in (own, *catalogue.messages):
        for signal in message.signals:
            words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", signal.name).lower()
            is_flag = message is own and signal.length == 1 and _CHARGING.search(words)
            looks_so = is_flag or (_DIRECTION.search(words) and (message is own or "curr" in words))
            if looks_so and signal.length <= _WIDEST_FLAG and signal.name != reading.source.signal.name:
                return signal.name if message is own else f"{message.name}.{signal.name}"
    return ""
