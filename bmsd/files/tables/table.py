"""What a reader asks of a file, and the table that it gets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bmsd.files.tables.rows import BadRows
from bmsd.files.tables.sheets import Sheet


class Column(NamedTuple):
    position: int
    heading: str
    unit: str  # folded; empty if the file gives none


class Schema(NamedTuple):
    """What a reader looks for."""

    kinds: tuple[tuple[str, ...], ...]  # the quantities that make a table whole; rows go by the first of each kind
    recognise: Callable[[list[str]], dict[str, list[Column]]]  # from headings to the likely columns of each quantity
    example: str  # of a row of headings
    remedy: str  # for a `{quantity}` that is not found
    named: Mapping[str, str] = {}  # quantity: the heading that the user gave
    bare: bool = False  # a table of just the first kind's columns, in that order, needs no headings


@dataclass
class Table:
    """The text of the recognised columns. Every array has one entry for each row of data."""

    place: str
    columns: dict[str, Column]
    texts: dict[str, np.ndarray]
    origins: list[tuple[Sheet, np.ndarray]]  # the lines of the rows
    bad: BadRows
    notes: list[str] = field(default_factory=list)

    @property
    def all_notes(self) -> tuple[str, ...]:
        return (*self.bad.notes, *self.notes)

    def at(self, row: int | np.integer) -> str:
        for sheet, lines in self.origins:
            if row < len(lines):
                return sheet.at(int(lines[row]))
            row = row - len(lines)
        return self.place

    def has(self, quantities: tuple[str, ...]) -> bool:
        return all(quantity in self.columns for quantity in quantities)
