"""The ways out of a latch."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Final

from bmsd.protection.rows import Release, Row
from bmsd.protection.symptoms import Symptom
from bmsd.records.measurements import Measurements
from bmsd.records.stored import Saved

CURE: Final = 0.02  # of the capacity, passed the way that a fault allows
BOOTING_S: Final = 60.0
WAIVER_S: Final = 3600.0


class Operator(IntEnum):
    SILENT = 0
    CLEARS = 1
    HAS_INSPECTED = 2


class Latches:
    """Rows go by their index."""

    def __init__(self, rows: Sequence[Row], capacity_ah: float, in_control: bool) -> None:
        self._rows, self._cure_ah = rows, CURE * capacity_ah
        self._started_s = math.nan
        self._booting_s = BOOTING_S if in_control else -math.inf
        self._provisional: set[int] = set()
        self._worst_ah: dict[int, float] = {}
        self._waivers: dict[int, tuple[float, int]] = {}  # until when since the start, and for how many channels

    def follow(self, now_s: float, energised: bool) -> None:
        if math.isnan(self._started_s):
            self._started_s = now_s
        if energised or now_s - self._started_s > self._booting_s:
            self._booting_s = -math.inf
            self._provisional.clear()

    def raised(self, index: int, stored: bool = False) -> None:
        """A device that is starting up sends nonsense, and with the relays never yet closed that has done no harm."""
        symptom = self._rows[index].symptom
        if self._booting_s > 0 and symptom < Symptom.COUNTER_ERRORS and symptom != Symptom.CRASH and not stored:
            self._provisional.add(index)
        self._worst_ah[index] = math.inf

    def holds(self, index: int) -> bool:
        return self._rows[index].release is not Release.ITSELF and index not in self._provisional

    def way_out(
        self, index: int, channels: int, operator: Operator, now_s: float, measured: Measurements
    ) -> str | None:
        """How a standing fault ends now, in words, or None if it stays. `channels` still show its cause."""
        release = self._rows[index].release
        cured = release is Release.CURE and self._is_cured(index, measured)
        if release is Release.INSPECTION and operator is Operator.HAS_INSPECTED:
            if channels:
                self._waivers[index] = now_s - self._started_s + WAIVER_S, channels
            return "released after inspection"
        if channels:
            return None
        if not self.holds(index):
            return ""
        if operator and release is not Release.INSPECTION:
            return "released on request"
        return "cured" if cured else None

    def is_waived(self, index: int, channels: int, now_s: float) -> bool:
        """An inspected cell has some time to be brought back into its window. Any further cell has not."""
        until_s, inspected = self._waivers.get(index, (0.0, 0))
        return now_s - self._started_s < until_s and channels <= inspected

    def save(self, now_s: float) -> Saved:
        running_s = now_s - self._started_s
        return {
            self._rows[index].name: {"left_s": until_s - running_s, "channels": channels}
            for index, (until_s, channels) in self._waivers.items()
            if until_s > running_s
        }

    def restore(self, saved: Saved, off_s: float) -> None:
        for index, row in enumerate(self._rows):
            if waiver := saved.get(row.name):
                self._waivers[index] = waiver["left_s"] - (off_s if off_s > 0 else 0.0), waiver["channels"]

    def _is_cured(self, index: int, measured: Measurements) -> bool:
        net_ah = measured.discharged_ah - measured.charged_ah
        curing_ah = net_ah if self._rows[index].discharge_share else -net_ah
        self._worst_ah[index] = min(self._worst_ah[index], curing_ah)
        return curing_ah - self._worst_ah[index] >= self._cure_ah
