"""How far a source's cell voltages lag the current, by least squares over a grid of lags.

For each lag d, the changes between two readings of a cell are fitted by

    -Δv(t) = a ΔI(t - d) + b ΔI₁(t - d) + c ΔI₂(t - d)

I₁ and I₂ are the current through low-passes. They stand for polarisation, which would otherwise pass for a lag.
The lag with the least residual wins, if it is clearly less than that of no lag, or once has been.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.canbus.current_history import CurrentHistory, current_and_movement_a, current_of, entry_at, place_of
from bmsd.kernels.arrays import Floats, unknown
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, records

_SHORT_S: Final = np.array([0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4])
LAGS_S: Final = np.concatenate([-_SHORT_S[::-1], [0], _SHORT_S, [0.5, 0.6, 0.8, 1, 1.25, 1.5, 2, 2.5, 3, 4]])
_NO_LAG: Final = LAGS_S.tolist().index(0)
WAIT_S: Final = 0.5  # until the current is known at every lag
INSTANT_S: Final = 1e-6
_TERMS: Final = 4
_CURRENT, _FAST, _SLOW, _VOLTAGE = range(_TERMS)
_LEAST_REACH_S: Final = 0.05
_LONGEST_GAP_S: Final = 65.0
_FEWEST, _MEMORY = 40.0, 2000.0  # changes
_LARGEST_STEP: Final = 4.0  # in notable changes of the current: a larger one counts no more
_OUTLIER: Final = 5.0  # times the usual change of voltage for that change of current
_CLEARLY_LESS: Final = 0.85
_LEAST_GAIN: Final = 0.002  # of all the changes: two low-passes are no better a model of polarisation than this
_LEAST_EXPLAINED: Final = 0.3
_FIRST_DOUBT: Final = 0.5


class Lags(NamedTuple):
    sources: Records
    products: Floats  # [source, lag, term, term]: the sums of the fit
    probes: Records  # of each cell, the reading that was last taken in
    probe_terms: Floats  # [cell, lag, term], of that reading
    changes: Floats  # [lag, term]: scratch
    residuals: Floats  # [lag]: scratch

    @classmethod
    def allocate(cls, configured_s: Floats, cells: int) -> Self:
        """`configured_s` is NaN for a source whose lag is to be found."""
        sources = records(
            len(configured_s),
            configured_s=configured_s,
            found_s=math.nan,
            doubt=_FIRST_DOUBT,  # the pairing's error, over the movement of the current around it
            count=0.0,
            movement_a2=0.0,
            refit=False,
        )
        probes = records(cells, time_s=-math.inf, movement_a=0.0)
        products = np.zeros((len(sources), len(LAGS_S), _TERMS, _TERMS))
        terms = unknown(cells, len(LAGS_S), _TERMS)
        return cls(sources, products, probes, terms, unknown(len(LAGS_S), _TERMS), unknown(len(LAGS_S)))


@inline
def lag_of(source: Record) -> float:
    if not math.isnan(source.configured_s):
        return float(source.configured_s)
    return 0.0 if math.isnan(source.found_s) else float(source.found_s)


@inline
def longest_lag_s(lags: Lags) -> float:
    longest_s = math.nan
    for number in range(len(lags.sources)):
        found_s = lags.sources[number].found_s
        if math.isnan(longest_s) or abs(found_s) > abs(longest_s):
            longest_s = found_s
    return longest_s


@inline
def reach_of(source: Record) -> float:
    """A lag comes of polling and buffering, so it varies by about its own size."""
    return abs(lag_of(source)) + _LEAST_REACH_S


@kernel
def take_probe(
    lags: Lags, history: CurrentHistory, number: int, cell: int, time_s: float, voltage_v: float, notable_a: float
) -> None:
    """Take in one reading of a cell of this source, once it is `WAIT_S` old."""
    source, probe, terms, changes = lags.sources[number], lags.probes[cell], lags.probe_terms, lags.changes
    largest_a = total_a = 0.0
    for lag in range(len(LAGS_S)):
        at_s = time_s - LAGS_S[lag] + INSTANT_S
        entry = entry_at(history, place_of(history, at_s))
        now = current_of(entry, at_s), entry.fast_a, entry.slow_a, -voltage_v
        for term in range(_TERMS):
            changes[lag, term], terms[cell, lag, term] = now[term] - terms[cell, lag, term], now[term]
        largest_a, total_a = max(largest_a, abs(changes[lag, _CURRENT])), total_a + changes[lag, _CURRENT]
    movement_a = current_and_movement_a(history, time_s - lag_of(source) + INSTANT_S, reach_of(source))[1]
    gap_s, movement_a2 = time_s - probe.time_s, movement_a**2 + probe.movement_a**2
    probe.time_s, probe.movement_a = time_s, movement_a
    if math.isnan(total_a) or gap_s > _LONGEST_GAP_S or largest_a < notable_a:
        return
    weight = min(_LARGEST_STEP * notable_a / largest_a, 1.0) ** 2
    products = lags.products[number]
    if source.count >= _FEWEST / 4:
        usual = products[_NO_LAG, _VOLTAGE, _VOLTAGE] / products[_NO_LAG, _CURRENT, _CURRENT]
        excess = changes[_NO_LAG, _VOLTAGE] ** 2 / (_OUTLIER**2 * usual * largest_a**2)
        if 1.0 < excess < math.inf:
            weight /= excess
    kept = 1.0 - 1.0 / _MEMORY
    for lag in range(len(LAGS_S)):
        for row in range(_TERMS):
            for column in range(row + 1):
                product = weight * changes[lag, row] * changes[lag, column]
                products[lag, row, column] = kept * products[lag, row, column] + product
    source.count, source.movement_a2 = kept * source.count + 1.0, kept * source.movement_a2 + weight * movement_a2
    source.refit = True


@inline
def _fit(sums: Floats) -> tuple[float, bool]:
    """The residual, and whether a is positive, by elimination.

    A little ridge serves terms that move as one.
    """
    ridge = 1e-4 * sums[_CURRENT, _CURRENT] + 1e-12
    slow = sums[_SLOW, _SLOW] + ridge
    fast = sums[_FAST, _FAST] + ridge - sums[_SLOW, _FAST] ** 2 / slow
    fast_current = sums[_FAST, _CURRENT] - sums[_SLOW, _FAST] * sums[_SLOW, _CURRENT] / slow
    fast_voltage = sums[_VOLTAGE, _FAST] - sums[_SLOW, _FAST] * sums[_VOLTAGE, _SLOW] / slow
    current = sums[_CURRENT, _CURRENT] + ridge - sums[_SLOW, _CURRENT] ** 2 / slow - fast_current**2 / fast
    both = sums[_VOLTAGE, _CURRENT] - sums[_SLOW, _CURRENT] * sums[_VOLTAGE, _SLOW] / slow
    both -= fast_current * fast_voltage / fast
    voltage = sums[_VOLTAGE, _VOLTAGE] - sums[_VOLTAGE, _SLOW] ** 2 / slow - fast_voltage**2 / fast
    return float(voltage - both**2 / current), bool(both > 0.0)


@kernel
def refit(lags: Lags, number: int) -> None:
    source, products, residuals = lags.sources[number], lags.products[number], lags.residuals
    source.refit = False
    if source.count < _FEWEST:
        return
    for lag in range(len(LAGS_S)):
        residuals[lag] = _fit(products[lag])[0]
    best = _NO_LAG
    for lag in range(len(LAGS_S)):
        # A slow current sensor gives several lags the same sample, and the last of them is that sample's age.
        if residuals[lag] < residuals[best] or (residuals[lag] == residuals[best] and best != _NO_LAG):
            best = lag
    total = products[_NO_LAG, _VOLTAGE, _VOLTAGE]
    clear = residuals[best] < min(_CLEARLY_LESS * residuals[_NO_LAG], residuals[_NO_LAG] - _LEAST_GAIN * total)
    if not (clear or source.found_s * LAGS_S[best] > 0.0):
        best = _NO_LAG
    explained = 1.0 - residuals[best] / total
    # A reversed current is for protection to find, and must not pass for half a period of the load.
    source.found_s = LAGS_S[best] if explained > _LEAST_EXPLAINED and _fit(products[best])[1] else math.nan
    # All that is left is put down to timing, at the lag that is in use.
    used = best
    for lag in range(len(LAGS_S)):
        if abs(LAGS_S[lag] - lag_of(source)) < abs(LAGS_S[used] - lag_of(source)):
            used = lag
    doubt2 = max(residuals[used], 0.0) / (total / products[used, _CURRENT, _CURRENT] * source.movement_a2)
    source.doubt = math.sqrt(doubt2) if doubt2 < 1.0 else 1.0
