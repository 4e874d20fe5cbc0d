"""When the link is charged. Its reading says so first, and the resistor's time constant stands behind the reading."""

import math
from enum import Enum, auto
from typing import Final

from bmsd.config.protection import ContactorSettings
from bmsd.control.contactors.inputs import Tick
from bmsd.control.contactors.switchgear import CONVINCING, Streak, Switchgear
from bmsd.records.stored import Saved

# A link that is within 5% after three time constants has settled after a little more than a fourth. A reading that is
# too high passes through the window in that time.
_SETTLING: Final = 1.4
_EMPTY, _HALF_FULL = 0.1, 0.5
_FORGETTING: Final = 0.8  # one quick precharge may have been a reading that jumped
_INSTANT_S: Final = 1e-6


class Progress(Enum):
    CHARGING = auto()
    CHARGED = auto()
    TOO_FAST = auto()


class Precharge:
    def __init__(self, settings: ContactorSettings, longest_s: float, gear: Switchgear, link: Streak) -> None:
        self._settings, self._longest_s, self._gear, self._link = settings, longest_s, gear, link
        self._usual_s: float | None = None  # that an empty link takes
        self._began_s = self._share_before = math.nan
        self._took_s, self._foreseen_s = math.inf, 0.0

    def begin(self, tick: Tick) -> None:
        self._began_s, self._share_before, self._took_s = tick.now_s, self._gear.link_share(tick), math.inf
        self._foreseen_s = 0.0

    def progress(self, tick: Tick) -> Progress:
        settings, elapsed_s = self._settings, tick.now_s - self._began_s + _INSTANT_S
        streak = self._link.count(abs(1 - self._gear.link_share(tick)) <= settings.precharge_gap)
        if streak == 0:
            self._took_s = math.inf
            self._foresee(tick)
        else:
            self._took_s = min(self._took_s, self._gear.link_sampled_s(tick) - self._began_s)
        if streak < CONVINCING:
            return Progress.CHARGING
        if self._share_before < _HALF_FULL and self._took_s < settings.precharge_min_s:
            return Progress.TOO_FAST
        return (
            Progress.CHARGED if elapsed_s >= min(_SETTLING * self._needed_s(), self._longest_s) else Progress.CHARGING
        )

    def end(self, now_s: float, charged: bool) -> float:
        """Returns the share of the resistor's rating that was used."""
        heated_s = now_s - self._began_s
        if charged:
            heated_s = max(self._took_s, self._usual_s or 0.0)
            if self._share_before < _EMPTY:
                self._usual_s = max(self._took_s, _FORGETTING * (self._usual_s or self._foreseen_s))
        return min(heated_s / self._longest_s, 1.0)

    def save(self) -> Saved:
        return {"precharge_s": self._usual_s}

    def restore(self, saved: Saved) -> None:
        self._usual_s = saved.get("precharge_s")

    def _foresee(self, tick: Tick) -> None:
        """The gap closes exponentially, so the rise so far tells the end, should the reading jump there."""
        gap, gap_before = 1 - self._gear.link_share(tick), 1 - self._share_before
        if self._settings.precharge_gap < gap < (1 - _EMPTY) * gap_before:
            time_constant_s = (self._gear.link_sampled_s(tick) - self._began_s) / math.log(gap_before / gap)
            self._foreseen_s = time_constant_s * math.log(gap_before / self._settings.precharge_gap)

    def _needed_s(self) -> float:
        """A reading that was not seen to rise from empty may be frozen, so the link is taken to have been empty."""
        if self._usual_s is not None:
            return max(self._took_s, self._usual_s)
        return max(self._took_s, self._foreseen_s) if self._share_before < _EMPTY else self._longest_s
