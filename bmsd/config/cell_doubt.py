"""What a cell file does not know: errors that repeat in every cycle, which the residuals of a fit cannot show."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import Fraction, Section

Share = Annotated[float, Field(ge=0, le=2)]


class Doubt(Section):
    """Each figure is one standard deviation. Zero leaves it to the estimator's least figure."""

    basis: Literal["laboratory", "learned", "generic"] = "laboratory"
    capacity: Share = 0.0
    resistance: Share = 0.0
    soc: Annotated[tuple[Fraction, ...], Field(min_length=1)] = (0.0, 1.0)
    curve_v: tuple[Fraction, ...] = (0.0, 0.0)  # of the open-circuit voltage at each `soc`
    undetermined: tuple[str, ...] = ()  # in words: what the tests or logs could not show
    advice: str = ""  # the test or log that would help most

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if len(self.curve_v) != len(self.soc):
            raise ValueError(f"curve_v has {len(self.curve_v)} values, but soc has {len(self.soc)}")
        if any(after <= before for before, after in pairwise(self.soc)):
            raise ValueError("soc must rise")
        return self
