"""A pack's table, a block of rows at a time. docs/table-files.md says what is understood."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np

from bmsd.errors import InputError
from bmsd.files.pack_table.long_form import not_one_row_a_moment
from bmsd.files.pack_table.source import Batch, Source
from bmsd.files.tables.chunks import TableFile
from bmsd.files.tables.dates import date_order, guess_of_order
from bmsd.files.tables.notation import is_missing, is_plain, unit_of_cells
from bmsd.files.tables.options import TableOptions
from bmsd.files.tables.rows import BadRows, Flaw
from bmsd.files.tables.sheets import refuse_if_wide
from bmsd.files.tables.units import is_multiple, is_unit, unit_in, without_brackets
from bmsd.kernels.arrays import Floats

_BLOCK_ROWS: Final = 8192
_LATEST_S: Final = 2e11  # beyond any calendar
_VALUES_SNIFFED: Final = 50
_WORKED_OUT: Final = TableOptions()


class _Column(NamedTuple):
    position: int  # in the file
    item: int  # of the list that it holds, if it holds one
    heading: str
    unit: str


class PackTable:
    """`headings` and `units` are those of every column but the time. `guesses` are what had to be assumed.

    `long_form` says why its rows are not all of one pack and one kind, if they are not. `dated` is of its time.
    `settled` has the options that would hold for the same logger's other files, however they were saved.
    `notes`, `rows_skipped` and `values_skipped` are of the latest pass, and `position` is how far that is in `size`.
    """

    def __init__(self, path: Path, options: TableOptions = _WORKED_OUT) -> None:
        # Not at the top, since these load pyarrow.
        from bmsd.files.pack_table.delimited import Delimited
        from bmsd.files.pack_table.parquet import Parquet
        from bmsd.files.pack_table.time_column import TimeColumn
        from bmsd.files.pack_table.values import Values, listed

        self.path, self._file = path, TableFile(path)
        self.size = self._file.size
        self._source: Source = (Parquet if self._file.head.startswith(b"PAR1") else Delimited)(self._file)
        self._values = Values(self._source, options.decimal_mark)
        self._time = TimeColumn(self._source, options, self._values)
        self._lists = {i: shape for i, texts in enumerate(self._source.sample) if (shape := listed(texts))}
        self._columns = list(self._describe_columns())
        refuse_if_wide(self._source.place, len(self._columns))
        self.headings = _distinct(column.heading for column in self._columns)
        self.units = [column.unit for column in self._columns]
        time = None if self._time.heading.startswith("__index") else self._time.heading or None
        self.settled = options._replace(
            time=options.time or time, time_unit=options.time_unit or self._time.unit_guessed
        )
        self.guesses = [*self._source.guesses, *self._time.guesses, *self._values.guesses]
        self._plain = {i for i, texts in enumerate(self._source.sample) if is_plain(texts, self._values.mark)}
        self._plain -= set(() if self._time.is_count else self._time.positions)
        self.dated = self._time.dated
        self.long_form = f"{self._source.place}: {cause}" if (cause := not_one_row_a_moment(self._source)) else ""
        self._source.sample.clear()  # a folder may have hundreds of parts
        self.dates, self.date_order_guessed = self._time.dates, self._time.order_guessed
        self._start_pass()

    @property
    def position(self) -> int:
        return self._file.position

    @property
    def rows_skipped(self) -> int:
        return self._bad.count

    @property
    def notes(self) -> list[str]:
        notes = self._bad.notes
        if self.values_skipped:
            count = f"{self.values_skipped:,} such values are" if self.values_skipped > 1 else "That value is"
            notes.append(f"{self._first_unread}. {count} left out.")
        if self._file.cut_off:
            notes.append(f"{self.path}: the compressed file is cut off. The rows before the cut are read.")
        return notes

    def blocks(self, columns: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        """Time in seconds, and those columns' values in the file's units. A file saved newest first is turned round."""
        blocks = self._in_file_order([self._columns[index] for index in columns])
        return _turned_round(blocks) if self._time.newest_first else blocks

    def _describe_columns(self) -> Iterator[_Column]:
        source = self._source
        for position, (heading, sample) in enumerate(zip(source.headings, source.sample, strict=True)):
            if position in self._time.positions or not (heading or any(sample)):
                continue
            below = source.units[position].strip("[]() ")
            unit = (
                (below if is_unit(below) or is_multiple(below) else "")
                or unit_in(heading)
                or unit_of_cells(sample[:_VALUES_SNIFFED])
            )
            heading = heading or f"column {position + 1}"
            if shape := self._lists.get(position):
                name = without_brackets(heading) or heading
                yield from (_Column(position, item, f"{name}{item + 1}", unit) for item in range(shape.length))
            else:
                yield _Column(position, 0, heading, unit)

    def _start_pass(self) -> None:
        self._bad, self.values_skipped, self._first_unread = BadRows(), 0, ""
        self._file.position = 0

    def _in_file_order(self, columns: list[_Column]) -> Iterator[tuple[Floats, Floats]]:
        self._start_pass()
        time, mark, rows = self._time, self._values.mark, 0
        positions = (*time.positions, *(column.position for column in columns))
        wanted = {position: position in self._plain for position in positions}
        for batch, time_s in time.timed(self._source.batches(wanted, time.position, mark, self._bad)):
            timed = np.abs(time_s) < _LATEST_S
            values = self._read(batch, columns, timed)
            if not timed.all():
                self._count_untimed(batch, timed)
                time_s, values = time_s[timed], values[timed]
            rows += len(time_s)
            for start in range(0, len(time_s), _BLOCK_ROWS):
                yield time_s[start : start + _BLOCK_ROWS].copy(), values[start : start + _BLOCK_ROWS].copy()
        self._bad.refuse_if_common(rows)
        if not rows:
            raise InputError(f"{self._source.place}: there are no rows of data below these headings.")

    def _read(self, batch: Batch, columns: list[_Column], timed: np.ndarray) -> Floats:
        values, unread = np.empty((len(columns), len(timed))), np.empty((len(columns), len(timed)), bool)
        lists: dict[int, tuple[Floats, np.ndarray]] = {}
        for index, (position, item, _, unit) in enumerate(columns):
            if position not in self._lists:
                values[index], unread[index] = self._values.floats(batch, position, unit)
                continue
            if position not in lists:
                lists[position] = self._values.lists(batch, position, unit, self._lists[position])
            values[index], unread[index] = (each[:, item] for each in lists[position])
        unread &= timed
        if unread.any() and not self.values_skipped:
            row, index = np.argwhere(unread.T)[0].tolist()
            text = str(batch.columns[columns[index].position][row].as_py()).strip()
            self._first_unread = f"{batch.at(row)}: `{text:.40}` under `{columns[index].heading}` is not a number"
        self.values_skipped += int(np.count_nonzero(unread))
        return values.T

    def _count_untimed(self, batch: Batch, timed: np.ndarray) -> None:
        texts, heading = self._time.texts(batch), self._time.heading
        for row in np.flatnonzero(~timed).tolist():
            if is_missing(texts[row]):
                self._bad.add(Flaw.NO_VALUE, batch.at(row), f"no value under `{heading}`")
            else:
                cause = f"`{texts[row].strip():.40}` under `{heading}` is no time like the first"
                self._bad.add(Flaw.UNREADABLE, batch.at(row), cause, "Check `time` and `date_order` under [table].")


def open_parts(paths: Sequence[Path], options: TableOptions = _WORKED_OUT) -> list[PackTable]:
    """One logger's files. Together they show the order of day and month, which one day's file cannot."""
    tables = [PackTable(path, options) for path in paths]
    pooled = date_order(dict.fromkeys(date for table in tables for date in table.dates))
    if len(tables) > 1 and pooled.plausible:
        for index, table in enumerate(tables):
            if table.date_order_guessed not in (None, pooled.likeliest):
                tables[index] = PackTable(table.path, options._replace(date_order=pooled.likeliest))
                tables[index].settled = table.settled
                if not pooled.proven:
                    tables[index].guesses.append(guess_of_order(table.dates[0], pooled.likeliest))
    return tables


def _distinct(headings: Iterable[str]) -> list[str]:
    """A heading that comes again is numbered, so that each column can be named."""
    counts: Counter[str] = Counter()
    distinct = []
    for heading in headings:
        counts[heading] += 1
        distinct.append(heading if counts[heading] == 1 else f"{heading} #{counts[heading]}")
    return distinct


def _turned_round(blocks: Iterator[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, Floats]]:
    """By way of a temporary file, so that memory stays flat."""
    with tempfile.TemporaryFile() as file:
        starts = []
        for time_s, values in blocks:
            starts.append(file.tell())
            np.save(file, time_s[::-1].copy())
            np.save(file, values[::-1].copy())
        for start in reversed(starts):
            file.seek(start)
            yield np.load(file), np.load(file)
