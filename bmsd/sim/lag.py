"""Cell voltages and current that are not read at one moment: a pure delay of either, and a filter on the voltages."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.kernels.arrays import Floats, unknown
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, record

_SHORTEST_STEP_S: Final = 0.01  # that a rig may change to, whatever its configuration says


class Lag(NamedTuple):
    """Some signals as a slow sensor shows them."""

    true: Floats  # [signal]: filled before each call of `follow`
    shown: Floats  # [signal]
    past: Floats  # [step, signal]: a ring
    times_s: Floats  # [step]
    state: Record


def build_lag(signals: int, delay_s: float, smoothing_s: float, step_s: float) -> Lag:
    steps = math.ceil(delay_s / min(step_s, _SHORTEST_STEP_S)) + 2
    state = record(
        delay_s=float(delay_s), smoothing_s=float(smoothing_s), acts=delay_s + smoothing_s > 0, steps=0, oldest=0
    )
    return Lag(unknown(signals), unknown(signals), np.zeros((steps, signals)), np.zeros(steps), state)


@kernel
def follow(lag: Lag, now_s: float) -> None:
    """τ dy/dt = x(t - delay) - y, with x taken as straight between steps."""
    state, times_s, size = lag.state, lag.times_s, len(lag.times_s)
    passed_s = max(now_s - times_s[(state.steps - 1) % size], 0.0)
    times_s[state.steps % size] = now_s
    wanted_s = now_s - state.delay_s
    state.oldest = max(state.oldest, state.steps + 1 - size)
    while state.oldest < state.steps and times_s[(state.oldest + 1) % size] <= wanted_s:
        state.oldest += 1
    before, after = state.oldest % size, min(state.oldest + 1, state.steps) % size
    span_s = times_s[after] - times_s[before]
    share = max(wanted_s - times_s[before], 0.0) / span_s if span_s > 0.0 else 0.0
    kept = math.exp(-passed_s / state.smoothing_s) if state.steps and state.smoothing_s else 0.0
    for signal in range(len(lag.shown)):
        lag.past[state.steps % size, signal] = lag.true[signal]
        delayed = lag.past[before, signal] + share * (lag.past[after, signal] - lag.past[before, signal])
        lag.shown[signal] = delayed + kept * (lag.shown[signal] - delayed) if kept else delayed
    state.steps += 1
