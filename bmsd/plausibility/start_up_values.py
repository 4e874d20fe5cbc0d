"""What a board sends before its first conversion is no sample, and neither is a filter's ramp from there.

Such a value is a round one: exactly 0 °C, or the same multiple of 0.5 V on neighbouring cells. It comes first, or in
one jump if the board has rebooted. A true reading can look like that, so it is believed once it has lasted.
"""

import math
from typing import Final

import numpy as np

from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record
from bmsd.plausibility.state import Screen, State

_ROUND_V, _ROUNDING = 0.5, 1e-6
_JUMP_V, _JUMP_K = 0.05, 5.0
_RAMP_V_PER_S, _RAMP_K_PER_S = 0.005, 0.5
_BOOTING_S: Final = 10.0
_NEAR_K: Final = 2.0


@inline
def _sift(screen: Screen, index: int, pack: Record, starts: bool, harmless: bool, ramp_per_s: float) -> None:
    """Passes a channel's latest sample on, or withholds it."""
    sent, passed, withheld, channel = screen.sent, screen.passed, screen.withheld, screen.channels[index]
    if sent.samples[index] != channel.sample:
        change, span_s = sent.value[index] - channel.last, sent.time_s[index] - channel.last_s
        ramps = abs(change) > ramp_per_s * span_s and change * channel.change >= 0.0
        withheld[index] = harmless and (starts or (withheld[index] and ramps))
        channel.sample, channel.last, channel.last_s = sent.samples[index], sent.value[index], sent.time_s[index]
        channel.change = 0.0 if starts else change
    timeout_s = sent.timeout_s[index]
    booted_s = pack.started_s + max(pack.grace_s, timeout_s, _BOOTING_S)
    withheld[index] &= pack.now_s < (passed.time_s[index] + timeout_s if passed.samples[index] else booted_s)
    if not withheld[index]:
        passed.value[index], passed.time_s[index] = sent.value[index], sent.time_s[index]
        passed.samples[index] = sent.samples[index]


@kernel
def _is_start_up_voltage(screen: Screen, index: int) -> bool:
    volts = screen.sent.value
    here_v, below_v = volts[index], volts[index - 1] if index else math.inf
    above_v = volts[index + 1] if index + 1 < len(volts) else math.inf
    is_round = abs(here_v - _ROUND_V * np.rint(here_v / _ROUND_V)) < _ROUNDING
    # A neighbour that has yet to report may be the same.
    shared = not (abs(here_v - below_v) > _ROUNDING and abs(here_v - above_v) > _ROUNDING)
    return is_round and shared and not abs(here_v - screen.passed.value[index]) < _JUMP_V


@kernel
def screen_start_up_values(state: State) -> None:
    pack, cells, sensors = state.memory.pack, state.cell_screen, state.sensor_screen
    for index in range(len(cells.channels)):
        if cells.sent.samples[index] != cells.passed.samples[index]:
            inside = pack.min_v < cells.sent.value[index] < pack.max_v
            _sift(cells, index, pack, _is_start_up_voltage(cells, index), inside, _RAMP_V_PER_S)
    frost = abs(pack.coldest_c) < _NEAR_K
    for index in range(len(sensors.channels)):
        if sensors.sent.samples[index] != sensors.passed.samples[index]:
            sent_c = sensors.sent.value[index]
            starts = abs(sent_c) < _ROUNDING and not (frost or abs(sensors.passed.value[index]) < _JUMP_K)
            _sift(sensors, index, pack, starts, sent_c < pack.max_c, _RAMP_K_PER_S)
