"""Which rows below the headings hold data, and the count of those that are left out."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Final

from bmsd.errors import InputError
from bmsd.files.tables.chunks import Chunk
from bmsd.files.tables.notation import begins_like_a_value, number
from bmsd.files.tables.sheets import Sheet
from bmsd.files.tables.units import is_row_of_units

_COMMENT: Final = re.compile(r"```|#(?!N/A$|[A-Z/0]+[!?]$|#+$|\d+$)")  # not a spreadsheet's error, or a number
_TOTALS: Final = re.compile(
    r"\W*((grand |sub)?totals?|totale|summe|sum|gesamt|average|avg|mean|mittelwert|max|min|合计|总计|平均|итого)\W*",
    re.IGNORECASE,
)
_FOOTER_LINES: Final = 10
ROWS_MEASURED: Final = 200


class Flaw(Enum):
    NO_DATA = auto()  # a remark, or totals
    NO_VALUE = auto()
    REPEATED = auto()
    UNREADABLE = auto()
    TOO_NARROW = auto()
    TOO_WIDE = auto()


# Beyond this share of the rows, it is the reading that is wrong. Decimal commas widen only rows that have a fraction.
_TOLERATED: Final = {Flaw.UNREADABLE: 0.5, Flaw.TOO_NARROW: 0.5, Flaw.TOO_WIDE: 0.25}


@dataclass
class _Count:
    first: str
    remedy: str
    rows: int = 0


class BadRows:
    """For each flaw, how many rows have it, and the first of them."""

    def __init__(self) -> None:
        self._counts: dict[Flaw, _Count] = {}

    def add(self, flaw: Flaw, place: str, cause: str, remedy: str = "") -> None:
        self._counts.setdefault(flaw, _Count(f"{place}: {cause}", remedy)).rows += 1

    @property
    def count(self) -> int:
        return sum(each.rows for each in self._counts.values())

    @property
    def notes(self) -> list[str]:
        return [
            f"{each.first}. " + (f"{each.rows:,} such rows are left out." if each.rows > 1 else "That row is left out.")
            for each in self._counts.values()
        ]

    def refuse_if_common(self, good_rows: int) -> None:
        rows = good_rows + self.count
        for flaw, each in sorted(self._counts.items(), key=lambda item: -item[1].rows):
            if not good_rows or each.rows > max(1, _TOLERATED.get(flaw, 1) * rows):
                raise InputError(f"{each.first}. Such rows: {each.rows:,} of {rows:,}. {each.remedy}".rstrip())


class Body:
    """All that is below a row of headings."""

    def __init__(self, sheet: Sheet, line: int, headings: list[str], is_data: Callable[[list[str]], bool]) -> None:
        self.sheet, self.line, self.headings, self._is_data = sheet, line, headings, is_data
        below = [row for row in sheet.rows(line + 1, line + 1 + ROWS_MEASURED) if any(map(str.strip, row))]
        self.units = below[0] if below and not is_data(below[0]) and is_row_of_units(below[0]) else []
        # Where files were joined, or pages printed, all this comes again.
        self._repeated = {_content(row) for row in (*sheet.rows(0, line + 1), self.units, [])}
        # Some programs end a row at its last value. Where they do not, a short row has lost something.
        filled = [len(_content(row)) for row in below if is_data(row)]
        usual = Counter(filled).most_common(1)[0][0] if filled else 0
        short = sum(len(row) < usual for row in below if is_data(row))
        self._least_width = min(usual, len(headings)) if short <= max(2, len(filled) / 10) else 0

    def rows(self, chunk: Chunk, bad: BadRows) -> Iterator[tuple[int, list[str]]]:
        """Each with its line, and as wide as the headings."""
        sheet, width, lines = self.sheet, len(self.headings), chunk.lines
        totals = self._totals(chunk) if chunk.last else set()
        cut = chunk.first + len(lines) - 1 if chunk.last and self._ends_inside_a_number(chunk) else -1
        start = max(self.line + 1 - chunk.first, 0)
        for line, row in enumerate(map(sheet.split, lines[start:]), start=chunk.first + start):
            if not row or _COMMENT.match(row[0]):
                continue
            if line in totals or not self._is_data(row):
                if _content(row) not in self._repeated and not self._repeats_headings(row, line):
                    shown = (sheet.separator or " ").join(row).strip()
                    bad.add(Flaw.NO_DATA, sheet.at(line), f"`{shown:.40}` is no row of data")
            elif line == cut:
                bad.add(Flaw.TOO_NARROW, sheet.at(line), f"the file ends at `{row[-1]}`, as if it were cut off")
            elif len(row) == width:
                yield line, row
            elif len(row) < self._least_width:
                cause = f"only {len(row)} of {width} values, as if it were cut off"
                bad.add(Flaw.TOO_NARROW, sheet.at(line), cause)
            elif any(map(begins_like_a_value, row[width:])):
                hint = "Commas cannot both separate columns and mark decimals: save it with semicolons."
                remedy = hint if sheet.separator == "," else "Give every column a heading."
                bad.add(Flaw.TOO_WIDE, sheet.at(line), f"{len(row)} values under {width} headings", remedy=remedy)
            else:
                yield line, row[:width] + [""] * (width - len(row))

    def _totals(self, chunk: Chunk) -> set[int]:
        """Last lines with such a label. Their sum of times would pass for a time. A state called `Max` recurs."""
        lines = chunk.lines
        filled = (index for index in reversed(range(len(lines))) if _content(self.sheet.split(lines[index])))
        labels = {
            index: next(filter(None, _content(self.sheet.split(lines[index]))))
            for _, index in zip(range(_FOOTER_LINES), filled, strict=False)
        }
        counts, totals = Counter(labels.values()), set()
        for index, label in labels.items():
            if counts[label] > 1 or not _TOTALS.fullmatch(label):
                break
            totals.add(chunk.first + index)
        return totals

    def _ends_inside_a_number(self, chunk: Chunk) -> bool:
        """A logger that loses power may leave `37` of `3701`, which would pass for a dead cell."""
        if not isinstance(chunk.content, str) or chunk.content.endswith("\n"):
            return False
        *before, last = ("".join(self.sheet.split(line)[-1:]).strip() for line in chunk.lines[-_FOOTER_LINES:])
        if len(before) < _FOOTER_LINES - 1 or not all(each.startswith(last) and each != last for each in before):
            return False
        return abs(number(last, "") - (usual := number(before[-1], ""))) > 0.02 * abs(usual)

    def _repeats_headings(self, row: list[str], line: int) -> bool:
        mine, theirs = _content(self.headings), _content(row)
        shared = {*mine} & {*theirs} - {""}
        if len(shared) < max(2, len(mine) / 2):
            return False
        if any(mine.index(heading) != theirs.index(heading) for heading in shared):
            raise InputError(f"{self.sheet.at(line)}: the columns change here. Give each table a file of its own.")
        return mine == theirs


def _content(row: list[str]) -> tuple[str, ...]:
    cells = [cell.strip().casefold() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)
