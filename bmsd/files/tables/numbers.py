"""Numbers as people and spreadsheets write them, in the units that bmsd uses."""

import math
import re
from contextlib import suppress
from typing import Final

import numpy as np

from bmsd.errors import InputError
from bmsd.files.tables.options import DecimalMark, ReadOptions
from bmsd.files.tables.table import Table
from bmsd.files.tables.units import Unit, folded, unit_names, units_of
from bmsd.kernels.arrays import Floats

_MARKS: Final = {DecimalMark.POINT: ".", DecimalMark.COMMA: ","}
_OTHER_MARK: Final = {".": ",", ",": "."}
_NO_VALUE: Final = {"", "-", "--", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_TIDY: Final = str.maketrans("−–", "--", " \u00a0\u202f\u2009'’\"=")
# A value that shows its decimal mark, because that mark cannot be grouping its thousands.
_GROUPED: Final = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in _OTHER_MARK.items()
}
_PLAIN: Final = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_ROWS_SNIFFED: Final = 5000


class Numbers:
    """Reads a table's columns with the one decimal mark that it uses throughout."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self._mark = _MARKS[options.decimal_mark] if options.decimal_mark else _decimal_mark(table)

    def raw(self, quantity: str) -> Floats:
        """In the file's unit, and NaN where it has no value."""
        texts = self.table.texts[quantity]
        if self._mark == ".":
            with suppress(ValueError):
                values = np.array(texts, np.float64)
                return np.where(np.isfinite(values), values, np.nan)
        return np.array([self._number(text, quantity, row) for row, text in enumerate(texts)])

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

    def _number(self, text: str, quantity: str, row: int) -> float:
        digits, other = text.translate(_TIDY), _OTHER_MARK[self._mark]
        if digits.casefold() in _NO_VALUE:
            return math.nan
        if digits.startswith("(") and digits.endswith(")"):  # an accountant's minus
            digits = f"-{digits[1:-1]}"
        if other in digits and _GROUPED[other].fullmatch(digits):
            digits = digits.replace(other, "")
        if other not in digits:
            with suppress(ValueError):
                value = float(digits.replace(",", "."))
                return value if math.isfinite(value) else math.nan
        hint = f", with `{self._mark}` as the decimal mark. `--decimal-mark` sets it" if other in digits else ""
        heading = self.table.columns[quantity].heading
        raise InputError(f"{self.table.at(row)}: `{text:.40}` under `{heading}` is not a number{hint}.")


def _decimal_mark(table: Table) -> str:
    shown = dict.fromkeys(_OTHER_MARK, 0)
    doubtful = None
    for quantity, texts in table.texts.items():
        for row in range(0, len(texts), len(texts) // _ROWS_SNIFFED + 1) if units_of(quantity) else ():
            digits = texts[row].translate(_TIDY)
            for mark in _OTHER_MARK if _PLAIN.fullmatch(digits) else ():
                if mark not in digits:
                    continue
                # No cell has a thousand volts.
                if not _GROUPED[mark].fullmatch(digits) or (quantity, table.columns[quantity].unit) == ("voltage", "v"):
                    shown[mark] += 1
                elif mark == ",":
                    doubtful = doubtful or (row, digits)
    if doubtful and not any(shown.values()):
        row, digits = doubtful
        raise InputError(
            f"{table.at(row)}: `{digits}` may be {digits.replace(',', '.')} or {digits.replace(',', '')}. "
            "Settle it with `--decimal-mark comma` or `--decimal-mark point`."
        )
    return "," if shown[","] > shown["."] else "."
