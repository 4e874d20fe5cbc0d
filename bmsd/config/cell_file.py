"""The cell file: one cell's model, where it came from and where it holds. See docs/cells.md for the equations."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Final, Self, TypeAlias

from pydantic import AfterValidator, Field, model_validator

from bmsd.config.base import Fraction, NotNegative, Positive, Section, load_toml, readable_version
from bmsd.config.cell_ageing import AgeingParameters
from bmsd.config.cell_depletion import Depletion
from bmsd.config.cell_doubt import Doubt
from bmsd.config.cell_thermal import ThermalConstants
from bmsd.config.pack import shipped_cell
from bmsd.errors import InputError
from bmsd.files.paths import PathLike, path_of

FORMAT_VERSION: Final = 2  # adds [doubt]


def _rising(values: tuple[float, ...]) -> tuple[float, ...]:
    for position, (before, after) in enumerate(pairwise(values), start=2):
        if after <= before:
            raise ValueError(f"must rise, but value {position} ({after}) is not above the one before ({before})")
    return values


Rising = Annotated[tuple[float, ...], Field(min_length=1), AfterValidator(_rising)]
Surface = tuple[tuple[Positive, ...], ...]  # a row for each temperature, a column for each SOC


def _same_lengths(section: Section, axis: str, *names: str) -> None:
    for name in names:
        found, wanted = len(getattr(section, name)), len(getattr(section, axis))
        if found != wanted:
            raise ValueError(f"{name} has {found} values, but {axis} has {wanted}")


class Provenance(Section):
    source: str = ""  # who measured the cell
    method: str = ""
    files: tuple[str, ...] = ()
    notes: str = ""


class Coverage(Section):
    """What the tests reached at each temperature. Outside it the model is an extrapolation."""

    temperature_c: Rising
    soc_min: tuple[float, ...]
    discharge_current_a: tuple[NotNegative, ...]
    charge_current_a: tuple[NotNegative, ...]
    available_capacity_ah: tuple[Positive, ...]  # at 1C from full to the lowest voltage, by the model

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        _same_lengths(
            self, "temperature_c", "soc_min", "discharge_current_a", "charge_current_a", "available_capacity_ah"
        )
        return self


class OpenCircuit(Section):
    soc: Annotated[Rising, Field(min_length=2)]
    voltage_v: Rising

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        _same_lengths(self, "soc", "voltage_v")
        return self


class Dynamics(Section):
    time_constants_s: tuple[Positive, Positive, Positive, Positive]
    kinetic_v: Positive
    hysteresis_rate: NotNegative  # e-foldings for each full capacity of throughput
    pair_doubt: Fraction = 0.0  # the share of the SOC range in which no test changed its load
    soc: Rising
    temperature_c: Rising
    surface_lag_h: tuple[Positive, ...]  # for each temperature: how far the surface SOC trails at 1C
    hysteresis_v: Surface  # half the gap between the charge and the discharge curve
    ohmic_ohm: Surface
    kinetic_ohm: Surface
    polarisation_ohm: tuple[Surface, Surface, Surface, Surface]
    error_rest_v: Surface
    error_load_ohm: Surface

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        _same_lengths(self, "temperature_c", "surface_lag_h")
        for name, surface in self.surfaces().items():
            if [len(row) for row in surface] != [len(self.soc)] * len(self.temperature_c):
                raise ValueError(
                    f"{name} must have {len(self.temperature_c)} rows, one for each temperature_c, "
                    f"of {len(self.soc)} values, one for each soc"
                )
        return self

    def surfaces(self) -> dict[str, Surface]:
        single = ("hysteresis_v", "ohmic_ohm", "kinetic_ohm", "error_rest_v", "error_load_ohm")
        pairs = {f"polarisation_ohm[{pair}]": surface for pair, surface in enumerate(self.polarisation_ohm, start=1)}
        return {name: getattr(self, name) for name in single} | pairs


class CellFile(Section):
    format_version: Annotated[int, readable_version(FORMAT_VERSION)]
    name: str
    capacity_ah: Positive  # total: a slow discharge near 25 °C
    coulombic_efficiency: Annotated[Fraction, Field(ge=0.9)] = 1.0
    voltage_min_v: Positive
    voltage_max_v: Positive
    provenance: Provenance = Field(default_factory=Provenance)
    coverage: Coverage
    open_circuit: OpenCircuit
    dynamics: Dynamics
    doubt: Doubt = Field(default_factory=Doubt)
    thermal: ThermalConstants | None = None
    depletion: Depletion | None = None
    ageing: AgeingParameters | None = None

    @model_validator(mode="after")
    def _window_is_in_order(self) -> Self:
        if self.voltage_min_v >= self.voltage_max_v:
            raise ValueError("voltage_min_v must be below voltage_max_v")
        return self


def load_cell_file(path: Path) -> CellFile:
    return load_toml(CellFile, path)


CellLike: TypeAlias = PathLike | CellFile


def cell_file_of(cell: CellLike) -> CellFile:
    """From a path, or the name of a shipped cell."""
    if isinstance(cell, CellFile):
        return cell
    path = path_of(cell, "cell", "the name of a shipped cell, a path or a CellFile")
    try:
        return load_cell_file(path if path.suffix or path.is_file() else shipped_cell(str(path)))
    except ValueError as error:
        raise InputError(f"cell: {error}{'' if str(error).endswith('?') else '.'}") from None
