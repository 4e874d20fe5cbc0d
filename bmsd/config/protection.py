"""Thresholds of the fault table, and the timing of the contactors. docs/faults.md and safety.md explain each key."""

import math
from typing import Annotated, Final, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import NotNegative, Positive, Section
from bmsd.config.pack import Ratings

_PEAK_S: Final = 10.0
_QUICKEST_OVERLOAD_S: Final = 5.0
_IDLE_SHARE: Final = 0.02
_TRICKLE_SHARE: Final = 0.05  # of the idle current
_BREAKS_PEAKS: Final = 2.0

Delay = Annotated[float, Field(ge=0, le=600)]
Duration = Annotated[float, Field(gt=0, le=600)]


class RowSettings(Section):
    """Replaces the defaults of one row."""

    threshold: float | None = None
    hysteresis: NotNegative | None = None
    confirm_s: Delay | None = None


class ProtectionSettings(Section):
    startup_grace_s: Delay = 3.0
    idle_current_a: Positive | None = None
    isolation_test_ohm: Positive = 1e6
    interlock: Literal["open", "stop"] = "open"
    faults: dict[str, RowSettings] = Field(default_factory=dict)

    def idle_a(self, ratings: Ratings) -> float:
        """A current that the sensor cannot be trusted to tell from none."""
        return self.idle_current_a or max(_IDLE_SHARE * max(ratings.discharge_current_a, ratings.charge_current_a), 0.1)

    def trickle_a(self, ratings: Ratings) -> float:
        """The same for a mean over minutes, once the sensor has been zeroed with the contactors open."""
        return _TRICKLE_SHARE * self.idle_a(ratings)


class ContactorSettings(Section):
    relay_s: Duration = 0.06
    driver_timeout_s: Duration = 0.1
    precharge_gap: Annotated[float, Field(ge=0.005, le=0.2)] = 0.05
    precharge_min_s: Delay = 0.1
    precharge_max_s: Duration = 2.0
    precharge_attempts: Annotated[int, Field(ge=1, le=10)] = 3
    precharge_cooldown_s: Delay = 10.0
    stop_ramp_s: Delay = 0.5
    stop_wait_s: Delay = 1.0
    breaking_current_a: Positive | None = None
    fuse_wait_s: Delay = 3.0
    request_hold_s: Delay = 2.0

    def breaking_a(self, ratings: Ratings) -> float:
        return self.breaking_current_a or _BREAKS_PEAKS * ratings.highest_current_a

    @model_validator(mode="after")
    def _precharge_has_a_window(self) -> Self:
        if self.precharge_min_s >= self.precharge_max_s:
            raise ValueError(
                f"precharge_min_s ({self.precharge_min_s}) must be below precharge_max_s ({self.precharge_max_s})"
            )
        return self


def overload_time_constant_s(continuous_a: float, peak_a: float) -> float:
    """Of the heating x' = (i² - x) / τ with which the peak current, from cold, reaches x = continuous² in 10 s."""
    if not 0 < continuous_a < peak_a:
        return _QUICKEST_OVERLOAD_S
    return max(-_PEAK_S / math.log1p(-((continuous_a / peak_a) ** 2)), _QUICKEST_OVERLOAD_S)


def cooled(heat_a2: float, off_s: float, time_constant_s: float, save_interval_s: float) -> float:
    """That heat after a power-off. The load may have lasted until the next save was due. An unknown time is none."""
    return heat_a2 * math.exp(-(off_s - save_interval_s) / time_constant_s) if off_s > save_interval_s else heat_a2
