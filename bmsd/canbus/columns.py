"""A decoded table's columns in place of a DBC, so that mapping and decoding are the same for both."""

import functools
from collections.abc import Sequence

from cantools.database.can import Message, Signal
from cantools.database.conversion import IdentityConversion

from bmsd.canbus.dbc import Catalogue, Located
from bmsd.config.root import Config
from bmsd.config.table_columns import VALUE_BYTES, TableColumn, column_key, columns_of


class ColumnCatalogue(Catalogue):
    """One message for each column. Its first signal is named as the column is headed."""

    def __init__(self, columns: Sequence[TableColumn]) -> None:
        super().__init__([])
        self.messages = [_message(place, column) for place, column in enumerate(columns)]
        self._by_key = {column_key(each.name): message for each, message in zip(columns, self.messages, strict=True)}

    def locate(self, name: str) -> Located:
        if (message := self._by_key.get(column_key(name))) is None:
            raise ValueError(f"`{name}` is none of the columns that `name` lists")
        return Located(message, message.signals[0])

    def shortest_name(self, located: Located) -> str:
        return located.signal.name.replace("{", "").replace("}", "")


def catalogue_of(config: Config) -> Catalogue:
    return Catalogue(config.dbc) if config.table is None else _of_columns(tuple(columns_of(config.signals)))


_of_columns = functools.lru_cache(maxsize=4)(ColumnCatalogue)


def _message(place: int, column: TableColumn) -> Message:
    bits, names = 8 * VALUE_BYTES, dict.fromkeys((column.name, *column.conditions))
    signals = [
        Signal(
            name,
            start=bits * index,
            length=bits,
            is_signed=True,
            conversion=IdentityConversion(is_float=not (index or column.whole)),
            unit=None if index else column.unit,
        )
        for index, name in enumerate(names)
    ]
    return Message(place, "", VALUE_BYTES * len(signals), signals, is_extended_frame=True, strict=False)
