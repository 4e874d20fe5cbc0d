"""The rule of `Channels`, for kernels. It stands apart so that the monitor need not import the compiler."""

import math

from bmsd.kernels.jit import inline
from bmsd.records.measurements import Channels


@inline
def fresh(channels: Channels, index: int, now_s: float) -> float:
    """The channel's value, or NaN if it is unmapped, stale or has not arrived."""
    return channels.value[index] if now_s - channels.time_s[index] <= channels.timeout_s[index] else math.nan
