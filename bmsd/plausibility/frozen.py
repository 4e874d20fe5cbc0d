"""A cell reading that repeats itself while the others move. It stays suspect until it moves too."""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record
from bmsd.plausibility.state import State

FROZEN_V: Final = 0.02
_STEPS: Final = 3.5  # of the boards' resolution, which a true reading cannot sleep through
# A gateway may send each conversion many times and skip some, so the typical cell must have changed this often.
_CHANGES, _FEWEST_REPEATS = 6.0, 3
_STILL_S: Final = 10.0
# Where this share of samples differ, noise exceeds the resolution, and so many repeats come once in 10^15 by chance.
_NOISY, _MOST_REPEATS = 0.6, 60
_MEMORY_SAMPLES: Final = 20.0  # of each cell


@kernel
def _note_sample(pack: Record, change_v: float, count: int) -> None:
    pack.liveliness += ((change_v > 0.0) - pack.liveliness) / (_MEMORY_SAMPLES * count)
    if change_v > 0.0:
        pack.resolution_v = min(pack.resolution_v, change_v)
        pack.changes += 1.0 / count
    if pack.liveliness > _NOISY:
        pack.travelled_v += change_v / count


@kernel
def _moved_v(pack: Record, cell: Record, by_pack_v: float) -> float:
    moved_v = abs(pack.level_v - cell.level_then_v) if pack.changes - cell.changes_then >= _CHANGES else 0.0
    moved_v = by_pack_v if by_pack_v > moved_v else moved_v
    if cell.repeats < _FEWEST_REPEATS or not moved_v > _STEPS * pack.resolution_v:
        moved_v = 0.0
    if cell.repeats >= _MOST_REPEATS and pack.liveliness > _NOISY:
        moved_v = max(moved_v, pack.travelled_v - cell.travelled_then_v)
    return moved_v


@kernel
def _witness(state: State) -> tuple[float, bool]:
    """What the pack voltage shows beyond the readings, for each cell, and whether it must speak.

    If most readings stand still, so does their median. The pack voltage counts under load, when it is surely connected.
    """
    pack, count, sum_v, still = state.memory.pack, len(state.memory.cells), 0.0, 0
    for index in range(count):
        sum_v += state.seen.voltage.value[index]
        still += pack.now_s - state.memory.cells[index].moved_s > _STILL_S
    beyond_v = (pack.pack_v - sum_v) / count if pack.pack_v > sum_v / 2 else math.nan
    return beyond_v, 2 * still >= count and abs(pack.zeroed_a) > pack.idle_a / 4


@kernel
def find_frozen(state: State) -> None:
    pack, voltage, count = state.memory.pack, state.seen.voltage, len(state.memory.cells)
    beyond_v, speaks = _witness(state)
    for index in range(count):
        cell, reading_v = state.memory.cells[index], voltage.value[index]
        if voltage.samples[index] == cell.sample:
            continue
        if cell.sample:
            _note_sample(pack, abs(reading_v - cell.last_v), count)
        cell.sample = voltage.samples[index]
        if reading_v == cell.last_v:
            cell.repeats += 1
            by_pack_v = abs(beyond_v - cell.beyond_then_v) * (speaks and pack.now_s - cell.moved_s > _STILL_S)
            state.cells.frozen_v[index] = max(state.cells.frozen_v[index], _moved_v(pack, cell, by_pack_v))
        else:
            cell.last_v, cell.repeats, state.cells.frozen_v[index] = reading_v, 0, 0.0
            cell.level_then_v, cell.travelled_then_v, cell.changes_then = pack.level_v, pack.travelled_v, pack.changes
            cell.moved_s, cell.beyond_then_v = pack.now_s, math.nan
        if math.isnan(cell.beyond_then_v):
            cell.beyond_then_v = beyond_v
