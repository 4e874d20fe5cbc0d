"""The pack reduced to its mean cell, about once a second, from whichever snapshots the monitor gets to see."""

import math
from collections import deque
from typing import Final, NamedTuple

import numpy as np

from bmsd.config.root import Config
from bmsd.records.snapshot import Snapshot

PERIOD_S: Final = 1.0
_SECONDS_PER_HOUR: Final = 3600.0
_EARLY_S: Final = 0.05  # or jitter would put every other sample off until the next snapshot
_JUMP_V: Final = 0.1  # a reading that has just left the others so far is awaiting its verdict
_COUNTS_KEPT: Final = 100  # reach back to the voltages of a slow scan


class Sample(NamedTuple):
    time_s: float
    removed_as: float  # net, since the count began; a total, so that leaving samples out loses no charge
    current_a: float
    voltage_v: float
    temperature_c: float


class _Count(NamedTuple):
    """The core's own charge counter, as it stood at the latest current sample."""

    time_s: float
    counter_as: float
    samples: int
    overruns: int
    epoch: tuple[int, int]  # the sensor, and the gaps that the estimator has noticed


class TypicalCell:
    def __init__(self, config: Config) -> None:
        self._busbar_ohm = np.broadcast_to(config.pack.busbar_resistance_ohm, config.cell_channels)
        self._in_control = config.in_control
        self._count: _Count | None = None
        self._removed: deque[tuple[float, float]] = deque(maxlen=_COUNTS_KEPT)  # time_s, removed_as
        self._sampled_s, self._due_s = -math.inf, -math.inf

    def count(self, snapshot: Snapshot) -> bool:
        """Follow the charge. False if some may have flowed uncounted, and the count begins anew."""
        measured, believed, before = snapshot.measured, snapshot.believed, self._count
        if math.isnan(believed.zeroed_current_a):
            self._count = None
            self._removed.clear()
            return False
        inputs, signal = measured.inputs, believed.current_signal
        self._count = now = _Count(
            inputs.time_s.item(signal),
            (measured.discharged_ah - measured.charged_ah) * _SECONDS_PER_HOUR,
            inputs.samples.item(signal),
            snapshot.host.overruns,
            (signal, snapshot.estimated.gaps),
        )
        if before is None or not _unbroken(before, now, inputs.timeout_s.item(signal)):
            self._removed.clear()
            self._removed.append((now.time_s, 0.0))
            return False
        if now.time_s > before.time_s:
            passed_as = now.counter_as - before.counter_as + self._correction_a(snapshot) * (now.time_s - before.time_s)
            self._removed.append((now.time_s, self._removed[-1][1] + passed_as))
        return True

    def sample(self, snapshot: Snapshot) -> Sample | None:
        """Call after `count`. None until one is due, and most cells have a believed voltage that is new."""
        if snapshot.time_s < self._due_s or not self._removed:
            return None
        measured, believed = snapshot.measured, snapshot.believed
        # Cells are read at different moments. Their mean voltage answers to the mean of the currents at those moments.
        voltage_v = believed.cells.reading_v + self._busbar_ohm * measured.cell_current_a
        usable = np.isfinite(voltage_v) & ~believed.cells.suspect & ~(np.abs(believed.cells.step_v) > _JUMP_V)
        if 2 * np.count_nonzero(usable) <= len(usable):
            return None
        time_s = float(measured.cell_voltage.time_s[usable].mean())
        if time_s < max(self._sampled_s + PERIOD_S / 2, self._removed[0][0]):
            return None
        self._sampled_s, self._due_s = time_s, snapshot.time_s + PERIOD_S - _EARLY_S
        correction_a = self._correction_a(snapshot)
        times_s, removed_as = zip(*self._removed, strict=True)
        since_as = (believed.current_a + correction_a) * max(time_s - times_s[-1], 0.0)
        known_c = believed.cells.temperature_c[np.isfinite(believed.cells.temperature_c)]
        return Sample(
            time_s,
            float(np.interp(time_s, times_s, removed_as)) + since_as,
            float(measured.cell_current_a[usable].mean()) + correction_a,
            float(voltage_v[usable].mean()),
            float(known_c.mean()) if len(known_c) else math.nan,
        )

    def _correction_a(self, snapshot: Snapshot) -> float:
        """Less the sensor's measured zero, plus the bleeding that passes no sensor.

        The filter's estimate of the bias stays out: it rests on the very cell model that the record is to improve.
        """
        believed, bleed_a = snapshot.believed, snapshot.commands.bleed_a
        bled_a = float(bleed_a[bleed_a > 0].sum()) / len(bleed_a) if self._in_control else 0.0
        return believed.zeroed_current_a - believed.current_a + bled_a


def _unbroken(before: _Count, now: _Count, timeout_s: float) -> bool:
    """A stalled loop ran no tick in which to find the current stale, and may have lost frames."""
    elapsed_s = now.time_s - before.time_s
    longest_s = timeout_s * (now.samples - before.samples if now.overruns == before.overruns else 1)
    return now.epoch == before.epoch and 0 <= elapsed_s <= longest_s
