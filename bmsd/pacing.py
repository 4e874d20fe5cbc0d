"""Slower rates inside the loop, kept in time rather than in ticks."""

import math

# A tick that comes a rounding error early still counts.
_SLACK = 1e-3


class Every:
    """Falls due once in each period. Periods lie on a grid from the first call; missed ones are not made up."""

    __slots__ = ("_next_s", "_period_s", "_slack_s")

    def __init__(self, period_s: float) -> None:
        self._period_s, self._slack_s = period_s, _SLACK * period_s
        self._next_s = -math.inf

    def take(self, now_s: float) -> bool:
        """True if the period is due, and then not again until the next."""
        if now_s + self._slack_s < self._next_s:
            return False
        self._next_s += self._period_s
        if self._next_s <= now_s + self._slack_s:
            self._next_s = now_s + self._period_s
        return True
