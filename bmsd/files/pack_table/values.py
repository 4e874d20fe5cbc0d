"""Columns of numbers, text or lists as floats."""

import math
from collections import Counter
from itertools import islice
from typing import Final, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bmsd.errors import InputError
from bmsd.files.pack_table.source import ArrowArray, Batch, Source
from bmsd.files.tables.notation import (
    MARKS,
    column_mark,
    either_reading,
    first_doubtful,
    is_missing,
    list_items,
    list_separator,
    number,
    table_mark,
)
from bmsd.files.tables.rows import BadRows
from bmsd.files.tables.units import folded, unit_in
from bmsd.kernels.arrays import Floats

_TRUTHS: Final = {
    word: value
    for words, value in (
        ("true wahr vrai verdadero vero waar charging charge chg", 1.0),
        ("false falsch faux falso onwaar discharging discharge dchg dsg idle rest standby", 0.0),
    )
    for word in words.split()
}
_BATCHES_SEARCHED: Final = 8
_VALUES_SNIFFED: Final = 200


class Listed(NamedTuple):
    """How a column holds a list in each row."""

    separator: str
    length: int


def listed(sample: list[str]) -> Listed | None:
    texts = [text for text in sample[:_VALUES_SNIFFED] if not is_missing(text)]
    separators = Counter(map(list_separator, texts))
    if not texts or not (separator := separators.most_common(1)[0][0]):
        return None
    return Listed(separator, Counter(len(list_items(text, separator)) for text in texts).most_common(1)[0][0])


class Values:
    """Knows the table's decimal mark."""

    def __init__(self, source: Source, given: str | None) -> None:
        self._source, self._given = source, MARKS.get(given or "", "")
        self._units = [folded(unit or unit_in(each)) for each, unit in zip(source.headings, source.units, strict=True)]
        self.mark = self._given or self._shown(dict(enumerate(source.sample)))
        self.guesses: list[str] = []

    def look_further(self, time: int) -> None:
        """A pack at rest may show no mark but that of 3,701 in its first rows."""
        source = self._source
        marks = "," if source.point_is_usual else ".,"
        doubts = (
            {}
            if self.mark
            else {i: found for i, texts in enumerate(source.sample) if (found := first_doubtful(texts, marks))}
        )
        if not doubts:
            return
        everything = dict.fromkeys(range(len(source.headings)), False)
        for batch in islice(source.batches(everything, time, "", BadRows()), _BATCHES_SEARCHED):
            texts = {i: each.unique().drop_null().to_pylist() for i, each in batch.columns.items() if is_text(each)}
            if mark := self._shown(texts):
                self.mark = mark
                return
        in_millivolts = [digits for position, digits in doubts.items() if self._units[position] == "mv"]
        digits = (in_millivolts or list(doubts.values()))[0]
        if in_millivolts or "." in digits:
            self.mark = "," if in_millivolts and "." in digits else "."
            self.guesses.append(
                f"`{digits}` is taken as {number(digits, self.mark):g}. `decimal_mark` under [table] settles it."
            )

    def floats(self, batch: Batch, position: int, unit: str) -> tuple[Floats, np.ndarray]:
        """With the rows whose value is there but cannot be read."""
        return self._floats(batch.columns[position], batch, position, unit)

    def lists(self, batch: Batch, position: int, unit: str, shape: Listed) -> tuple[Floats, np.ndarray]:
        """A list of another length has no value that can be given to a cell for certain."""
        column = batch.columns[position]
        if is_text(column):
            bare = pc.utf8_trim(pc.replace_substring_regex(column, r"^\s*\d+:", ""), "[](){} " + shape.separator)
            column = (
                pc.split_pattern(bare, shape.separator) if shape.separator != " " else pc.utf8_split_whitespace(bare)
            )
        lengths = _as_floats(pc.list_value_length(column))
        whole = lengths == shape.length
        items, unread = self._floats(column.filter(pa.array(whole)).flatten(), batch, position, unit)
        values = np.full((len(column), shape.length), np.nan)
        values[whole] = items.reshape(-1, shape.length)
        wrong = np.zeros(values.shape, bool)
        wrong[whole] = unread.reshape(-1, shape.length)
        for row in np.flatnonzero(~whole & (lengths > 0)):
            wrong[row] = not is_missing(str(batch.columns[position][row].as_py()).strip("[]"))
        return values, wrong

    def _floats(self, column: ArrowArray, batch: Batch, position: int, unit: str) -> tuple[Floats, np.ndarray]:
        if not is_text(column):
            values = _as_floats(column)
            infinite = np.isinf(values)
            return np.where(infinite, np.nan, values) if infinite.any() else values, infinite
        coded = column.fill_null("").dictionary_encode()
        texts = coded.dictionary.to_pylist()
        # Part of a file may have been saved by another program.
        mark = self._given or column_mark(texts) or self.mark
        if not mark and (digits := first_doubtful(texts, ",")):
            row = next(row for row, text in enumerate(batch.columns[position].to_pylist()) if "," in str(text))
            raise InputError(
                f"{batch.at(row)}: {either_reading(digits)}. "
                'Settle it with `decimal_mark = "comma"` or `decimal_mark = "point"` under [table].'
            )
        values = np.array([number(text, mark, unit) for text in texts])
        unread = np.zeros(len(texts), bool)
        for index in np.flatnonzero(np.isnan(values)):
            values[index] = _TRUTHS.get(texts[index].strip().casefold(), math.nan)
            unread[index] = math.isnan(values[index]) and not is_missing(texts[index])
        indices = coded.indices.to_numpy()
        return values[indices], unread[indices]

    def _shown(self, columns: dict[int, list[str]]) -> str:
        return table_mark((texts, self._units[position] in ("v", "c", "degc")) for position, texts in columns.items())


def is_text(column: ArrowArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def moments_as_s(column: ArrowArray) -> Floats | None:
    """Of Parquet's timestamps, or of text that is all in the form of ISO 8601: the quick way for both."""
    for zone in (None, "UTC") if is_text(column) else ():
        try:
            column = column.cast(pa.timestamp("us", zone))
            break
        except pa.ArrowInvalid:
            continue
    return _as_floats(column.cast(pa.int64())) / 1e6 if pa.types.is_timestamp(column.type) else None


def _as_floats(column: ArrowArray) -> Floats:
    try:
        floats = column if column.type == pa.float64() else column.cast(pa.float64(), safe=False)
    except pa.ArrowException:  # moments, or lists of no one length
        return np.full(len(column), np.nan)
    return floats.to_numpy(zero_copy_only=False)
