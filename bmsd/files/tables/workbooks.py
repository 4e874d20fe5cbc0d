"""Workbooks, which cannot be read in a stream, and so are measured before they are opened."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Final

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from bmsd.errors import InputError
from bmsd.files.tables.chunks import MAX_MEGABYTES, Chunk

WORKBOOK_MARKS: Final = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_CELLS: Final = 20_000_000
_CELLS_IN_A_CHUNK: Final = 200_000
_FILLED_CELL: Final = re.compile(rb"""r=["']([A-Z]{1,7})(\d{1,10})["'][^>/]*>""")
_OPEN_DOCUMENT_TAG: Final = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)([\s/][^>]*)?>")
_REPEATS: Final = re.compile(rb"""-repeated=["'](\d{1,18})""")
_LIKE_THOUSANDS: Final = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def open_workbook(path: Path, raw: bytes) -> list[CalamineSheet]:
    try:
        if raw.startswith(WORKBOOK_MARKS[0]):
            _refuse_if_large(path, raw)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        return [sheet for sheet in map(workbook.get_sheet_by_name, workbook.sheet_names) if sheet.height]
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{path}: not a readable workbook ({error}). If it is an archive, unpack it.") from None


def chunks_of(sheet: CalamineSheet) -> Iterator[Chunk]:
    rows, first, count = sheet.iter_rows(), 0, _CELLS_IN_A_CHUNK // sheet.width + 1
    following = list(islice(rows, count))
    while held := following:
        following = list(islice(rows, count))
        yield Chunk(first, [list(map(as_text, row)) for row in held], last=not following)
        first += len(held)


def as_text(cell: object) -> str:
    if isinstance(cell, float):
        text = str(cell).removesuffix(".0")
        # A stored number is what it is, whatever decimal mark the text around it has.
        return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("m8[us]").item()
    if isinstance(cell, datetime.timedelta):
        return f"0:0:{cell.total_seconds():.6f}"
    if type(cell) is datetime.date:  # a moment that happens to be midnight
        return f"{cell} 00:00:00"
    return str(cell).replace("\n", " ")


def _refuse_if_large(path: Path, raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_MEGABYTES * 2**20:
            raise InputError(f"{path}: the workbook unpacks to more than {MAX_MEGABYTES} MB. Save the table as CSV.")
        cells = 0
        for member in archive.infolist():
            # Reading each to its end also shows whether it is as small as it claims to be.
            with archive.open(member) as file:
                cells += (_open_document_span if member.filename == "content.xml" else _excel_span)(_tags(file))
            if cells > MAX_CELLS:
                raise InputError(
                    f"{path}: the workbook spans more than {MAX_CELLS:,} cells. "
                    "Save the table as CSV, or clear any stray cell far from it."
                )


def _tags(file: IO[bytes]) -> Iterator[bytes]:
    """Pieces of XML that do not end inside a tag."""
    rest = b""
    while piece := file.read(2**20):
        whole, end, rest = (rest[-4096:] + piece).rpartition(b">")
        yield whole + end


def _excel_span(pieces: Iterator[bytes]) -> int:
    """A sheet is held as a full rectangle, so one far cell costs as much as all those before it."""
    height = width = 0
    for piece in pieces:
        if found := _FILLED_CELL.findall(piece):
            columns, rows = map(set, zip(*found, strict=True))
            height, width = max(height, *map(int, rows)), max(width, *map(_column_number, columns))
        if height * width > MAX_CELLS:
            break
    return height * width


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _open_document_span(pieces: Iterator[bytes]) -> int:
    """The same, where a row or a cell may stand for any number like it."""
    cells = row = column = height = width = 0
    for piece in pieces:
        for tag, attributes in _OPEN_DOCUMENT_TAG.findall(piece):
            repeats = int(found[1]) if (found := _REPEATS.search(attributes)) else 1
            if tag == b"table":
                cells, row, height, width = cells + height * width, 0, 0, 0
            elif tag == b"table-row":
                row, column = row + repeats, 0
            else:
                column += repeats
                if b"value" in attributes:
                    height, width = row, max(width, column)
    return cells + height * width
