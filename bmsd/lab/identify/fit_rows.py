"""The rows that the model is fitted to, with the states that follow from the current alone."""

import math
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from bmsd.kernels.arrays import Bools, Floats, Ints
from bmsd.kernels.jit import kernel
from bmsd.lab.identify.soc_placement import Track, steps_s

LOAD_MEMORY_S: Final = 300.0
_ROWS_PER_RUN: Final = 1500
_ROWS_IN_ALL: Final = 12_000  # at least, so that one long file is not thinned more than many short ones
_SLOW_C: Final = 0.1


class Memory(NamedTuple):
    """What shapes the states. These enter the model through its history, so they are chosen and not solved for."""

    time_constants_s: tuple[float, float, float, float]
    hysteresis_rate: float


class Rows(NamedTuple):
    run: Ints
    soc: Floats
    temperature_c: Floats
    current_a: Floats
    load_a: Floats  # recent root mean square
    hysteresis: Floats
    pairs_a: Floats  # [row, pair]
    voltage_v: Floats

    def where(self, chosen: Bools | Ints) -> "Rows":
        return Rows._make(column[chosen] for column in self)


@kernel
def _follow(folds: Floats, target: Floats, start: float, out: Floats) -> None:
    for row in range(len(out)):
        start = target[row] + (start - target[row]) * math.exp(-folds[row])
        out[row] = start


def lagged(folds: Floats, target: Floats, start: float = 0.0) -> Floats:
    """A first-order lag that closes on each row's target by that row's number of e-foldings."""
    out = np.empty(len(folds))
    _follow(np.ascontiguousarray(folds, np.float64), np.ascontiguousarray(target, np.float64), float(start), out)
    return out


def pick_rows(tracks: Sequence[Track], capacity_ah: float) -> list[Ints]:
    count = max(_ROWS_PER_RUN, _ROWS_IN_ALL // len(tracks))
    return [_pick(track, capacity_ah, count) for track in tracks]


def _pick(track: Track, capacity_ah: float, count: int) -> Ints:
    """Spread over time, over heavy load and over the steep ends, whatever the logging rate was."""
    run = track.run
    step_s, jump = steps_s(run).clip(0, 120), np.abs(np.diff(run.current_a, prepend=run.current_a[0])) / capacity_ah
    # Fast loggers do not sample voltage and current at one moment.
    settled = (step_s > 0.5) | (jump + np.roll(jump, 1) + np.roll(jump, -1) < 0.2)
    swing_v = np.abs(np.diff(run.voltage_v, prepend=run.voltage_v[0])) * (jump < 0.01)
    shares = ((0.5, step_s), (0.35, step_s * run.current_a**2), (0.15, swing_v))
    density = np.cumsum(sum(share * part * settled / max(part @ settled, 1e-12) for share, part in shares))
    if np.abs(run.current_a).max() < _SLOW_C * capacity_ah or len(density) < count:
        count = min(count // 3, len(density))
    if np.ptp(track.soc) < 0.1:
        count //= 10
    return np.searchsorted(density, (np.arange(count) + 0.5) / max(count, 1) * density[-1])


def build_rows(tracks: Sequence[Track], picks: Sequence[Ints], cores_c: Sequence[Floats], memory: Memory) -> Rows:
    parts = []
    for number, (track, chosen, core_c) in enumerate(zip(tracks, picks, cores_c, strict=True)):
        run, step_s = track.run, steps_s(track.run)
        moved = np.diff(track.soc, prepend=track.soc[0])
        start = 1.0 if track.starts_full else -1.0 if track.soc[0] < 0.1 else 0.0
        hysteresis = lagged(memory.hysteresis_rate * np.abs(moved), np.sign(moved), start)
        first, *slower = memory.time_constants_s
        pairs_a = [lagged(step_s / first, run.current_a, run.current_a[0])]
        pairs_a += [lagged(step_s / time_constant_s, run.current_a) for time_constant_s in slower]
        load_a = np.sqrt(lagged(step_s / LOAD_MEMORY_S, run.current_a**2))
        columns = track.soc, core_c, run.current_a, load_a, hysteresis, np.column_stack(pairs_a)
        parts.append(Rows(np.full(len(step_s), number), *columns, run.voltage_v).where(chosen))
    return Rows._make(np.concatenate(column) for column in zip(*parts, strict=True))
