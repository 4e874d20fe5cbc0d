"""What a user can say to settle a table that is ambiguous."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum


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
