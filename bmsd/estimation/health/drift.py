"""How far each cell has sunk against its peers, like for like.

A look is compared only with earlier looks at the same SOC. A wrong curve, an offset in a reading and a cell that has
always been smaller or lower are in both, and drop out:

    loss = (apart + bled) then - (apart + bled) now

Each band of SOC keeps two references, which fade at different rates: a short memory shows a fast leak before healthy
cells have had time to scatter, and a long one lets a slow leak add up.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.estimation.health.looks import Looks
from bmsd.kernels.arrays import Floats, unknown
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, Records, records

MONTH_H: Final = 720.0
MEMORIES_H: Final = (24.0, MONTH_H)
SHORT, LONG = range(2)
_BANDS: Final = 20
_SHARP, YOUNG_H = 0.01, 1.0  # a reference that is sharper and older is worth more than a new one
# Unknown to its file, a real curve's slope may change by this many times itself in a unit of SOC.
_SLOPE_CHANGE: Final = 8.0
_BLEED_DOUBT: Final = 0.1  # of the charge that a switch is thought to have taken
# How healthy cells scatter, over the capacity: between two looks, by self-discharge, and by coulombic efficiency.
USUAL_SIGMA, _SIGMA_PER_MONTH, _SIGMA_PER_THROUGHPUT = 0.001, 0.003, 0.00005


class Drift(NamedTuple):
    loss: Floats  # [memory, cell], in the latest look, beyond the median cell's; NaN without a reference
    doubt: Floats
    since: Records  # [memory]: about that look's reference
    references: Floats  # [memory, band, cell]
    reference_doubts: Floats
    bands: Records  # [memory, band]
    bled: Floats  # over the capacity, since the first start
    bled_before: Floats  # [memory, cell]
    clock: Records  # one
    scratch: Floats

    @classmethod
    def allocate(cls, count: int) -> Self:
        memories = len(MEMORIES_H)
        since = records(memories, time_h=math.nan, age_h=math.nan, usual_sigma=math.nan)
        bands = records((memories, _BANDS), time_h=0.0, faded_h=0.0, throughput=0.0, soc=math.nan, doubt=math.inf)
        clock = records(1, time_h=0.0, looked_h=0.0, untimed_h=-math.inf, throughput=0.0)
        references = unknown(memories, _BANDS, count), unknown(memories, _BANDS, count), bands
        bled = np.zeros(count), np.zeros((memories, count))
        return cls(
            unknown(memories, count), unknown(memories, count), since, *references, *bled, clock, np.zeros(count)
        )


@kernel
def compare(drift: Drift, looks: Looks) -> None:
    """Fill in `loss`, `doubt` and `since` for a new look, which then joins the references."""
    clock, count = drift.clock[0], len(drift.bled)
    band = _band(drift, looks.pack.soc)
    usual_doubt = median(looks.doubt, count, drift.scratch)
    for memory in range(len(MEMORIES_H)):
        _measure(drift, looks, memory, band)
        if usual_doubt > 0.0:
            _remember(drift, looks, memory, band, usual_doubt)
        gain = -math.expm1((clock.looked_h - clock.time_h) / MEMORIES_H[memory])
        for cell in range(count):
            drift.bled_before[memory, cell] += gain * (drift.bled[cell] - drift.bled_before[memory, cell])
    clock.looked_h = clock.time_h


@inline
def _band(drift: Drift, soc: float) -> int:
    """A pack that is parked at the edge of a band stays with the reference that it has."""
    own = min(max(int(soc * _BANDS), 0), _BANDS - 1)
    for band in (own, max(own - 1, 0), min(own + 1, _BANDS - 1)):
        if abs(drift.bands[LONG, band].soc - soc) < 0.5 / _BANDS:
            return band
    return own


@kernel
def _measure(drift: Drift, looks: Looks, memory: int, band: int) -> None:
    clock, then, since, count = drift.clock[0], drift.bands[memory, band], drift.since[memory], len(drift.bled)
    loss, doubt = drift.loss[memory], drift.doubt[memory]
    for cell in range(count):
        loss[cell] = drift.references[memory, band, cell] - looks.apart[cell] - drift.bled[cell]
        doubt[cell] = drift.bled[cell] - drift.bled_before[memory, cell]
    usual_loss, usual_bled = median(loss, count, drift.scratch), median(doubt, count, drift.scratch)
    for cell in range(count):
        loss[cell] -= usual_loss
        misplaced = _SLOPE_CHANGE * abs((looks.pack.soc - then.soc) * (looks.apart[cell] + loss[cell]))
        doubt[cell] = _BLEED_DOUBT * abs(doubt[cell] - usual_bled) + misplaced
        doubt[cell] += math.hypot(looks.doubt[cell], drift.reference_doubts[memory, band, cell])
    since.time_h = math.nan if math.isnan(usual_loss) else then.time_h
    since.age_h = clock.time_h - since.time_h
    months = max(since.age_h / MONTH_H, 1.0 if then.time_h <= clock.untimed_h else 0.0)
    worn = math.hypot(_SIGMA_PER_MONTH * months, _SIGMA_PER_THROUGHPUT * (clock.throughput - then.throughput))
    since.usual_sigma = math.hypot(USUAL_SIGMA, worn)


@inline
def _blend(old: float, new: float, gain: float) -> float:
    return old if math.isnan(new) else new if math.isnan(old) else old + gain * (new - old)


@kernel
def _remember(drift: Drift, looks: Looks, memory: int, band: int, usual_doubt: float) -> None:
    """A vague look hardly moves a sharp reference, and a much sharper one replaces a vague or young one."""
    clock: Record = drift.clock[0]
    then = drift.bands[memory, band]
    settled = then.doubt < _SHARP and clock.time_h - then.time_h > YOUNG_H
    if usual_doubt < then.doubt / 2 and not settled:
        gain, then.doubt, then.faded_h = 1.0, usual_doubt, clock.time_h
    else:
        hours = (clock.time_h - then.faded_h) * min((then.doubt / usual_doubt) ** 2, 1.0)
        gain = -math.expm1(-hours / MEMORIES_H[memory])
        then.doubt, then.faded_h = _blend(then.doubt, usual_doubt, gain), then.faded_h + hours
    then.time_h = _blend(then.time_h, clock.time_h, gain)
    then.throughput = _blend(then.throughput, clock.throughput, gain)
    then.soc = _blend(then.soc, looks.pack.soc, gain)
    references, doubts = drift.references[memory, band], drift.reference_doubts[memory, band]
    for cell in range(len(references)):
        references[cell] = _blend(references[cell], looks.apart[cell] + drift.bled[cell], gain)
        doubts[cell] = _blend(doubts[cell], looks.doubt[cell], gain)
