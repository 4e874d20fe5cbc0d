"""Logs with a row of headings and a row for each frame, whatever separates the columns."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from typing import Final

from can.util import dlc2len

from bmsd.errors import InputError
from bmsd.logs import notation
from bmsd.logs.headings import Columns, columns_in, fields
from bmsd.logs.source import Entry, Source
from bmsd.logs.stamps import ClockTimes, are_clock_times, count_reader
from bmsd.logs.text_formats import DAMAGE, entry, read_lines
from bmsd.records.frames import ERROR, EXTENDED, REMOTE, Frames

_SAMPLE_ROWS: Final = 2000
_TRIED_ROWS: Final = 200
_MOST_HEADERS: Final = 8
_FLAGS: Final = {"extended": EXTENDED, "remote": REMOTE, "error": ERROR}
_YES: Final = frozenset(("1", "1.0", "true", "t", "yes", "y", "x", "wahr", "ext", "extended", "r", "rtr"))
_KINDS: Final = ((r"\b(?:ext|xtd|x\b|eff)", EXTENDED), (r"\b(?:rtr|remote)", REMOTE), (r"\berr", ERROR))


def header_in(head: Sequence[str], source: Source) -> tuple[int, Columns] | None:
    """The headings under which most rows are frames, with their line. Some programs write one row for each protocol."""
    best, most = None, (-1, 0)
    headers = ((number, columns) for number, line in enumerate(head, start=1) for columns in columns_in(line))
    for number, columns in islice(headers, _MOST_HEADERS):
        if columns.hold_measurements:
            continue
        lines = [line for line in head[number : number + _TRIED_ROWS] if not _is_no_row(line)]
        rows, read = Rows(columns, lines, source.unread()), 0
        for line in lines:
            with suppress(*DAMAGE):
                read += bool(rows.frame(line))
        only_headings = not lines and columns.times and columns.separator != " "
        if (read, number) > most and (4 * read > len(lines) or only_headings):
            best, most = (number, columns), (read, number)
    return best


def read_csv_log(source: Source, header_line: int, columns: Columns) -> Iterator[Frames]:
    if not columns.times:
        raise InputError(
            f"{source.path}, line {header_line}: these CAN frames have no timestamps. "
            "Export them with their times, under the heading `Time`."
        )
    sample = [line for line in islice(source.lines(), header_line, header_line + _SAMPLE_ROWS) if not _is_no_row(line)]
    rows = Rows(columns, sample, source)

    def parse(line: str) -> Entry | None:
        nonlocal rows
        try:
            return rows.frame(line)
        except DAMAGE:
            if _is_no_row(line):
                return None
            if not (again := next(columns_in(line), None)):
                raise
        if again.times and again.headings != rows.columns.headings and source.line > header_line:
            rows = rows.under(again)  # files that were joined
        return None

    return read_lines(source, parse, header_line)


def _is_no_row(line: str) -> bool:
    return not line.strip(' \t,;|"-=\x1a') or line.startswith(("# ", "##", "//")) or line == "#"


class Rows:
    """Reads rows as a sample of them is written."""

    def __init__(self, columns: Columns, sample: Sequence[str], source: Source) -> None:
        self.columns, self._source = columns, source
        self._rows = [fields(line, columns.separator) for line in sample]
        last = len(columns.headings) - 1
        longer = sum(any(map(str.strip, row[last + 1 :])) for row in self._rows)
        if not columns.bytes_at and columns.at["data"] == last and 2 * longer > len(self._rows):
            columns.spill_over(last)
        self._time_at, self._time = self._choose_time()
        self._choose_notation()

    def under(self, columns: Columns) -> "Rows":
        """The same notation, in other columns."""
        name = self.columns.headings[self._time_at[-1]].name
        self._time_at = [next((at for at in columns.times if columns.headings[at].name == name), columns.times[0])]
        self.columns = columns
        return self

    def frame(self, line: str) -> Entry:
        at, row = self.columns.at, fields(line, self.columns.separator)
        flags = self._flags(row)
        can_id, extended = notation.read_id(row[at["id"]].strip(), self._id_base)
        data = b"" if flags & (REMOTE | ERROR) else self._payload(row)
        channel = row[at["channel"]].strip() if "channel" in at else "0"
        return entry(self._time(_text(row, self._time_at)), can_id, channel, flags | EXTENDED * extended, data)

    def _flags(self, row: list[str]) -> int:
        at, flags = self.columns.at, 0
        for role, flag in _FLAGS.items():
            if role in at and row[at[role]].strip().lower() in _YES:
                flags |= flag
        if "kind" in at and at["kind"] < len(row) and (kind := row[at["kind"]].lower()):
            flags |= sum(flag for pattern, flag in _KINDS if re.search(pattern, kind))
        return flags

    def _payload(self, row: list[str]) -> bytes:
        at, places = self.columns.at, self.columns.bytes_at or [self.columns.at["data"]]
        if (place := at.get("length", at.get("dlc"))) is None:
            if places[0] >= len(row) or (len(places) > 1 and "  " in _text(row, places)):  # a byte is missing
                raise ValueError
            return self._data(_text(row, places))
        count = row[place].strip(" []").removesuffix(".0")
        length = int(count, 10 if count.isdigit() else 16)
        # From 9 to 15, a DLC is a code for CAN FD's lengths, and means 8 in a classic frame. Some put the length there.
        lengths = (dlc2len(length), 12 if length == 12 else 8) if 8 < length < 16 and "length" not in at else (length,)
        data = self._data(_text(row, places[: lengths[0]]))
        for length in lengths:
            if len(data) >= length >= 0:
                return data[:length]
        raise ValueError

    def _texts(self, places: list[int]) -> list[str]:
        return [_text(row, places) for row in self._rows]

    def _choose_time(self) -> tuple[list[int], Callable[[str], float]]:
        """Of several columns, the finest one that runs forwards."""
        columns, source = self.columns, self._source
        if not columns.times:
            return [], lambda text: 0.0

        def merit(place: int) -> tuple[bool, int, bool]:
            texts, times = self._texts([place]), []
            read = ClockTimes(lambda note: None) if are_clock_times(texts) else count_reader(texts)
            for text in texts:
                with suppress(ValueError):
                    times.append(read(text))
            forwards = 10 * sum(after < before for before, after in pairwise(times)) < len(times)
            return forwards, len(set(times)), columns.headings[place].per_second is not None

        if parts := self._seconds_and_fraction():
            return parts
        place = max(columns.times, key=merit)
        texts = [text for text in self._texts([place]) if re.match(r"-?\d", text) or ":" in text]
        if are_clock_times(texts):
            date_at = columns.at.get("date", place)
            dates = sum(bool(re.fullmatch(r"\d+[-/.]\w+[-/.]\d+", text)) for text in self._texts([date_at]))
            return [date_at] * (2 * dates > len(texts)) + [place], ClockTimes(source.note)
        source.per_second = columns.headings[place].per_second
        if source.per_second is None and columns.are_savvycans and not re.search(r"[.,]", "".join(texts)):
            source.per_second = 1e6
        return [place], count_reader(texts)

    def _seconds_and_fraction(self) -> tuple[list[int], Callable[[str], float]] | None:
        """Whole seconds or a time of day, and in the next column the milli- or microseconds that go with them."""
        for whole_at, part_at in pairwise(self.columns.times):
            wholes, parts = self._texts([whole_at]), self._texts([part_at])
            per_second = self.columns.headings[part_at].per_second or 1.0
            pairs = [(whole, int(part)) for whole, part in zip(wholes, parts, strict=True) if part.isdecimal()]
            # The fraction starts again with each second, which a count from the start does not.
            wraps = [after[1] < before[1] for before, after in pairwise(pairs) if after[0] != before[0]]
            is_fraction = 2 * sum(wraps) > len(wraps) and all(part < per_second for _, part in pairs)
            if is_fraction and per_second > 1 and not re.search(r"[.,]\d+$", pairs[0][0]):
                read = ClockTimes(self._source.note) if are_clock_times(wholes) else float
                return [whole_at, part_at], partial(_with_fraction, read, per_second)
        return None

    def _choose_notation(self) -> None:
        columns, habits = self.columns, self._source.habits
        places = columns.bytes_at or [columns.at["data"]]
        id_heading, data_heading = columns.headings[columns.at["id"]], columns.headings[places[0]]
        ids, data = self._texts([columns.at["id"]]), self._texts(places)
        usual = 16 if columns.are_savvycans else None
        packed = None if columns.bytes_at else notation.packed_reader(data)
        byte_base = None if packed else data_heading.base or notation.shown_byte_base(data) or usual or habits.byte_base
        extended = [text.lower() in _YES for text in self._texts([columns.at.get("extended", columns.at["id"])])]
        id_base = id_heading.base or notation.shown_id_base(ids, extended) or usual or habits.id_base
        if usual and byte_base == 16 and not id_heading.base:
            id_base = 16
        self._id_base = id_base or self._guessed(
            id_heading.text, 10 if byte_base == 10 else notation.likelier_id_base(ids)
        )
        if not packed:
            habits.byte_base = byte_base = byte_base or self._guessed(data_heading.text, self._id_base)
        self._data, habits.id_base = packed or notation.spaced_reader(byte_base or 16), self._id_base

    def _guessed(self, heading: str, base: int) -> int:
        taken, other = ("hexadecimal", "dec") if base == 16 else ("decimal", "hex")
        if self._rows:
            self._source.note(
                f"`{heading}` has only digits, and is taken as {taken}. If not, head it `{heading} ({other})`"
            )
        return base


def _with_fraction(read: Callable[[str], float], per_second: float, text: str) -> float:
    whole, _, part = text.rpartition(" ")
    return read(whole) + int(part) / per_second


def _text(row: list[str], places: list[int]) -> str:
    if len(places) == 1 and places[0] < len(row):
        return row[places[0]].strip()
    return " ".join([row[place].strip() for place in places if place < len(row)]).rstrip()
