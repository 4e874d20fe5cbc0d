"""A table as rows of text, whatever program saved it."""

import csv
import datetime
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Final, NamedTuple, Protocol, TypeGuard, runtime_checkable

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from bmsd.errors import InputError
from bmsd.files.text import decode_text, marked_encoding

MAX_MEGABYTES: Final = 512
_WORKBOOK_MARKS: Final = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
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
    lines: Sequence[str] | Sequence[list[str]]
    separator: str = ""
    unfinished: bool = False  # the last line has no line end
    in_memory: bool = False  # rows are counted as Python counts them, and without the headings

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[list[str]]:
        """One for each line, so that a stray quotation mark cannot swallow the lines after it."""
        for line in self.lines[start:stop]:
            if not isinstance(line, str):
                yield line
            elif self.separator == " ":
                yield [field.strip('"') for field in _SPACED_FIELD.findall(line)]
            elif '"' in line and len(line) < csv.field_size_limit():
                yield next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            else:
                yield line.split(self.separator)

    def at(self, line: int) -> str:
        """The place of a line that is counted from 0."""
        if self.in_memory:
            return f"{self.place}, row {line - 1}" if line else self.place
        return f"{self.place}, {'line' if self.separator else 'row'} {line + 1}"


def load(path: Path) -> bytes:
    limit = MAX_MEGABYTES * 2**20
    try:
        with path.open("rb") as file:
            raw = (gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file).read(limit + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the compressed file is damaged or cut off.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    if len(raw) > limit:
        raise InputError(f"{path}: larger than {MAX_MEGABYTES} MB. Split it, or export fewer columns.")
    return raw


def sheets_of(path: Path, raw: bytes) -> list[Sheet]:
    """Each sheet of a workbook, or each way of splitting a text file."""
    if raw.startswith(_WORKBOOK_MARKS):
        return _workbook(path, raw)
    head = raw[:4096]
    if not marked_encoding(head) and sum(byte < 9 for byte in head) > 0.02 * len(head):
        raise InputError(f"{path}: neither text nor a workbook. Export it as CSV or Excel.")
    text = decode_text(raw).replace("\0", "").replace("\ufeff", "")
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    lines = text.split("\n")
    return [Sheet(str(path), lines, separator, not text.endswith("\n")) for separator in _SEPARATORS]


def is_table(value: object) -> TypeGuard[Columns]:
    """A pandas Series has keys and items too, but is a list."""
    return isinstance(value, Columns) and getattr(value, "ndim", 2) == 2


def sheet_of_columns(place: str, table: Columns) -> Sheet:
    headings, columns = [], []
    for heading, values in (*_index_columns(table), *table.items()):
        if not isinstance(values, Iterable) or isinstance(values, str) or getattr(values, "ndim", 1) != 1:
            raise InputError(f"{place}: `{heading}` should have one value for each row.")
        headings.append(str(heading))
        columns.append(texts := [_as_text(value) for value in values])
        if len(texts) != len(columns[0]):
            raise InputError(
                f"{place}: `{heading}` has {len(texts)} values, but `{headings[0]}` has {len(columns[0])}."
            )
    return Sheet(place, [headings, *map(list, zip(*columns, strict=True))], in_memory=True)


def _index_columns(table: Any) -> Iterator[tuple[object, object]]:
    """A DataFrame may keep its time in its index."""
    for level, name in enumerate(getattr(getattr(table, "index", None), "names", ())):
        values = table.index.get_level_values(level)
        if name is None and values.dtype.kind in "mM" and not any("time" in str(key).lower() for key in table):
            yield "time", values
        elif name is not None and name not in table:
            yield name, values


def _workbook(path: Path, raw: bytes) -> list[Sheet]:
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        grids = {name: workbook.get_sheet_by_name(name).to_python(False) for name in workbook.sheet_names}
    except CalamineError as error:
        raise InputError(f"{path}: not a readable workbook ({error}). If it is an archive, unpack it.") from None
    return [
        Sheet(f"{path}, sheet {name}", [[_as_text(cell) for cell in row] for row in grid])
        for name, grid in grids.items()
    ]


def _as_text(cell: object) -> str:
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("m8[us]").item()
    if isinstance(cell, datetime.timedelta):
        return f"0:0:{cell.total_seconds():.6f}"
    if type(cell) is datetime.date:  # a moment that happens to be midnight
        return f"{cell} 00:00:00"
    return str(cell)
