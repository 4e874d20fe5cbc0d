"""Finding the table in a file: its headings below any titles, its units, and its rows of data."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import takewhile
from typing import Final, NamedTuple

import numpy as np

from bmsd.errors import InputError, suggestion
from bmsd.files.tables.dates import moment
from bmsd.files.tables.notation import begins_like_a_value
from bmsd.files.tables.rows import BadRows, Body
from bmsd.files.tables.sheets import MAX_TITLE_LINES, Sheet, refuse_if_wide
from bmsd.files.tables.table import Column, Schema, Table
from bmsd.files.tables.units import folded, units_of

_MAX_LINES_BEFORE_DATA: Final = 20
# A number or a duration, and nothing else.
_VALUE: Final = re.compile(r"[-+−]?[.,]?\d[\d.,:]*([eE][-+]?\d+)?")


class _Header(NamedTuple):
    sheet: Sheet
    line: int
    headings: list[str]
    candidates: dict[str, list[Column]]
    kinds: tuple[tuple[str, ...], ...]

    @property
    def missing(self) -> list[str]:
        return min(([name for name in kind if name not in self.candidates] for kind in self.kinds), key=len)

    @property
    def keys(self) -> list[int]:
        """Positions of the columns by which a row of data is told from any other."""
        kind = next(kind for kind in self.kinds if all(name in self.candidates for name in kind))
        return [self.candidates[name][0].position for name in kind]

    @property
    def below(self) -> Iterator[list[str]]:
        return self.sheet.rows(self.line + 1, self.line + 1 + _MAX_LINES_BEFORE_DATA)

    @property
    def heads_values(self) -> bool:
        """Some row has all that is needed. Under a title that only reads like headings, none does."""
        return any(all(key < len(row) and begins_like_a_value(row[key]) for key in self.keys) for row in self.below)


def find_table(place: str, sheets: list[Sheet], schema: Schema) -> Table:
    headers = [header for sheet in sheets if (header := _best_header(sheet, schema))]
    whole = [header for header in headers if not header.missing]
    if schema.bare and not any(header.heads_values for header in whole):
        whole = [header for sheet in sheets if (header := _bare_header(sheet, schema))] or whole
    if not whole:
        raise _no_table(place, headers, schema)
    chosen = max(whole, key=lambda header: (header.heads_values, header.sheet.height))
    for quantity in schema.named.keys() - chosen.candidates.keys():
        raise _no_column(chosen, quantity, schema)
    columns = _with_units(chosen, _unambiguous(chosen))
    # A long test runs on over several sheets.
    parts = [chosen] if chosen.sheet.separator else [each for each in whole if each.headings == chosen.headings]
    table = _take_rows(parts, columns)
    if not any(len(lines) for _, lines in table.origins):
        table.bad.refuse_if_common(0)
        raise InputError(f"{chosen.sheet.at(chosen.line)}: there are no rows of data below these headings.")
    return table


def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell.strip()) is not None or moment(cell) is not None


def _best_header(sheet: Sheet, schema: Schema) -> _Header | None:
    """Of the lines that name all that is needed and have data below, the most telling. Else the nearest miss."""
    near: list[_Header] = []
    whole: list[_Header] = []
    for line, cells in enumerate(_first_rows(sheet)):
        if whole and _is_data(cells, whole[0].keys):
            break
        if len(cells) < 2 or sum(map(begins_like_a_value, cells)) > len(cells) / 2:
            continue
        header = _Header(sheet, line, [cell.strip() for cell in cells], schema.recognise(cells), schema.kinds)
        has_data = not header.missing and any(_is_data(row, header.keys) for row in header.below)
        (whole if has_data else near).append(header)
    return max(whole, key=_information) if whole else min(near, key=_distance, default=None)


def _bare_header(sheet: Sheet, schema: Schema) -> _Header | None:
    """As if headings without units stood above the first row of values."""
    kind = schema.kinds[0]
    for line, cells in enumerate(_first_rows(sheet)):
        if len(cells) == len(kind) and all(map(_is_value, cells)):
            columns = {quantity: [Column(position, quantity, "")] for position, quantity in enumerate(kind)}
            # What stands right above in as many columns may be headings, but may as well be a bad row.
            above = (len(row) == len(kind) for row in reversed(list(sheet.rows(0, line))))
            return _Header(sheet, line - 1 - sum(takewhile(bool, above)), list(kind), columns, schema.kinds)
    return None


def _first_rows(sheet: Sheet) -> Iterator[list[str]]:
    for line, row in enumerate(sheet.rows(0, MAX_TITLE_LINES)):
        if sheet.separator != " ":
            refuse_if_wide(sheet.at(line), len(row))
        yield row


def _information(header: _Header) -> tuple[bool, int, int, int]:
    units = sum(bool(columns[0].unit) for columns in header.candidates.values())
    return header.heads_values, len(header.candidates), units, header.line


def _distance(header: _Header) -> tuple[int, bool, int]:
    return len(header.missing), header.sheet.separator == " ", -len(header.headings)


def _is_data(row: list[str], keys: list[int]) -> bool:
    """It has a time or a frequency, or else both of the other values."""
    if keys[0] < len(row) and begins_like_a_value(row[keys[0]]):
        return True
    return all(key < len(row) and begins_like_a_value(row[key]) for key in keys[1:])


def _unambiguous(header: _Header) -> dict[str, Column]:
    for quantity in ("current", "voltage"):
        headings = list(dict.fromkeys(column.heading for column in header.candidates.get(quantity, ())))
        units = {column.unit for column in header.candidates.get(quantity, ())}
        if len(headings) > len(units):  # the same reading in two units is no choice
            raise InputError(
                f"{header.sheet.at(header.line)}: the {quantity} may be `{headings[0]}` or `{headings[1]}`. "
                f"Choose with `--column '{quantity}={headings[0]}'`."
            )
    return {
        quantity: max(columns, key=lambda column: bool(column.unit)) for quantity, columns in header.candidates.items()
    }


def _with_units(header: _Header, columns: dict[str, Column]) -> dict[str, Column]:
    """Some cyclers put the units in a row of their own."""
    row = next((row for row in header.below if any(map(str.strip, row))), [])
    for quantity, column in columns.items():
        if column.position < len(row) and (unit := folded(row[column.position])) in units_of(quantity):
            columns[quantity] = column._replace(unit=unit)
    return columns


def _take_rows(parts: list[_Header], columns: dict[str, Column]) -> Table:
    """Only the columns that are wanted are kept, and packed, at 16 bytes for most values."""
    bad, origins = BadRows(), []
    pieces: dict[str, list[np.ndarray]] = {quantity: [] for quantity in columns}
    for part in parts:
        body = Body(part.sheet, part.line, part.headings, partial(_is_data, keys=part.keys))
        for chunk in part.sheet.chunks():
            rows = dict(body.rows(chunk, bad))
            origins.append((part.sheet, np.fromiter(rows, np.int64, len(rows))))
            for quantity, column in columns.items():
                texts = [row[column.position].strip() for row in rows.values()]
                pieces[quantity].append(np.array(texts, np.dtypes.StringDType()))
    whole = {quantity: np.concatenate(pieces.pop(quantity)) for quantity in columns}
    return Table(parts[0].sheet.place, columns, whole, origins, bad)


def _no_table(place: str, headers: list[_Header], schema: Schema) -> InputError:
    if not headers:
        return InputError(f"{place}: no row of headings. Add one, such as `{schema.example}`.")
    nearest = min(headers, key=_distance)
    return _no_column(nearest, nearest.missing[0], schema)


def _no_column(header: _Header, quantity: str, schema: Schema) -> InputError:
    place, headings = header.sheet.at(header.line), [heading for heading in header.headings if heading]
    listed = f"{', '.join(headings):.300}"
    if wanted := schema.named.get(quantity):
        hint = suggestion(wanted, headings) or f" The headings are {listed}."
        return InputError(f"{place}: no column is headed `{wanted}`.{hint}")
    return InputError(f"{place}: no {quantity} among the headings {listed}. {schema.remedy.format(quantity=quantity)}")
