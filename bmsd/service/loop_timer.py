"""The loop's clock: absolute deadlines on a grid of the monotonic clock."""

import ctypes
import errno
import time

from bmsd.service.libc import Timespec, libc

_TIMER_ABSTIME = 1
_NS_PER_S = 10**9


class LoopTimer:
    """Time runs from zero at the first `wait`. A deadline that has passed is skipped and counted, never made up."""

    def __init__(self, period_s: float) -> None:
        self.missed = 0
        self.late_s = 0.0  # how long after its deadline the latest wait returned
        self._period_ns = round(period_s * _NS_PER_S)
        self._origin_ns = 0
        self._woke_ns = 0
        self._tick = -1
        self._deadline = Timespec()
        self._sleep_arguments = (time.CLOCK_MONOTONIC, _TIMER_ABSTIME, ctypes.byref(self._deadline), None)

    def wait(self) -> float:
        """Sleep until the next deadline that lies ahead, and return the latest that has come.

        The core gets this time rather than the clock's, so that jitter never moves a slower rate by a whole tick.
        """
        if self._tick < 0:
            self._origin_ns = time.monotonic_ns() + self._period_ns
        ahead = max((time.monotonic_ns() - self._origin_ns) // self._period_ns, self._tick) + 1
        deadline_ns = self._origin_ns + ahead * self._period_ns
        self._deadline.seconds, self._deadline.nanoseconds = divmod(deadline_ns, _NS_PER_S)
        while libc.clock_nanosleep(*self._sleep_arguments) == errno.EINTR:
            pass
        self._woke_ns = time.monotonic_ns()
        self.late_s = (self._woke_ns - deadline_ns) / _NS_PER_S
        tick = (self._woke_ns - self._origin_ns) // self._period_ns
        self.missed += tick - self._tick - 1
        self._tick = tick
        return tick * self._period_ns / _NS_PER_S

    def awake_s(self) -> float:
        return (time.monotonic_ns() - self._woke_ns) / _NS_PER_S

    def wall_offset_s(self) -> float:
        """What the wall clock reads at the loop's time zero. It changes when the wall clock is set."""
        return time.time() - (time.monotonic_ns() - self._origin_ns) / _NS_PER_S
