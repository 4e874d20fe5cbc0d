"""The cell that has lost capacity against its peers: it sinks as the pack runs down, and comes back as it is charged.

    step = (loss at a low SOC - loss at a high SOC) / (high SOC - low SOC)

A leak passes for a step on the way down, and a dead bleed switch on the way up. So both ways must show it.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.estimation.health.drift import LONG, MONTH_H, USUAL_SIGMA, YOUNG_H, Drift
from bmsd.estimation.health.scatter import Scatter, beyond_neighbours, limit_among_neighbours
from bmsd.kernels.arrays import NO_CELL, Floats, unknown
from bmsd.kernels.jit import kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Records, records
from bmsd.records.assessment import Assessment
from bmsd.records.health import NOTABLE_LEAK

_TESTS_PER_YEAR: Final = 365
LOW, HIGH = range(2)
_SHALLOWEST: Final = 0.3  # of SOC, for a swing
_DEPTH_PER_BLUR: Final = 10.0  # a sharp look is a better end of a swing than a vague one a little further out
_RELEASE: Final = 0.75  # of the threshold, below which a warning ends
_USEFUL_STEP: Final = 0.1  # a swing that could not have shown this much is no assessment


class CapacitySteps(NamedTuple):
    least_step: float
    scatter: Scatter
    ends: Records  # [end]: the looks at the ends of the latest swing
    losses: Floats  # [end, cell]
    doubts: Floats
    steps: Floats  # [end, cell]: what the swings to that end have shown, or zero
    found_h: Floats  # [end, cell]: since when
    swing: Floats
    swing_doubt: Floats

    @classmethod
    def allocate(cls, count: int, least_step: float) -> Self:
        ends = records(2, time_h=-math.inf, soc=math.nan, merit=-math.inf, reference_h=0.0, assessed_h=-math.inf)
        memories = unknown(2, count), unknown(2, count), *np.zeros((2, 2, count)), unknown(count), unknown(count)
        return cls(least_step, Scatter.allocate(count, _TESTS_PER_YEAR), ends, *memories)


@kernel
def weigh_steps(state: CapacitySteps, drift: Drift, soc: float) -> None:
    now_h, count = drift.clock[0].time_h, len(state.swing)
    blur = limit_among_neighbours(state.scatter, drift.loss[LONG], USUAL_SIGMA)
    blur += 2.0 * median(drift.doubt[LONG], count, drift.scratch)
    since = drift.since[LONG]
    if math.isnan(blur) or (since.age_h < YOUNG_H and since.time_h > drift.clock[0].untimed_h):
        return
    for end in (LOW, HIGH):
        this, other, sign = state.ends[end], state.ends[1 - end], 1.0 if end == HIGH else -1.0
        merit, depth = sign * soc - _DEPTH_PER_BLUR * blur, sign * (soc - other.soc)
        swung = depth >= _SHALLOWEST and now_h - other.time_h < MONTH_H
        # A reference that was made during the swing holds what the swing should show.
        if swung and since.time_h < other.time_h:
            _weigh_swing(state, drift, end, depth)
        if merit > this.merit or (swung and other.time_h > this.time_h) or now_h - this.time_h > MONTH_H:
            this.time_h, this.soc, this.merit, this.reference_h = now_h, soc, merit, since.time_h
            for cell in range(count):
                state.losses[end, cell], state.doubts[end, cell] = drift.loss[LONG, cell], drift.doubt[LONG, cell]


@kernel
def _weigh_swing(state: CapacitySteps, drift: Drift, end: int, depth: float) -> None:
    """From the other end to the latest look."""
    swing, doubt, scatter = state.swing, state.swing_doubt, state.scatter
    now_h, reference_h = drift.clock[0].time_h, max(drift.since[LONG].time_h, state.ends[1 - end].reference_h)
    low, high = (drift.loss[LONG], state.losses[HIGH]) if end == LOW else (state.losses[LOW], drift.loss[LONG])
    for cell in range(len(swing)):
        swing[cell] = low[cell] - high[cell]
        doubt[cell] = math.hypot(drift.doubt[LONG, cell], state.doubts[1 - end, cell])
    limit = limit_among_neighbours(scatter, swing, USUAL_SIGMA)
    if limit < _USEFUL_STEP * depth and 2.0 * median(doubt, len(swing), scatter.scratch) < _USEFUL_STEP * depth:
        state.ends[end].assessed_h = now_h
    for cell in range(len(swing)):
        beyond = beyond_neighbours(scatter, swing, doubt, cell, 1.0, 0.0)
        if beyond > limit and beyond > state.least_step * depth:
            # A leak that began before the references were made shows more in the older of them, but in both.
            returned = high[cell] < low[cell] / 3
            if returned and beyond_neighbours(scatter, swing, doubt, cell, 1.0, 1.0) > NOTABLE_LEAK / 2:
                if state.steps[end, cell] == 0.0:
                    state.found_h[end, cell] = now_h
                state.steps[end, cell] = beyond / depth
        # A reference that was made after the step cannot show it.
        elif reference_h < state.found_h[end, cell] - YOUNG_H or now_h - state.found_h[end, cell] > MONTH_H:
            most = beyond_neighbours(scatter, swing, doubt, cell, 1.0, -1.0)
            if most < _RELEASE * state.least_step * depth:
                state.steps[end, cell] = 0.0


@kernel
def report_steps(state: CapacitySteps, now_h: float, leaked: Floats) -> tuple[int, int]:
    """The cell with the largest step, and an Assessment."""
    worst, most = NO_CELL, 0.0
    for cell in range(len(state.swing)):
        step = min(state.steps[LOW, cell], state.steps[HIGH, cell])
        # A cell that has leaked far is on another part of the curve, and swings by that alone.
        if step > most and leaked[cell] < step:
            worst, most = cell, step
    if worst != NO_CELL or now_h - min(state.ends[LOW].assessed_h, state.ends[HIGH].assessed_h) < MONTH_H:
        return worst, Assessment.ASSESSED.value
    return worst, Assessment.SHALLOW_CYCLES.value
