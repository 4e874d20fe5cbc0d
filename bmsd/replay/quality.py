"""What a log's frames and signals were like: rates, ranges, gaps and rejections."""

import math
from collections import Counter
from typing import Final, NamedTuple

import numpy as np

from bmsd.canbus.mapping import EXTREMES, FIRST_CELL
from bmsd.canbus.sensors import Sensors
from bmsd.kernels.arrays import Floats
from bmsd.records.measurements import Input
from bmsd.replay.current_doubts import CurrentFigures, current_doubt
from bmsd.replay.senders import Senders

_TOTALS: Final = ("frames", "frames_rejected", "discharged_ah", "charged_ah")
_REJECTIONS: Final = {
    "bad_length": "a wrong length",
    "bad_selector": "an unknown multiplexer value",
    "bad_checksum": "a wrong checksum",
    "bad_counter": "a repeated counter",
}
_MANY: Final = 0.02
_FEW: Final = 20  # start-up values
_CURRENTS: Final = (Input.CURRENT, Input.SECOND_CURRENT)


class SignalFigures(NamedTuple):
    role: str
    name: str
    samples: int
    invalid: int
    rate_hz: float
    longest_gap_s: float
    timeout_s: float
    lowest: float
    highest: float


class Quality:
    """Adds up the runs between power-offs."""

    def __init__(self, sensors: Sensors) -> None:
        self._mapping, slots = sensors.mapping, len(sensors.channels.value)
        self.cells = len(sensors.measured.cell_voltage.value)  # the two extremes, where the pack sends no more
        self.senders, self._extremes_only = Senders(sensors), sensors.measured.extremes_only
        self._sent_lowest, self._sent_highest = np.full(slots, np.inf), np.full(slots, -np.inf)
        self._passed_lowest, self._passed_highest = self._sent_lowest.copy(), self._sent_highest.copy()
        self._step, self._wildest = np.zeros((2, slots))
        self.lowest, self.highest = np.full(slots, np.inf), np.full(slots, -np.inf)
        self._samples, self._invalid, self._intervals, self._span_s, self._gap_s = np.zeros((5, slots))
        self.totals = dict.fromkeys(_TOTALS, 0.0)
        self._names = [message.name for _, message in sensors.messages]
        self._counts = {count: np.zeros(len(self._names), np.int64) for count in ("frames", *_REJECTIONS)}

    def add(self, sensors: Sensors, passed: tuple[Floats, Floats]) -> None:
        """`passed` is the range of each cell and thermistor without start-up values."""
        seen, channels = sensors.plan.seen, sensors.channels
        self._widen(seen["lowest"], seen["highest"], *passed)
        self._step = np.maximum(self._step, seen["largest_step"])
        self._wildest = np.where(np.abs(seen["wildest"]) > np.abs(self._wildest), seen["wildest"], self._wildest)
        self.senders.add(sensors)
        self._samples += channels.samples
        self._intervals += np.maximum(channels.samples - 1, 0)
        self._invalid += seen["invalid"]
        self._span_s += np.nan_to_num(channels.time_s - seen["first_s"])
        self._gap_s = np.maximum(self._gap_s, seen["longest_gap_s"])
        for name in _TOTALS:
            self.totals[name] += getattr(sensors.measured, name)
        for count, totals in self._counts.items():
            totals += sensors.plan.messages[count]

    def _widen(self, sent_lowest: Floats, sent_highest: Floats, passed_lowest: Floats, passed_highest: Floats) -> None:
        """A log may end before a round value has lasted long enough to be believed. It is then all that is known."""
        for merge, sent, passed, new_sent, new_passed, shown in (
            (np.minimum, self._sent_lowest, self._passed_lowest, sent_lowest, passed_lowest, self.lowest),
            (np.maximum, self._sent_highest, self._passed_highest, sent_highest, passed_highest, self.highest),
        ):
            merge(sent, new_sent, out=sent)
            merge(passed[FIRST_CELL:], new_passed, out=passed[FIRST_CELL:])
            shown[:] = np.where(np.isfinite(passed), passed, sent)

    def extremes(self, slots: slice | int) -> tuple[float, float]:
        low, high = (
            float(np.min(self.lowest[slots], initial=np.inf)),
            float(np.max(self.highest[slots], initial=-np.inf)),
        )
        return (low, high) if low <= high else (math.nan, math.nan)

    def signals(self) -> list[SignalFigures]:
        figures = []
        for reading in self._mapping.readings:
            slot, span_s = reading.slot, self._span_s[reading.slot]
            name, rate_hz = (
                self._mapping.catalogue.shortest_name(reading.source),
                self._intervals[slot] / (span_s or math.nan),
            )
            counts, timing = (
                (int(self._samples[slot]), int(self._invalid[slot])),
                (self._gap_s[slot], self._mapping.timeouts_s[slot]),
            )
            figures.append(SignalFigures(self._role(slot), name, *counts, rate_hz, *timing, *self.extremes(slot)))
        return figures

    def current_doubts(self) -> list[str]:
        """While there is one, nothing that rests on the current can be trusted."""
        found = []
        for reading in self._mapping.readings:
            if (slot := reading.slot) in _CURRENTS:
                seen = CurrentFigures(self.lowest[slot], self.highest[slot], self._step[slot], self._wildest[slot])
                found.append(current_doubt(self._role(slot), reading, seen, self._mapping.catalogue))
        return [finding for finding in found if finding]

    def findings(self) -> list[str]:
        """What points to a wrong DBC, mapping or timeout."""
        signals, found = self.signals(), [*self.senders.findings(), *self.current_doubts()]
        for chosen, trouble in (
            ([each for each in signals if not each.samples + each.invalid], "never sent"),
            ([each for each in signals if each.invalid and not each.samples], "sent, but never with a possible value"),
            (
                [each for each in signals if each.samples and each.invalid > max(_FEW, each.samples / 2)],
                "often without a possible value. Check the sensor, and whether another device sends the same ID",
            ),
            ([each for each in signals if each.longest_gap_s > each.timeout_s], "at times silent past `timeout_s`"),
        ):
            if chosen:
                more = f" and {len(chosen) - 3} more" * (len(chosen) > 3)
                found.append(f"{', '.join(f'{each.role} ({each.name})' for each in chosen[:3])}{more}: {trouble}.")
        frames: Counter[tuple[str, str]] = Counter()
        for count, totals in self._counts.items():
            for message, total in zip(self._names, totals.tolist(), strict=True):
                frames[message, count] += total
        for (message, count), rejected in sorted(frames.items()):
            if count in _REJECTIONS and rejected > _MANY * frames[message, "frames"]:
                found.append(f"{rejected} of {frames[message, 'frames']} {message} frames have {_REJECTIONS[count]}.")
        return found

    def _role(self, slot: int) -> str:
        if slot < FIRST_CELL:
            return Input(slot).name.lower()
        number = slot - FIRST_CELL + 1
        if self._extremes_only and number <= self.cells:
            return EXTREMES[number - 1]
        return f"cell {number}" if number <= self.cells else f"temperature {number - self.cells}"
