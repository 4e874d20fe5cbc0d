"""The rows that are fitted, with all that follows from the current alone."""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.kernels.arrays import Bools, Floats, Ints
from bmsd.lab.identify.fit_rows import LOAD_MEMORY_S, lagged
from bmsd.lab.learn.prior import ROOM_C, Prior
from bmsd.records.stretch import Stretch

IDLE_C: Final = 0.015  # a reading below this may be the sensor's offset
_SHORTEST_IDLE_S: Final = 60.0
_OFFSET_DOUBT_C: Final = 0.0003, 0.002, 0.005  # read in this stretch, in others, or never
_PARKED_LOAD: Final = 0.25  # the share of an idle reading that may be a real load
_ROWS_IN_ALL, _MOST_ROWS, _FEWEST_ROWS = 5000, 2500, 40
_STEP_C: Final = 0.15


class Samples(NamedTuple):
    stretch: Ints
    elapsed_s: Floats  # this and the next two count from the stretch's first row
    removed_ah: Floats
    throughput_ah: Floats
    temperature_c: Floats  # of the core
    current_a: Floats
    load_a: Floats  # recent root mean square
    step_a: Floats  # how far the current has just moved
    load_steps: Floats  # how often it has stepped so far
    hysteresis: Floats  # this and the slow pairs as if they had started at zero
    pairs_a: Floats  # [row, pair]
    voltage_v: Floats
    offset_doubt_a: Floats

    def where(self, chosen: Bools | Ints) -> "Samples":
        return Samples._make(column[chosen] for column in self)

    @property
    def firsts(self) -> Ints:
        """The first row of each stretch."""
        return np.flatnonzero(np.diff(self.stretch, prepend=-1))

    @property
    def places(self) -> Ints:
        """Each row's stretch, counting only those that have rows here."""
        return np.cumsum(np.diff(self.stretch, prepend=-1) != 0) - 1


def intervals_s(stretch: Stretch) -> Floats:
    return np.diff(stretch.time_s, prepend=stretch.time_s[0])


def removed_ah(stretch: Stretch, offset_a: float = 0.0) -> Floats:
    return np.cumsum((stretch.mean_current_a - offset_a) * intervals_s(stretch)) / SECONDS_PER_HOUR


def idle_reading_a(stretch: Stretch, capacity_ah: float) -> float:
    """What the current sensor reads for most of the time that it reads next to nothing, or NaN."""
    small = np.maximum(np.abs(stretch.mean_current_a), np.abs(stretch.current_a)) < IDLE_C * capacity_ah
    idle = small & np.roll(small, 1)
    readings_a, held_s = stretch.mean_current_a[idle], intervals_s(stretch)[idle]
    if held_s.sum() < _SHORTEST_IDLE_S:
        return np.nan
    order = np.argsort(readings_a)
    # The middle half's mean resolves less than one step of a noisy sensor, which a median cannot.
    shares = np.diff((np.cumsum(held_s[order]) / held_s.sum()).clip(0.25, 0.75), prepend=0.25)
    return float(2 * shares @ readings_a[order])


def take_samples(stretches: Sequence[Stretch], prior: Prior) -> Samples:
    capacity_ah = prior.model.capacity_ah
    idle_a = np.array([idle_reading_a(stretch, capacity_ah) for stretch in stretches])
    read = np.isfinite(idle_a)
    here_c, elsewhere_c, never_c = _OFFSET_DOUBT_C
    offsets_a = np.where(read, idle_a, np.median(idle_a[read]) if read.any() else 0.0)
    doubts_c = np.where(read, here_c, elsewhere_c if read.any() else never_c)
    doubts_a = np.hypot(doubts_c * capacity_ah, _PARKED_LOAD * offsets_a)
    whole = [_followed(n, stretch, offsets_a[n], doubts_a[n], prior) for n, stretch in enumerate(stretches)]
    sizes = np.sqrt([each.throughput_ah[-1] for each in whole])
    counts = (_ROWS_IN_ALL * sizes / sizes.sum()).clip(_FEWEST_ROWS, _MOST_ROWS).astype(int)
    parts = [each.where(_pick(each, count, capacity_ah)) for each, count in zip(whole, counts, strict=True)]
    return Samples._make(np.concatenate(column) for column in zip(*parts, strict=True))


def _followed(number: int, stretch: Stretch, offset_a: float, doubt_a: float, prior: Prior) -> Samples:
    tables, thermal, step_s = prior.cell.tables, prior.cell.thermal, intervals_s(stretch)
    mean_a, current_a = stretch.mean_current_a - offset_a, stretch.current_a - offset_a
    moved_ah = mean_a * step_s / SECONDS_PER_HOUR * np.where(mean_a < 0, tables.coulombic_efficiency, 1.0)
    first_s, second_s, *slow_s = tables.time_constants_s
    pairs_a = [_fast_pair_a(step_s / each_s, mean_a, current_a) for each_s in (first_s, second_s)]
    pairs_a += [lagged(step_s / each_s, mean_a) for each_s in slow_s]
    # The service reads its tables at the core's temperature, so the fit must too.
    warming_k = mean_a**2 * prior.resistance_ohm / thermal.core_w_per_k
    warmed_k = lagged(step_s * thermal.core_w_per_k / thermal.core_j_per_k, warming_k)
    known = np.isfinite(stretch.temperature_c)
    surface_c = (
        np.interp(stretch.time_s, stretch.time_s[known], stretch.temperature_c[known]) if known.any() else ROOM_C
    )
    step_a = np.abs(np.diff(current_a, prepend=current_a[0]))
    return Samples(
        stretch=np.full(len(step_s), number),
        elapsed_s=stretch.time_s - stretch.time_s[0],
        removed_ah=np.cumsum(moved_ah),
        throughput_ah=np.cumsum(np.abs(moved_ah)),
        temperature_c=surface_c + warmed_k,
        current_a=current_a,
        load_a=np.sqrt(lagged(step_s / LOAD_MEMORY_S, mean_a**2)),
        step_a=step_a,
        load_steps=np.cumsum(np.abs(current_a - pairs_a[1]) > _STEP_C * tables.capacity_ah).astype(float),
        hysteresis=lagged(tables.hysteresis_rate * np.abs(moved_ah) / tables.capacity_ah, -np.sign(moved_ah)),
        pairs_a=np.column_stack(pairs_a),
        voltage_v=stretch.voltage_v,
        offset_doubt_a=np.full(len(step_s), doubt_a),
    )


def _fast_pair_a(folds: Floats, mean_a: Floats, current_a: Floats) -> Floats:
    """Over an interval much longer than its time constant, a pair follows the latest current and not the mean."""
    return lagged(folds, mean_a + (current_a - mean_a) * (1 - 2 / np.maximum(folds, 2)), current_a[0])


def _pick(samples: Samples, count: int, capacity_ah: float) -> Ints:
    """Spread over time, charge, changes of load and the steep ends. The first row may be the only rested one."""
    steady = samples.step_a < 0.02 * capacity_ah
    swing_v = np.cumsum(np.abs(np.diff(samples.voltage_v, prepend=samples.voltage_v[0])) * steady)
    shares = (0.25, samples.elapsed_s), (0.35, samples.throughput_ah), (0.15, samples.load_steps), (0.25, swing_v)
    progress = sum(share * part / max(part[-1], 1e-9) for share, part in shares)
    spread = np.searchsorted(progress, np.linspace(0, np.max(progress), count)).clip(0, len(steady) - 1)
    return np.unique(np.r_[0, spread, len(steady) - 1])
