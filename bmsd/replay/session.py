"""Stepping the core through a log, on the log's clock."""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Final

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.config.output import Output
from bmsd.config.root import Config
from bmsd.core import Bms
from bmsd.kernels.arrays import Floats
from bmsd.logs.timestamps import POWER_OFF_S
from bmsd.records.frames import Frames, empty_frames, joined
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import StoredState
from bmsd.replay.disagreements import Disagreements
from bmsd.replay.quality import Quality
from bmsd.replay.rewind import Rewind
from bmsd.replay.row_ticks import RowTicks

_LOAD_LASTS_S: Final = 600.0
_INSTANT_S: Final = 1e-7


def observing(config: Config) -> Config:
    """A recording cannot obey commands. Results go to the first bus unless another is named. A table has no bus."""
    output = Output(bus=None if config.table else config.output.bus or next(iter(config.buses)))
    return config.model_copy(update={"mode": "observe", "output": output})


def within(batches: Iterable[Frames], start_s: float, end_s: float) -> Iterator[Frames]:
    for frames in batches:
        first, last = np.searchsorted(frames["time_s"], start_s), np.searchsorted(frames["time_s"], end_s, "right")
        if first < last:
            yield frames[first:last]
        if last < len(frames):
            return


class Session:
    """`on_tick` gets the snapshot and the published frames after every step, and `on_power_off` its length."""

    def __init__(self, config: Config) -> None:
        self.config = observing(config)
        self.on_tick: Callable[[Snapshot, Frames], None] = lambda snapshot, published: None
        self.on_power_off: Callable[[float], None] = lambda off_s: None
        self.bms = Bms(self.config)
        self._rewind = Rewind(self.bms)
        self.quality = Quality(self.bms.sensors)
        self._disagreements = Disagreements(self.config)
        self.first_s = self.last_s = math.nan
        self.power_offs = self.cuts_under_load = 0
        self.unseen_ah = 0.0  # roughly, had each such load lasted
        self._next_tick = 0
        self._rows = RowTicks(config, self.bms.sensors.mapping) if config.table else None
        self._power_off_s = max(POWER_OFF_S, self._rows.longest_gap_s if self._rows else 0.0)
        self._waiting = empty_frames(0)

    def feed(self, frames: Frames) -> None:
        times_s = frames["time_s"]
        self.quality.senders.note(frames, self.bms.sensors)
        if math.isnan(self.first_s):
            self.first_s = self.last_s = float(times_s[0])
            self._next_tick = self._tick_at(self.first_s)
        gaps = np.flatnonzero(np.diff(times_s, prepend=self.last_s) > self._power_off_s)
        for number, part in enumerate(np.split(frames, gaps)):
            if number:
                self._power_cycle(float(part["time_s"][0]))
            if len(part):
                self.last_s = float(part["time_s"][-1])
                self._waiting = joined([self._waiting, part])
                self._run_until(self._tick_at(self.last_s))

    def finish(self) -> None:
        self._run_until(self._tick_at(self.last_s) + 1)
        self.quality.add(self.bms.sensors, self.bms.plausibility.passed_range())

    def findings(self) -> list[str]:
        """Where the log disagrees with the mapping, and with the configuration's figures. Call after `finish`."""
        return [*self.quality.findings(), *self._disagreements.findings(self.bms.snapshot)]

    def _tick_at(self, time_s: float) -> int:
        return math.ceil((time_s - _INSTANT_S) / self.config.rates.loop_s)

    def _ticks_s(self, end_tick: int) -> Floats:
        loop_s, times_s = self.config.rates.loop_s, self._waiting["time_s"]
        if self._rows is None:
            return (np.arange(self._next_tick, end_tick, dtype=np.float64) * loop_s).round(9)
        rows_s = times_s[np.diff(times_s, append=math.inf) > 0]
        ticks = np.ceil((rows_s - _INSTANT_S) / loop_s)
        rows_s = rows_s[(np.diff(ticks, append=math.inf) > 0) & (ticks >= self._next_tick) & (ticks < end_tick)]
        return self._rows.among(self._waiting, rows_s)

    def _run_until(self, end_tick: int) -> None:
        ticks_s = self._ticks_s(end_tick)
        ends = np.searchsorted(self._waiting["time_s"], ticks_s + _INSTANT_S, "right")
        waiting, step, snapshot, on_tick, start = self._waiting, self.bms.step, self.bms.snapshot, self.on_tick, 0
        for now_s, end in zip(ticks_s.tolist(), ends.tolist(), strict=True):
            on_tick(snapshot, step(now_s, waiting[start:end]))
            if snapshot.estimated.time_s == now_s:
                self._disagreements.add(snapshot)
            start = end
        self._waiting, self._next_tick = waiting[start:], max(end_tick, self._next_tick)

    def _power_cycle(self, on_s: float) -> None:
        self.finish()
        saved = pickle.loads(pickle.dumps(self.bms.save()))  # it must share nothing with the core
        if (load_a := abs(self.bms.snapshot.believed.current_a)) > self.config.protection.idle_a(self.config.ratings):
            self.cuts_under_load += 1
            self.unseen_ah += load_a * min(on_s - self.last_s, _LOAD_LASTS_S) / SECONDS_PER_HOUR
        self._rewind()
        self.bms.restore(StoredState(saved, on_s - self.last_s))
        self.on_power_off(on_s - self.last_s)
        self._disagreements.power_off(on_s - self.last_s)
        self._next_tick = self._tick_at(on_s)
        self.power_offs += 1
