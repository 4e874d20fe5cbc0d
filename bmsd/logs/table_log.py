"""A decoded table, in one file or several, as frames.

`TableLog(paths)` gives every column as the file has it, and `ColumnCatalogue(log.columns)` names them: that is for a
draft. A drafted configuration needs `[table]`, from `log.settled`, and a `unit` wherever the heading names none. It
needs no `dbc`, `[rates]` or `timeout_s`: the core steps at the rows, and `open_table` suits the timeouts to them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Final

import numpy as np

from bmsd.config.root import Config
from bmsd.config.signals import Source
from bmsd.config.table import TableSettings
from bmsd.config.table_columns import VALUE_BYTES, TableColumn, column_key, columns_of
from bmsd.config.templates import expand
from bmsd.errors import InputError, suggestion
from bmsd.files.pack_table import PackTable, TableOptions, open_parts
from bmsd.files.tables.units import Unit, folded, is_multiple, unit_named
from bmsd.kernels.arrays import Floats
from bmsd.logs.parts import parts_of
from bmsd.logs.reader import is_can_log
from bmsd.logs.source import note_once
from bmsd.logs.table_order import Order, beyond_row, order_of, reordered
from bmsd.logs.table_times import Gaps, in_order, spread_over_stamps
from bmsd.logs.timestamps import JITTER_S, on_one_clock
from bmsd.records.frames import EXTENDED, FD, FRAME, Frames

_SHORTEST_TIMEOUT_S: Final = 30.0
_TIMEOUT_GAPS: Final = 2.5  # one row may be lost
_USUAL_SHARE: Final = 0.9  # of the gaps; the others may be times when the pack was off
_LEAST_ALIKE: Final = 4  # columns; fewer may all be zero in earnest
_BATCH_FRAMES: Final = 1 << 16


class TableLog:
    """Reads like a Log, as often as wanted."""

    def __init__(
        self,
        paths: Sequence[Path],
        columns: Sequence[TableColumn] | None = None,
        settings: TableSettings | None = None,
        reset_s: float = 0.0,
    ) -> None:
        options = TableOptions(**(settings or TableSettings()).model_dump())
        files, self._opening_notes = parts_of(paths, lambda path: _is_a_part(path, options, columns), "table")
        if not files:
            raise InputError(f"{paths[0]}: there is no table of the pack in this folder.")
        for path in filter(is_can_log, files):
            raise InputError(
                f"{path}: these are CAN frames, and no decoded table. They need a DBC, and a configuration "
                "without [table]."
            )
        tables = open_parts(files, options)
        # With a condition, a configuration may pick the rows of one pack.
        if not any(each.conditions for each in columns or ()):
            for table in filter(attrgetter("long_form"), tables):
                raise InputError(table.long_form)
        self._orders = {table: order_of(table) for table in tables}
        self._starts_s = starts_s = {table: _first_time_s(table, self._orders[table]) for table in tables}
        # Files that each count from zero stay in the order given.
        self._tables = sorted(tables, key=starts_s.__getitem__) if np.ptp([*starts_s.values()]) > JITTER_S else tables
        first = self._tables[0]
        self.columns = list(map(_as_headed, first.headings, first.units) if columns is None else columns)
        self.paths, self.first_s = [table.path for table in self._tables], starts_s[first]
        self.settled, self.guesses = first.settled, first.guesses
        self.size = sum(table.size for table in tables)
        self.position = self.lines_skipped = self.rows = 0
        self.notes = list(self._opening_notes)
        self._reset_s = reset_s
        self._wanted = list(dict.fromkeys(name for each in self.columns for name in (each.name, *each.conditions)))
        self._places = {table: _places(table, self._wanted) for table in tables}

    def __iter__(self) -> Iterator[Frames]:
        self.notes = list(self._opening_notes)
        return on_one_clock(self._as_logged(), self.first_s, self.notes, self._reset_s)

    def each_file(self) -> Iterator["TableLog"]:
        """As a log of its own."""
        for table in self._tables:
            log = copy(self)
            log._tables, log.paths, log.size, log._opening_notes = [table], [table.path], table.size, []
            log.first_s, log.position = self._starts_s[table], 0
            yield log

    def timeouts_s(self) -> dict[str, float]:
        """For each column, by its key: the silence up to which its values are joined up."""
        gaps = Gaps(len(self._wanted))
        for rows in self._blocks():
            gaps.add(rows[:, 0], rows[:, 1:])
        timeouts_s = np.fmax(_TIMEOUT_GAPS * gaps.quantile_s(_USUAL_SHARE), _SHORTEST_TIMEOUT_S).round()
        return dict(zip(map(column_key, self._wanted), timeouts_s.tolist(), strict=True))

    def _blocks(self) -> Iterator[Floats]:
        """Rows of the time and the wanted columns."""
        done = self.rows = self.lines_skipped = 0
        for table, logged in self._parts():
            strays: list[int] = []
            blanks: list[int] = []
            blocks = _without_placeholder_rows(logged, blanks.append)
            scale, offset = np.array([Unit(1.0), *self._conversions(table)]).T
            invalid = [(self._wanted.index(each.name) + 1, each.invalid) for each in self.columns if each.invalid]
            for rows in spread_over_stamps(in_order(blocks, strays.append), self._note_coarse_stamps):
                values = rows * scale + offset
                for place, placeholders in invalid:  # sent, but no reading
                    values[np.isin(rows[:, place], placeholders), place] = math.inf
                self.position, self.rows = done + table.position, self.rows + len(rows)
                yield values
            if count := sum(strays):
                note_once(self.notes, f"{table.path}: rows with a time far from their neighbours', left out: {count}.")
            if blank := sum(blanks):
                note_once(self.notes, f"{table.path}: rows with one placeholder in every column, left out: {blank}.")
            self.notes += [note for note in (*self._orders[table].notes, *table.notes) if note not in self.notes]
            self.lines_skipped += table.rows_skipped + count + blank
            done += table.size

    def _parts(self) -> Iterator[tuple[PackTable, Iterator[Floats]]]:
        """Each without the rows that the parts before it had."""
        last = np.array([-math.inf])

        def remembered(blocks: Iterator[Floats]) -> Iterator[Floats]:
            nonlocal last
            for rows in blocks:
                last = rows[-1].copy()
                yield rows

        for table in self._tables:
            read, overlaps = partial(self._rows_of, table), table.dated and self._starts_s[table] <= last[0]
            yield table, remembered(beyond_row(last, read, partial(self._note_overlap, table)) if overlaps else read())

    def _rows_of(self, table: PackTable) -> Iterator[Floats]:
        return reordered(table.blocks(self._places[table]), self._orders[table])

    def _note_overlap(self, table: PackTable, count: int) -> None:
        if count:
            note_once(self.notes, f"{table.path}: its first {count:,} rows are in the part before, and count once.")

    def _note_coarse_stamps(self, step_s: float) -> None:
        if not any("share their time" in note for note in self.notes):
            self.notes.append(f"{self.paths[0]}: rows share their time, and are spread over the {step_s:g} s after it.")

    def _conversions(self, table: PackTable) -> Iterator[Unit]:
        quantities = {column.name: column.converted_as for column in self.columns}
        for name, place in zip(self._wanted, self._places[table], strict=True):
            quantity = quantities.get(name, "")
            yield unit_named("real" if quantity == "resistance" else quantity, table.units[place]) or Unit(1.0)

    def _as_logged(self) -> Iterator[Frames]:
        batch_rows = max(_BATCH_FRAMES // max(len(self.columns), 1), 1)
        for block in self._blocks():
            for first in range(0, len(block), batch_rows):
                if len(frames := self._frames(block[first : first + batch_rows])):
                    yield frames

    def _frames(self, rows: Floats) -> Frames:
        place_of = {name: place for place, name in enumerate(self._wanted, start=1)}
        frames = np.zeros((len(rows), len(self.columns)), FRAME)
        frames["time_s"], frames["can_id"], frames["flags"] = rows[:, :1], range(len(self.columns)), EXTENDED | FD
        values = rows[:, [place_of[column.name] for column in self.columns]]
        sent, fields = ~np.isnan(values), frames["data"].view("<i8")
        fields[..., 0], frames["length"] = values.astype("<f8").view("<i8"), VALUE_BYTES
        for place, column in enumerate(self.columns):
            if column.whole or column.conditions:
                names = dict.fromkeys((column.name, *column.conditions))
                codes = rows[:, [place_of[name] for name in names]][:, int(not column.whole) :]
                sent[:, place] &= (usable := np.abs(codes) < 2**53).all(axis=1)
                fields[:, place, int(not column.whole) : len(names)] = np.where(usable, codes, 0).round()
                frames["length"][:, place] = VALUE_BYTES * len(names)
        return frames.reshape(-1) if sent.all() else frames[sent]


def open_table(paths: Sequence[Path], config: Config, reset_s: float = 0.0) -> tuple[TableLog, Config]:
    """The log, and the configuration with a timeout that suits the table wherever it gives none."""
    log = TableLog(paths, columns_of(config.signals), config.table, reset_s)
    timeouts_s = log.timeouts_s()

    def suited(given: object) -> object:
        if isinstance(given, tuple):
            return tuple(map(suited, given))
        if isinstance(given, Source) and given.name and given.timeout_s is None:
            usual_s = float(np.median([timeouts_s[column_key(name)] for name in expand(given.name)]))
            return given.model_copy(update={"timeout_s": usual_s})
        return given

    signals = config.signals.model_copy(update={key: suited(given) for key, given in config.signals})
    return log, config.model_copy(update={"signals": signals})


def _as_headed(heading: str, unit: str) -> TableColumn:
    """A signal has no unit like `0.1 A` or `мВ`, so such a column is converted as it is read, as a replay will do."""
    for quantity, own in (("voltage", "V"), ("current", "A"), ("temperature", "degC")):
        if (is_multiple(unit) or not folded(unit).isascii()) and unit_named(quantity, unit):
            return TableColumn(heading, own, quantity)
    return TableColumn(heading, unit)


def _without_placeholder_rows(blocks: Iterator[Floats], left_out: Callable[[int], None]) -> Iterator[Floats]:
    """A logger that gets no answer writes 0, -1 or -999 throughout. As a current or a temperature, that would pass."""
    for rows in blocks:
        if rows.shape[1] > _LEAST_ALIKE and (blank := (rows[:, 1] == rows[:, -1]) & (rows[:, 1] <= 0)).any():
            blank[blank] = np.ptp(rows[blank, 1:], axis=1) == 0
            left_out(int(blank.sum()))
            rows = rows[~blank]
        if len(rows):
            yield rows


def _is_a_part(path: Path, options: TableOptions, columns: Sequence[TableColumn] | None) -> bool:
    try:
        table = PackTable(path, options)
        _places(table, [column.name for column in columns or ()])
        _first_time_s(table, Order())
    except InputError:
        return False
    return not is_can_log(path)


def _first_time_s(table: PackTable, order: Order) -> float:
    for rows in in_order(reordered(table.blocks([]), order), lambda count: None):
        return float(rows[0, 0])
    raise InputError(" ".join([f"{table.path}: there is no row of data in this table.", *table.notes]))


def _places(table: PackTable, names: Sequence[str]) -> list[int]:
    # A condition's name can hold only letters, digits and underscores.
    loosely = {folded(heading): place for place, heading in reversed(list(enumerate(table.headings)))}
    exactly = {column_key(heading): place for place, heading in reversed(list(enumerate(table.headings)))}
    places = []
    for name in names:
        if (place := exactly.get(column_key(name), loosely.get(folded(name)))) is None:
            hint = suggestion(name, table.headings) or f" The headings are {', '.join(table.headings):.300}."
            raise InputError(f"{table.path}: no column is headed `{name}`.{hint}")
        places.append(place)
    return places
