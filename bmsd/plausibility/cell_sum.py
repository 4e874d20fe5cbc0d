"""The pack voltage as the second line behind each cell's reading.

Its sensor is too coarse to check one cell outright. But its gain against the sum of the cells lasts, so that is learnt,
and what remains shows a change: r = v_pack / gain - Σ v. A reading that steps by s while r steps by -s is wrong, and
r + s is how far that cell has truly moved. Where r is too coarse to confirm a jump, the reading is doubted as well.
"""

import math
from typing import Final

from bmsd.kernels.arrays import NO_CELL
from bmsd.kernels.jit import kernel
from bmsd.plausibility.jumps import find_jump
from bmsd.plausibility.state import State, followed, smoothing

USUAL_S, RECENT_S = 60.0, 1.0
_LEARNING_S: Final = 3.0
_BOOTING_S, _BOOTING_SAMPLES = 60.0, 6
_SMALLEST_V: Final = 0.05
_SIGMAS: Final = 4.0
_MATCH: Final = 0.3  # of the step
_MATCHED_S: Final = 0.5
_BUSBARS: Final = 0.15  # of the cells' resistance: the most that lies inside the pack's measurement alone
_OHM_DOUBT: Final = 2.0  # times the cell file's resistance


@kernel
def doubt_v(state: State) -> float:
    """How much of the residual may be the pack sensor's own. It is infinite while there is no residual."""
    pack = state.memory.pack
    if pack.learnt_s < _LEARNING_S or math.isnan(pack.witness_v):
        return math.inf
    busbars_v = _BUSBARS * len(state.memory.cells) * pack.ohm * abs(pack.current_a - pack.usual_a)
    return _SIGMAS * math.sqrt(pack.scatter_v2) + pack.sweep_v + (0.0 if math.isnan(busbars_v) else busbars_v)


@kernel
def follow_residual(state: State) -> None:
    """A cell that has stopped reporting counts with its last value.

    A slow sweep reads each cell under another load, and so errs by up to R Σ |i - i_cell|.
    """
    pack, sum_v, apart_a = state.memory.pack, 0.0, 0.0
    for index in range(len(state.memory.cells)):
        sum_v += state.seen.voltage.value[index] - state.memory.cells[index].bleed_error_v
        if not math.isnan(state.cells.reading_v[index]):
            apart_a += abs(pack.current_a - state.seen.cell_current_a[index])
    pack.ratio, gain = pack.witness_v / sum_v, smoothing(pack, RECENT_S)
    pack.residual_v = followed(pack.residual_v, pack.witness_v / pack.gain - sum_v, gain)
    pack.sweep_v = followed(pack.sweep_v, _OHM_DOUBT * pack.ohm * apart_a, gain)


@kernel
def learn_pack_sensor(state: State) -> None:
    """Call while every cell's reading is believed."""
    pack = state.memory.pack
    if pack.matched_s == 0.0 and not math.isnan(pack.ratio):
        pack.learnt_s += pack.elapsed_s
        gain = smoothing(pack, min(pack.learnt_s + RECENT_S, USUAL_S))
        pack.gain = followed(pack.gain, pack.ratio, gain)
        pack.usual_a = followed(pack.usual_a, pack.current_a, gain)
        # A cell that runs away behind a frozen reading must not pass for scatter.
        squared_v2 = min(pack.residual_v**2, _SIGMAS**2 * pack.scatter_v2 + _SMALLEST_V**2)
        pack.scatter_v2 += gain * (squared_v2 - pack.scatter_v2)


@kernel
def _stepped_cell(state: State) -> int:
    """The cell that has stepped furthest, if the residual has stepped as far the other way."""
    pack, cells, furthest = state.memory.pack, state.memory.cells, 0
    for index in range(len(cells)):
        furthest = index if abs(cells[index].recent_v) > abs(cells[furthest].recent_v) else furthest
    size_v = abs(cells[furthest].recent_v)
    matches = abs(cells[furthest].recent_v + pack.residual_v) < _MATCH * size_v
    matches &= not math.isnan(state.cells.reading_v[furthest])
    return furthest if matches and size_v > max(_SMALLEST_V, doubt_v(state)) else NO_CELL


@kernel
def learn_anew(state: State) -> None:
    """Take the readings as they are now."""
    pack = state.memory.pack
    for cell in state.memory.cells:
        cell.usual_v, cell.jump_v, cell.recent_v = math.nan, math.nan, 0.0
    pack.gain, pack.misread_cell = math.nan, NO_CELL
    pack.residual_v = pack.matched_s = pack.scatter_v2 = pack.learnt_s = 0.0


@kernel
def _accuse(state: State, index: int, usual_v: float, step_v: float, disproved: bool) -> None:
    """A step says that one side of it is wrong. A board that boots steps towards the other cells, and to the truth."""
    pack = state.memory.pack
    booting = pack.now_s - pack.started_s < _BOOTING_S or state.seen.voltage.samples[index] <= _BOOTING_SAMPLES
    joined = booting and abs(usual_v + step_v) < abs(usual_v) / 2
    if joined and (step_v > 0.0 or not abs(pack.ratio - 1.0) > abs(pack.gain - 1.0)):
        learn_anew(state)
    else:
        pack.misread_cell, pack.offset_v, pack.disproved = index, step_v, disproved
        state.memory.cells[index].usual_v = usual_v


@kernel
def find_misread(state: State) -> None:
    """One cell at a time. It stays suspect until both its reading and the residual are halfway back."""
    pack, cells, jumped = state.memory.pack, state.memory.cells, find_jump(state)
    if pack.misread_cell == NO_CELL:
        stepped = _stepped_cell(state)
        pack.matched_s = 0.0 if stepped == NO_CELL else pack.matched_s + pack.elapsed_s
        if pack.matched_s >= _MATCHED_S:
            _accuse(state, stepped, cells[stepped].usual_v, state.cells.step_v[stepped], True)
        elif jumped != NO_CELL and not abs(cells[jumped].jump_v) > doubt_v(state) + abs(pack.residual_v):
            cell = cells[jumped]
            cell.recent_v = cell.jump_v
            _accuse(state, jumped, cell.sampled_v - cell.jump_v, cell.jump_v, False)
    else:
        shown_v = max(abs(cells[pack.misread_cell].recent_v), abs(pack.residual_v) * pack.disproved)
        if shown_v < min(abs(pack.offset_v), 2 * _SMALLEST_V + math.sqrt(pack.scatter_v2) * _SIGMAS) / 2:
            cells[pack.misread_cell].jump_v = math.nan
            pack.misread_cell, pack.matched_s = NO_CELL, 0.0
    for index in range(len(cells)):
        state.cells.misread_v[index] = abs(pack.offset_v) if index == pack.misread_cell else 0.0
