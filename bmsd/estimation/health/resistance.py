"""Resistance from steps of the load: k = -Σ Δv Δd / Σ Δd², with d what a new cell would have dropped.

Differences take out the OCV and every slow error. Only steps forget, so the figure stands still without them.
"""

import math
from typing import Final

from bmsd.kernels.jit import inline
from bmsd.kernels.structs import Record, Records, records

_LEAST_STEP_V: Final = 0.008
_LARGEST_STEP_V: Final = 0.05  # a larger one counts no more than this
_LONGEST_STEP_S: Final = 12.0
_MEMORY_V2: Final = 0.06
ENOUGH_V2: Final = 0.005
_MODEL_ERROR: Final = 0.03


def build_steps(count: int) -> Records:
    return records(count, voltage_v=math.nan, drop_v=math.nan, since_s=0.0, excitation_v2=0.0, response_v2=0.0)


@inline
def take_step(steps: Record, voltage_v: float, drop_v: float, duration_s: float) -> None:
    steps.since_s += duration_s
    if voltage_v == steps.voltage_v and drop_v == steps.drop_v:
        return
    step_v = drop_v - steps.drop_v
    if abs(step_v) > _LEAST_STEP_V and steps.since_s <= _LONGEST_STEP_S:
        weight_v2 = min(abs(step_v), _LARGEST_STEP_V) ** 2
        ratio = min(max((steps.voltage_v - voltage_v) / step_v, -1.0), 10.0)
        kept = 1.0 - weight_v2 / _MEMORY_V2
        steps.excitation_v2 = kept * steps.excitation_v2 + weight_v2
        steps.response_v2 = kept * steps.response_v2 + weight_v2 * ratio
    steps.voltage_v, steps.drop_v, steps.since_s = voltage_v, drop_v, 0.0


@inline
def checked_resistance(resistance: float, sigma: float, steps: Record) -> tuple[float, float, bool]:
    """The steps' figure once there have been enough, else the filter's; and whether the two bear each other out."""
    if steps.excitation_v2 < ENOUGH_V2:
        return resistance, sigma, False
    by_steps = steps.response_v2 / steps.excitation_v2
    apart = abs(by_steps - resistance)
    return by_steps, max(_MODEL_ERROR * by_steps, apart / 3), apart < 3 * sigma + 0.15 * by_steps
