"""A cell reading that repeats itself while the others move. It stays suspect until it moves too."""

import math
from typing import Final

from bmsd.jit import kernel
from bmsd.plausibility.state import State
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input
from bmsd.structs import Record

FROZEN_V: Final = 0.02
_STEPS: Final = 3.5  # of the boards' resolution, which a true reading cannot sleep through
# A gateway may send each conversion many times and skip some, so the typical cell must have changed this often.
_CHANGES, _FEWEST_REPEATS = 6.0, 3
_ALL_STILL_S: Final = 10.0
# Where this share of samples differ, noise exceeds the resolution, and so many repeats come once in 10^15 by chance.
_NOISY, _MOST_REPEATS = 0.6, 60
_MEMORY_SAMPLES: Final = 20.0  # of each cell


@kernel
def _note_sample(pack: Record, change_v: float, count: int) -> None:
    pack.liveliness += ((change_v > 0.0) - pack.liveliness) / (_MEMORY_SAMPLES * count)
    if change_v > 0.0:
        pack.resolution_v, pack.moved_s = min(pack.resolution_v, change_v), pack.now_s
        pack.changes += 1.0 / count
    if pack.liveliness > _NOISY:
        pack.travelled_v += change_v / count


@kernel
def _moved_v(pack: Record, cell: Record, by_pack_v: float) -> float:
    moved_v = abs(pack.level_v - cell.level_then_v) if pack.changes - cell.changes_then >= _CHANGES else by_pack_v
    if cell.repeats < _FEWEST_REPEATS or not moved_v > _STEPS * pack.resolution_v:
        moved_v = 0.0
    if cell.repeats >= _MOST_REPEATS and pack.liveliness > _NOISY:
        moved_v = max(moved_v, pack.travelled_v - cell.travelled_then_v)
    return moved_v


@kernel
def find_frozen(state: State) -> None:
    pack, voltage, count = state.memory.pack, state.seen.voltage, len(state.memory.cells)
    # If every reading stands still, only the pack voltage can tell. It counts under load, when it is surely connected.
    pack_v = fresh(state.seen.inputs, Input.PACK_VOLTAGE.value, pack.now_s) / count
    counts = abs(pack.zeroed_a) > pack.idle_a / 4 and pack.now_s - pack.moved_s > _ALL_STILL_S
    by_pack_v = abs(pack_v - pack.moved_pack_v) if counts else 0.0
    for index in range(count):
        cell, reading_v = state.memory.cells[index], voltage.value[index]
        if voltage.samples[index] == cell.sample:
            continue
        if cell.sample:
            _note_sample(pack, abs(reading_v - cell.last_v), count)
        cell.sample = voltage.samples[index]
        if reading_v == cell.last_v:
            cell.repeats += 1
            state.cells.frozen_v[index] = max(state.cells.frozen_v[index], _moved_v(pack, cell, by_pack_v))
        else:
            cell.last_v, cell.repeats, state.cells.frozen_v[index] = reading_v, 0, 0.0
            cell.level_then_v, cell.travelled_then_v, cell.changes_then = pack.level_v, pack.travelled_v, pack.changes
    if pack.moved_s == pack.now_s or math.isnan(pack.moved_pack_v):
        pack.moved_pack_v = pack_v if pack_v > pack.level_v / 2 else math.nan
