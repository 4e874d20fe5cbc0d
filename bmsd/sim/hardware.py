"""The sections of a scenario that describe the simulated hardware. docs/simulator.md explains each key."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PositiveInt, ValidationInfo, field_validator

from bmsd.config.base import Fraction, NotNegative, Positive, Section
from bmsd.config.pack import Temperature, cell_file_path

Efficiency = Annotated[float, Field(gt=0, le=1)]
Ratio = Annotated[float, Field(ge=0.05, le=20)]
Spread = Annotated[float, Field(ge=0, le=0.2)]  # one standard deviation


class OddCell(Section):
    """A cell that differs from the rest from the start."""

    cell: PositiveInt
    soc: Fraction | None = None
    capacity: Ratio | None = None
    resistance: Ratio | None = None


class Cells(Section):
    file: Path | None = None  # the true cell, where it is not the one that bmsd is configured with
    soc: Fraction = 0.8
    temperature_c: Temperature | None = None
    capacity: Ratio = 1.0
    resistance: Ratio = 1.0
    leakage_per_month: Fraction = 0.02
    soc_spread: Spread = 0.003
    capacity_spread: Spread = 0.01
    resistance_spread: Spread = 0.03
    leakage_spread: Fraction = 0.2
    efficiency_spread: Annotated[float, Field(ge=0, le=0.01)] = 0.0001
    temperature_spread_k: Annotated[float, Field(ge=0, le=10)] = 0.5
    mismatch: Annotated[float, Field(ge=0, le=3)] = 1.0
    branches: Annotated[int, Field(ge=1, le=100)] = 1
    topology: Literal["modules", "strings"] = "modules"
    odd: tuple[OddCell, ...] = ()

    @field_validator("file", mode="before")
    @classmethod
    def _find_cell(cls, name: object, info: ValidationInfo) -> object:
        return cell_file_path(name, info) if isinstance(name, str | Path) else name


class Thermal(Section):
    cooling_gain: Annotated[float, Field(ge=1)] = 4.0  # of the heat flow to ambient, while cooling is on
    heater_w: NotNegative | None = None


class Vehicle(Section):
    """The defaults are a small hatchback."""

    mass_kg: Positive = 1500.0  # laden, with the pack
    drag_coefficient: NotNegative = 0.28
    frontal_area_m2: NotNegative = 2.2
    rolling_coefficient: NotNegative = 0.01
    grade: Annotated[float, Field(ge=-1, le=1)] = 0.0
    wheel_radius_m: Positive = 0.31
    wheel_inertia_kg_m2: NotNegative = 4.0  # of all wheels together
    motor_inertia_kg_m2: NotNegative = 0.05  # with the gearbox
    gear_ratio: Positive = 9.0
    torque_max_nm: Positive = 220.0
    rated_rpm: Positive = 4000.0
    max_rpm: Positive = 12000.0
    regeneration_share: Fraction = 0.6
    efficiency: Efficiency = 0.87
    auxiliary_w: NotNegative = 300.0
    soc_full: Fraction = 1.0  # the window that range is quoted for
    soc_empty: Fraction = 0.05


class Sensors(Section):
    cell_period_s: Positive | None = None
    temperature_period_s: Positive | None = None
    voltage_lag_s: Annotated[float, Field(ge=-30, le=30)] = 0.0  # behind the current
    voltage_smoothing_s: NotNegative = 0.0
    start_up_s: NotNegative = 0.0  # until the last board sends what it measures
    dropouts_per_hour: NotNegative = 0.0
    dropout_s: Positive = 10.0  # the longest
    voltage_noise_v: NotNegative = 0.0005
    voltage_offset_spread_v: NotNegative = 0.0005
    voltage_offsets_v: dict[PositiveInt, float] = Field(default_factory=dict)  # by cell
    voltage_step_v: NotNegative = 0.0
    bleed_error_v: NotNegative = 0.02
    current_noise_a: NotNegative | None = None
    current_bias_a: float | None = None
    current_gain: Positive = 1.0
    current_step_a: NotNegative = 0.0
    temperature_noise_k: NotNegative = 0.1
    temperature_offset_spread_k: NotNegative = 0.0
    temperature_step_k: NotNegative = 0.0
    pack_voltage_behind_contactors: bool = False
    lost_share: Fraction = 0.0
    corrupt_share: Fraction = 0.0


class Circuit(Section):
    close_delay_s: NotNegative = 0.025
    open_delay_s: NotNegative = 0.01
    driver_timeout_s: Positive = 0.1
    precharge_ohm: Positive = 100.0
    link_capacitance_f: Positive = 0.001
    link_discharge_s: Positive = 0.2
    fuse_a: Positive | None = None
    weld_making_v: Positive | None = None
    weld_breaking_a: Positive | None = None
    isolation_ohm: Positive = 20e6  # of each pole
    bleed_ohm: Positive | None = None


class Charger(Section):
    current_max_a: Positive | None = None
    power_max_w: Positive | None = None
    delay_s: NotNegative = 0.0
    lag_s: NotNegative = 1.0
    timeout_s: Positive = 5.0
