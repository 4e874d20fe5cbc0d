"""The current sensors against each other, and against the voltage: a change of current must move it by about R Δi.

R is known only within a factor of three, so the voltage picks between two sensors, and overrules a single one only
where it has hardly moved at all.
"""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.plausibility.state import State, followed, smoothing
from bmsd.records.believed import NO_SIGNAL
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input

_FIRST, _SECOND, _LINK = Input.CURRENT.value, Input.SECOND_CURRENT.value, Input.LINK_VOLTAGE.value
_RECENT_S, _VERDICT_S = 5.0, 60.0
_APART_IDLES, _APART_SHARE = 2.0, 0.05
_JUMP: Final = 0.25  # of the continuous rating
_HARDLY: Final = 0.1  # of the sag that the jump should cause
_VOLTAGE_LAG_S: Final = 0.25
_OPEN_SETTLE_S, _ZEROING_S, _ZEROING_SAMPLES = 0.5, 5.0, 10.0
_CLIPPED_REPEATS: Final = 3


@kernel
def _vote(state: State, first_a: float, second_a: float, sag_a: float) -> None:
    """The voltage speaks while a disagreement is new. Its verdict outlasts a halt, at which any two sensors agree."""
    pack, apart_a = state.memory.pack, abs(first_a - second_a)
    if apart_a <= _APART_IDLES * pack.idle_a + _APART_SHARE * abs(first_a):
        pack.loser = NO_SIGNAL
        return
    moved_a = first_a - state.memory.currents[_FIRST].recent_a, second_a - state.memory.currents[_SECOND].recent_a
    if pack.verdict == NO_SIGNAL or pack.now_s - pack.disagreed_s > _VERDICT_S:
        pack.verdict, pack.voted_s = NO_SIGNAL, pack.now_s
    if abs(moved_a[0] - moved_a[1]) > apart_a / 2 and pack.now_s - pack.voted_s < _RECENT_S:
        pack.verdict = _FIRST if abs(moved_a[0] - sag_a) > abs(moved_a[1] - sag_a) else _SECOND
    pack.loser, pack.disagreed_s = pack.verdict, pack.now_s


@kernel
def _is_vetoed(state: State, signal: int, reading_a: float, sag_a: float) -> bool:
    """Of a sensor with none beside it, in a moving vehicle. The veto ends when the reading comes back."""
    pack, inputs = state.memory.pack, state.seen.inputs
    if not pack.driving or abs(reading_a - pack.vetoed_a) > abs(pack.jump_a) / 2:
        pack.vetoed_a = pack.jumped_s = math.nan
        return False
    vetoed = not math.isnan(pack.vetoed_a)
    if vetoed and pack.now_s - pack.jumped_s > 4 * _VOLTAGE_LAG_S:
        return True
    if not vetoed:
        pack.jump_a = reading_a - state.memory.currents[signal].recent_a
    link_a = (pack.recent_link_v - fresh(inputs, _LINK, pack.now_s)) / (len(state.memory.cells) * pack.ohm)
    unmoved = link_a / pack.jump_a < _HARDLY and sag_a / pack.jump_a < _HARDLY
    if not (abs(pack.jump_a) > _JUMP * pack.rated_a and unmoved):
        pack.vetoed_a = pack.jumped_s = math.nan
        return False
    if math.isnan(pack.jumped_s):
        pack.jumped_s = inputs.time_s[signal]
    # Beyond the peak rating a trip is near, so the veto cannot wait. A voltage that was only late lifts it.
    if inputs.time_s[_LINK] - pack.jumped_s >= (0.0 if abs(reading_a) > pack.peak_a else _VOLTAGE_LAG_S):
        pack.vetoed_a = reading_a
    return not math.isnan(pack.vetoed_a)


@kernel
def _remember(state: State, signal: int, reading_a: float) -> None:
    pack, sensor, sample = state.memory.pack, state.memory.currents[signal], state.seen.inputs.samples[signal]
    sensor.recent_a = followed(sensor.recent_a, reading_a, smoothing(pack, _RECENT_S))
    if sample == sensor.sample:
        return
    sensor.repeats = sensor.repeats + 1 if reading_a == sensor.last_a else 0
    sensor.sample, sensor.last_a = sample, reading_a
    if pack.open_s > _OPEN_SETTLE_S and abs(reading_a) < _APART_IDLES * pack.idle_a:
        sensor.zeroed_s = min(sensor.zeroed_s + pack.elapsed_s, max(_ZEROING_S, _ZEROING_SAMPLES * pack.elapsed_s))
        sensor.zero_a += (reading_a - sensor.zero_a) * pack.elapsed_s / sensor.zeroed_s


@kernel
def _unmeasured_a(state: State, sag_a: float) -> float:
    """A current beyond the sensor's range makes it send no value, or the same one again and again."""
    pack = state.memory.pack
    if pack.signal == _FIRST and (state.seen.inputs.invalid_run[_FIRST] or math.isnan(pack.current_a)):
        return sag_a
    # A healthy sensor can repeat itself too, and a drive goes on without a vetoed one: these need twice the sag.
    doubtful = pack.signal == NO_SIGNAL or state.memory.currents[pack.signal].repeats >= _CLIPPED_REPEATS
    return sag_a / 2 if doubtful else 0.0


@kernel
def judge_currents(state: State) -> None:
    pack, inputs = state.memory.pack, state.seen.inputs
    first_a, second_a = fresh(inputs, _FIRST, pack.now_s), fresh(inputs, _SECOND, pack.now_s)
    sag_a = (pack.recent_level_v - pack.level_v) / pack.ohm
    sag_a = 0.0 if math.isnan(sag_a) else sag_a
    if math.isnan(first_a + second_a):
        pack.signal = _SECOND if math.isnan(first_a) and not math.isnan(second_a) else _FIRST
        vetoed = _is_vetoed(state, pack.signal, fresh(inputs, pack.signal, pack.now_s), sag_a)
        pack.loser = pack.signal if vetoed else NO_SIGNAL
        pack.signal = NO_SIGNAL if vetoed else pack.signal
    else:
        _vote(state, first_a, second_a, sag_a)
        pack.signal = _SECOND if pack.loser == _FIRST else _FIRST
    state.contradicted[_FIRST], state.contradicted[_SECOND] = pack.loser == _FIRST, pack.loser == _SECOND

    pack.open_s = pack.open_s + pack.elapsed_s if pack.open else 0.0
    _remember(state, _FIRST, first_a)
    _remember(state, _SECOND, second_a)
    pack.current_a = pack.zeroed_a = math.nan
    if pack.signal != NO_SIGNAL:
        pack.current_a = fresh(inputs, pack.signal, pack.now_s)
        pack.zeroed_a = pack.current_a - state.memory.currents[pack.signal].zero_a
    pack.unmeasured_a = _unmeasured_a(state, sag_a)
    pack.recent_level_v = followed(pack.recent_level_v, pack.level_v, smoothing(pack, _RECENT_S))
    link_v = fresh(inputs, _LINK, pack.now_s)
    pack.recent_link_v = followed(pack.recent_link_v, link_v, smoothing(pack, _RECENT_S) if pack.closed else 1.0)
