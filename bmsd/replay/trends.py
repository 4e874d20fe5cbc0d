"""What a report plots: every tick of the pack and of each cell, thinned as it comes."""

import math
from operator import attrgetter
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bmsd.config.root import Config
from bmsd.kernels.arrays import Floats
from bmsd.records.commands import Horizon
from bmsd.records.snapshot import Snapshot
from bmsd.results.envelope import LOGGED, RUN, RUNNING, Envelope, Singles

_FIELDS: Final = {
    "current_a": "believed.current_a",
    "temperature_min_c": "believed.temperature_min_c",
    "temperature_max_c": "believed.temperature_max_c",
    "soc": "estimated.soc",
    "soc_sigma": "estimated.soc_sigma",
}
_OF_A_TICK: Final = (*_FIELDS, "discharge_limit_a", "charge_limit_a")
TRENDS: Final = (*_OF_A_TICK, "cell_min_v", "cell_median_v", "cell_max_v")
_time_and_fields: Final = attrgetter("time_s", *_FIELDS.values())
_SOC, _LIMITS = 1 + _OF_A_TICK.index("soc"), slice(-2, None)  # after the time
_PULSE: Final = Horizon.PULSE_10S.value

_BATCH: Final = 512  # ticks
_PACK_POINTS: Final = 32_768
_CELL_POINTS, _MOST_CELL_POINTS = 4096 * 192, 16_384  # of all cells together, and of one


class Trends:
    """`pack` has the columns of TRENDS. `cells` has each cell's voltage, then each one's deviation from the median.
    Its totals are of those deviations, then of how many there were.

    A tick costs only copies. The arithmetic is done in batches, so call `flush` before reading.
    """

    def __init__(self, config: Config) -> None:
        cells, self.step_s = config.cell_channels, config.rates.loop_s
        self.cell_count = 0 if config.signals.extremes_only else cells
        points = min(max(_CELL_POINTS // cells, _BATCH), _MOST_CELL_POINTS)
        self.pack = Envelope(len(TRENDS), _PACK_POINTS, self.step_s)
        self.cells = Envelope(2 * self.cell_count, points, self.step_s, summed=2 * self.cell_count)
        self._ticks: list[float] = []
        self._volts, self._waiting = np.empty((_BATCH, cells), np.float32), 0
        self._withheld = np.empty((_BATCH, cells), np.bool_)
        self._after_power_off: list[int] = []  # among the waiting ticks
        self._latest = np.array([-self.step_s, math.nan, 0.0])

    def add(self, snapshot: Snapshot) -> None:
        ticks, commands = self._ticks, snapshot.commands
        ticks += _time_and_fields(snapshot)
        ticks += commands.discharge.current_a.item(_PULSE), commands.charge.current_a.item(_PULSE)
        self._volts[self._waiting] = snapshot.believed.cells.reading_v
        self._withheld[self._waiting] = snapshot.believed.cells.withheld
        self._waiting += 1
        if self._waiting == _BATCH:
            self.flush()

    def power_off(self) -> None:
        self._after_power_off.append(self._waiting)

    def flush(self) -> None:
        if not self._waiting:
            return
        ticks, volts = np.array(self._ticks).reshape(self._waiting, -1), self._volts[: self._waiting]
        ticks[np.isnan(ticks[:, _SOC]), _LIMITS] = np.nan  # until the first estimate, their zero says nothing
        volts[self._withheld[: self._waiting]] = np.nan  # an older reading would stand out from its neighbours
        places, spread_v = self._places(ticks[:, 0]), _lowest_median_highest(volts)
        self.pack.add(places, np.hstack([ticks[:, 1:], spread_v], dtype=np.float32))
        if self.cell_count:
            deviation_v = volts - spread_v[:, 1:2]
            known = deviation_v == deviation_v
            terms = np.hstack([np.where(known, deviation_v, 0), known], dtype=np.float32)
            self.cells.add(places, np.hstack([volts, deviation_v]), terms)
        self._ticks.clear()
        self._after_power_off = [0] * (self._waiting in self._after_power_off)
        self._waiting = 0

    @property
    def mean_deviation_v(self) -> Floats:
        """Of each cell, over the whole log."""
        return _means(self.cells.total.sum(axis=0, dtype=float))

    @property
    def mean_deviations_v(self) -> Singles:
        """[stretch, cell]"""
        return _means(self.cells.total)

    def _places(self, times_s: Floats) -> Floats:
        steps_s = np.diff(times_s, prepend=self._latest[LOGGED])
        paused = np.isin(np.arange(len(times_s)), self._after_power_off)
        running_s = self._latest[RUNNING] + np.cumsum(np.where(paused | np.isnan(steps_s), self.step_s, steps_s))
        places = np.column_stack([running_s, times_s, self._latest[RUN] + np.cumsum(paused)])
        self._latest = places[-1]
        return places


def _means(totals: NDArray[Any]) -> NDArray[Any]:
    sums, counts = np.split(totals, 2, axis=-1)
    return sums / np.where(counts, counts, np.nan)


def _lowest_median_highest(volts: Singles) -> Singles:
    """Of each row's known values. Sorting puts NaN last, and is many times as fast as `nanmedian`."""
    ordered, rows = np.sort(volts, axis=1), np.arange(len(volts))
    last = np.full(len(volts), volts.shape[1] - 1)
    partial = np.isnan(ordered[:, -1])
    last[partial] = np.maximum(last[partial] - np.isnan(ordered[partial]).sum(axis=1), 0)
    median = (ordered[rows, last // 2] + ordered[rows, (last + 1) // 2]) / 2
    return np.column_stack([ordered[:, 0], median, ordered[rows, last]])
