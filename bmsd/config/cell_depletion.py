"""A cell file's electrolyte depletion. docs/cells.md gives the equation."""

from typing import Annotated

from pydantic import Field

from bmsd.config.base import Positive, Section


class Depletion(Section):
    time_constant_s: Positive  # with which the depletion follows the current
    current_a: Positive  # the lagged discharge current at which it costs one volt
    exponent: Annotated[float, Field(ge=1, le=20)]
