"""What the reader of a pack's table needs of each format."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

from bmsd.files.tables.rows import BadRows

ArrowArray: TypeAlias = Any  # pyarrow has no types, and is loaded only once a table is read


class Batch(NamedTuple):
    columns: Mapping[int, ArrowArray]  # by position: numbers, text, moments or lists
    at: Callable[[int], str]  # the place of a row


class Source(Protocol):
    place: str  # of the headings
    headings: list[str]
    units: list[str]  # from a row of them, else empty
    sample: list[list[str]]  # the first values of each column
    point_is_usual: bool  # nobody would have written 3701 as 3.701 here
    guesses: list[str]

    def batches(self, wanted: Mapping[int, bool], time: int, mark: str, bad: BadRows) -> Iterator[Batch]:
        """`wanted` has the columns' positions, and whether each may come as numbers rather than as text."""
