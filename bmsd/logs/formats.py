"""Which format a file has, by its content and whatever its name."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Final, NamedTuple, NoReturn

import can

from bmsd.errors import InputError
from bmsd.logs.candump import read_candump
from bmsd.logs.csv_log import header_in, read_csv_log
from bmsd.logs.layouts import LAYOUTS, PLAIN_LAYOUTS, Layout, read_layout
from bmsd.logs.python_can import mf4_messages, read_asc, read_binary_log, read_trc
from bmsd.logs.source import Source
from bmsd.logs.text_formats import BusMaster, parse_crtd, read_lines
from bmsd.records.frames import Frames

_HEAD_BYTES: Final = 1 << 16
_PLENTY: Final = 20
_KNOWN: Final = (
    "It reads candump (`candump -l`), ASC, BLF, TRC, MF4, CANHacker, CRTD, BusMaster, "
    "and CSV with headings for the time, the ID and the data."
)
_TABLE_MARKS: Final = (b"PAR1", b"\xd0\xcf\x11\xe0")
_HEX: Final = "[0-9a-f]"
_CANHACKER_HEADINGS: Final = r"Time\s+ID\s+DLC\s+Data\s+Comment"  # its layout knows that the clock wraps

Reader = Callable[[Source], Iterator[Frames]]


class Format(NamedTuple):
    read: Reader
    throughout: bool = True  # false where a few lines fit, as in a README that quotes a log


def _refuse_untimed(source: Source) -> NoReturn:
    raise InputError(
        f"{source.path}: this is a candump without timestamps, and bmsd cannot count charge or time a fault without "
        "them. Record it with `candump -l can0` or `candump -ta can0`."
    )


def _read_crtd(source: Source) -> Iterator[Frames]:
    return read_lines(source, parse_crtd)


def _read_busmaster(source: Source) -> Iterator[Frames]:
    return read_lines(source, BusMaster())


_BY_HEADER: Final[dict[str, Reader]] = {
    r"\*\*\*BUSMASTER": _read_busmaster,
    r"\s*base\s+(hex|dec)\b": read_asc,
    r";\$FILEVERSION=(1\.[013]|2\.[01])|;#+\s*$": read_trc,
}
_BY_LINE: Final[dict[str, Reader]] = {
    rf"\s*\(-?[\d.,]+\)\s+\S+\s+{_HEX}+#": read_candump,
    r"\s*-?[\d.,]+\s+\d*[RT](11|29)\s": _read_crtd,
    r"\d+:\d+:\d+:\d+\s+[RT]x\s+\d+\s+\w+\s+[sx]r?\s": _read_busmaster,
    r"\s*[\d.,]+\s+(\d+\s+\w+\s+[RT]x\s+[dr]\b|CANFD\s+\d+\s+[RT]x\s)": read_asc,
}
_UNTIMED: Final = rf"\s*([a-z]\w*\s+([RT]X \S \S\s+)?)?{_HEX}{{1,8}}(\s+\[\d+\](\s|$)|#(#\d)?({_HEX}{{2}})*\s*$)"


def format_of(source: Source) -> Format | None:
    magic = next(source.raw_chunks(), b"")
    if magic.startswith(b"LOGG"):
        return Format(partial(read_binary_log, reader=can.BLFReader))
    if magic.startswith((b"MDF ", b"UnFinMF")):
        return Format(partial(read_binary_log, reader=mf4_messages))
    if magic.startswith((*_TABLE_MARKS, b"PK\x03\x04")):
        return None
    head = source.head(_HEAD_BYTES)
    lines = [line for line in head if line.strip()]

    def count(pattern: str) -> int:
        return sum(map(bool, map(re.compile(pattern, re.IGNORECASE).match, lines)))

    def most_fitting(counts: list[tuple[int, Reader]]) -> Format | None:
        fitting, read = max(counts, key=lambda each: each[0])
        worded = [line for line in lines if not line.startswith((";", "#", "@", "//"))]
        return Format(read, fitting >= _PLENTY or 2 * fitting > len(worded)) if fitting else None

    def counted(layouts: dict[str, Layout]) -> list[tuple[int, Reader]]:
        return [(len(each.matches(lines)), partial(read_layout, layout=each, head=lines)) for each in layouts.values()]

    for pattern, read in _BY_HEADER.items():
        if count(pattern):
            return Format(read)
    known = [(count(pattern), read) for pattern, read in _BY_LINE.items()]
    if 2 * known[0][0] > len(lines):  # candump, at no further cost
        return Format(read_candump)
    header = None if count(_CANHACKER_HEADINGS) else header_in(head, source)
    by_heading = Format(partial(read_csv_log, header_line=header[0], columns=header[1])) if header else None
    # Where blanks separate, a short frame shifts the columns after it, which only a logger's own layout allows for.
    shifting = header and header[1].separator == " " and any(fitting for fitting, _ in counted(LAYOUTS))
    if header and header[1].times and not shifting:
        return by_heading
    by_line = most_fitting([*known, *counted(LAYOUTS), *counted(PLAIN_LAYOUTS)])
    return by_line or by_heading or most_fitting([(count(_UNTIMED), _refuse_untimed)])


def is_empty(source: Source) -> bool:
    """A logger that loses power leaves a file of no length, or one of zeros."""
    return not next(source.raw_chunks(), b"").strip(b"\0\xff\xfe\xef\xbb\xbf\x1a \t\r\n")


def refusal(source: Source) -> InputError:
    """For a file of no known format."""
    magic = next(source.raw_chunks(), b"")
    zipped = magic.startswith(b"PK\x03\x04")
    if magic.startswith(_TABLE_MARKS) or (zipped and re.search(rb"xl/|\[Content_Types]|spreadsheet", magic)):
        table = True
    elif zipped:
        return InputError(f"{source.path}: this is an archive. Unpack it, and give the folder.")
    else:
        lines = [line for line in source.head(_HEAD_BYTES) if line.strip()]
        numbers = re.compile(r"(?:^|[,;\t|])[\s\"]*-?\d[\d.]*[\s\"]*(?=[,;\t|]|$)| -?\d+[.,]\d+(?= |$)")
        table = 2 * sum(len(numbers.findall(line)) >= 3 for line in lines) >= max(len(lines), 1)
    if table:
        return InputError(
            f"{source.path}: this looks like a table of decoded values, not a CAN log. `bmsd replay TABLE` with no "
            "`--dbc` reads it. If it does hold frames, save it as CSV with the headings `Time`, `ID` and `Data`."
        )
    return InputError(
        f"{source.path}: {'the file is empty' if is_empty(source) else 'not a CAN log that bmsd knows'}. {_KNOWN}"
    )
