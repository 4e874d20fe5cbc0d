"""Which samples of the typical cell are worth keeping, and when they are worth a write to a flash card."""

import logging
import math
import os
import time
from collections import deque
from typing import Final

from bmsd.config.root import Config
from bmsd.errors import reason
from bmsd.records.snapshot import Snapshot
from bmsd.store.running_record import FOLDER, Build, Heading, append, block
from bmsd.store.typical_cell import Sample, TypicalCell

DISK_SHARE: Final = 1 / 8
# A smaller current is no load, and a smaller change of it no step. A sensor's noise grows with its range.
_TRICKLE_C, _TRICKLE_OF_RATING = 0.02, 0.005
# Where the sensor is noisier than that, a step must be this many times its usual change between idle samples.
_NOISES, _IDLE_TRICKLES, _NOISE_SAMPLES = 6.0, 3.0, 100
_RESPONSE_V: Final = 0.001  # a step that does not move the voltage is noise
_DRIFT_V: Final = 0.01
# A relaxation slows as it goes, so rows lie this share of the time since the last step apart, up to a limit.
_SPACING: Final = 0.1
_LOADED_ROW_S, _RESTING_ROW_S = 30.0, 600.0
_LOADED_WRITE_S, _RESTING_WRITE_S = 300.0, 6 * 3600.0
_LEAST_ROWS: Final = 5  # of a stretch; a sensor that comes and goes must not fill the record with scraps
_BLOCKS_WAITING: Final = 100
_ASLEEP_S: Final = 1.0

log = logging.getLogger(__name__)


class Thinning:
    """Keeps every sample while the load changes, and ever fewer once it is steady."""

    def __init__(self, first: Sample, trickle_a: float) -> None:
        self.rows = [first]  # not yet written
        self._trickle_a, self._noise_a = trickle_a, 0.0
        self._kept = self._latest = first
        self._stepped_s = first.time_s

    @property
    def steady_s(self) -> float:
        return self._latest.time_s - self._stepped_s

    @property
    def loaded(self) -> bool:
        return abs(self._latest.current_a) > self._least_a

    @property
    def _least_a(self) -> float:
        return max(self._trickle_a, _NOISES * self._noise_a)

    def add(self, sample: Sample) -> None:
        kept, before = self._kept, self._latest
        if max(abs(sample.current_a), abs(before.current_a)) < _IDLE_TRICKLES * self._trickle_a:
            self._noise_a += (abs(sample.current_a - before.current_a) - self._noise_a) / _NOISE_SAMPLES
        mean_a = (sample.removed_as - before.removed_as) / (sample.time_s - before.time_s)
        moved_a = max(abs(sample.current_a - kept.current_a), abs(mean_a - kept.current_a))
        moved_v = abs(sample.voltage_v - kept.voltage_v)
        if moved_a > self._least_a and moved_v >= _RESPONSE_V:
            self.keep_latest()  # or the step would be smeared over the whole of the quiet time before it
            self._stepped_s = sample.time_s
        self._latest = sample
        spacing_s = min(_SPACING * self.steady_s, _LOADED_ROW_S if self.loaded else _RESTING_ROW_S)
        if sample.time_s - kept.time_s >= spacing_s or moved_v >= _DRIFT_V:
            self.keep_latest()

    def keep_latest(self) -> None:
        if self._kept is not self._latest:
            self._kept = self._latest
            self.rows.append(self._latest)


class RunningRecorder:
    """A failure to write is logged and no more: nothing that keeps the pack safe depends on this record."""

    def __init__(self, config: Config, capacity_ah: float) -> None:
        self._settings, self._cell = config.store, TypicalCell(config)
        self._trickle_a = max(_TRICKLE_C * capacity_ah, _TRICKLE_OF_RATING * config.ratings.highest_current_a)
        self._heading = Heading(Build.of(config), "", 0, 0.0)
        self._thinning: Thinning | None = None
        self._began_s = self._written_s = self._seen_s = math.nan
        self._slept_s = _slept_s()
        self._blocks: deque[bytes] = deque(maxlen=_BLOCKS_WAITING)
        self._was_closed = self._failing = False

    def follow(self, snapshot: Snapshot) -> None:
        now_s = snapshot.time_s
        if now_s == self._seen_s or math.isnan(now_s):
            return
        if math.isnan(self._seen_s):
            self._written_s = now_s
        slept_s, self._slept_s, self._seen_s = self._slept_s, _slept_s(), now_s
        if not self._cell.count(snapshot) or self._slept_s - slept_s > _ASLEEP_S:
            self._end_stretch()
        if sample := self._cell.sample(snapshot):
            self._add(sample)
        # The computer's own supply is often the next thing to be switched off.
        opened, self._was_closed = self._was_closed and not snapshot.contactors.is_closed, snapshot.contactors.is_closed
        if opened or now_s - self._written_s >= self._write_interval_s():
            self._written_s = now_s
            self.write()

    def write(self) -> None:
        """Everything up to the latest sample."""
        self._close_block()
        if not self._blocks:
            return
        try:
            append(self._settings.directory, b"".join(self._blocks), DISK_SHARE * self._settings.max_megabytes * 1e6)
        except OSError as error:
            if not self._failing:
                log.error("%s: cannot write the running record: %s.", self._settings.directory / FOLDER, reason(error))
            self._failing = True
        else:
            self._failing = False
            self._blocks.clear()

    def _write_interval_s(self) -> float:
        if self._thinning is None or self._thinning.loaded or self._blocks:
            return _LOADED_WRITE_S
        return min(max(self._thinning.steady_s / 2, _LOADED_WRITE_S), _RESTING_WRITE_S)

    def _add(self, sample: Sample) -> None:
        if self._thinning is None:
            self._began_s = sample.time_s
            self._heading = self._heading._replace(stretch=os.urandom(8).hex(), first_row=0)
            self._thinning = Thinning(sample._replace(time_s=0.0), self._trickle_a)
        else:
            self._thinning.add(sample._replace(time_s=sample.time_s - self._began_s))

    def _end_stretch(self) -> None:
        self._close_block()
        self._thinning = None

    def _close_block(self) -> None:
        if self._thinning is None:
            return
        self._thinning.keep_latest()
        rows = self._thinning.rows
        if rows and (rows_so_far := self._heading.first_row + len(rows)) >= _LEAST_ROWS:
            self._blocks.append(block(self._heading._replace(began_s=time.time() - rows[-1].time_s), rows))
            self._heading = self._heading._replace(first_row=rows_so_far)
            rows.clear()


def _slept_s() -> float:
    """How long the computer has been suspended, during which the loop's clock stands still."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()
