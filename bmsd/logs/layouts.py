"""Logs whose every line has one layout, and is known by it."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Final, NamedTuple

from bmsd.logs.source import Entry, Source
from bmsd.logs.stamps import ClockTimes, Wrapping, are_clock_times, count_reader
from bmsd.logs.text_formats import entry, read_lines
from bmsd.records.frames import EXTENDED, REMOTE, Frames

_ID: Final = r"(?:0x)?(?P<id>[0-9a-f]{1,8})"
_LENGTH: Final = r"(?P<length>\d\d?)"
_BYTES: Final = r"(?P<data>(?:\s+(?:0x)?[0-9a-f]{1,2}\b)*)"
_BYTES_OR_REMOTE: Final = rf"(?:\s+(?P<remote>remote|rtr)|{_BYTES})"
_COUNT: Final = r"(?P<time>-?\d+(?:[.,]\d+)?)"
_STAMP: Final = r"(?P<time>(?:\d{4}-\d\d-\d\d[ T])?-?\d[\d:]*(?:\.\d+|,\d+(?![\d,]))?)"  # in CSV, a comma separates
_GAP: Final = r"[\s,;]+"
_MINUTE_CLOCK: Final = re.compile(r"[0-5]\d[.,]\d{3,6}")


class Layout(NamedTuple):
    """The pattern's groups are `time`, `id`, `data`, and perhaps `length`, `channel`, `extended` and `remote`."""

    pattern: str
    per_second: float | None = 1.0  # None is unknown
    padded_ids: bool = False  # so that their width does not tell an extended one
    may_wrap: bool = False  # each minute, as CANHacker's clock does
    is_vague: bool = False  # a table of small whole numbers might fit it too
    title: str = r"$^"  # lines that are not meant as frames

    def matches(self, lines: Sequence[str]) -> list[re.Match[str]]:
        found = list(filter(None, map(re.compile(self.pattern, re.IGNORECASE).match, lines)))
        if self.is_vague:
            found = list(filter(_is_only_a_frame, found))
            hexadecimal = any(re.search(r"(?i)[a-fx]|\b0\d", f"{each['id']} {each['data']}") for each in found)
            return found if hexadecimal and 2 * len(found) > len(lines) else []
        return found


LAYOUTS: Final = {
    "candump's screen": Layout(
        rf"(?:.*?\s)??\(\s*{_STAMP}\)\s+(?P<channel>\S+)\s+(?:[RT]X \S \S\s+)?{_ID}\s+\[{_LENGTH}\]{_BYTES_OR_REMOTE}",
        title="=~=~",
    ),
    "CANHacker 3": Layout(
        rf"(?P<time>\d+[.,]\d+)\s+(?P<channel>\d+)\s+[0-9a-f]{{4,8}}\s+{_ID}\s+{_LENGTH}{_BYTES_OR_REMOTE}",
        may_wrap=True,
        title="@ ",
    ),
    "Kvaser CanKing": Layout(
        rf"\s*(?P<channel>\d+)\s+{_ID}\s+(?:(?P<extended>X)?[A-Z]*\s+)?{_LENGTH}(?P<data>(?:\s+[0-9a-f]{{2}})*)\s+"
        r"(?P<time>\d+[.,]\d+)\s+[RT]\b",
        padded_ids=True,
        title="Chn |Logging ",
    ),
    "PP2CAN": Layout(
        rf"[<>]\s+\d+\s+(?P<time>\d+:\d+:\d+\.\d+):\S+\s+(?:St|(?P<extended>Ex))\w*\s+{_ID}\s+(?:0|(?P<remote>1))\s+"
        rf"{_LENGTH}{_BYTES}(?:\s+p:(?P<channel>\d+))?",
        title=r"Sended |PP2CAN |CAN speed |\d+-\d+-\d+ ",
    ),
    "CANwise": Layout(
        rf"[RT]X \d+ (?:SFF|(?P<extended>EFF))\s+{_ID}\s+{_LENGTH} HEX{_BYTES}\s+(?P<time>\d{{10}}) ",
        per_second=1e6,
        padded_ids=True,
        title="EV ",
    ),
    "python-can's screen": Layout(
        rf"Timestamp:\s+{_COUNT}\s+ID:\s+{_ID}\s+(?:S|0[01]0|(?P<extended>X))(?: [RT]x)?"
        rf"\s+(?:(?P<remote>R)\s+)?[FBSEI ]*DLC?:\s+{_LENGTH}{_BYTES}(?:.*Channel: (?P<channel>\S+))?",
        padded_ids=True,
    ),
    "TRC 1 with no header": Layout(
        rf"\s*\d+\)\s+{_COUNT}\s+(?:(?:(?P<channel>\d+)\s+)?[RT]x\s+)?(?P<id>[0-9a-f]{{4}}|[01][0-9a-f]{{7}})\s+"
        rf"(?:-\s+)?{_LENGTH}{_BYTES_OR_REMOTE}",
        per_second=1e3,
        padded_ids=True,
        title=";",
    ),
    "TRC 2 with no header": Layout(
        rf"\s*\d+\s+{_COUNT}\s+DT\s+(?:(?P<channel>\d+)\s+)?{_ID}\s+[RT]x\s+(?:-\s+)?{_LENGTH}{_BYTES}",
        per_second=1e3,
        padded_ids=True,
        title=";",
    ),
    "SavvyCAN with no header": Layout(
        rf"{_COUNT}[,;\t]{_ID}[,;\t](?:false|(?P<extended>true))[,;\t](?:[RT]x[,;\t])?(?P<channel>\d+)[,;\t]{_LENGTH}"
        r"(?P<data>(?:[,;\t][0-9a-f]{1,2}\b)*)",
        per_second=None,
        padded_ids=True,
    ),
}
# What a few lines on a microcontroller print. Headings, where there are some, say more than these.
PLAIN_LAYOUTS: Final = {
    "time, ID, length, bytes": Layout(
        rf"\s*{_STAMP}{_GAP}(?:(?:[RT]X\d?|(?P<channel>[a-z]*can\d+)){_GAP})?{_ID}{_GAP}\[?{_LENGTH}\]?"
        rf"(?P<data>(?:{_GAP}(?:0x)?(?:[0-9a-f]{{2}})+\b|{_GAP}(?:0x)?[0-9a-f]\b)*)",
        per_second=None,
        padded_ids=True,
        may_wrap=True,
        is_vague=True,
        title=r"Time\s+ID\s",
    ),
    "time, and labelled ID, length and bytes": Layout(
        rf"\s*[(\[]?(?:t\w*\s*[:=]\s*)?{_STAMP}[)\]]?[^=]{{0,24}}?"
        rf"\b(?P<extended>ext\w* )?(?:can.?)?id\s*[:=]\s*{_ID}{_GAP}"
        rf"(?:dlc|len|length)\s*[:=]\s*{_LENGTH}{_GAP}(?:data|buffer)\s*[:=]"
        r"(?P<data>(?:\s*(?:0x)?(?:[0-9a-f]{2})+\b|\s+(?:0x)?[0-9a-f]\b)*)\s*$",
        per_second=None,
        padded_ids=True,
    ),
    "time, ID, bytes": Layout(
        rf"\s*{_STAMP}{_GAP}(?:(?P<channel>[a-z]*can\d+){_GAP})?"
        rf"(?:0x|(?=[0-9a-f]{{3}}\b|[0-9a-f]{{8}}\b))(?P<id>[0-9a-f]{{1,8}}){_GAP}"
        r"(?P<data>(?:[0-9a-f]{2} ?){2,64})\s*$",
        per_second=None,
        padded_ids=True,
        is_vague=True,
    ),
    "time, ID#bytes": Layout(
        rf"\s*[(\[]?{_STAMP}[)\]]?{_GAP}(?:(?P<channel>\w+){_GAP})?{_ID}#(?P<data>(?:[0-9a-f]{{2}})*)(?:\s|$)",
        per_second=None,
    ),
}


def read_layout(source: Source, layout: Layout, head: Sequence[str]) -> Iterator[Frames]:
    pattern, title = re.compile(layout.pattern, re.IGNORECASE), re.compile(rf"# |//|{layout.title}", re.IGNORECASE)
    time_of = _time_reader(source, layout, [match["time"] for match in layout.matches(head)])

    def parse(line: str) -> Entry | None:
        if not (match := pattern.match(line)):
            if title.match(line):
                return None
            raise ValueError
        found = match.groupdict()
        extended = bool(found.get("extended")) or (len(found["id"]) > 3 and not layout.padded_ids)
        flags, data = EXTENDED * extended | REMOTE * bool(found.get("remote")), _data(match)
        length = 0 if flags & REMOTE else int(found.get("length") or len(data))
        if len(data) < length:
            raise ValueError
        return entry(time_of(found["time"]), int(found["id"], 16), found.get("channel") or "0", flags, data[:length])

    return read_lines(source, parse)


def _is_only_a_frame(match: re.Match[str]) -> bool:
    """It has the bytes that its length names, and none of the fractions that measurements have."""
    length, rest = int(match.groupdict().get("length") or 1), match.string[match.start("id") :]
    fraction = r"\d\.\d" if match.string[match.end("id")] == "," else r"\d[.,]\d"
    return 0 < length <= len(_data(match)) and not re.search(fraction, rest)


def _data(match: re.Match[str]) -> bytes:
    text = match["data"] or ""
    try:
        return bytes.fromhex(text)
    except ValueError:
        return bytes.fromhex("".join(word.zfill(2) for word in re.findall(r"\w+", text.lower().replace("0x", ""))))


def _time_reader(source: Source, layout: Layout, stamps: list[str]) -> Callable[[str], float]:
    if layout is LAYOUTS["PP2CAN"]:  # after the point stands a count of milliseconds, without its zeros
        clock = ClockTimes(source.note)
        return lambda text: clock(text.replace(".", ":"))
    if are_clock_times(stamps):
        return ClockTimes(source.note)
    count = count_reader(stamps)
    if layout.may_wrap and all(map(_MINUTE_CLOCK.fullmatch, stamps[1:] or stamps)):
        minutes, source.clock_wraps = Wrapping(60.0, 1.0), True
        return lambda text: minutes(count(text))
    source.per_second = layout.per_second
    return count
