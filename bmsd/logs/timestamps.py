"""A logger's times, put on one clock that starts at zero and never goes back."""

from collections.abc import Callable, Iterable, Iterator
from typing import Final

import numpy as np

from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, record
from bmsd.records.frames import Frames, empty_frames, joined

JITTER_S: Final = 1.0  # a longer step back is a clock that was reset
POWER_OFF_S: Final = 30.0  # of silence on every bus
BUSIEST_SECOND: Final = 50_000
_YEAR_S: Final = 365 * 86400.0


def on_one_clock(batches: Iterable[Frames], first_s: float, notes: list[str], reset_s: float = 0.0) -> Iterator[Frames]:
    """`reset_s` is the time that is taken to pass where the clock jumps back."""
    clock = record(offset_s=first_s, latest_s=0.0, resets=0, reset_s=reset_s)
    for frames in batches:
        _keep_order(frames["time_s"], clock)
        yield frames
    if clock.resets:
        notes.append(f"The log's clock jumps back {clock.resets} times. What follows is taken to come next.")


def without_strays(batches: Iterator[Frames], note: Callable[[str], None]) -> Iterator[Frames]:
    """One damaged time would pass for a reset and a long silence. It gets the time of the frame before it."""
    batches = (frames for frames in batches if len(frames))
    before_s, strays, longest_s, frames = np.nan, 0, 0.0, next(batches, None)
    while frames is not None:
        following = next(batches, None)
        times_s = np.concatenate(
            [[before_s], frames["time_s"], [np.nan if following is None else following["time_s"][0]]]
        )
        for row in np.flatnonzero(np.abs(np.diff(times_s[:-1])) > JITTER_S):
            last_s, time_s, next_s = times_s[row : row + 3]
            if abs(next_s - last_s) <= JITTER_S < min(abs(time_s - last_s), abs(time_s - next_s)):
                frames["time_s"][row] = times_s[row + 1] = last_s
                strays += 1
            else:
                longest_s = max(longest_s, time_s - last_s)
        before_s = times_s[-2]
        yield frames
        frames = following
    if strays:
        note(f"{strays} of the times lie far from those around them, and are replaced by the one before")
    if longest_s > _YEAR_S:
        note(f"the clock jumps ahead by {longest_s / _YEAR_S:.0f} years, as when it is set. That counts as a silence")


def spread_over_seconds(batches: Iterator[Frames], note: Callable[[str], None]) -> Iterator[Frames]:
    """Some loggers keep only whole seconds. Their frames would all arrive at once, and then go stale."""
    held = empty_frames(0)
    for frames in batches:
        frames = joined([held, frames]) if len(held) else frames
        times_s = frames["time_s"]
        coarse = len(frames) > 100 and not (times_s % 1).any() and np.mean(np.diff(times_s) == 0) > 0.9
        held = empty_frames(0)
        if coarse:
            note("times are whole seconds, so the frames of each second are spread over it")
            start = int(np.flatnonzero(np.diff(times_s, prepend=np.nan) != 0)[-1])
            if len(frames) - start < BUSIEST_SECOND:
                frames, held = frames[:start], frames[start:]
            _spread(frames)
        if len(frames):
            yield frames
    if len(held):
        _spread(held)
        yield held


def _spread(frames: Frames) -> None:
    for second in np.split(frames["time_s"], np.flatnonzero(np.diff(frames["time_s"])) + 1):
        second += np.arange(len(second)) / max(len(second), 1)


@kernel
def _keep_order(times_s: Floats, clock: Record) -> None:
    for row in range(len(times_s)):
        if times_s[row] - clock.offset_s < clock.latest_s - JITTER_S:
            clock.offset_s = times_s[row] - clock.latest_s - clock.reset_s
            clock.resets += 1
        clock.latest_s = times_s[row] = max(np.rint((times_s[row] - clock.offset_s) * 1e6) / 1e6, clock.latest_s)
