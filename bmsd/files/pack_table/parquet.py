"""Parquet as a source."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, Final

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bmsd.errors import InputError
from bmsd.files.pack_table.source import ArrowArray, Batch
from bmsd.files.tables.chunks import TableFile
from bmsd.files.tables.rows import BadRows
from bmsd.files.tables.sheets import refuse_if_wide
from bmsd.files.tables.workbooks import as_text

_SAMPLED_VALUES: Final = 100_000
_BATCH_ROWS: Final = 4096


class Parquet:
    point_is_usual = True

    def __init__(self, file: TableFile) -> None:
        self._file, self.place = file, str(file.path)
        self.guesses: list[str] = []
        with self._open() as parquet:
            self._names = parquet.schema_arrow.names
            refuse_if_wide(self.place, len(self._names))
            self._ranges = _range_indexes(parquet.schema_arrow)
            self.headings = [name.strip() for name in (*self._names, *(each["name"] for each in self._ranges))]
            rows = min(_SAMPLED_VALUES // max(len(self.headings), 1), 2000)
            first = next(self._columns(parquet, list(range(len(self.headings))), rows), None)
            if first is None:
                raise InputError(f"{self.place}: the table has no rows.")
            self.sample = [_texts(column) for column in first[1].values()]
        self.units = [""] * len(self.headings)

    def batches(self, wanted: Mapping[int, bool], time: int, mark: str, bad: BadRows) -> Iterator[Batch]:
        with self._open() as parquet:
            for first, columns in self._columns(parquet, list(wanted), _BATCH_ROWS):
                self._file.position = self._file.size * (first + len(columns[time])) // parquet.metadata.num_rows
                yield Batch(columns, partial(self._at, first))

    def _at(self, first: int, row: int) -> str:
        return f"{self.place}, row {first + row + 1}"

    def _columns(self, parquet: Any, positions: list[int], rows: int) -> Iterator[tuple[int, dict[int, ArrowArray]]]:
        stored = {position: self._names[position] for position in positions if position < len(self._names)}
        if len(set(self._names)) < len(self._names):
            raise InputError(f"{self.place}: two columns have the same name. Rename one.")
        first = 0
        for batch in parquet.iter_batches(rows, columns=list(stored.values()) or self._names[:1], use_threads=False):
            columns = {position: _plain(batch.column(name)) for position, name in stored.items()}
            for position, index in enumerate(self._ranges, len(self._names)):
                columns[position] = pa.array(index["start"] + index["step"] * (first + np.arange(len(batch))))
            yield first, columns
            first += len(batch)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with self._file.open() as file:
            try:
                # Without a buffer, each column of a row group is read whole.
                yield pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
            except (pa.ArrowException, OSError, ValueError) as error:
                cause = " ".join(str(error).split())
                raise InputError(
                    f"{self.place}: not a readable Parquet file ({cause:.120}). Export it again."
                ) from None


def _range_indexes(schema: Any) -> list[dict[str, Any]]:
    """pandas stores an index of evenly spaced whole numbers as its start and step alone."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    return [each for each in indexes if isinstance(each, dict) and isinstance(each.get("name"), str)]


def _plain(column: ArrowArray) -> ArrowArray:
    """As one of the few types that the reader knows."""
    types = pa.types
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if types.is_timestamp(kind):  # without its zone, it is UTC
        return column.cast(pa.timestamp("us", kind.tz), safe=False).cast(pa.timestamp("us"))
    if types.is_duration(kind) or types.is_time(kind):
        counts = column.view(pa.int64() if kind.bit_width == 64 else pa.int32()).to_pylist()
        per_second = 1000 ** ("s", "ms", "us", "ns").index(kind.unit)
        return pa.array(["" if count is None else f"0:0:{count / per_second:.6f}" for count in counts])
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return column
    if types.is_integer(kind) or types.is_floating(kind):
        return column
    if types.is_boolean(kind) or types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False)
    try:
        return column.cast(pa.string())
    except pa.ArrowException:  # such as a struct, or bytes that are no text
        return pa.nulls(len(column), pa.float64())


def _texts(column: ArrowArray) -> list[str]:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.string())
    return ["" if value is None else as_text(value).strip() for value in column.to_pylist()]
