"""How well the cell model has forecast this pack's sag, and the margin that this earns.

Each reading is compared with one of the same cell from up to 10 s before, and with the model's sag between the two:

    measured sag = (1 + e_fast) fast sag + (1 + e_slow) slow sag + scatter

A Kalman filter follows the two errors for the whole pack. Short pulses show only the first, and a hold of over 10 s
earns nothing. What was shown fades as the SOC and the temperature move on.
"""

import math
from typing import Final

from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.stored import Saved

_FAST_SIGMA, _SLOW_SIGMA = 0.3, 0.5  # before any evidence
_SIGMAS: Final = 2.0
SPAN_S: Final = 10.0
_SAMPLE_S: Final = 2.5  # the most time that one reading stands for
_INDEPENDENT_S: Final = 1.0  # the cells share the model's error, so the whole pack gives one observation in this time
_NOISE_V, _LEAST_SCATTER, _FIRST_SCATTER = 0.01, 0.05, 0.15
_OUTLIER_SIGMAS: Final = 3.0
_SCATTER_PRIOR_V2, _SCATTER_MEMORY_V2 = 0.02, 2.0  # of squared sag, summed over independent observations
_EXCESS_PRIOR_V2: Final = 0.2
_MOST_CREDIT: Final = 0.3  # of the sag
_REACH: Final = 2.0  # evidence counts in full up to this multiple of the highest current shown
# Over each of these, the record fades to 1/e.
_FADING_SOC, _FADING_K, _FADING_S = 0.5, 30.0, 90 * 86400.0
_SOC_STEP, _STEP_K = 0.005, 0.5  # so that noise is no movement
_BLANK: Final = {
    "fast": 0.0,
    "slow": 0.0,
    "fast_variance": _FAST_SIGMA**2,
    "slow_variance": _SLOW_SIGMA**2,
    "covariance": 0.0,
    "sag_v2": 0.0,
    "miss_v2": 0.0,
    "discharge_a": 0.0,  # the highest shown
    "charge_a": 0.0,
    "soc": math.nan,  # at which the record last faded
    "temperature_c": math.nan,
}


def blank_record() -> Record:
    return record(**_BLANK, scatter=_FIRST_SCATTER, proven_scatter=0.0, trust=1.0)


def blank_readings(count: int) -> Records:
    """For each cell: its latest reading, the earlier one that it is compared with, and its own misses."""
    unknown = ("latest_v", "latest_a", "start_v", "start_fast_v", "start_slow_v", "start_resistance")
    zero = ("since_s", "span_s", "start_doubt_v", "sag_v2", "excess_v2", "excess")
    return records(count, **dict.fromkeys(unknown, math.nan), **dict.fromkeys(zero, 0.0))


def saved_record(shown: Record) -> Saved:
    return {name: float(shown[name]) for name in _BLANK if math.isfinite(shown[name])}


def restore_record(shown: Record, saved: Saved, off_s: float) -> None:
    """A record with a figure missing, or from an unknown time ago, is none."""
    if off_s >= 0 and saved.keys() >= _BLANK.keys():
        for name in _BLANK:
            shown[name] = saved[name]
        fade(shown, off_s, math.nan, math.nan)


@kernel
def fade(shown: Record, duration_s: float, soc: float, temperature_c: float) -> None:
    """Each error is an Ornstein-Uhlenbeck process in time, SOC and temperature, and so returns to its prior."""
    moved = duration_s / _FADING_S
    if math.isnan(shown.soc + shown.temperature_c):
        shown.soc, shown.temperature_c = soc, temperature_c
    if abs(soc - shown.soc) > _SOC_STEP:
        moved, shown.soc = moved + abs(soc - shown.soc) / _FADING_SOC, soc
    if abs(temperature_c - shown.temperature_c) > _STEP_K:
        moved, shown.temperature_c = moved + abs(temperature_c - shown.temperature_c) / _FADING_K, temperature_c
    kept = math.exp(-moved) if moved >= 0.0 else 0.0
    shown.fast, shown.slow = kept * shown.fast, kept * shown.slow
    shown.fast_variance = _FAST_SIGMA**2 + kept**2 * (shown.fast_variance - _FAST_SIGMA**2)
    shown.slow_variance = _SLOW_SIGMA**2 + kept**2 * (shown.slow_variance - _SLOW_SIGMA**2)
    shown.covariance *= kept**2
    shown.discharge_a, shown.charge_a = kept * shown.discharge_a, kept * shown.charge_a
    shown.sag_v2, shown.miss_v2 = kept * shown.sag_v2, kept * shown.miss_v2
    variance = (shown.miss_v2 + _SCATTER_PRIOR_V2 * _FIRST_SCATTER**2) / (shown.sag_v2 + _SCATTER_PRIOR_V2)
    shown.scatter = max(math.sqrt(variance), _LEAST_SCATTER)
    shown.proven_scatter = math.sqrt(shown.miss_v2 / (shown.sag_v2 + _SCATTER_PRIOR_V2))
    # Errors far outside the prior show a model of the wrong shape, as at a knee, and such a record earns nothing.
    surprise = (shown.fast / _FAST_SIGMA) ** 2 + (shown.slow / _SLOW_SIGMA) ** 2
    shown.trust = math.exp(-0.5 * max(surprise - _SIGMAS**2, 0.0))


@inline
def is_new(reading: Record, voltage_v: float, current_a: float) -> bool:
    return math.isfinite(voltage_v + current_a) and (voltage_v != reading.latest_v or current_a != reading.latest_a)


@inline
def take_reading(
    shown: Record,
    reading: Record,
    share: float,
    sample: tuple[float, float, float],
    drops_v: tuple[float, float],
    resistance: float,
    drained_v: float,
) -> bool:
    """Score a sample of voltage, current and doubt in volts, from a cell that is this share of the pack.

    `drops_v` are the fast and the slow drop of a new cell, and `drained_v` is how far its rest voltage has fallen since
    the span began. Returns whether a new span begins with this sample.
    """
    voltage_v, current_a, doubt_v = sample
    # With the resistance that was believed at the start, this is a forecast and no fit.
    fast_v = reading.start_resistance * (drops_v[0] - reading.start_fast_v)
    slow_v = reading.start_resistance * (drops_v[1] - reading.start_slow_v) + drained_v
    error_v = reading.start_v - voltage_v - fast_v - slow_v
    comparable = reading.span_s <= 2 * SPAN_S and math.isfinite(error_v + doubt_v + reading.start_doubt_v)
    if comparable:
        weight = min(reading.since_s, _SAMPLE_S) / _INDEPENDENT_S
        _score(shown, reading, (weight, share), fast_v, slow_v, error_v, doubt_v**2 + reading.start_doubt_v**2)
        shown.discharge_a, shown.charge_a = max(shown.discharge_a, current_a), max(shown.charge_a, -current_a)
    reading.latest_v, reading.latest_a, reading.since_s = voltage_v, current_a, 0.0
    if comparable and reading.span_s < SPAN_S:
        return False
    reading.start_v, reading.start_fast_v, reading.start_slow_v = voltage_v, drops_v[0], drops_v[1]
    reading.start_resistance, reading.start_doubt_v, reading.span_s = resistance, doubt_v, 0.0
    return True


@inline
def _score(
    shown: Record,
    reading: Record,
    weights: tuple[float, float],
    fast_v: float,
    slow_v: float,
    error_v: float,
    doubt_v2: float,
) -> None:
    weight, share = weights
    sag_v, miss_v = fast_v + slow_v, error_v - shown.fast * fast_v - shown.slow * slow_v
    clean_v2 = _NOISE_V**2 + shown.scatter**2 * (fast_v**2 + slow_v**2)
    noise_v2 = clean_v2 + doubt_v2
    with_fast = shown.fast_variance * fast_v + shown.covariance * slow_v
    with_slow = shown.covariance * fast_v + shown.slow_variance * slow_v
    unsure_v2 = with_fast * fast_v + with_slow * slow_v
    most_v = _OUTLIER_SIGMAS * math.sqrt(unsure_v2 + noise_v2)
    held_v = min(max(miss_v, -most_v), most_v)
    gain = weight * share / (weight * share * unsure_v2 + noise_v2)
    shown.fast, shown.slow = shown.fast + gain * with_fast * held_v, shown.slow + gain * with_slow * held_v
    shown.fast_variance -= gain * with_fast**2
    shown.slow_variance -= gain * with_slow**2
    shown.covariance -= gain * with_fast * with_slow

    # A sag that is lost in the noise, or was read while the current jumped, says little about the scatter.
    weight *= clean_v2 / noise_v2 * sag_v**2 / (sag_v**2 + (_NOISE_V / _LEAST_SCATTER) ** 2)
    kept = _SCATTER_MEMORY_V2 / (_SCATTER_MEMORY_V2 + weight * share * sag_v**2)
    shown.sag_v2 = kept * (shown.sag_v2 + weight * share * sag_v**2)
    shown.miss_v2 = kept * (shown.miss_v2 + weight * share * held_v**2)
    kept = _SCATTER_MEMORY_V2 / (_SCATTER_MEMORY_V2 + weight * sag_v**2)
    reading.sag_v2 = kept * (reading.sag_v2 + weight * sag_v**2)
    reading.excess_v2 = kept * (reading.excess_v2 + weight * sag_v * miss_v)
    reading.excess = reading.excess_v2 / (reading.sag_v2 + _EXCESS_PRIOR_V2)


@inline
def slow_sag_known(shown: Record) -> float:
    """From 0, before any evidence, toward 1."""
    return shown.trust * (1.0 - shown.slow_variance / _SLOW_SIGMA**2)


@inline
def shown_a(shown: Record, sign: float) -> float:
    return shown.discharge_a if sign > 0.0 else shown.charge_a


@inline
def widest_margin_v(shown: Record, reading: Record, fast_v: float, slow_v: float, unproven_v: float) -> float:
    """No less than `earned_margin_v`, and much cheaper."""
    share = max(_SIGMAS * shown.proven_scatter, reading.excess) + max(shown.fast, shown.slow, _MOST_CREDIT)
    return unproven_v + share * (abs(fast_v) + abs(slow_v))


@inline
def earned_margin_v(
    shown: Record, reading: Record, current_a: float, hold_s: float, fast_v: float, slow_v: float, unproven_v: float
) -> float:
    """The margin on a forecast sag toward the bound. It is `unproven_v` for a pack that has shown nothing."""
    prior_v2 = (_FAST_SIGMA * fast_v) ** 2 + (_SLOW_SIGMA * slow_v) ** 2
    left_v2 = shown.fast_variance * fast_v**2 + 2 * shown.covariance * fast_v * slow_v + shown.slow_variance * slow_v**2
    known, sag_v = 1.0 - left_v2 / prior_v2 if left_v2 < prior_v2 else 0.0, abs(fast_v + slow_v)
    fast, slow = max(shown.fast, -_MOST_CREDIT), max(shown.slow, -_MOST_CREDIT)
    bias_v = max(fast * fast_v + slow * slow_v, -_MOST_CREDIT * sag_v)
    # The misses so far must be covered in any case. Those of one cell are lost in the scatter of many.
    proven_v = bias_v + max(_SIGMAS * shown.proven_scatter, reading.excess) * sag_v
    # The margin shrinks only by a credible record of a like current, held as long.
    reach_a = _REACH * shown_a(shown, current_a)
    credit = shown.trust * (hold_s <= SPAN_S) * (1.0 if reach_a >= abs(current_a) else reach_a / abs(current_a))
    scatter_v = min(_SIGMAS * shown.scatter * sag_v, unproven_v)
    earned_v = math.sqrt(unproven_v**2 - credit * known * (unproven_v**2 - scatter_v**2))
    return max(earned_v + credit * min(bias_v, 0.0), proven_v)
