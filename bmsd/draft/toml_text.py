"""Writing TOML with comments. Users' names and paths stay text, whatever is in them."""

import re
import textwrap
from typing import Any, Final

from bmsd.config.templates import expand

_ESCAPES: Final = {'"': '\\"', "\\": "\\\\"}
_COUNTED: Final = re.compile(r"(\d{1,9}|(?<=[a-z_])[A-H]$)")


def assignment(key: str, value: Any, remark: str = "") -> str:
    written = f"0x{value:02X}" if key == "source_address" else _written(value)
    return f"{key} = {written}{f'  # {remark}' if remark else ''}"


def comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), 116, break_on_hyphens=False, break_long_words=False)]


def printable(text: str) -> str:
    """On one line, and with nothing that a terminal would obey."""
    return "".join(each if each.isprintable() else " " for each in text)


def templates(names: list[str]) -> list[str]:
    """Neighbours that differ in one number become a range, from the last number to the first."""
    rows = [_COUNTED.split(name) for name in names]  # the odd places are counted
    for place in range(-2, -max(map(len, rows), default=0), -2):
        runs: list[list[list[str]]] = []
        for row in rows:
            if runs and _follows(runs[-1][-1], row, place):
                runs[-1].append(row)
            else:
                runs.append([row])
        rows = [_merged(run, place) for run in runs]
    short = ["".join(row) for row in rows]
    return short if expand(short) == expand(names) else names


def _follows(before: list[str], row: list[str], place: int) -> bool:
    if (
        len(row) != len(before)
        or len(row) < -place
        or before[:place] + before[place + 1 :] != row[:place] + row[place + 1 :]
    ):
        return False
    if before[place].isdigit():
        return row[place] == f"{int(before[place]) + 1:0{len(before[place])}}"
    return row[place] == chr(ord(before[place]) + 1)


def _merged(run: list[list[str]], place: int) -> list[str]:
    if len(run) == 1:
        return run[0]
    items = [row[place] for row in run]
    group = f"{items[0]}..{items[-1]}" if items[0].isdigit() else ",".join(items)
    return [*run[0][:place], f"{{{group}}}", *run[0][place + 1 :]]


def _written(value: Any) -> str:
    if isinstance(value, list):
        items = list(map(_written, value))
        if len(items) == 1:
            return items[0]
        return (
            "[\n" + "".join(f"    {item},\n" for item in items) + "]"
            if isinstance(value[0], str)
            else f"[{', '.join(items)}]"
        )
    if isinstance(value, str):
        return '"' + "".join(_ESCAPES.get(each, each) if each.isprintable() else _code(each) for each in value) + '"'
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _code(character: str) -> str:
    """A byte of a file name that is no UTF-8 has no spelling in TOML."""
    return "\\uFFFD" if 0xD800 <= ord(character) <= 0xDFFF else f"\\U{ord(character):08X}"
