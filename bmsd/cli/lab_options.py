"""The options of the laboratory file reader, which `identify` and `estimate` share."""

from typing import Annotated, Any

import typer

from bmsd.errors import InputError
from bmsd.files.tables.options import GIVEN_TEMPERATURE_C, DecimalMark, Positive

_COLDEST_C, _HOTTEST_C = GIVEN_TEMPERATURE_C
ColumnOption = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="QUANTITY=HEADING", help="Name a column, as in voltage=Aux1. Repeatable."),
]
UnitOption = Annotated[
    list[str] | None,
    typer.Option("--unit", metavar="QUANTITY=UNIT", help="Give a column's unit, as in current=mA. Repeatable."),
]
PositiveOption = Annotated[
    Positive | None,
    typer.Option("--positive", case_sensitive=False, help="The direction in which the files' current is positive."),
]
TemperatureOption = Annotated[
    float | None,
    typer.Option(
        "--temperature", min=_COLDEST_C, max=_HOTTEST_C, metavar="CELSIUS", help="For files that record no temperature."
    ),
]
DecimalMarkOption = Annotated[
    DecimalMark | None, typer.Option("--decimal-mark", case_sensitive=False, help="How the files write 1.5.")
]


def reader_arguments(
    column: list[str] | None,
    unit: list[str] | None,
    positive: Positive | None,
    temperature: float | None,
    decimal_mark: DecimalMark | None,
) -> dict[str, Any]:
    return {
        "columns": _pairs("--column", column),
        "units": _pairs("--unit", unit),
        "positive": positive,
        "temperature_c": temperature,
        "decimal_mark": decimal_mark,
    }


def _pairs(option: str, words: list[str] | None) -> dict[str, str]:
    pairs = {}
    for word in words or ():
        quantity, _, value = word.partition("=")
        if not value.strip():
            raise InputError(f"{option} {word}: write the quantity, `=` and its value, as in `{option} current=...`.")
        pairs[quantity.strip().lower()] = value.strip()
    return pairs
