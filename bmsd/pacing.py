"""Slower rates inside the loop, kept in time rather than in ticks."""

import math

# A tick that comes a rounding error early still counts.
_SLACK = 1e-3


class Every:
    """Falls due once in each period. Periods lie on a grid from the first call; missed ones are not made up."""

    __slots__ = ("_next_s", "period_s")

    def __init__(self, period_s: float) -> None:
        self.period_s = period_s
        self._next_s = -math.inf

    def take(self, now_s: float) -> bool:
        """True if the period is due, and then not again until the next."""
        slack_s = _SLACK * self.period_s
        if now_s + slack_s < self._next_s:
            return False
        self._next_s += self.period_s
        if self._next_s <= now_s + slack_s:
            self._next_s = now_s + self.period_s
        return True
