"""Confirming and clearing the rows, each channel by itself.

A channel's timer runs up while its symptom is beyond the threshold, and down while it is not. So a symptom that is
there most of the time trips, and two that are far apart do not add up. An unknown symptom moves nothing.
"""

import math
from collections.abc import Sequence
from typing import Final

from bmsd.arrays import Bools
from bmsd.jit import kernel
from bmsd.protection.rows import Row
from bmsd.structs import Record, Records, records

_INSTANT_S: Final = 1e-6


def build_rules(rows: Sequence[Row], widths: Sequence[int]) -> Records:
    """The rows as the kernel reads them. `sign` turns every threshold into an upper one."""
    rules = records(
        len(rows),
        **dict.fromkeys(("symptom", "gate", "width", "min_samples", "channel", "tripped"), 0),
        **dict.fromkeys(("sign", "trip_at", "clear_at", "confirm_s", "clear_s", "value", "peak"), 0.0),
    )
    for rule, row, width in zip(rules, rows, widths, strict=True):
        rule.symptom, rule.gate, rule.width, rule.min_samples = row.symptom, row.gate, width, row.min_samples
        rule.sign = -1.0 if row.threshold.below else 1.0
        rule.trip_at = rule.sign * row.threshold.offset
        rule.clear_at = rule.trip_at - row.threshold.hysteresis
        rule.confirm_s, rule.clear_s = row.confirm_s, row.clear_s
    rules["peak"] = -math.inf
    return rules


def build_watches(rows: int, channels: int) -> Records:
    return records((rows, channels), held_s=0.0, sample=-1, count=0, tripped=False, beyond=False, calm=False)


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
def _recover(rule: Record, watch: Record, level: float, elapsed_s: float) -> bool:
    calm = level <= rule.clear_at
    watch.held_s = watch.held_s + elapsed_s if calm and watch.calm else 0.0
    watch.calm = calm
    return calm and watch.held_s + _INSTANT_S >= rule.clear_s


@kernel
def _flip(watch: Record) -> None:
    watch.tripped = not watch.tripped
    watch.held_s, watch.count, watch.sample = 0.0, 0, -1
    watch.beyond = watch.calm = False


@kernel
def debounce(rules: Records, watches: Records, symptoms: Records, gates: Bools, elapsed_s: float) -> bool:
    """Advance every channel. True if a row has tripped or recovered. `rule.tripped` counts its tripped channels."""
    changed = False
    for index in range(len(rules)):
        rule = rules[index]
        applies, was_tripped, sign, trip_at = gates[rule.gate], rule.tripped > 0, rule.sign, rule.trip_at
        for channel in range(rule.width):
            watch, symptom = watches[index, channel], symptoms[rule.symptom, channel]
            level = sign * symptom.value if applies else -math.inf
            if not (level > trip_at or watch.count > 0 or watch.tripped) or math.isnan(level):
                continue
            if watch.tripped:
                rule.peak = max(rule.peak, level)
                if _recover(rule, watch, level, elapsed_s):
                    _flip(watch)
                    rule.tripped -= 1
            elif _confirm(rule, watch, level, symptom.sample, elapsed_s):
                _flip(watch)
                if rule.tripped == 0 or level > sign * rule.value:
                    rule.channel, rule.value = channel, symptom.value
                rule.peak = max(rule.peak, level)
                rule.tripped += 1
        changed |= was_tripped != (rule.tripped > 0)
    return changed
