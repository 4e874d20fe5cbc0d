"""Which column of a CSV log holds what, by its heading."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Final, NamedTuple

from bmsd.records.frames import MAX_DATA_BYTES

_SEPARATORS: Final = "\t;,| "
_OF_A_FRAME: Final = r"(?:can|frame|msg|message|raw|rx)*"
# Where two headings fit one role, the earlier pattern wins.
_ROLES: Final = {
    "id": (rf"{_OF_A_FRAME}(?:arb|arbitration|cob)id", rf"(?:can|frame|msg|message)+id|{_OF_A_FRAME}ident(?:ifier)?",
           rf"{_OF_A_FRAME}id", r"addr|address"),
    "length": (rf"{_OF_A_FRAME}(?:data|payload)?(?:len|length|size)",),
    "dlc": (rf"{_OF_A_FRAME}(?:dlc|dl|datalengthcode)",),
    "data": (rf"{_OF_A_FRAME}(?:data|payload)(?:bytes?|field|frame)?(?:07|18)?", r"(?:raw)?bytes|raw|dat|daten|",
             r"message|msg"),
    "channel": (r"(?:can|bus)?(?:bus|channel|chn|ch|chan)(?:id|no|number)?", r"network|interface|iface|port"),
    "extended": (r"(?:is)?(?:extended|ext|xtd|ide|eff)(?:id|frame)?",),
    "remote": (r"(?:is)?(?:remote|rtr)(?:frame|edlbrsesi)?",),
    "error": (r"(?:is)?(?:error|err|er)(?:frame)?",),
    "kind": (rf"{_OF_A_FRAME}(?:type|format)", r"flags?|flg"),
    "date": (r"date|datum",),
}  # fmt: skip
_TIME: Final = re.compile(
    r".*(?:time|zeit|epoch).*|temps|tiempo|tempo|tijd|t|ts|stamp|offset|delta|elapsed|uptime|ticks?|date|"
)
_BYTE: Final = re.compile(r"(?:d|b|db|byte|data|databytes?|payload)(\d\d?)")
_UNITS: Final = {
    1.0: r"s|secs?|seconds?",
    1e3: r"ms|msecs?|millis|milliseconds?",
    1e6: r"us|usecs?|micros|microseconds?",
    1e9: r"ns|nsecs?|nanos|nanoseconds?",
}
_BASES: Final = {16: r"hex|hexadecimal|h|0x", 10: r"dec|decimal"}
# Of two that begin alike, the longer comes first.
_TRANSLATED: Final = {
    "时间": "time", "数据长度": "length", "长度": "length", "数据": "data",
    "帧类型": "type", "帧格式": "format", "通道": "channel",
    "länge": "length", "données": "data", "longueur": "length", "longitud": "length", "lunghezza": "length",
    "datos": "data", "dati": "data", "dados": "data", "datenbytes": "data", "kennung": "id", "identifiant": "id",
}  # fmt: skip
_MEASURED: Final = re.compile(r".*(?:current|volt|cell|strom|spannung).*|[uv]\d+|soc")


class Heading(NamedTuple):
    text: str
    name: str  # in lower case, with no unit, base or punctuation
    per_second: float | None
    base: int | None


@dataclass
class Columns:
    separator: str
    headings: list[Heading]
    at: dict[str, int]  # by role
    times: list[int]
    bytes_at: list[int]  # empty where one column holds them all

    @property
    def are_savvycans(self) -> bool:
        names = {heading.name for heading in self.headings}
        return {"timestamp", "id", "d1"} <= names and bool(names & {"extended", "len"}) and "d0" not in names

    @property
    def hold_measurements(self) -> bool:
        """A decoded table may have an `id` and a `data` column too, but it gives no frame's length."""
        measured = any(_MEASURED.fullmatch(heading.name) for heading in self.headings)
        numbered = [each for each in self.headings if each.name[-1:].isdigit() and not _BYTE.fullmatch(each.name)]
        return (measured or len(numbered) > 3) and not {"length", "dlc"} & set(self.at)

    def spill_over(self, first: int) -> None:
        """Bytes run on past the last heading."""
        self.bytes_at = (self.bytes_at + list(range(first, first + MAX_DATA_BYTES)))[:MAX_DATA_BYTES]


def fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [field.strip('"') for field in re.findall(r'"[^"]*"|\S+', line)]
    if '"' not in line:
        return line.split(separator)
    line = re.sub(f'(^|{re.escape(separator)})="', r'\1"', line) if '="' in line else line  # text, to a spreadsheet
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def columns_in(line: str) -> Iterator[Columns]:
    """Each way of reading the line as headings, among which are an ID and data."""
    if not re.search(r"id|addr|kennung", line, re.IGNORECASE):
        return
    for separator in _SEPARATORS:
        # Where blanks separate, a heading's second word and its unit still belong to it.
        text = re.sub(r"(?i) (?=[(\[]|stamp)|(?<=\bcan) (?=id)", "_", line) if separator == " " else line
        headings = [_heading(field) for field in fields(text.lstrip("#/ "), separator)]
        while headings and not headings[-1].text:
            headings.pop()
        at = {role: place for role in _ROLES if (place := _place(headings, role)) is not None}
        numbered = {int(match[1]): n for n, heading in enumerate(headings) if (match := _BYTE.fullmatch(heading.name))}
        numbered = {number: place for number, place in numbered.items() if place != at.get("data")}
        if "id" in at and (numbered or "data" in at):
            times = [
                n for n, each in enumerate(headings) if _TIME.fullmatch(each.name) and (each.name or each.per_second)
            ]
            columns = Columns(separator, headings, at, times, [numbered[number] for number in sorted(numbered)])
            if len(numbered) >= 8 and columns.bytes_at[-1] == len(headings) - 1:
                columns.spill_over(len(headings))
            yield columns


def _heading(text: str) -> Heading:
    text = text.strip(" \t'\"")
    plain = _in_english(text)
    plain = re.sub("\xc2?\xb5|\xce\xbc", "u", re.sub(r"(?i)^.*CAN_DataFrame\.", "", plain))
    plain = re.sub(r"[(\[][^()\[\]]{16,}[)\]]", "", plain)  # a remark, and no unit or base
    words = re.findall(r"0x|[a-z]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", plain).lower())
    units = {word: count for word in words for count, pattern in _UNITS.items() if re.fullmatch(pattern, word)}
    bases = {word: base for word in words for base, pattern in _BASES.items() if re.fullmatch(pattern, word)}
    name = "".join(word for word in words if word not in units and word not in bases and word != "in")
    return Heading(text, name, next(iter(units.values()), None), next(iter(bases.values()), None))


def _in_english(text: str) -> str:
    """Lines are read as Latin-1, whatever their encoding."""
    for encoding in () if text.isascii() else ("utf-8", "gbk", "latin-1"):
        with suppress(UnicodeError):
            decoded = text.encode("latin-1").decode(encoding)
            if found := next((word for word in _TRANSLATED if word in decoded.lower()), None):
                return decoded.lower().replace(found, f"{_TRANSLATED[found]} ")
    return _TRANSLATED.get(text.lower(), text)


def _place(headings: list[Heading], role: str) -> int | None:
    for pattern in _ROLES[role]:
        for place, heading in enumerate(headings):
            if (heading.name or heading.base) and re.fullmatch(pattern, heading.name):
                return place
    return None
