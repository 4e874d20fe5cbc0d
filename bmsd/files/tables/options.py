"""What a user can say to settle a table that is ambiguous."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from numbers import Real
from typing import Final, NamedTuple, TypeVar

from bmsd.errors import wrong_kind

GIVEN_TEMPERATURE_C: Final = (-60, 100)
_Choice = TypeVar("_Choice", bound=StrEnum)


class Positive(StrEnum):
    DISCHARGE = "discharge"
    CHARGE = "charge"


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is left unset is worked out from the file."""

    columns: Mapping[str, str] = field(default_factory=dict)  # quantity: heading
    units: Mapping[str, str] = field(default_factory=dict)  # quantity: unit
    positive: Positive | None = None
    temperature_c: float | None = None  # for files that have none
    decimal_mark: DecimalMark | None = None


class TableOptions(NamedTuple):
    """For a pack's table, as under [table]. Whatever is None is worked out from the file."""

    time: str | None = None
    time_unit: str | None = None
    decimal_mark: str | None = None
    date_order: str | None = None


def read_options(
    columns: Mapping[str, str] | None,
    units: Mapping[str, str] | None,
    positive: str | None,
    temperature_c: float | None,
    decimal_mark: str | None,
) -> ReadOptions:
    """From a caller's arguments, which may be anything."""
    for argument, pairs in (("columns", columns), ("units", units)):
        if not (
            pairs is None
            or (isinstance(pairs, Mapping) and all(isinstance(each, str) for each in (*pairs, *pairs.values())))
        ):
            raise wrong_kind(argument, pairs, "a dict of text, by quantity")
    coldest_c, hottest_c = GIVEN_TEMPERATURE_C
    if not (temperature_c is None or (isinstance(temperature_c, Real) and coldest_c <= temperature_c <= hottest_c)):
        raise wrong_kind("temperature_c", temperature_c, f"from {coldest_c} to {hottest_c} °C")
    return ReadOptions(
        columns or {},
        units or {},
        _choice(Positive, positive, "positive"),
        None if temperature_c is None else float(temperature_c),
        _choice(DecimalMark, decimal_mark, "decimal_mark"),
    )


def _choice(kind: type[_Choice], word: object, argument: str) -> _Choice | None:
    try:
        return None if word is None else kind(str(word).lower())
    except ValueError:
        raise wrong_kind(argument, word, " or ".join(f"`{each}`" for each in kind)) from None
