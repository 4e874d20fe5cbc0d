"""Knowledge that comes from outside the voltage model: a current of zero, and the ends of the curve."""

import math
from typing import Final

from bmsd.cell.lookup import bounded_soc_at_rest, curve_doubt_v, open_circuit_slope_v, open_circuit_v, soc_at_rest
from bmsd.estimation.soc.bank import BIAS, FOURTH_PAIR, RESISTANCE, SLOW_RESISTANCE, SOC, THIRD_PAIR, Bank
from bmsd.estimation.soc.srukf import IGNORED_VARIANCE, correct, expect_output, sigma_of, spread_sigma_points
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.lanes import WIDTH, load, store
from bmsd.records.estimates import TRACKING

_ZERO_NOISE_C: Final = 0.002  # of a second's mean current
_QUIET_C, _QUIET_S = 0.025, 20.0
_QUIET_SHARE, _QUIET_DOUBT = 0.7, 0.6  # of such a reading: how much is bias, and how far that is in doubt
_FULL_ERROR_V: Final = 0.005  # of the model, at the small current that ends a charge
_FULL_SOC: Final = 0.9  # a cell below this has not taken part in the taper
_TAPERED_C, _SHORTEST_CHARGE_S, _AT_TOP_V = 0.06, 600.0, 0.02
_GENTLE_C: Final = 0.1
_BOUND_SIGMAS, _BEYOND_S, _KNEE_SIGMA = 3.0, 10.0, 0.02
_CONTRADICTION: Final = 2.0  # standard deviations


@kernel
def _observe(bank: Bank, first: int, state: int) -> None:
    """Measure one state directly. The innovations and their noise stand in `bank.terms`."""
    belief, terms = bank.belief, bank.terms
    spread_sigma_points(belief, first)
    for point in range(len(belief.outputs)):
        store(belief.outputs, (point, 0), load(belief.points, (state, point, 0)))
    expect_output(belief, terms.expected_v, terms.expected_variance, first)
    correct(belief, first, terms.innovation_v, terms.noise_variance)


@kernel
def zero_current_sensor(bank: Bank, duration_s: float, reading_a: float) -> None:
    """With the contactors open, what the sensor reads is its bias."""
    for index in range(len(bank.cells)):
        bank.terms.innovation_v[index] = reading_a / bank.tables.capacity_ah - bank.belief.mean[BIAS, index]
        # A reading that the filter thought impossible is believed all the same.
        bank.belief.root[BIAS, BIAS, index] += 0.01 * min(duration_s, 10.0) * abs(bank.terms.innovation_v[index])
        bank.terms.noise_variance[index] = _ZERO_NOISE_C**2 / duration_s
    for first in range(0, len(bank.cells), WIDTH):
        _observe(bank, first, BIAS)


@kernel
def watch_standstill(bank: Bank, duration_s: float, reading_a: float) -> None:
    """A current that reads next to nothing for a while is the sensor's bias, a small real load, or some of each.

    That bounds the bias. It is the same evidence at every standstill, so it never narrows the bound any further.
    """
    pack, terms, reading_c = bank.pack, bank.terms, reading_a / bank.tables.capacity_ah
    if not abs(reading_c) < _QUIET_C:
        pack.quiet_s = 0.0
        return
    pack.quiet_s += duration_s
    pack.quiet_c += (reading_c - pack.quiet_c) * (duration_s / pack.quiet_s if pack.quiet_s > 0.0 else 1.0)
    if pack.quiet_s < _QUIET_S:
        return
    pack.quiet_s, wanted = 0.0, bank.tuning.standstill_c**2 + (_QUIET_DOUBT * pack.quiet_c) ** 2
    for index in range(len(bank.cells)):
        gained = 1.0 / wanted - 1.0 / sigma_of(bank.belief, BIAS, index) ** 2
        terms.innovation_v[index] = _QUIET_SHARE * pack.quiet_c - bank.belief.mean[BIAS, index]
        terms.noise_variance[index] = 1.0 / gained if gained > 0.0 else IGNORED_VARIANCE
    for first in range(0, len(bank.cells), WIDTH):
        _observe(bank, first, BIAS)


@inline
def _overrule(bank: Bank, index: int, shown: float, sigma: float) -> None:
    """Set up an observation of SOC. A belief that it contradicts is widened first, so that it gives way."""
    apart, root = shown - bank.belief.mean[SOC, index], bank.belief.root
    bank.terms.innovation_v[index], bank.terms.noise_variance[index] = apart, sigma**2
    if abs(apart) > _CONTRADICTION * math.hypot(sigma, root[SOC, SOC, index]):
        root[SOC, SOC, index] = abs(apart)


@kernel
def anchor_at_full(bank: Bank) -> None:
    """At the end of a taper the voltage is nearly a rested one, so it overrules a count that has drifted."""
    tables, terms, belief = bank.tables, bank.terms, bank.belief
    for index in range(len(bank.cells)):
        terms.innovation_v[index], terms.noise_variance[index] = 0.0, IGNORED_VARIANCE
        soc = belief.mean[SOC, index]
        unexplained_v = bank.estimates.voltage_offset_v[index]
        shown = min(soc_at_rest(tables, open_circuit_v(tables, soc) + unexplained_v), 1.0)
        if shown > _FULL_SOC:
            sigma = math.hypot(_FULL_ERROR_V, curve_doubt_v(tables, shown)) / open_circuit_slope_v(tables, shown, 0.01)
            _overrule(bank, index, shown, sigma)
    for first in range(0, len(bank.cells), WIDTH):
        _observe(bank, first, SOC)


@inline
def _curve_bound_v(bank: Bank, index: int, soc: float, side: float) -> float:
    variance = bank.terms.sample_variance[index] + curve_doubt_v(bank.tables, soc) ** 2
    return open_circuit_v(bank.tables, soc) + side * _BOUND_SIGMAS * math.sqrt(variance)


@kernel
def anchor_at_knees(bank: Bank, duration_s: float) -> None:
    """A filter on a plateau cannot see the knee beyond it, so a voltage that only a knee explains moves it there."""
    terms, belief, estimates, found = bank.terms, bank.belief, bank.estimates, False
    for index in range(len(bank.cells)):
        cell, soc = bank.cells[index], min(max(belief.mean[SOC, index], 0.0), 1.0)
        terms.innovation_v[index], terms.noise_variance[index] = 0.0, IGNORED_VARIANCE
        drop_v = max(belief.mean[RESISTANCE, index], 1.0) * estimates.sample_drop_v[index]
        rested_v = estimates.sample_v[index] + drop_v
        side = math.copysign(1.0, rested_v - open_circuit_v(bank.tables, soc))
        slow_v = terms.third_pair_v[index] * belief.mean[THIRD_PAIR, index]
        slow_v += terms.fourth_pair_v[index] * belief.mean[FOURTH_PAIR, index]
        surely_v = rested_v - side * (abs(drop_v) + _BOUND_SIGMAS * belief.mean[SLOW_RESISTANCE, index] * abs(slow_v))
        beyond = estimates.status[index] == TRACKING and side * (surely_v - _curve_bound_v(bank, index, soc, side)) > 0
        # A long charge builds up more polarisation than a borrowed file knows of.
        beyond &= side < 0 or bank.pack.recent_load_c < _GENTLE_C
        cell.beyond_s = cell.beyond_s + min(duration_s, _BEYOND_S / 3) if beyond else 0.0
        if cell.beyond_s < _BEYOND_S or not cell.sampled:
            continue
        shown = nearest = bounded_soc_at_rest(bank.tables, rested_v)
        while side * (nearest - soc) > 0 and side * (surely_v - _curve_bound_v(bank, index, nearest, side)) < 0:
            nearest -= side * _KNEE_SIGMA / 2
        sigma, cell.beyond_s = max(abs(nearest - shown) / 2, _KNEE_SIGMA), 0.0
        if abs(shown - soc) > _CONTRADICTION * sigma:
            _overrule(bank, index, shown, sigma)
            found = True
    for first in range(0, len(bank.cells) if found else 0, WIDTH):
        _observe(bank, first, SOC)


@kernel
def has_tapered(bank: Bank, duration_s: float, current_a: float, below_top_v: float) -> bool:
    """True once in each charge that someone else controls: when it has lasted, and has tapered at the top voltage."""
    pack, current_c = bank.pack, current_a / bank.tables.capacity_ah
    if current_c > _TAPERED_C:
        pack.charging_s, pack.tapered = 0.0, False
    elif current_c < 0.0:
        pack.charging_s += duration_s
    due = pack.charging_s > _SHORTEST_CHARGE_S and -_TAPERED_C < current_c < 0.0 and below_top_v < _AT_TOP_V
    first = due and not pack.tapered
    pack.tapered |= due
    return first
