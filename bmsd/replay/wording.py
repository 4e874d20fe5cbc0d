"""Times, counts and lists as a sentence has them."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Final

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_MOST_RANGES: Final = 4


def duration(seconds: float) -> str:
    """In at most two units: 1.8 s, 9 min 2 s, 3 h 12 min, 41 days 6 h."""
    if round(seconds, 1) < _MINUTE:
        return f"{round(seconds, 2 if seconds < 1 else 1):g} s"
    if (whole := round(seconds)) < _HOUR:
        large, small = f"{whole // _MINUTE} min", (whole % _MINUTE, "s")
    elif (minutes := round(seconds / _MINUTE)) < _DAY // _MINUTE:
        large, small = f"{minutes // 60} h", (minutes % 60, "min")
    else:
        hours = round(seconds / _HOUR)
        large, small = counted(hours // 24, "day"), (hours % 24, "h")
    return f"{large} {small[0]} {small[1]}" if small[0] else large


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count:,} times")


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def cells_named(numbers: Iterable[int]) -> str:
    """As in "cells 1, 2 and 5 to 8". Where that would be long, only how many there are."""
    ordered, ranges = sorted(set(numbers)), []
    for _, pairs in groupby(enumerate(ordered), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in pairs]
        ranges += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return f"{len(ordered)} cells" if len(ranges) > _MOST_RANGES else f"cell{'s' * (len(ordered) > 1)} {listed(ranges)}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def clause(sentences: str) -> str:
    """Sentences as part of another one."""
    parts = sentences.rstrip(".").split(". ")
    return "; ".join(part if part[1:2].isupper() else part[:1].lower() + part[1:] for part in parts)
