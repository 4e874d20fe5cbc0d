"""The row of headings in a table whose columns may have any names: it is the text that stands above the numbers."""

from collections import Counter
from typing import Final, NamedTuple

from bmsd.errors import InputError
from bmsd.files.pack_table.time_headings import time_rank
from bmsd.files.tables.dates import clock, is_date, moment
from bmsd.files.tables.notation import is_missing, is_number, list_separator
from bmsd.files.tables.sheets import MAX_TITLE_LINES, Sheet, refuse_if_wide
from bmsd.files.tables.units import is_row_of_units, is_unit

_ROWS_OF_VALUES: Final = 30
_CELLS_SEARCHED: Final = 10_000


class HeadingRow(NamedTuple):
    sheet: Sheet
    line: int
    headings: list[str]
    names_time: bool
    named_columns: float  # how many columns of values it names


def find_heading_rows(place: str, sheets: list[Sheet]) -> list[HeadingRow]:
    """The best first, and then those of the workbook's other sheets."""
    found = [row for sheet in sheets if sheet.separator != " " and (row := _best_row(sheet))]
    if not any(row.names_time for row in found):  # spaces split any text, so they come last
        found += [row for sheet in sheets if sheet.separator == " " and (row := _best_row(sheet))]
    if not found:
        raise InputError(
            f"{place}: no row of headings with rows of numbers below it. "
            "A table begins like `time_s,current_a,cell1_v,cell2_v`."
        )
    found.sort(key=lambda row: (row.names_time, row.named_columns * (row.sheet.height or 1)), reverse=True)
    return found[:1] if found[0].sheet.separator else found


def is_value(cell: str) -> bool:
    return is_number(cell) or bool(moment(cell) or clock(cell) or list_separator(cell)) or _is_plain_date(cell)


def _is_plain_date(cell: str) -> bool:
    return cell.lstrip()[:1].isdigit() and is_date(cell)


def _best_row(sheet: Sheet) -> HeadingRow | None:
    rows = {line: row for line, row in enumerate(sheet.rows()) if len(row) > 1 and any(map(str.strip, row))}
    if sheet.separator != " ":
        for line, row in rows.items():
            refuse_if_wide(sheet.at(line), len(row))
    valued = _columns_of_values(list(rows.values()))
    best, values_below = None, 0
    for line, row in rows.items():
        if line > MAX_TITLE_LINES or values_below > _ROWS_OF_VALUES:
            break
        cells = [row[position].strip() for position in valued if position < len(row)]
        names = [cell for cell in cells if not is_missing(cell) and not is_value(cell)]
        names_time = any(map(time_rank, names))
        if names_time:  # cells may be headed by their bare numbers
            names += [cell for cell in cells if cell.isdigit()]
        # A row of units or of types names every column too, but less tellingly.
        count = (len(names) + sum(not is_unit(name) for name in set(names))) / 2
        if len(names) < max(min(2, len(valued) - 1), len(valued) / 4, 1):
            values_below += best is not None and len(cells) == len(valued) and 2 * best.named_columns > len(valued)
        elif best and line == best.line + 1 and is_row_of_units(row):
            continue
        elif best and line == best.line + 1 and _names_groups(best.headings, row, valued):
            best = HeadingRow(sheet, line, [cell.strip() for cell in row], best.names_time or names_time, count)
        elif best is None or _merit(names_time, count) > _merit(best.names_time, best.named_columns):
            best, values_below = HeadingRow(sheet, line, [cell.strip() for cell in row], names_time, count), 0
    return best and best._replace(headings=_completed(best))


def _names_groups(above: list[str], row: list[str], valued: list[int]) -> bool:
    """The upper row may have the word for time, but if it tells fewer columns apart, it names their devices."""
    upper, lower = (
        {cells[at].strip() for at in valued if at < len(cells) and not (is_value(cells[at]) or is_unit(cells[at]))}
        for cells in (above, row)
    )
    return len(lower - {""}) > len(upper - {""})


def _merit(names_time: bool, named_columns: float) -> float:
    return named_columns * (2 if names_time else 1)


def _columns_of_values(rows: list[list[str]]) -> list[int]:
    """From the last rows of the head, which are below any titles."""
    valued: set[int] = set()
    rows_of_values = cells = 0
    for row in reversed(rows):
        filled = [position for position, cell in enumerate(row) if cell]
        if len(positions := [position for position in filled if is_value(row[position])]) > 1:
            valued.update(positions)
            rows_of_values += 1
        if rows_of_values == _ROWS_OF_VALUES or (cells := cells + len(filled)) > _CELLS_SEARCHED:
            break
    return sorted(valued)


def _completed(found: HeadingRow) -> list[str]:
    """A row above may name groups of columns, as `Module 2` above `Cell 1`, or have all of a heading."""
    headings = list(found.headings)
    if found.sheet.separator == " " and headings[0] in ("#", "%"):
        del headings[0]
    headings[0] = headings[0].removeprefix("#").strip() or headings[0]
    above = [cell.strip() for row in found.sheet.rows(max(found.line - 1, 0), found.line) for cell in row]
    if len(above) != len(headings) or sum(map(bool, above)) < 2:
        return headings
    counts, group = Counter(headings), ""
    for position, heading in enumerate(headings):
        group = above[position] or group
        if not heading:
            headings[position] = above[position]
        elif counts[heading] > 1:
            headings[position] = f"{group} {heading}".strip()
    return headings
