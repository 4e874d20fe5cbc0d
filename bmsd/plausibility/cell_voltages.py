"""Each cell's reading against the other cells' and the pack voltage, and what stands in for a suspect one."""

import math
from typing import Final

from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.plausibility.bleeding import remove_bleed_errors
from bmsd.plausibility.cell_sum import RECENT_S, USUAL_S, doubt_v, find_misread, follow_residual, learn_pack_sensor
from bmsd.plausibility.frozen import FROZEN_V, find_frozen
from bmsd.plausibility.state import State, followed, smoothing

_SPLIT_V, _MENDED_V = 0.25, 0.15
_SAME_LOAD: Final = 4.0  # idle currents, within which two readings were taken under one load
_FAR_BELOW_V: Final = 0.2


@kernel
def _follow_steps(state: State) -> None:
    pack, out, count = state.memory.pack, state.cells, len(state.memory.cells)
    pack.level_v = median(out.reading_v, count, state.memory.scratch)
    gain = smoothing(pack, RECENT_S)
    for index in range(count):
        cell = state.memory.cells[index]
        apart_v = state.seen.voltage.value[index] - cell.bleed_error_v - pack.level_v
        if math.isnan(cell.usual_v):
            cell.usual_v = apart_v
        out.step_v[index] = apart_v - cell.usual_v
        cell.recent_v = followed(cell.recent_v, out.step_v[index], gain)


@inline
def _mirrored_v(first_v: float, second_v: float) -> float:
    size_v = min(abs(first_v), abs(second_v))
    return size_v if abs(first_v + second_v) < size_v / 2 else 0.0


@inline
def _split_v(state: State, index: int) -> float:
    """An open wire moves the tap between two cells, so that one gains what the other loses.

    Cells that are out of balance drift apart like that too, but only as the whole pack moves, and inside the window.
    """
    pack, out = state.memory.pack, state.cells
    here_v, next_v = out.reading_v[index], out.reading_v[index + 1]
    apart_a = abs(state.seen.cell_current_a[index] - state.seen.cell_current_a[index + 1])
    if math.isnan(here_v + next_v) or apart_a > _SAME_LOAD * pack.idle_a:
        return out.split_v[index]
    stepped_v = _mirrored_v(out.step_v[index], out.step_v[index + 1])
    # After a wild first reading, the step is one into line.
    in_line = max(abs(here_v - pack.level_v), abs(next_v - pack.level_v)) < stepped_v / 2
    if in_line or (out.split_v[index] <= _MENDED_V and abs(pack.level_v - pack.usual_level_v) > stepped_v / 2):
        stepped_v = 0.0
    if max(here_v, next_v) > pack.max_v or min(here_v, next_v) < pack.min_v - _FAR_BELOW_V:
        return max(stepped_v, _mirrored_v(here_v - pack.level_v, next_v - pack.level_v))
    return stepped_v


@kernel
def _name_suspects(state: State) -> int:
    out, count, lacking = state.cells, len(state.memory.cells), 0
    for index in range(count):
        if index + 1 < count:
            out.split_v[index] = _split_v(state, index)
        split = max(out.split_v[index], out.split_v[max(index - 1, 0)]) > _SPLIT_V
        out.suspect[index] = (
            split or out.frozen_v[index] > FROZEN_V or out.misread_v[index] > 0.0 or out.withheld[index]
        )
        lacking += out.suspect[index] or math.isnan(out.reading_v[index])
    return lacking


@kernel
def _stand_in(state: State, lacking: int) -> None:
    """A suspect cell keeps its usual place among the others. If it is the only one, the pack voltage moves it on."""
    pack, out = state.memory.pack, state.cells
    slack_v = doubt_v(state) if lacking == 1 else math.inf
    gain = smoothing(pack, USUAL_S) if pack.matched_s == 0.0 else 0.0
    pack.sum_v, pack.highest_v = 0.0, math.nan
    for index in range(len(state.memory.cells)):
        cell, voltage_v = state.memory.cells[index], out.reading_v[index]
        if out.suspect[index] or (math.isnan(voltage_v) and slack_v < math.inf):
            moved_v = pack.residual_v + cell.recent_v
            # A suspect reading may have been too high all along.
            usual_v = min(cell.usual_v, 0.0) if out.suspect[index] else cell.usual_v
            # The further a move exceeds the doubt, the more of it is believed.
            voltage_v = pack.level_v + usual_v + (moved_v - slack_v**2 / moved_v if abs(moved_v) > slack_v else 0.0)
        else:
            cell.usual_v = followed(cell.usual_v, voltage_v - pack.level_v, gain)
        out.voltage_v[index] = voltage_v
        pack.sum_v += voltage_v
        if not (voltage_v <= pack.highest_v or math.isnan(voltage_v)):
            pack.highest_v = voltage_v
    pack.usual_level_v = followed(pack.usual_level_v, pack.level_v, smoothing(pack, USUAL_S))


@kernel
def take_cell_readings(state: State) -> None:
    remove_bleed_errors(state)
    _follow_steps(state)


@kernel
def judge_cells(state: State) -> int:
    """Returns how many cells lack a reading that can be believed."""
    find_frozen(state)
    follow_residual(state)
    find_misread(state)
    lacking = _name_suspects(state)
    if not lacking:
        learn_pack_sensor(state)
    _stand_in(state, lacking)
    return lacking
