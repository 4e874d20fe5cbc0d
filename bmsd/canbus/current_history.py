"""The last few seconds of the pack current, for looking up what flowed at a given moment."""

import math
from typing import Final, NamedTuple, Self

from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records

_KEPT: Final = 2048
_CLOSEST_S: Final = 0.004  # of two entries, so that a fast sensor still leaves eight seconds
_FAST_S, _SLOW_S = 1.0, 10.0


class CurrentHistory(NamedTuple):
    """`fast_a` and `slow_a` are the current through a low-pass, as a cell's polarisation follows it."""

    ring: Records
    state: Record

    @classmethod
    def allocate(cls) -> Self:
        ring = records(_KEPT, time_s=-math.inf, until_s=-math.inf, current_a=math.nan, fast_a=0.0, slow_a=0.0)
        return cls(ring, record(newest=0))


@kernel
def note_current(history: CurrentHistory, time_s: float, current_a: float, timeout_s: float) -> None:
    ring, state = history.ring, history.state
    last = ring[state.newest % _KEPT]
    time_s = max(time_s, last.time_s)
    fast_a = slow_a = current_a
    if time_s <= last.until_s:
        fast_a = last.current_a + (last.fast_a - last.current_a) * math.exp((last.time_s - time_s) / _FAST_S)
        slow_a = last.current_a + (last.slow_a - last.current_a) * math.exp((last.time_s - time_s) / _SLOW_S)
    state.newest += last.time_s - ring[(state.newest - 1) % _KEPT].time_s >= _CLOSEST_S or state.newest < 2
    entry = ring[state.newest % _KEPT]
    entry.time_s, entry.until_s, entry.current_a = time_s, time_s + timeout_s, current_a
    entry.fast_a, entry.slow_a = fast_a, slow_a


@kernel
def place_of(history: CurrentHistory, time_s: float) -> int:
    """The place of the latest entry at or before this time. Recent ones are found soonest."""
    ring, later, stride = history.ring, history.state.newest + 1, 1
    oldest = later - _KEPT
    while later - stride > oldest and ring[(later - stride) % _KEPT].time_s > time_s:
        later, stride = later - stride, 2 * stride
    earlier = max(later - stride, oldest)
    while later - earlier > 1:
        middle = (earlier + later) >> 1
        if ring[middle % _KEPT].time_s > time_s:
            later = middle
        else:
            earlier = middle
    return int(earlier)


@inline
def entry_at(history: CurrentHistory, place: int) -> Record:
    return history.ring[place % _KEPT]


@inline
def current_of(entry: Record, time_s: float) -> float:
    """NaN if the entry does not reach to this time."""
    return float(entry.current_a) if entry.time_s <= time_s <= entry.until_s else math.nan


@kernel
def current_and_movement_a(history: CurrentHistory, time_s: float, reach_s: float) -> tuple[float, float]:
    """The current at this time, and the farthest from it that it was within the reach, or one sample earlier."""
    place = place_of(history, time_s)
    entry, before = entry_at(history, place), entry_at(history, place - 1)
    current_a, movement_a = current_of(entry, time_s), 0.0
    if before.time_s <= entry.time_s <= before.until_s:
        movement_a = abs(before.current_a - entry.current_a)
    for share in (-1.0, -0.5, 0.5, 1.0):
        near_s = time_s + share * reach_s
        apart_a = abs(current_of(entry_at(history, place_of(history, near_s)), near_s) - current_a)
        if apart_a > movement_a:
            movement_a = apart_a
    return current_a, movement_a
