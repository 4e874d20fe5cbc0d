"""The columns of a decoded table that a configuration reads, and the frame that carries each value to the core.

Each value travels alone, so that an empty field is a signal that was not sent. The frame's ID is the column's place in
the list. Its data are the value and then the column's conditions, 8 bytes each.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Final, NamedTuple

from bmsd.config.signals import Analogue, Current, RequestSource, Signals, Source, Switch
from bmsd.config.templates import expand

VALUE_BYTES: Final = 8
MOST_CONDITIONS: Final = 7


class TableColumn(NamedTuple):
    name: str
    unit: str = ""  # of the value in the frame
    converted_as: str = ""  # the quantity, where the file's own unit is to be turned into `unit`
    whole: bool = False  # a code, which travels as an integer
    conditions: tuple[str, ...] = ()  # the columns that say whether it is valid, or negative
    invalid: tuple[int, ...] = ()


def column_key(heading: str) -> str:
    """What is left of a heading however it was saved. A name template can hold neither blanks nor braces."""
    return re.sub(r"[\s{}]", "", unicodedata.normalize("NFKC", heading).casefold())


def named_sources(signals: Signals) -> Iterator[tuple[str, Source]]:
    for key, given in signals:
        for source in given if isinstance(given, tuple) else (given,):
            if isinstance(source, Source):
                yield key, source


def columns_of(signals: Signals) -> list[TableColumn]:
    columns: dict[str, TableColumn] = {}
    for key, source in named_sources(signals):
        quantity, unit = _measured_in(key) if isinstance(source, Analogue) and not source.unit else ("", "")
        whole = isinstance(source, Switch | RequestSource)
        tests = [*source.valid_when, *filter(None, [source.negative_when] if isinstance(source, Current) else [])]
        texts = [expand([test]) for test in tests]
        if isinstance(source, Current) and source.minus is not None:  # first, so that it counts for its own row
            opposite = TableColumn(source.minus, unit, quantity, invalid=source.invalid or ())
            columns.setdefault(column_key(source.minus), opposite)
        for index, name in enumerate(expand(source.name)):
            conditions = tuple(each[index % len(each)].replace("*", name).rpartition("=")[0] for each in texts)
            column = TableColumn(name, unit, quantity, whole, conditions[:MOST_CONDITIONS], source.invalid or ())
            columns.setdefault(column_key(name), column)
    return list(columns.values())


def _measured_in(key: str) -> tuple[str, str]:
    units = {"voltage": "V", "current": "A", "temperature": "degC", "resistance": "Ohm"}
    return next((quantity, unit) for quantity, unit in units.items() if quantity in key)
