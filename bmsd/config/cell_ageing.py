"""A cell file's ageing parameters. docs/ageing.md gives the models."""

from typing import Self

from pydantic import Field, model_validator

from bmsd.config.base import NotNegative, Positive, Section


class AgeingParameters(Section):
    """The anode of one cell. Resistances hold at 25 °C."""

    anode_potential_v: tuple[float, ...] = Field(min_length=2)  # at rest, at even steps of SOC from empty to full
    exchange_current_a: tuple[Positive, ...]  # at the same steps
    exchange_activation_k: NotNegative  # activation energy over the gas constant
    electrolyte_ohm: NotNegative
    surface_lead_h: NotNegative  # how far the particles' surface runs ahead of the mean SOC at 1C
    sei_activation_k: NotNegative = 0.0
    plating_margin_v: NotNegative = 0.01

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if len(self.exchange_current_a) != len(self.anode_potential_v):
            raise ValueError("exchange_current_a and anode_potential_v must have the same length")
        return self
