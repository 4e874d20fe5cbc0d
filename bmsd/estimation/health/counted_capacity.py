"""Capacity from the charge that is counted over a swing: the way from one well-known SOC to another.

A swing measures m = charge / fall of SOC. Part of its error is random, with variance r. The rest, of size b, repeats in
every cycle and never averages out. The count keeps both parts of its own error, p and s, as a Schmidt-Kalman filter
does, and takes the weight that leaves the least in all:

    w = (p + s (s - b)) / (p + r + (s - b)²),    Q' = Q + w (m - Q),    p' = (1 - w)² p + w² r,    s' = s + w (b - s)

So vague swings, however many, do not outvote one good one until the cell has had time to age.
"""

import math
from typing import Final, NamedTuple

from bmsd.estimation.health.soc_points import Point
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, records

_LEAST_SWING: Final = 0.25
_TURN: Final = 0.05  # back towards the anchor by this much, a swing is over
_VAGUEST_SOC: Final = 0.055
_VAGUEST_SWING: Final = 0.08
_LONGEST_THROUGHPUT: Final = 4.0
_SCATTER: Final = 0.003  # of a point, from one visit to the next
_REPEATING_SHARE: Final = 0.75  # of a point's variance
GAIN_ERROR: Final = 0.005
_CHARGE_ERROR: Final = 0.01  # of the charge taken in: the sensor's gain may differ, and not all of it is stored
_OFFSET_C, _SELF_DISCHARGE_C = 0.001, 0.00003
_CYCLE_WALK, _HOURLY_WALK = 0.003, 0.0003  # of the capacity, in one capacity of throughput and in one hour
# How many standard deviations make a swing a surprise, and how many surprises in a row are believed.
_FALL_SIGMAS, _FALLS_NEEDED = 3.0, 3
_RISE_SIGMAS, _RISES_NEEDED = 2.0, 5
_RISE_DOUBT: Final = 2.0  # a smaller rise counts as if it scattered this much more


class Counted(NamedTuple):
    capacity: float
    random: float
    repeating: float
    surprises: float  # in a row: rises count up, and falls down
    disputed: float  # the latest swing's figure if it was a surprise, else NaN


def build_counts(count: int) -> Records:
    """The names are part of the stored format. Charge is over a new cell's capacity."""
    return records(
        count,
        # From the swings that are over.
        capacity=math.nan,
        sigma=math.nan,
        repeating=GAIN_ERROR,
        surprises=0.0,
        disputed=math.nan,
        ageing_variance=0.0,  # since the latest swing
        # The start of the present swing, and the count since then.
        anchor_soc=math.nan,
        anchor_variance=0.0,
        removed=0.0,
        throughput=0.0,
        drift=0.0,  # one standard deviation of what an offset and self-discharge have added
        # Its best end so far, and the count at that time.
        end_soc=math.nan,
        end_variance=0.0,
        end_removed=0.0,
        end_throughput=0.0,
        end_drift=0.0,
        # What the first swing may show without being a surprise.
        least_likely=0.0,
        most_likely=math.inf,
    )


@inline
def count_charge(count: Record, removed: float, bled: float, hours: float) -> None:
    count.removed += removed + bled
    count.throughput += abs(removed)
    count.drift += hours * (_SELF_DISCHARGE_C + _OFFSET_C * (removed != 0.0))
    count.ageing_variance += _CYCLE_WALK**2 * abs(removed) + _HOURLY_WALK**2 * hours


@kernel
def lose_count(count: Record) -> None:
    """Charge may have moved unseen."""
    _finish_swing(count)
    count.anchor_soc = math.nan


@kernel
def take_point(count: Record, point: Point) -> None:
    if not point.sigma < _VAGUEST_SOC:
        return
    onward = math.copysign(1.0, count.end_soc - count.anchor_soc) * (point.soc - count.end_soc)
    if onward < -_TURN - point.sigma or count.throughput > _LONGEST_THROUGHPUT:
        _finish_swing(count)
    swing, variance = count.anchor_soc - point.soc, point.sigma**2
    in_reach = count.throughput < _LONGEST_THROUGHPUT and not math.isnan(swing)
    if in_reach and abs(swing) >= _LEAST_SWING and count.removed / swing > _LEAST_SWING:
        _offer_end(count, point)
        return
    if not math.isnan(count.end_soc):
        return
    if in_reach and abs(swing) < _LEAST_SWING:
        held = count.anchor_variance + count.drift**2 + (_CHARGE_ERROR * _taken(count.removed, count.throughput)) ** 2
        # The capacity that lies between the two is not known, so half of the way is allowed for it.
        agrees = abs(swing - count.removed) < 3 * math.sqrt(held + variance) + abs(swing) / 2
        if agrees and held / _room(count.anchor_soc) ** 2 < variance / _room(point.soc) ** 2:
            return
    count.anchor_soc, count.anchor_variance = point.soc, variance
    count.removed = count.throughput = count.drift = 0.0


@inline
def _room(soc: float) -> float:
    """The longest swing that can start here."""
    return max(soc, 1.0 - soc)


@inline
def _taken(removed: float, throughput: float) -> float:
    return max(throughput - removed, 0.0) / 2


@inline
def _measure(count: Record, soc: float, variance: float, removed: float, throughput: float, drift: float) -> Counted:
    """What one swing says by itself."""
    swing = abs(count.anchor_soc - soc)
    capacity = abs(removed) / swing
    of_points = count.anchor_variance + variance
    repeating = capacity**2 * _REPEATING_SHARE * of_points + (GAIN_ERROR * removed) ** 2 + drift**2
    repeating += (_CHARGE_ERROR * _taken(removed, throughput)) ** 2
    random = math.sqrt(2 * _SCATTER**2 + (1.0 - _REPEATING_SHARE) * of_points)
    return Counted(capacity, capacity * random / swing, math.sqrt(repeating) / swing, 0.0, math.nan)


@inline
def _present_swing(count: Record) -> Counted:
    return _measure(count, count.end_soc, count.end_variance, count.end_removed, count.end_throughput, count.end_drift)


@kernel
def _offer_end(count: Record, point: Point) -> None:
    offered, held = (
        _measure(count, point.soc, point.sigma**2, count.removed, count.throughput, count.drift),
        _present_swing(count),
    )
    doubt = offered.repeating / offered.capacity
    if doubt < _VAGUEST_SWING and not doubt > held.repeating / held.capacity:
        count.end_soc, count.end_variance = point.soc, point.sigma**2
        count.end_removed, count.end_throughput, count.end_drift = count.removed, count.throughput, count.drift
        count.sigma, count.ageing_variance = math.sqrt(count.sigma**2 + count.ageing_variance), 0.0


@kernel
def _finish_swing(count: Record) -> None:
    """Its end becomes the start of the next."""
    if math.isnan(count.end_soc):
        return
    count.capacity, count.sigma, count.repeating, count.surprises, count.disputed = counted_capacity(count)
    count.anchor_soc, count.anchor_variance, count.end_soc = count.end_soc, count.end_variance, math.nan
    count.removed -= count.end_removed
    count.throughput -= count.end_throughput
    count.drift -= count.end_drift


@kernel
def counted_capacity(count: Record) -> Counted:
    """With the present swing, as far as it has come. The capacity is NaN until one has been believed."""
    if math.isnan(count.end_soc):
        return Counted(count.capacity, count.sigma, count.repeating, count.surprises, count.disputed)
    swing = _present_swing(count)
    if math.isnan(count.capacity):
        return _first_count(count, swing)
    apart, variance = swing.capacity - count.capacity, count.sigma**2
    # An error that repeats in both makes no gap between them.
    spread = math.sqrt(variance + swing.random**2 + abs(count.repeating**2 - swing.repeating**2))
    if -_FALL_SIGMAS * spread < apart < _RISE_SIGMAS * spread:
        return _merged(count, swing, variance, _RISE_DOUBT if apart > 0.0 else 1.0)
    surprises = _surprises(count, swing, math.copysign(1.0, apart))
    if surprises >= _RISES_NEEDED or surprises <= -_FALLS_NEEDED:
        return _merged(count, swing, variance + apart**2, 1.0)
    # To read a little low for a while does less harm than to read high.
    capacity = count.capacity - (apart < 0.0) * min(spread, count.sigma)
    return Counted(capacity, count.sigma, count.repeating, surprises, swing.capacity)


@inline
def _first_count(count: Record, swing: Counted) -> Counted:
    """It stands by itself, unless the cell can hardly be so large or so small."""
    rise = swing.capacity > count.most_likely + _RISE_SIGMAS * swing.repeating
    if rise or swing.capacity < count.least_likely:
        surprises = _surprises(count, swing, 1.0 if rise else -1.0)
        if -_FALLS_NEEDED < surprises < _RISES_NEEDED:
            return Counted(math.nan, math.nan, count.repeating, surprises, swing.capacity)
    return swing


@inline
def _surprises(count: Record, swing: Counted, sign: float) -> float:
    """Holes in a log and wild readings do not repeat their figure. A cell that has changed does."""
    agrees = abs(swing.capacity - count.disputed) < _FALL_SIGMAS * math.hypot(swing.random, swing.repeating)
    return sign + (count.surprises if agrees and sign * count.surprises > 0.0 else 0.0)


@inline
def _merged(count: Record, swing: Counted, variance: float, doubt: float) -> Counted:
    gap = count.repeating - swing.repeating
    weight = (variance + count.repeating * gap) / (variance + (doubt * swing.random) ** 2 + gap**2)
    weight = min(max(weight, 0.0), 1.0)
    random = math.sqrt((1.0 - weight) ** 2 * variance + (weight * swing.random) ** 2)
    capacity = count.capacity + weight * (swing.capacity - count.capacity)
    return Counted(capacity, random, count.repeating - weight * gap, 0.0, math.nan)
