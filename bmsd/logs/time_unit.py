"""What a log's times count, held against the pace of a CAN bus."""

from collections.abc import Iterator
from typing import Final, NamedTuple

import numpy as np

from bmsd.errors import InputError
from bmsd.kernels.arrays import Floats
from bmsd.logs.source import Source
from bmsd.logs.timestamps import BUSIEST_SECOND
from bmsd.records.frames import ERROR, Frames, joined

_UNITS: Final = {1.0: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_SAMPLE_FRAMES: Final = 4096
_FEWEST_TURNS: Final = 200  # from one ID to another
_FEWEST_REPEATS: Final = 4
_SHORTEST_FRAME_S: Final = 47e-6  # with no data, at 1 Mbit/s
_POSSIBLE_PERIOD_S: Final = (0.5e-3, 30.0)
_USUAL_PERIOD_S: Final = (4e-3, 2.5)  # less than a factor of 1000, so that at most one unit fits
_DATES_S: Final = (1e9, 2.5e9)  # 2001 to 2049
_NAME_THE_UNIT: Final = "Name the unit in the heading of the times, as in `Time (ms)`"


class Pace(NamedTuple):
    """In the log's own unit. The first two are those of the median ID."""

    period: float  # the median, which a silence does not lengthen
    mean_period: float  # which a burst does not shorten
    common_period: float  # that of the median frame, which a few slow IDs do not lengthen
    step: float  # from one time to the next that differs
    mean_step: float  # from one frame to the next
    ids: int  # that repeat

    def too_fast(self, per_second: float) -> bool:
        return self.mean_period < _POSSIBLE_PERIOD_S[0] * per_second or self.mean_step < _SHORTEST_FRAME_S * per_second

    def too_slow(self, per_second: float) -> bool:
        return self.common_period > _POSSIBLE_PERIOD_S[1] * per_second

    def is_usual(self, per_second: float) -> bool:
        return any(_USUAL_PERIOD_S[0] <= each / per_second <= _USUAL_PERIOD_S[1] for each in self[:2])


def in_seconds(batches: Iterator[Frames], source: Source) -> Iterator[Frames]:
    """The first few thousand frames decide."""
    sample = _sample(batches)
    if not len(sample):
        return
    if _starts_with_a_stump(sample["time_s"], source):
        sample = sample[1:]
        source.skip(source.short_first_line)
    _refuse_a_dead_clock(sample, source)
    times = sample["time_s"]
    if summed := _are_intervals(times):
        source.note("each time is taken to count from the frame before")
        np.cumsum(times, out=times)
    latest, per_second = times[-1], _per_second(sample, source)
    times /= per_second
    yield sample
    for frames in batches:
        if summed and len(frames):
            frames["time_s"] = latest + np.cumsum(frames["time_s"])
            latest = frames["time_s"][-1]
        if per_second != 1:
            frames["time_s"] /= per_second
        yield frames


def _sample(batches: Iterator[Frames]) -> Frames:
    """It reaches past a frame that is sent over and over, as it is until another node acknowledges it."""
    taken, count, ticks, turns = [], 0, 0, 0
    for frames in batches:
        taken.append(frames)
        count += len(frames)
        ticks += int(np.count_nonzero(np.diff(frames["time_s"])))
        turns += int(np.count_nonzero(np.diff(frames["can_id"])))
        if count >= BUSIEST_SECOND or (count >= _SAMPLE_FRAMES and ticks > 2 and turns > _FEWEST_TURNS):
            break
    return taken[0] if len(taken) == 1 else joined(taken)


def _starts_with_a_stump(times: Floats, source: Source) -> bool:
    """A capture that begins in mid-line may have lost only the first digits of its first time."""
    if not source.short_first_line or len(times) < 3:
        return False
    gap, longest = abs(times[1] - times[0]), np.abs(np.diff(times[1:200])).max()
    if not gap > 3 * longest > 0:
        return False
    if source.short_first_line == 1:
        return True
    # Under a header a cut is rarer than a lone early frame, so the digits that are left must fit.
    lost_place = 10 ** np.ceil(np.log10(max(times[0], 4 * longest)))
    return bool(gap % lost_place <= longest)


def _refuse_a_dead_clock(sample: Frames, source: Source) -> None:
    times = sample["time_s"]
    steps = np.diff(times)
    one_second = source.per_second == 1 and times[0] != 0 and len(sample) < BUSIEST_SECOND
    if not steps.any() and not one_second and len(sample) >= max(20, 4 * len(np.unique(sample["can_id"]))):
        raise InputError(
            f"{source.path}: the first {len(sample)} frames all have the time {times[0]:g}, so the log has no usable "
            "timestamps. Record it again with the logger's clock on, or export it with all the digits of its times."
        )
    if np.count_nonzero(steps < 0) > max(10, 9 * int(np.count_nonzero(steps > 0))):
        raise InputError(f"{source.path}: the times run backwards. Sort the frames with the oldest first.")


def _are_intervals(times: Floats) -> bool:
    """As `candump -td` prints them: they go up and down, get nowhere, and come close to zero."""
    quarter, steps = len(times) // 4, np.diff(times)
    if quarter >= 3 and times[0] == 0 < times[1] < 1 and not steps[1:].any():  # from a sender of even pace
        return True
    if quarter < 3 or times.min() < 0 or np.mean(steps < 0) < 0.15:
        return False
    usual = np.median(times)
    return bool(times[-quarter:].min() <= np.median(times[:quarter]) and np.quantile(times, 0.75) < 1e3 * usual + 1
                and times.min() <= np.quantile(np.abs(steps), 0.75))  # fmt: skip


def _pace(sample: Frames) -> Pace | None:
    # Errors come faster than frames can, and some loggers give them only the ID 0.
    sample = sample[["time_s", "can_id"]][(sample["flags"] & ERROR == 0) & (sample["can_id"] != 0)]
    if len(sample) < 2:
        return None
    steps = np.maximum(np.diff(sample["time_s"]), 0)
    order = np.argsort(sample["can_id"], kind="stable")
    by_id = np.split(np.r_[0, np.cumsum(steps)][order], np.flatnonzero(np.diff(sample["can_id"][order])) + 1)
    repeats = [np.diff(times) for times in by_id if times[-1] > times[0]]
    if sum(map(np.count_nonzero, repeats)) < _FEWEST_REPEATS:
        return None
    period, mean_period = np.median([(np.median(each[each > 0]), each.mean()) for each in repeats], axis=0)
    common_period, step = (float(np.median(each[each > 0])) for each in (np.concatenate(repeats), steps))
    return Pace(period, mean_period, common_period, step, steps.mean(), len(repeats))


def _per_second(sample: Frames, source: Source) -> float:
    times, pace = sample["time_s"], _pace(sample)
    stated = source.per_second or source.habits.per_second
    dated = next((unit for unit in _UNITS if _DATES_S[0] < abs(np.median(times)) / unit < _DATES_S[1]), None)
    fractions = bool((times % 1).any())
    if pace is None:
        if stated or not times.any():
            return stated or 1.0
        if not (found := 1.0 if fractions else dated):
            raise InputError(f"{source.path}: too few frames repeat to show what its times count. {_NAME_THE_UNIT}.")
        source.note(f"the times have no unit, and are taken as {_UNITS[found]}")
        return found
    if stated and not pace.too_fast(stated) and not pace.too_slow(stated):
        if stated > 1 and not pace.is_usual(stated) and pace.is_usual(stated / 1e3):
            source.note(f"the times are taken as {_UNITS[stated]}, though {_repeat(pace, stated)}. {_NAME_THE_UNIT}")
        return stated
    found = _likeliest(pace, dated, fractions)
    if stated and (
        _wakes_now_and_then(pace, stated, dated) or (pace.too_fast(stated) and (stated == 1 or pace.ids == 1))
    ):
        source.note(f"{_repeat(pace, stated)}, which is implausible for CAN. Check that the times are {_UNITS[stated]}")
        return stated
    if found is None:
        readings = ", or ".join(f"{pace.period / unit:.3g} s if they are {_UNITS[unit]}" for unit in list(_UNITS)[:3])
        raise InputError(
            f"{source.path}: bmsd cannot tell what the times count. A typical ID repeats every {readings}. "
            f"{'Convert them to seconds' if stated else _NAME_THE_UNIT}."
        )
    cause = f"cannot be {_UNITS[stated]}, or {_repeat(pace, stated)}. They" if stated else "have no unit. They"
    source.note(f"the times {cause} are taken as {_UNITS[found]}, so that {_repeat(pace, found)}")
    source.habits.per_second = found
    return found


def _likeliest(pace: Pace, dated: float | None, fractions: bool) -> float | None:
    possible = [unit for unit in _UNITS if not pace.too_fast(unit) and not pace.too_slow(unit)]
    if dated in possible or (dated == 1 and fractions):
        return dated
    usual = [unit for unit in possible if _USUAL_PERIOD_S[0] <= pace.period / unit <= _USUAL_PERIOD_S[1]]
    usual = usual or [unit for unit in possible if pace.is_usual(unit)]
    # Fractions are mostly of a second. Those of a millisecond still leave room for a frame.
    if fractions and 1 in possible and not (usual == [1e3] and pace.step >= 1e3 * _SHORTEST_FRAME_S):
        return 1.0
    choice = usual or possible
    return choice[0] if len(choice) == 1 else None


def _wakes_now_and_then(pace: Pace, per_second: float, dated: float | None) -> bool:
    """A parked pack may send a burst every few minutes. In a wrong unit, a burst's frames lie seconds apart."""
    in_bursts = pace.step < per_second or (
        pace.step > pace.common_period / 2 and pace.common_period <= 3600 * per_second
    )
    return pace.too_slow(per_second) and (
        in_bursts or (dated == per_second and pace.common_period <= 3600 * per_second)
    )


def _repeat(pace: Pace, per_second: float) -> str:
    period_s = min(pace.period, pace.mean_period) / per_second
    return f"a typical ID repeats every {f'{1e3 * period_s:.3g} ms' if period_s < 1 else f'{period_s:,.4g} s'}"
