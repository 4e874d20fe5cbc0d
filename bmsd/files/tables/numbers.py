"""The columns of a table that is held whole, as numbers in the units that bmsd uses."""

from contextlib import suppress
from typing import Final

import numpy as np

from bmsd.errors import InputError
from bmsd.files.tables.notation import (
    MARKS,
    column_mark,
    either_reading,
    first_doubtful,
    is_missing,
    number,
    table_mark,
    unit_of_cells,
)
from bmsd.files.tables.options import ReadOptions
from bmsd.files.tables.rows import Flaw
from bmsd.files.tables.table import Table
from bmsd.files.tables.units import Unit, folded, unit_names, units_of
from bmsd.kernels.arrays import Floats

_ROWS_SNIFFED: Final = 2000


class Numbers:
    def __init__(self, table: Table, options: ReadOptions, mark_if_unsure: str = "") -> None:
        self.table, self.options = table, options
        self._read: dict[str, Floats] = {}
        self._samples = {
            quantity: texts[:: len(texts) // _ROWS_SNIFFED + 1].tolist()
            for quantity, texts in table.texts.items()
            if units_of(quantity)
        }
        for quantity, texts in self._samples.items():
            if not table.columns[quantity].unit and (unit := folded(unit_of_cells(texts))) in units_of(quantity):
                table.columns[quantity] = table.columns[quantity]._replace(unit=unit)
        shown = table_mark((texts, self._is_small(quantity)) for quantity, texts in self._samples.items())
        self._mark = shown or mark_if_unsure

    def raw(self, quantity: str) -> Floats:
        """In the file's unit, and NaN where it has no number."""
        if quantity not in self._read:
            self._read[quantity] = self._parse(quantity)
        return self._read[quantity]

    def unit(self, quantity: str) -> Unit | None:
        given = self.options.units.get(quantity)
        return units_of(quantity).get(folded(given) if given else self.table.columns[quantity].unit)

    def converted(self, quantity: str, assumed: Unit | None = None) -> Floats:
        unit = self.unit(quantity) or assumed
        if unit is None:
            raise self.unit_needed(quantity, "has no unit")
        return self.raw(quantity) * unit.scale + unit.offset

    def unit_needed(self, quantity: str, cause: str) -> InputError:
        return InputError(
            f"{self.table.place}: `{self.table.columns[quantity].heading}` {cause}. "
            f"Give its unit with `--unit {quantity}=UNIT`, one of {unit_names(quantity)}."
        )

    def complete_rows(self, series: dict[str, Floats]) -> np.ndarray:
        """Those that have all of these. The others are counted as bad."""
        table = self.table
        known = np.isfinite(list(series.values()))
        complete = known.all(axis=0)
        for row in np.flatnonzero(~complete):
            quantity = list(series)[np.argmin(known[:, row])]
            text, heading = table.texts[quantity][row], table.columns[quantity].heading
            if is_missing(text):
                table.bad.add(Flaw.NO_VALUE, table.at(row), f"no value under `{heading}`")
            else:
                table.bad.add(Flaw.UNREADABLE, table.at(row), f"`{text:.40}` under `{heading}` is no {quantity}")
        table.bad.refuse_if_common(int(complete.sum()))
        return np.flatnonzero(complete)

    def _is_small(self, quantity: str) -> bool:
        """No cell has a thousand volts or degrees, and no vehicle such a speed."""
        in_volts = (quantity, self.table.columns[quantity].unit) == ("voltage", "v")
        return in_volts or quantity in ("speed", "temperature", "ambient")

    def _parse(self, quantity: str) -> Floats:
        texts, sample = self.table.texts[quantity], self._samples[quantity]
        if self.options.decimal_mark:
            mark = MARKS[self.options.decimal_mark]
        elif self._is_small(quantity):
            mark = ""
        elif not (mark := column_mark(sample) or self._mark) and (digits := first_doubtful(sample, ",")):
            row = next(row for row, text in enumerate(texts) if digits in text or first_doubtful([text], ","))
            raise InputError(
                f"{self.table.at(row)}: {either_reading(digits)}. "
                "Settle it with `--decimal-mark comma` or `--decimal-mark point`."
            )
        if mark != "," and not (np.strings.find(texts, "_") >= 0).any():  # Python would read 3_7 as 37
            with suppress(ValueError):
                values = texts.astype(np.float64)
                return np.where(np.isfinite(values), values, np.nan)
        unit = self.table.columns[quantity].unit
        return np.fromiter((number(text, mark, unit) for text in texts), np.float64, len(texts))
