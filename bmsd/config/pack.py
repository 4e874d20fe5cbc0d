"""The pack: how it is built, what it is rated for, and how often it is looked at."""

from pathlib import Path
from typing import Annotated, Final, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from bmsd.config.base import NotNegative, Positive, Section, beside_file
from bmsd.config.rest_voltages import RestVoltages, as_pairs, rising_rest_voltages
from bmsd.errors import suggestion
from bmsd.files import shipped

MAX_SERIES: Final = 1024
DEFAULT_CELL: Final = "panasonic-18650pf"

CellVoltage = Annotated[float, Field(ge=1.0, le=5.0)]
Temperature = Annotated[float, Field(ge=-50, le=100)]


def cell_file_path(name: str | Path, info: ValidationInfo) -> Path:
    """A shipped cell goes by its name, any other by its path."""
    if Path(name).suffix:
        return beside_file(Path(name), info)
    return shipped_cell(str(name))


def shipped_cell(name: str) -> Path:
    names = sorted(path.stem for path in shipped.CELLS.glob("*.toml"))
    if name not in names:
        hint = suggestion(name, names) or f" Give one of {', '.join(names)}, or the path of a cell file"
        raise ValueError(f"no shipped cell is called `{name}`.{hint}")
    return shipped.CELLS / f"{name}.toml"


class Pack(Section):
    series: Annotated[int, Field(ge=1, le=MAX_SERIES)]
    parallel: Annotated[int, Field(ge=1, le=1000)] = 1
    cell: Path = shipped.CELLS / f"{DEFAULT_CELL}.toml"
    # Datasheet figures of one cell, where the cell file stands only for its chemistry.
    cell_capacity_ah: Positive | None = None
    cell_resistance_ohm: Positive | None = None
    cell_ocv: RestVoltages | None = None  # from empty to full, in place of the file's curve
    # Inside each cell's voltage measurement: one figure for all, or one for each.
    busbar_resistance_ohm: NotNegative | tuple[NotNegative, ...] = 0.0
    cells_per_module: Annotated[int, Field(ge=1)] = 12

    @field_validator("cell", mode="before")
    @classmethod
    def _find_cell(cls, name: object, info: ValidationInfo) -> object:
        return cell_file_path(name, info) if isinstance(name, str | Path) else name

    @field_validator("cell_ocv", mode="before")
    @classmethod
    def _curve_is_of_pairs(cls, table: object) -> object:
        return as_pairs(table)

    @field_validator("cell_ocv")
    @classmethod
    def _curve_rises(cls, points: RestVoltages | None, info: ValidationInfo) -> RestVoltages | None:
        return None if points is None else rising_rest_voltages(points, info.data.get("series", 1))

    @model_validator(mode="after")
    def _one_busbar_for_each_cell(self) -> Self:
        busbars = self.busbar_resistance_ohm
        if isinstance(busbars, tuple) and len(busbars) != self.series:
            raise ValueError(f"busbar_resistance_ohm has {len(busbars)} values, but series is {self.series}")
        return self


class Ratings(Section):
    """The operating window. Limits keep the pack inside it, and protection trips outside it."""

    cell_voltage_min_v: CellVoltage
    cell_voltage_max_v: CellVoltage
    # Of the whole pack: continuous, and for up to 10 s. Without a peak, the continuous rating holds throughout.
    discharge_current_a: NotNegative
    charge_current_a: NotNegative
    peak_discharge_current_a: NotNegative | None = None
    peak_charge_current_a: NotNegative | None = None
    discharge_temperature_min_c: Temperature = -20.0
    discharge_temperature_max_c: Temperature = 60.0
    charge_temperature_min_c: Temperature = 0.0
    charge_temperature_max_c: Temperature = 45.0

    @property
    def highest_discharge_a(self) -> float:
        return self.discharge_current_a if self.peak_discharge_current_a is None else self.peak_discharge_current_a

    @property
    def highest_charge_a(self) -> float:
        return self.charge_current_a if self.peak_charge_current_a is None else self.peak_charge_current_a

    @property
    def highest_current_a(self) -> float:
        return max(self.highest_discharge_a, self.highest_charge_a)

    @model_validator(mode="after")
    def _windows_are_in_order(self) -> Self:
        for low, high in (
            ("cell_voltage_min_v", "cell_voltage_max_v"),
            ("discharge_temperature_min_c", "discharge_temperature_max_c"),
            ("charge_temperature_min_c", "charge_temperature_max_c"),
        ):
            if getattr(self, low) >= getattr(self, high):
                raise ValueError(f"{low} ({getattr(self, low)}) must be below {high} ({getattr(self, high)})")
        if self.highest_discharge_a < self.discharge_current_a or self.highest_charge_a < self.charge_current_a:
            raise ValueError("a peak current must not be below the continuous one")
        return self


class Rates(Section):
    loop_s: Annotated[float, Field(ge=0.001, le=60)] = 0.01  # protection and contactors
    estimator_s: Positive = 0.1  # and limits
    health_s: Positive = 1.0  # and balancing
