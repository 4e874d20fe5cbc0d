"""Settings of the health estimators."""

from typing import Annotated

from pydantic import Field

from bmsd.config.base import Fraction, Positive, Section


class HealthSettings(Section):
    """End of life, and how far a cell must stand from the median one to raise a warning."""

    end_of_life: Fraction = 0.8
    leak_c: Positive = 1e-5
    capacity_step: Annotated[float, Field(gt=0, lt=1)] = 0.03
    resistance_ratio: Annotated[float, Field(gt=1)] = 1.16
    hot_k: Positive = 6.0
