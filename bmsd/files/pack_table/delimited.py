"""Text files and workbooks as a source. pyarrow parses regular lines, and the others are first made regular."""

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
from bmsd.files.tables.rows import BadRows, Body
from bmsd.files.tables.sheets import Sheet, sheets_of

_OWN_SEPARATOR: Final = "\x1f"
_USUAL_GAPS: Final = ["", " ", "-", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]


class Delimited:
    def __init__(self, file: TableFile) -> None:
        self._file = file
        first, *others = find_heading_rows(str(file.path), sheets_of(file))
        same = [first, *(other for other in others if other.headings == first.headings)]
        # A long table runs on over several sheets.
        self._parts = sorted(same, key=lambda part: part.sheet.order)
        self.guesses = [
            f"{other.sheet.place} has other headings, and is not read." for other in others if other not in same
        ]
        sheet, line, self.headings = self._parts[0][:3]
        self.place, self.point_is_usual = sheet.at(line), sheet.separator in (",", "")
        body = Body(sheet, line, self.headings, partial(_has_numbers, headings=self.headings))
        self.units = [*map(str.strip, body.units), *[""] * len(self.headings)][: len(self.headings)]
        bad = BadRows()
        rows = [row for _, row in body.rows(Chunk(0, list(sheet.rows()), last=True), bad)]
        if len(rows) < bad.count:
            bad.refuse_if_common(len(rows))
        self.sample = [[row[position].strip() for row in rows] for position in range(len(self.headings))]
        self._usual_width = Counter(map(len, sheet.rows(line))).most_common(1)[0][0]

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
        if width <= max(types) or ("#" in text and "\n#" in f"\n{text}"):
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


def _body(part: HeadingRow, time: int) -> Body:
    heading = part.headings[time]

    def is_data(row: list[str]) -> bool:
        cell = row[time].strip() if time < len(row) else ""
        if is_missing(cell):
            return _has_numbers(row, part.headings)
        return cell != heading and begins_like_a_value(cell)

    return Body(part.sheet, part.line, part.headings, is_data)


def _has_numbers(row: list[str], headings: list[str]) -> bool:
    return any(begins_like_a_value(cell) and cell.strip() not in headings for cell in row)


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
    parse = partial(_parse, "\n".join([*texts, ""]), _OWN_SEPARATOR, width)
    columns = parse(types, mark) or parse(dict.fromkeys(types, pa.string()), mark)
    assert columns is not None  # any line of the right width is text
    return Batch(columns, lambda row: body.sheet.at(lines[row]))


def _parse(text: str, separator: str, width: int, types: dict[int, Any], mark: str) -> dict[int, Any] | None:
    data = text.encode(errors="replace")
    try:
        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(column_names=list(map(str, range(width))), block_size=len(data) + 1, use_threads=False),
            csv.ParseOptions(delimiter=separator, quote_char=separator != _OWN_SEPARATOR and '"'),
            csv.ConvertOptions(
                column_types={str(position): kind for position, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=_USUAL_GAPS,
                decimal_point=mark or ".",
            ),
        )
    except pa.ArrowInvalid:
        return None
    return {position: column.combine_chunks() for position, column in zip(types, table.columns, strict=True)}


def _all_have_digits(column: Any) -> bool:
    if column.type != pa.string():
        return not column.null_count
    return bool(pc.all(pc.match_substring_regex(column, r"\d:\d|^\W*\d")).as_py())
