"""A logger's times, put on one clock that starts at zero and never goes back."""

from collections.abc import Callable, Iterable, Iterator
from typing import Final

import numpy as np

from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, record
from bmsd.records.frames import Frames, empty_frames, joined

JITTER_S: Final = 1.0  # a longer step back is a clock that was reset
_BUSIEST_SECOND: Final = 50_000


def on_one_clock(batches: Iterable[Frames], first_s: float, notes: list[str], reset_s: float = 0.0) -> Iterator[Frames]:
    """`reset_s` is the time that is taken to pass where the clock jumps back."""
    clock = record(offset_s=first_s, latest_s=0.0, resets=0, reset_s=reset_s)
    for frames in batches:
        _keep_order(frames["time_s"], clock)
        yield frames
    if clock.resets:
        notes.append(f"The log's clock jumps back {clock.resets} times. What follows is taken to come next.")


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
            if len(frames) - start < _BUSIEST_SECOND:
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
