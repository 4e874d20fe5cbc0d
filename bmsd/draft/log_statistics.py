"""What a log shows of the candidate signals."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from bmsd.canbus.decoder import Reading, decode_frames, plan_for
from bmsd.kernels.arrays import Floats
from bmsd.logs.reader import Log
from bmsd.records.measurements import Channels

_GLANCE_S: Final = 0.25
_MOST_GLANCES: Final = 4000


class Seen(NamedTuple):
    samples: int
    invalid: int
    lowest: float
    highest: float
    longest_gap_s: float
    glances: Floats  # the latest value at even times, NaN before the first
    times_s: Floats  # of the glances

    @property
    def typical(self) -> float:
        known = self.glances[np.isfinite(self.glances)]
        return float(np.median(known)) if len(known) else math.nan


def signal_statistics(log: Log, readings: Sequence[Reading]) -> list[Seen]:
    """Each reading by itself, whatever its slot. Two messages with one ID cannot both be, so the first counts."""
    owners = {reading.source.message.frame_id: reading.source.message for reading in reversed(readings)}
    numbered = [reading._replace(slot=slot) for slot, reading in enumerate(readings)]
    plan, _ = plan_for(
        [each for each in numbered if owners[each.source.message.frame_id] is each.source.message], len(readings)
    )
    channels, glances, glance_s = Channels.unmapped(len(readings)), list[Floats](), _GLANCE_S
    for frames in log:
        for part in np.split(frames, np.flatnonzero(np.diff(frames["time_s"] // glance_s)) + 1):
            decode_frames(plan, channels, part)
            glances.append(np.append(channels.value, part["time_s"].max(initial=-math.inf)))
        if len(glances) > _MOST_GLANCES:
            glances, glance_s = glances[::2], 2 * glance_s
    *columns, times_s = np.array(glances).T
    return [
        Seen(int(samples), int(seen.invalid), seen.lowest, seen.highest, seen.longest_gap_s, column, times_s)
        for samples, seen, column in zip(channels.samples, plan.seen, columns, strict=True)
    ]


def stray_value(seen: Seen) -> float | None:
    """An extreme that stands far apart from every other value, as a start-up placeholder does."""
    counts = Counter(seen.glances[np.isfinite(seen.glances)].tolist())
    for extreme in (seen.lowest, seen.highest):
        others = [value for value in counts if value != extreme]
        if len(others) > 1 and min(abs(value - extreme) for value in others) > max(5 * np.ptp(others), 500.0):
            return float(extreme)
    return None


def response(current: Seen, voltage_v: Floats) -> float:
    """The correlation of changes in voltage with changes in current: negative if current is positive on discharge."""
    return max((_correlation(current.glances[::stride], voltage_v[::stride]) for stride in (2, 12)), key=abs)


def _correlation(current_a: Floats, voltage_v: Floats) -> float:
    steps = np.diff([current_a, voltage_v])
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    spread = math.sqrt(np.prod(np.sum(steps**2, axis=1)))
    return float(steps[0] @ steps[1] / spread) if spread and np.count_nonzero(steps[0] * steps[1]) >= 8 else 0.0
