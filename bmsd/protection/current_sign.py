"""Whether the current sensor is reversed: more discharge must lower the voltage.

Each step of the load casts a vote in a cumulative sum (Page, Biometrika 41, 1954), which is kept over a restart. Where
voltage and current are not read together, a vote may be no better than a coin. So it weighs a quarter of the log of
its likelihood ratio, for a reversed sensor that gets three votes in four wrong against such a coin. The coin then
reaches 3.5 once in over e^14 votes. A vote weighs 1 only if it repeats the last one's resistance, from a quick sensor.

A late voltage answers the step before, which mostly went the other way, and that is worse than a coin. So a wrong vote
counts only if the slower swings of voltage and current, which a lag of seconds hardly shifts, do not speak against it.
"""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records
from bmsd.protection.readings import Readings, smoothing
from bmsd.protection.symptoms import CURRENTS, Symptom, note
from bmsd.records.freshness import fresh

_STEP: Final = 5.0  # idle currents
_STEP_V: Final = 0.005
_STEP_SHORTEST_S, _STEP_LONGEST_S = 0.5, 2.0
_QUICK_S: Final = 0.75  # between the samples of the current
_SAME_OHM: Final = 1.5  # as a factor
_WRONG, _RIGHT = math.log(0.75 / 0.5) / 4, math.log(0.25 / 0.5) / 4
_SWING_PERCENT, _SWING = 15.0, 0.1  # of the capacity and of the voltage window, which make one vote
_RAMP_V, _RAMP_LONGEST_S, _MOST_WRONG_RAMPS = 0.02, 60.0, 2
_WINDOW_ENDS: Final = 0.3  # of the voltage window at its bottom, and a quarter as much at its top
_MOST_WRONG_STEPS: Final = 6.0
_MIRRORED: Final = 0.1
_BAND_S: Final = (3.0, 20.0)


@kernel
def _correlate(pack: Record) -> None:
    """The covariance of voltage and current, both through a band-pass filter. It is negative if the sign is right."""
    if math.isnan(pack.mean_a + pack.mean_v):
        return
    band_a, band_v = pack.band_a, pack.band_v
    for edge in range(len(_BAND_S)):
        if math.isnan(band_a[edge]):
            band_a[edge], band_v[edge] = pack.mean_a, pack.mean_v
        gain = smoothing(pack, _BAND_S[edge])
        band_a[edge] += gain * (pack.mean_a - band_a[edge])
        band_v[edge] += gain * (pack.mean_v - band_v[edge])
    product = (band_a[0] - band_a[1]) * (band_v[0] - band_v[1])
    pack.covariance += smoothing(pack, _BAND_S[1]) * (product - pack.covariance)


@kernel
def _vote(pack: Record, ohm: float, quick: bool) -> None:
    if ohm > 0.0:
        weight = -1.0 if quick else _RIGHT
    elif pack.covariance < 0.0:
        weight = 0.0
    else:
        weight = 1.0 if quick and 1 / _SAME_OHM < ohm / pack.step_ohm < _SAME_OHM else _WRONG
    pack.wrong_steps, pack.step_ohm = min(max(pack.wrong_steps + weight, 0.0), _MOST_WRONG_STEPS), ohm


@kernel
def _count_wrong_steps(pack: Record, sample: int) -> None:
    """Near the window's ends the limits make the current follow the voltage, and a slow change says more about SOC."""
    step_a, step_v, waited_s = pack.mean_a - pack.anchor_a, pack.mean_v - pack.anchor_v, pack.now_s - pack.anchor_s
    votes = waited_s >= _STEP_SHORTEST_S and abs(step_a) > _STEP * pack.idle_a and abs(step_v) > _STEP_V
    reach_v = _WINDOW_ENDS * (pack.max_v - pack.min_v)
    if votes and pack.min_v + reach_v < pack.mean_v < pack.max_v - reach_v / 4:
        _vote(
            pack,
            -step_v / step_a,
            waited_s < _QUICK_S * min(sample - pack.anchor_sample, pack.ticks - pack.anchor_tick),
        )
    if votes or math.isnan(step_a) or waited_s > _STEP_LONGEST_S:
        pack.anchor_a, pack.anchor_v, pack.anchor_s = pack.mean_a, pack.mean_v, pack.now_s
        pack.anchor_sample, pack.anchor_tick = sample, pack.ticks


@kernel
def _count_wrong_swings(pack: Record) -> None:
    """However late the voltage, it ends a discharge lower and a charge higher. Idle moments are compared.

    So is the first reading, since a log may begin with the charge.
    """
    if not (abs(pack.current_a) <= pack.idle_a or math.isnan(pack.idle_v)):
        pack.swung_percent += pack.current_a * pack.elapsed_s * pack.percent_per_as
    elif not math.isnan(pack.sum_v):
        by_charge = pack.swung_percent / _SWING_PERCENT
        by_voltage = (pack.deglitched_v - pack.idle_v) / (_SWING * (pack.max_v - pack.min_v))
        if not (abs(by_charge) < 1.0 and abs(by_voltage) < 1.0):
            if not math.isnan(by_charge + by_voltage):
                votes = math.copysign(min(abs(by_charge), abs(by_voltage)), by_charge * by_voltage)
                pack.wrong_swings = min(max(pack.wrong_swings + votes, 0.0), _MOST_WRONG_STEPS)
            pack.swung_percent, pack.idle_v = 0.0, pack.deglitched_v


@kernel
def _count_wrong_ramps(pack: Record) -> None:
    """On a plug nothing steps. But a pack that seems to discharge has the charger turned up, and seems to do so more.

    The voltage then rises with that discharge, stage after stage. Relaxation and a load can feign one stage.
    """
    if pack.mean_a > max(pack.ramp_a, 0.0) + pack.idle_a and pack.mean_v > pack.ramp_v + _RAMP_V and pack.for_charging:
        pack.wrong_ramps += 1
    elif pack.now_s - pack.ramp_s < _RAMP_LONGEST_S and pack.mean_v > pack.ramp_v - _RAMP_V:
        return
    else:
        pack.wrong_ramps = 0
    pack.ramp_a, pack.ramp_v, pack.ramp_s = pack.mean_a, pack.mean_v, pack.now_s
    if pack.wrong_ramps >= _MOST_WRONG_RAMPS:
        pack.wrong_steps = _MOST_WRONG_STEPS


@kernel
def observe_sign(readings: Readings, pack: Record, symptoms: Records) -> None:
    _correlate(pack)
    _count_wrong_steps(pack, readings.inputs.samples[pack.signal])
    _count_wrong_swings(pack)
    _count_wrong_ramps(pack)
    # With the second sensor standing in, the steps vote on that one. The first is then its mirror image.
    first_a = fresh(readings.inputs, CURRENTS[0], pack.now_s)
    mirrored = abs(first_a) > _STEP * pack.idle_a and abs(first_a + pack.current_a) < _MIRRORED * abs(first_a)
    votes = _MOST_WRONG_STEPS if mirrored else max(pack.wrong_steps, pack.wrong_swings)
    note(symptoms, Symptom.CURRENT_REVERSED, 0, votes, pack.ticks)
