"""Choosing the samples that the filters may use, out of the pack's measurements."""

import math
from typing import Final, NamedTuple

from bmsd.estimation.soc.anchors import watch_standstill
from bmsd.estimation.soc.bank import Bank
from bmsd.estimation.soc.filtering import update_filters
from bmsd.estimation.soc.gauge import pack_soc
from bmsd.kernels.arrays import Bools, Floats
from bmsd.kernels.jit import kernel
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Channels

_BLEED_SETTLE_S: Final = 0.5  # for the switch to hear that it is off, and the next conversion to begin


class Feed(NamedTuple):
    """Live views of the other stages' records."""

    voltage: Channels
    suspect: Bools
    held: Bools
    current_a: Floats
    current_doubt_a: Floats
    measured_c: Floats
    core_c: Floats
    bleed: Bools
    bleed_a: Floats
    used_s: Floats  # samples up to this time are spent
    used_v: Floats


@kernel
def _take_samples(bank: Bank, feed: Feed, now_s: float) -> None:
    samples, count = bank.samples, len(feed.used_s)
    total_c, known = 0.0, 0
    for index in range(count):
        # A bleeding resistor pulls its own reading down and its neighbours' up.
        if feed.bleed[index] or feed.bleed[max(index - 1, 0)] or feed.bleed[min(index + 1, count - 1)]:
            feed.used_s[index] = now_s + _BLEED_SETTLE_S
        time_s = feed.voltage.time_s[index]
        spent = feed.held[index] and feed.voltage.value[index] == feed.used_v[index]
        usable = time_s > feed.used_s[index] and not (feed.suspect[index] or spent)
        if usable:
            feed.used_v[index] = feed.voltage.value[index]
        samples.voltage_v[index] = fresh(feed.voltage, index, now_s) if usable else math.nan
        feed.used_s[index] = max(feed.used_s[index], time_s)
        samples.current_a[index], samples.current_doubt_a[index] = feed.current_a[index], feed.current_doubt_a[index]
        samples.bleed_a[index] = feed.bleed_a[index] if feed.bleed_a[index] > 0.0 else 0.0
        temperature_c = feed.measured_c[index] if math.isnan(feed.core_c[index]) else feed.core_c[index]
        samples.temperature_c[index] = temperature_c
        if not math.isnan(temperature_c):
            total_c, known = total_c + temperature_c, known + 1
    if 0 < known < count:
        for index in range(count):
            if math.isnan(samples.temperature_c[index]):
                samples.temperature_c[index] = total_c / known


@kernel
def update_from_feed(
    bank: Bank,
    feed: Feed,
    empty_soc: float,
    full_soc: float,
    now_s: float,
    duration_s: float,
    current_a: float,
    counted: bool,
) -> tuple[float, ...]:
    """Returns the fields of a PackSoc, the current sensor's bias, and the worst filter status."""
    _take_samples(bank, feed, now_s)
    watch_standstill(bank, duration_s, current_a if counted else math.nan)
    update_filters(bank, duration_s, current_a, counted)
    worst = 0
    for status in bank.estimates.status:
        worst = max(worst, status)
    return (*pack_soc(bank.estimates, empty_soc, full_soc), bank.pack.bias_a, float(worst))
