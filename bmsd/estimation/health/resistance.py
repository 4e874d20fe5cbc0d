"""Resistance from steps of the load: k = √(Σ Δv² / Σ Δd²), with d what a new cell would have dropped.

Differences take out the OCV and every slow error. Only steps forget, so the figure stands still without them.

The fit of Δv on Δd reads too low when the current is not that of the voltage's moment, and the reverse fit too high
(Frisch, Statistical Confluence Analysis, 1934). k is their geometric mean, and their distance sets its σ.
"""

import math
from typing import Final

from bmsd.kernels.jit import inline
from bmsd.kernels.structs import Record, Records, records

_LEAST_STEP_V: Final = 0.008
_LARGEST_STEP_V: Final = 0.05  # a larger one counts no more than this
_QUICK_S, _LONGEST_S = 12.0, 65.0  # a step that takes longer than the first must be larger in proportion
_MEMORY_V2: Final = 0.06
_ENOUGH_V2: Final = 0.005
_MODEL_ERROR, _STEP_ERROR = 0.03, 0.14  # of the figure, and of one large step
_HALVING_DOUBT: Final = 0.3  # of the step: with so much doubt about its current, it counts half
_LOWEST, _HIGHEST = -1.0, 10.0  # of one step's ratio, until there have been enough to judge it by
_GLITCH_SIGMAS, _LEAST_SPREAD = 4.0, 0.25
_RELATED, _CLOSELY_RELATED = 0.2, 0.8  # correlations of Δv and Δd


def build_steps(count: int) -> Records:
    """The sums are of the weight, and of the weight times -Δv/Δd and times its square."""
    sums = dict.fromkeys(("excitation_v2", "response_v2", "square_v2"), 0.0)
    return records(count, voltage_v=math.nan, drop_v=math.nan, doubt_v=0.0, since_s=0.0, **sums)


@inline
def _mean_and_square(steps: Record) -> tuple[float, float]:
    mean = steps.response_v2 / steps.excitation_v2
    return mean, max(steps.square_v2 / steps.excitation_v2, mean**2)


@inline
def take_step(steps: Record, voltage_v: float, drop_v: float, doubt_v: float) -> tuple[float, float]:
    """The weight of the step to this sample, which is 0 if there was none, and its ratio."""
    if voltage_v == steps.voltage_v and drop_v == steps.drop_v:
        return 0.0, 0.0
    step_v, weight_v2, ratio = drop_v - steps.drop_v, 0.0, 0.0
    if abs(step_v) > _LEAST_STEP_V * max(steps.since_s / _QUICK_S, 1.0) and steps.since_s <= _LONGEST_S:
        doubt = (doubt_v**2 + steps.doubt_v**2) / (_HALVING_DOUBT * step_v) ** 2
        weight_v2 = min(abs(step_v), _LARGEST_STEP_V) ** 2 / (1.0 + doubt)
        lowest, highest = _LOWEST, _HIGHEST
        if steps.excitation_v2 >= _ENOUGH_V2:
            mean, square = _mean_and_square(steps)
            reach = _GLITCH_SIGMAS * max(math.sqrt(square - mean**2), _LEAST_SPREAD * max(mean, 1.0))
            lowest, highest = mean - reach, mean + reach
        ratio = min(max((steps.voltage_v - voltage_v) / step_v, lowest), highest)
        kept = 1.0 - weight_v2 / _MEMORY_V2
        steps.excitation_v2 = kept * steps.excitation_v2 + weight_v2
        steps.response_v2 = kept * steps.response_v2 + weight_v2 * ratio
        steps.square_v2 = kept * steps.square_v2 + weight_v2 * ratio**2
    steps.voltage_v, steps.drop_v, steps.doubt_v, steps.since_s = voltage_v, drop_v, doubt_v, 0.0
    return weight_v2, ratio


@inline
def checked_resistance(resistance: float, sigma: float, steps: Record) -> tuple[float, float, bool]:
    """The steps' figure once there have been enough, else the filter's; and whether the two bear each other out."""
    if steps.excitation_v2 < _ENOUGH_V2:
        return resistance, sigma, False
    mean, square = _mean_and_square(steps)
    by_steps = math.sqrt(square)
    correlation = mean / by_steps
    if not correlation > _RELATED:
        return resistance, max(resistance, 1.0), False
    apart = abs(by_steps - resistance)
    bracket = by_steps * (1.0 / correlation - correlation) / 4
    agreed = correlation > _CLOSELY_RELATED and apart < 3 * sigma + 0.15 * by_steps
    error = max(_MODEL_ERROR, _STEP_ERROR * _LARGEST_STEP_V / math.sqrt(steps.excitation_v2))
    return by_steps, max(error * by_steps, apart / 3, bracket), agreed
