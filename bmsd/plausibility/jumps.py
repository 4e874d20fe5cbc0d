"""A reading that leaves its place among the others between two samples, under a steady load, and then stays.

No knee of a cell's curve does that: a cell that runs away from the others was already moving, and goes on.
"""

import math
from typing import Final

from bmsd.kernels.arrays import NO_CELL
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record
from bmsd.plausibility.state import State

# The smallest that could let a cell be harmed. One that reads low is overcharged sooner than the other way round.
_DOWN_V, _UP_V = 0.06, 0.2
_CALM: Final = 0.3  # of the jump: the most that the samples around it may move
_CALM_SAMPLES: Final = 3  # after it
_FADING: Final = 0.7  # with each sample
_COMPANY: Final = 2  # other cells


@inline
def _take_sample(cell: Record, change_v: float, steady: bool) -> None:
    if steady and abs(change_v) < _CALM * abs(cell.jump_v):
        cell.calm += 1
    else:
        jumped = steady and cell.unrest_v < _CALM * abs(change_v) and not -_DOWN_V < change_v < _UP_V
        cell.jump_v, cell.calm = change_v if jumped else math.nan, 0
    cell.unrest_v = max(_FADING * cell.unrest_v, abs(change_v)) if steady else _UP_V


@inline
def _note_leap(cell: Record, reading_v: float) -> None:
    """Keeps the largest change of the reading itself, for as long as a jump takes to be confirmed and as long again."""
    change_v, cell.read_v = reading_v - cell.read_v, reading_v
    cell.leap_age += 1
    if cell.leap_age > 2 * _CALM_SAMPLES or not abs(change_v) <= abs(cell.leap_v):
        cell.leap_v, cell.leap_age = change_v, 0


@kernel
def _is_swept(state: State, index: int) -> bool:
    """A gateway may repeat each cell's value while a slow sweep catches up with a change of load, cell after cell."""
    cells, leapers = state.memory.cells, 0
    for cell in cells:
        leapers += cell.leap_v / cells[index].jump_v > 0.5
    return leapers > _COMPANY or not cells[index].leap_v / cells[index].jump_v > 0.5


@inline
def _is_alone(state: State, index: int) -> bool:
    """What a tap loses in its wire, as under another system's bleed current, shows in the next cell too."""
    steps_v, jump_v = state.cells.step_v, state.memory.cells[index].jump_v
    below_v = steps_v[index - 1] if index else 0.0
    above_v = steps_v[index + 1] if index + 1 < len(steps_v) else 0.0
    return min(below_v / jump_v, above_v / jump_v) > -_CALM


@kernel
def find_jump(state: State) -> int:
    """The cell whose reading has just been seen to stay after a jump."""
    pack, found = state.memory.pack, NO_CELL
    for index in range(len(state.memory.cells)):
        cell, sample = state.memory.cells[index], state.seen.voltage.samples[index]
        if sample != cell.jump_sample:
            apart_v, current_a = state.cells.reading_v[index] - pack.level_v, state.seen.cell_current_a[index]
            change_v = apart_v - cell.sampled_v
            steady = abs(current_a - cell.sampled_a) < pack.idle_a and not math.isnan(change_v)
            _take_sample(cell, change_v, steady)
            _note_leap(cell, state.cells.reading_v[index])
            cell.jump_sample, cell.sampled_v, cell.sampled_a = sample, apart_v, current_a
            # Outside the window a reading is believed unless another one contradicts it.
            inside = pack.min_v < state.cells.reading_v[index] < pack.max_v
            if cell.calm == _CALM_SAMPLES and inside and _is_alone(state, index) and not _is_swept(state, index):
                found = index
    return found
