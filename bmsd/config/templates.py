"""Name templates: `Cell{01..12}` and `Volt{A,B}`, expanded as a shell does, the leftmost group changing slowest."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import Final

MAX_NAMES: Final = 8192

_GROUP: Final = re.compile(r"\{([^{}]*)\}")
_RANGE: Final = re.compile(r"(\d{1,9})\s*\.\.\s*(\d{1,9})")


def expand(templates: Iterable[str]) -> list[str]:
    names: list[str] = []
    for template in templates:
        pieces = _GROUP.split(template)
        if any("{" in piece or "}" in piece for piece in pieces):
            raise ValueError(f"the braces of `{template}` do not pair up")
        choices = [_choices(piece, template) if position % 2 else [piece] for position, piece in enumerate(pieces)]
        if len(names) + math.prod(map(len, choices)) > MAX_NAMES:
            raise ValueError(f"`{template}` makes more than {MAX_NAMES} names")
        names += ["".join(parts).replace(" ", "") for parts in itertools.product(*choices)]
    return names


def _choices(group: str, template: str) -> list[str]:
    if "," not in group and not _RANGE.fullmatch(group.strip()):
        raise ValueError(
            f"`{{{group}}}` in `{template}` is neither a range such as {{01..96}} nor a list such as {{A,B}}"
        )
    choices: list[str] = []
    for item in group.split(","):
        if not (found := _RANGE.fullmatch(item.strip())):
            choices.append(item)
            continue
        first, last = int(found[1]), int(found[2])
        if len(choices) + abs(last - first) >= MAX_NAMES:
            raise ValueError(f"`{template}` makes more than {MAX_NAMES} names")
        width = max((len(end) for end in found.groups() if end.startswith("0")), default=1)
        step = 1 if last >= first else -1
        choices += [f"{number:0{width}}" for number in range(first, last + step, step)]
    return choices
