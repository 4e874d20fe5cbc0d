"""Confirming and clearing the rows, each channel by itself.

A channel's timer runs up while its symptom is beyond the threshold, and down while it is not. So a symptom that is
there most of the time trips, and two that are far apart do not add up. An unknown symptom moves no timer, but
a channel that has tripped is let go once it has long been unknown: the rows for lost signals then speak for it.
"""

import math
from collections.abc import Sequence
from typing import Final

from bmsd.kernels.arrays import Bools
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records, records
from bmsd.protection.rows import Row
from bmsd.protection.symptoms import Gate
from bmsd.records.events import Severity

_INSTANT_S: Final = 1e-6
_FORGOTTEN_S: Final = 60.0
_FORGOTTEN_ON_REQUEST_S: Final = 1.0


def build_rules(rows: Sequence[Row], widths: Sequence[int]) -> Records:
    """The rows as the kernel reads them. `sign` turns every threshold into an upper one."""
    rules = records(
        len(rows),
        **dict.fromkeys(("symptom", "gate", "width", "min_samples", "channel", "tripped"), 0),
        **dict.fromkeys(("sign", "trip_at", "clear_at", "confirm_s", "clear_s", "value", "peak"), 0.0),
        fatal=False,
    )
    for rule, row, width in zip(rules, rows, widths, strict=True):
        rule.symptom, rule.gate, rule.width, rule.min_samples = row.symptom, row.gate, width, row.min_samples
        rule.sign = -1.0 if row.threshold.below else 1.0
        rule.trip_at = rule.sign * row.threshold.offset
        rule.clear_at = rule.trip_at - row.threshold.hysteresis
        rule.confirm_s, rule.clear_s, rule.fatal = row.confirm_s, row.clear_s, row.severity is Severity.FATAL
    rules["peak"] = -math.inf
    return rules


def build_watches(rows: int, channels: int) -> Records:
    flags = dict.fromkeys(("tripped", "beyond", "calm"), False)
    return records((rows, channels), held_s=0.0, unknown_s=0.0, sample=-1, count=0, **flags)


@kernel
def _confirm(rule: Record, watch: Record, level: float, sample: int, elapsed_s: float) -> bool:
    if level > rule.trip_at:
        if watch.beyond:
            watch.held_s = min(watch.held_s + elapsed_s, rule.confirm_s)
        if sample != watch.sample:
            watch.count += 1
        watch.beyond, watch.sample = True, sample
        return watch.held_s + _INSTANT_S >= rule.confirm_s and watch.count >= rule.min_samples
    watch.beyond = False
    watch.held_s -= elapsed_s
    if watch.held_s <= 0.0:
        watch.held_s, watch.count, watch.sample = 0.0, 0, -1
    return False


@kernel
def _recover(rule: Record, watch: Record, level: float, elapsed_s: float, clearing: bool) -> bool:
    if math.isnan(level):
        watch.unknown_s += elapsed_s
        return watch.unknown_s >= (_FORGOTTEN_ON_REQUEST_S if clearing else _FORGOTTEN_S)
    rule.peak, watch.unknown_s = max(rule.peak, level), 0.0
    calm = level <= rule.clear_at
    watch.held_s = watch.held_s + elapsed_s if calm and watch.calm else 0.0
    watch.calm = calm
    return calm and watch.held_s + _INSTANT_S >= rule.clear_s


@kernel
def _flip(watch: Record) -> None:
    watch.tripped = not watch.tripped
    watch.held_s, watch.unknown_s, watch.count, watch.sample = 0.0, 0.0, 0, -1
    watch.beyond = watch.calm = False


@kernel
def debounce(
    rules: Records, watches: Records, symptoms: Records, gates: Bools, elapsed_s: float, clearing: bool
) -> bool:
    """Advance every channel. True if a row has tripped or recovered. `rule.tripped` counts its tripped channels."""
    changed = False
    for index in range(len(rules)):
        rule = rules[index]
        applies, was_tripped, sign, trip_at = gates[rule.gate], rule.tripped > 0, rule.sign, rule.trip_at
        yields = rule.fatal and gates[Gate.DRIVING.value]
        for channel in range(rule.width):
            watch, symptom = watches[index, channel], symptoms[rule.symptom, channel]
            level = sign * symptom.value if applies and not (yields and symptom.disputed) else -math.inf
            if not (level > trip_at or watch.count > 0 or watch.tripped):
                continue
            if watch.tripped:
                if _recover(rule, watch, level, elapsed_s, clearing):
                    _flip(watch)
                    rule.tripped -= 1
            elif not math.isnan(level) and _confirm(rule, watch, level, symptom.sample, elapsed_s):
                _flip(watch)
                if rule.tripped == 0 or level > sign * rule.value:
                    rule.channel, rule.value = channel, symptom.value
                rule.peak = max(rule.peak, level)
                rule.tripped += 1
        changed |= was_tripped != (rule.tripped > 0)
    return changed
