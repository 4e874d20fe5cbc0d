"""What a board sends before its first conversion is no sample, and neither is a filter's ramp from there.

Such a value is a round one: exactly 0 °C, or the same multiple of 0.5 V on neighbouring cells. It comes first, or in
one jump if the board has rebooted. A true reading can look like that, so it is believed once it has lasted.

Many cells that begin at the same multiple of 0.1 V are believed at once, since coarse boards do read so. But in the
first minutes either kind is retracted if other readings contradict it, or if it ends in a jump that no load explains.
"""

import math
from typing import Final

import numpy as np

from bmsd.kernels.arrays import NO_CELL
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record
from bmsd.plausibility.cell_sum import learn_anew
from bmsd.plausibility.frozen import FROZEN_V
from bmsd.plausibility.state import Screen, State

_ROUND_V, _FAIRLY_ROUND_V, _ROUNDING = 0.5, 0.1, 1e-6
_ROUND_K: Final = 5.0
_MANY: Final = 8  # cells
_JUMP_V, _JUMP_K = 0.05, 5.0
_RAMP_V_PER_S, _RAMP_K_PER_S = 0.005, 0.5
_RAMP_S: Final = (
    2.0  # however slow the samples, a value further from the next than this much of a ramp is not borne out
)
_BOOTING_S, _SLOWEST_BOOT_S = 10.0, 120.0
_NEAR_K: Final = 2.0
_MISMATCH: Final = 0.025  # of the sum of the cells: short of what `cell_sum_mismatch` takes
_OHM_DOUBT: Final = 3.0  # times the cell file's resistance


@kernel
def booted_s(pack: Record, timeout_s: float) -> float:
    """When a board that sends round values can be expected to mean them."""
    return float(pack.started_s + max(pack.grace_s, timeout_s, _BOOTING_S))


@inline
def _is_multiple(value: float, step: float) -> bool:
    return bool(abs(value - step * np.rint(value / step)) < _ROUNDING)


@inline
def _widen(channel: Record, value: float) -> None:
    if not math.isnan(value):
        channel.lowest, channel.highest = min(channel.lowest, value), max(channel.highest, value)


@inline
def _sift(screen: Screen, index: int, pack: Record, starts: bool, harmless: bool, ramp_per_s: float) -> None:
    """Passes a channel's latest sample on, or withholds it."""
    sent, passed, withheld, channel = screen.sent, screen.passed, screen.withheld, screen.channels[index]
    if sent.samples[index] != channel.sample:
        change, span_s = sent.value[index] - channel.last, sent.time_s[index] - channel.last_s
        ramps = abs(change) > ramp_per_s * span_s and not change * channel.change < 0.0
        was_withheld, withheld[index] = withheld[index], harmless and (starts or (withheld[index] and ramps))
        # The end of a ramp was true, and so was a round value that this sample bears out.
        was_true = not was_withheld or channel.change != 0.0 or abs(change) <= ramp_per_s * min(span_s, _RAMP_S)
        if was_true and not withheld[index]:
            _widen(channel, channel.last)
            _widen(channel, screen.spans[index, 0])
            _widen(channel, screen.spans[index, 1])
        channel.first = channel.first if channel.sample else sent.value[index]
        channel.unchanged &= sent.value[index] == channel.first
        channel.sample, channel.last, channel.last_s = sent.samples[index], sent.value[index], sent.time_s[index]
        channel.change = 0.0 if starts else change
    timeout_s = sent.timeout_s[index]
    until_s = passed.time_s[index] + timeout_s if passed.samples[index] else booted_s(pack, timeout_s)
    withheld[index] &= pack.now_s < (pack.started_s + _SLOWEST_BOOT_S if channel.retracted else until_s)
    if not withheld[index]:
        passed.value[index], passed.time_s[index] = sent.value[index], sent.time_s[index]
        passed.samples[index], channel.retracted = sent.samples[index], False
        _widen(channel, sent.value[index])


@inline
def _retract(screen: Screen, index: int) -> None:
    screen.passed.time_s[index] = -math.inf
    screen.withheld[index] = screen.channels[index].retracted = True
    screen.channels[index].lowest, screen.channels[index].highest = math.inf, -math.inf


@kernel
def _is_start_up_voltage(screen: Screen, index: int) -> bool:
    volts = screen.sent.value
    here_v, below_v = volts[index], volts[index - 1] if index else math.inf
    above_v = volts[index + 1] if index + 1 < len(volts) else math.inf
    # A neighbour that has yet to report may be the same.
    shared = not (abs(here_v - below_v) > _ROUNDING and abs(here_v - above_v) > _ROUNDING)
    return _is_multiple(here_v, _ROUND_V) and shared and not abs(here_v - screen.passed.value[index]) < _JUMP_V


@kernel
def _began_like_others(screen: Screen, first_v: float) -> bool:
    if not _is_multiple(first_v, _FAIRLY_ROUND_V):
        return False
    alike = 0
    for channel in screen.channels:
        alike += channel.first == first_v
    return alike >= (2 if _is_multiple(first_v, _ROUND_V) else _MANY)


@inline
def _has_left_first(screen: Screen, index: int) -> bool:
    return 0 <= index < len(screen.channels) and abs(screen.sent.value[index] - screen.channels[index].first) > 0.0


@kernel
def _has_woken(state: State, index: int) -> bool:
    """A board wakes with all its cells. A reading that leaves its first value and then goes no further was true."""
    pack, screen = state.memory.pack, state.cell_screen
    channel = screen.channels[index]
    moved_v, before_v = screen.sent.value[index] - channel.first, channel.last - channel.first
    by_load_v = -_OHM_DOUBT * pack.ohm * state.seen.cell_current_a[index]
    woken = channel.doubted and abs(moved_v) > _JUMP_V + (abs(by_load_v) if by_load_v * moved_v > 0.0 else 0.0)
    woken &= _has_left_first(screen, index - 1) or _has_left_first(screen, index + 1)
    channel.doubted &= not woken and (channel.unchanged or abs(moved_v) > abs(before_v))
    return bool(woken)


@kernel
def _review_first_values(state: State) -> bool:
    """Against the last tick's findings. Returns whether some board is known to be still asleep."""
    pack, screen, asleep, retracted = state.memory.pack, state.cell_screen, False, False
    mismatch = abs(pack.pack_v - pack.sum_v) > _MISMATCH * pack.sum_v
    for index in range(len(screen.channels)):
        channel, is_new = screen.channels[index], screen.sent.samples[index] != screen.channels[index].sample
        if channel.unchanged and not channel.doubted and (is_new or mismatch):
            channel.doubted = pack.min_v < channel.first < pack.max_v and _began_like_others(screen, channel.first)
        denied = channel.doubted and channel.unchanged and (mismatch or state.cells.frozen_v[index] > FROZEN_V)
        if (is_new and _has_woken(state, index)) or denied:
            _retract(screen, index)
            state.cells.frozen_v[index], state.memory.cells[index].sampled_v = 0.0, math.nan
        asleep |= channel.retracted and screen.sent.value[index] == channel.first
        retracted |= channel.retracted
    if retracted and pack.misread_cell == NO_CELL:
        learn_anew(state)
    return asleep


@kernel
def screen_start_up_values(state: State) -> None:
    pack, cells, sensors = state.memory.pack, state.cell_screen, state.sensor_screen
    asleep = pack.now_s < pack.started_s + _SLOWEST_BOOT_S and _review_first_values(state)
    for index in range(len(cells.channels)):
        if cells.sent.samples[index] != cells.passed.samples[index]:
            # Nor may a wild reading be held in a round one's place.
            sent_v, held_v, channel = cells.sent.value[index], cells.passed.value[index], cells.channels[index]
            inside = pack.min_v < sent_v < pack.max_v and not (held_v <= pack.min_v or held_v >= pack.max_v)
            starts = _is_start_up_voltage(cells, index) or (channel.retracted and sent_v == channel.first)
            _sift(cells, index, pack, starts, inside, _RAMP_V_PER_S)
    frost = abs(pack.coldest_c) < _NEAR_K
    for index in range(len(sensors.channels)):
        if sensors.sent.samples[index] != sensors.passed.samples[index]:
            sent_c, channel = sensors.sent.value[index], sensors.channels[index]
            starts = abs(sent_c) < _ROUNDING and not (frost or abs(sensors.passed.value[index]) <= _JUMP_K)
            cool = sent_c < pack.max_c and not sensors.passed.value[index] >= pack.max_c
            # The boards that have yet to convert a voltage have not converted a temperature either.
            if asleep and channel.unchanged and sent_c == channel.first and _is_multiple(sent_c, _ROUND_K):
                _retract(sensors, index)
                starts = True
            _sift(sensors, index, pack, starts, cool, _RAMP_K_PER_S)
