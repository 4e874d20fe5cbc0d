"""Text files and workbooks as a source. pyarrow parses regular lines, and the others are first made regular."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Final

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bmsd.files.pack_table.heading_row import HeadingRow, find_heading_rows
from bmsd.files.pack_table.source import Batch
from bmsd.files.tables.chunks import Chunk, TableFile
from bmsd.files.tables.notation import begins_like_a_value, is_missing
from bmsd.files.tables.rows import ROWS_MEASURED, BadRows, Body
from bmsd.files.tables.sheets import Sheet, sheets_of
from bmsd.files.tables.units import is_multiple

_OWN_SEPARATOR: Final = "\x1f"
_SAMPLED_VALUES: Final = 50_000
_COLUMNS_TRIED: Final = 2  # as text one by one, which is quicker than all of them
_USUAL_GAPS: Final = ["", " ", "-", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]


class Delimited:
    def __init__(self, file: TableFile) -> None:
        self._file = file
        first, *others = find_heading_rows(str(file.path), sheets_of(file))
        unheaded = _unheaded_columns(first)
        first, *others = (part._replace(headings=part.headings + [""] * unheaded) for part in (first, *others))
        same = [first, *(other for other in others if other.headings == first.headings)]
        # A long table runs on over several sheets.
        self._parts = sorted(same, key=lambda part: part.sheet.order)
        self.guesses = [
            f"{other.sheet.place} has other headings, and is not read." for other in others if other not in same
        ]
        if unheaded:
            self.guesses.append(f"Every row has {unheaded} more values than headings. They are taken to be the last.")
        sheet, line, self.headings = self._parts[0][:3]
        self.place, self.point_is_usual = sheet.at(line), sheet.separator in (",", "")
        body = Body(sheet, line, self.headings, partial(_has_numbers, headings=self.headings))
        self.units = [*map(str.strip, body.units), *[""] * len(self.headings)][: len(self.headings)]
        bad, sampled = BadRows(), max(_SAMPLED_VALUES // len(self.headings), ROWS_MEASURED)
        rows = [row for _, row in body.rows(Chunk(0, list(sheet.rows(0, line + 1 + sampled)), last=True), bad)]
        if len(rows) < bad.count:
            bad.refuse_if_common(len(rows))
        self.sample = [[row[position].strip() for row in rows] for position in range(len(self.headings))]
        self._usual_width = Counter(map(len, sheet.rows(line, line + ROWS_MEASURED))).most_common(1)[0][0]
        self._parts = [
            part._replace(sheet=part.sheet._replace(head=part.sheet.head[: part.line + 1 + ROWS_MEASURED]))
            for part in self._parts
        ]

    def batches(self, wanted: Mapping[int, bool], time: int, mark: str, bad: BadRows) -> Iterator[Batch]:
        types = {position: pa.float64() if numeric else pa.string() for position, numeric in wanted.items()}
        for done, part in enumerate(self._parts):
            sheet, body = part.sheet, _body(part, time)
            for chunk in sheet.chunks():
                if not sheet.separator:
                    self._file.position = (
                        self._file.size * (done * sheet.height + chunk.first) // (len(self._parts) * sheet.height)
                    )
                if batch := self._regular(sheet, chunk, types, time, mark) or _mended(body, chunk, types, mark, bad):
                    yield batch
        self._file.position = self._file.size

    def _regular(self, sheet: Sheet, chunk: Chunk, types: dict[int, Any], time: int, mark: str) -> Batch | None:
        """Nothing, unless every line is plainly a row of data. Titles and totals are in the first and last chunks."""
        text, width = chunk.content, self._usual_width
        if not isinstance(text, str) or chunk.first == 0 or chunk.last or sheet.separator in (" ", mark):
            return None
        if text.isspace() or not text or width <= max(types) or ("#" in text and "\n#" in f"\n{text}"):
            return None
        beyond_headings = dict.fromkeys(range(len(self.headings), width), pa.null())
        columns = _parse(text, sheet.separator, width, types | beyond_headings, mark)
        if columns is None or not _all_have_digits(columns[time]):
            return None
        lines: Sequence[int] = range(chunk.first, chunk.first + text.count("\n"))
        if len(lines) != len(columns[time]):
            lines = [line for line, content in enumerate(chunk.lines, chunk.first) if content]
        # Fewer rows than lines: a stray quotation mark has swallowed some.
        return Batch(columns, lambda row: sheet.at(lines[row])) if len(lines) == len(columns[time]) else None


def _unheaded_columns(part: HeadingRow) -> int:
    """Loggers gain columns and keep their old headings. Decimal commas and numbered rows would shift the values."""
    sheet, width = part.sheet, len(part.headings)
    rows = [row for row in sheet.rows(part.line + 1, part.line + 100) if _has_numbers(row, part.headings)]
    widths = {len(row) for row in rows}
    if len(widths) != 1 or sheet.separator == " " or not any(begins_like_a_value(each) for each in rows[0][width:]):
        return 0
    if sheet.separator == "," and not any(re.fullmatch(r" *-?\d+\.\d+", cell) for row in rows for cell in row[1:]):
        return 0
    extra = len(rows[0]) - width
    numbered = [row[0] for row in rows[:2]] in (["0", "1"], ["1", "2"])
    return 0 if numbered and extra == 1 else extra


def _body(part: HeadingRow, time: int) -> Body:
    heading = part.headings[time]

    def is_data(row: list[str]) -> bool:
        cell = row[time].strip() if time < len(row) else ""
        if is_missing(cell):
            return _has_numbers(row, part.headings)
        return cell != heading and begins_like_a_value(cell)

    return Body(part.sheet, part.line, part.headings, is_data)


def _has_numbers(row: list[str], headings: list[str]) -> bool:
    return any(begins_like_a_value(cell) and cell.strip() not in headings and not is_multiple(cell) for cell in row)


def _mended(body: Body, chunk: Chunk, types: dict[int, Any], mark: str, bad: BadRows) -> Batch | None:
    lines, texts, width = [], [], len(body.headings)
    for line, row in body.rows(chunk, bad):
        text = _OWN_SEPARATOR.join(row)
        if text.count(_OWN_SEPARATOR) >= width:
            text = _OWN_SEPARATOR.join(cell.replace(_OWN_SEPARATOR, " ") for cell in row)
        lines.append(line)
        texts.append(text.replace("\r", " "))
    if not lines:
        return None
    columns = _parse("\n".join([*texts, ""]), _OWN_SEPARATOR, width, types, mark)
    assert columns is not None  # any line of the right width is text
    return Batch(columns, lambda row: body.sheet.at(lines[row]))


def _parse(text: str, separator: str, width: int, types: dict[int, Any], mark: str) -> dict[int, Any] | None:
    """A column that has more than numbers comes as text. Nothing, if the lines are not all of this width."""
    data = text.encode(errors="replace")
    reading = csv.ReadOptions(column_names=list(map(str, range(width))), block_size=len(data) + 1, use_threads=False)
    parsing = csv.ParseOptions(delimiter=separator, quote_char=separator != _OWN_SEPARATOR and '"')
    for attempt in range(_COLUMNS_TRIED + 2):
        named = {str(position): kind for position, kind in types.items()}
        converting = csv.ConvertOptions(
            column_types=named, include_columns=list(named), null_values=_USUAL_GAPS, decimal_point=mark or "."
        )
        try:
            table = csv.read_csv(pa.py_buffer(data), reading, parsing, converting)
        except pa.ArrowInvalid as error:
            blamed = re.search(r"CSV column #(\d+)", str(error))
            numeric = [position for position, kind in types.items() if kind == pa.float64()]
            one = blamed and int(blamed[1]) in numeric and attempt < _COLUMNS_TRIED
            if not numeric or "CSV parse error" in str(error)[:20]:
                break
            types = types | dict.fromkeys([int(blamed[1])] if blamed and one else numeric, pa.string())
        else:
            return {
                position: column.chunk(0)
                for position, column in zip(types, table.combine_chunks().columns, strict=True)
            }
    return None


def _all_have_digits(column: Any) -> bool:
    if column.type != pa.string():
        return not column.null_count
    return bool(pc.all(pc.match_substring_regex(column, r"\d:\d|^\W*\d")).as_py())
