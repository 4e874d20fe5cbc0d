"""Settings of the real-time process."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from bmsd.config.base import NotNegative, Section


class ServiceSettings(Section):
    """Scheduling and shutdown."""

    realtime: Literal["preferred", "required", "off"] = "preferred"
    # Just below PREEMPT_RT's interrupt threads (50), on which the CAN driver depends.
    priority: Annotated[int, Field(ge=1, le=99)] = 49
    cpu: NonNegativeInt | None = None  # by default an isolated one, else the last
    stop_timeout_s: Annotated[NotNegative, Field(le=60)] = 10.0
