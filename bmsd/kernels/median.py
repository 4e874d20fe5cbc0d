"""The median, for kernels."""

import math

from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import kernel


@kernel
def median(values: Floats, count: int, scratch: Floats) -> float:
    """Of those among the first `count` that are known, by Hoare's selection."""
    known = 0
    for index in range(count):
        scratch[known] = values[index]
        known += not math.isnan(values[index])
    low, high, middle = 0, known - 1, known // 2
    while low < high:
        pivot, left, right = scratch[middle], low, high
        while left <= right:
            while scratch[left] < pivot:
                left += 1
            while scratch[right] > pivot:
                right -= 1
            if left <= right:
                scratch[left], scratch[right] = scratch[right], scratch[left]
                left, right = left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high
    return scratch[middle] if known else math.nan
