"""A table as rows of text, whatever program saved it."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Final, NamedTuple, Protocol, TypeGuard, runtime_checkable

from bmsd.errors import InputError
from bmsd.files.tables.chunks import Chunk, TableFile
from bmsd.files.tables.workbooks import WORKBOOK_MARKS, as_text, chunks_of, open_workbook
from bmsd.files.text import marked_encoding

MAX_TITLE_LINES: Final = 1000
MAX_COLUMNS: Final = 5000
_HEAD_LINES: Final = 2 * MAX_TITLE_LINES
_SEPARATORS: Final = "\t;,| "
# Where spaces separate the columns, a unit in brackets still belongs to the word before it.
_SPACED_FIELD: Final = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')


@runtime_checkable
class Columns(Protocol):
    """Values by heading, as in a dict of arrays or a DataFrame."""

    def keys(self) -> Iterable[Any]: ...

    def items(self) -> Iterable[tuple[Any, Any]]: ...


class Sheet(NamedTuple):
    """Lines with the separator to try on them, or a workbook's rows."""

    place: str  # for messages
    head: Sequence[str] | Sequence[list[str]]  # its first lines
    chunks: Callable[[], Iterator[Chunk]]  # all of it, from the top
    separator: str = ""
    height: int = 0  # of a workbook's sheet
    order: int = 0  # among its workbook's sheets
    in_memory: bool = False  # rows are counted as Python counts them, and without the headings

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[list[str]]:
        """Of the head."""
        return map(self.split, self.head[start:stop])

    def split(self, line: str | list[str]) -> list[str]:
        if not isinstance(line, str):
            return line
        if self.separator == " ":
            return [field.strip('"') for field in _SPACED_FIELD.findall(line)]
        if '"' in line and len(line) < csv.field_size_limit():
            return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return line.split(self.separator)

    def at(self, line: int) -> str:
        """The place of a line that is counted from 0."""
        if self.in_memory:
            return f"{self.place}, row {line - 1}" if line else self.place
        return f"{self.place}, {'line' if self.separator else 'row'} {line + 1}"


def sheets_of(file: TableFile) -> list[Sheet]:
    """Each sheet of a workbook, or each way of splitting a text file."""
    path, head = file.path, file.head[:4096]
    if head.startswith(WORKBOOK_MARKS):
        return [
            _sheet(f"{path}, sheet {each.name}", partial(chunks_of, each))._replace(height=each.height, order=order)
            for order, each in enumerate(open_workbook(path, file.unpacked()))
        ]
    if not marked_encoding(head) and sum(byte < 9 for byte in head.rstrip(b"\0") or head) > 0.02 * len(head) + 20:
        raise InputError(f"{path}: neither text nor a workbook. Export it as CSV or Excel.")
    sheet = _sheet(str(path), file.chunks)
    if not any(str(line).strip() for line in sheet.head):
        raise file.damaged() if file.cut_off else InputError(f"{path}: the file is empty.")
    return [sheet._replace(separator=separator) for separator in _SEPARATORS]


def refuse_if_wide(place: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{place}: {columns:,} columns, and a table may have {MAX_COLUMNS:,}. Export fewer.")


def _sheet(place: str, chunks: Callable[[], Iterator[Chunk]]) -> Sheet:
    return Sheet(place, next(chunks()).lines[:_HEAD_LINES], chunks)


def is_table(value: object) -> TypeGuard[Columns]:
    """A pandas Series has keys and items too, but is a list."""
    return isinstance(value, Columns) and getattr(value, "ndim", 2) == 2


def sheet_of_columns(place: str, table: Columns) -> Sheet:
    headings, columns = [], []
    for heading, values in (*_index_columns(table), *table.items()):
        if not isinstance(values, Iterable) or isinstance(values, str) or getattr(values, "ndim", 1) != 1:
            raise InputError(f"{place}: `{heading}` should have one value for each row.")
        headings.append(str(heading))
        columns.append(texts := [as_text(value) for value in values])
        if len(texts) != len(columns[0]):
            raise InputError(
                f"{place}: `{heading}` has {len(texts)} values, but `{headings[0]}` has {len(columns[0])}."
            )
    whole = Chunk(0, [headings, *map(list, zip(*columns, strict=True))], last=True)
    return _sheet(place, lambda: iter([whole]))._replace(in_memory=True)


def _index_columns(table: Any) -> Iterator[tuple[object, object]]:
    """A DataFrame may keep its time in its index."""
    for level, name in enumerate(getattr(getattr(table, "index", None), "names", ())):
        values = table.index.get_level_values(level)
        if name is None and values.dtype.kind in "mM" and not any("time" in str(key).lower() for key in table):
            yield "time", values
        elif name is not None and name not in table:
            yield name, values
