"""Settings of the limits, balancing, charging and thermal control. docs/control.md explains each key."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from bmsd.config.base import Fraction, NotNegative, Positive, Section
from bmsd.config.pack import CellVoltage, Temperature


class Conductor(Section):
    """A fuse or a cable, which heats by I²t."""

    current_a: Positive  # continuous
    time_constant_s: Positive = 30.0


class LimitSettings(Section):
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    derating_band_k: Positive = 5.0
    recovery_s: Positive = 2.0  # from zero to the peak rating
    fuse: Conductor | None = None
    cable: Conductor | None = None

    @model_validator(mode="after")
    def _window_is_in_order(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError("soc_min must be below soc_max")
        return self


class BalancingSettings(Section):
    enabled: bool = True
    set_point: Literal["top", "middle"] = "top"
    bleed_ohm: Positive = 33.0
    channels_per_module: PositiveInt | None = None
    neighbours: bool = False  # may two adjacent switches be on together
    module_power_w: Positive = 3.0
    temperature_max_c: Temperature = 50.0
    soc_min: Fraction = 0.25
    bleed_s: Positive = 50.0
    pause_s: Positive = 10.0  # at least; it lasts until every cell has been read again


class ChargingSettings(Section):
    target_soc: Annotated[float, Field(gt=0, le=1)] = 1.0
    cell_voltage_v: CellVoltage | None = None  # by default the rated maximum
    current_a: Positive | None = None  # by default the continuous rating
    power_w: Positive | None = None
    end_current_a: Positive | None = None  # by default C/30
    balancing_hold_s: NotNegative = 3600.0
    timeout_s: Positive = 24 * 3600.0
    ready_in_s: Positive | None = None  # from plugging in to departure; the charge is then planned for least ageing


class ThermalSettings(Section):
    cooling_on_c: Temperature = 35.0
    heating_on_c: Temperature = -5.0
    preheat_to_c: Temperature = 10.0
    hysteresis_k: Positive = 3.0

    @model_validator(mode="after")
    def _never_both(self) -> Self:
        if max(self.heating_on_c + self.hysteresis_k, self.preheat_to_c) >= self.cooling_on_c - self.hysteresis_k:
            raise ValueError("heating must end below the temperature at which cooling ends")
        return self
