"""Finding the cells' temperatures: each sensor's, or failing that the pack's extremes, or a single figure."""

import math
from typing import Final

import numpy as np
from cantools.database.can import Signal

from bmsd.canbus.mapping import MAX_SENSORS
from bmsd.draft.families import Family
from bmsd.draft.finding import (
    Finding,
    Stake,
    found,
    not_found,
    possible,
    raw_trace,
    scaled,
    take_readings,
    validity_flag,
)
from bmsd.draft.log_sample import LogSample, Trace
from bmsd.draft.raw_values import as_signed, wraps_around
from bmsd.draft.scaling import Scaling, is_raw, scalings, stated_scaling
from bmsd.draft.slots import slots_in_log, stated_slots
from bmsd.draft.weighing import ENOUGH, Weighed, as_temperatures, ranked, refuse_if_of_a_supply
from bmsd.draft.words import EXTREME, Word, name_of

_USUAL_C: Final = (-35.0, 75.0)
_HELD_C: Final = (15.0, 25.0)
_COARSEST_K: Final = 2.0
_FAR_K, _BOOT_JUMP_K, _ABSURD_C = 25.0, 8.0, 150.0
_HOT_C, _HOTTEST_C = 55.0, 120.0
_KELVIN: Final = Scaling(Word.TEMPERATURE, 1.0, -273.15)
_NONE: Final = "No cell temperature was found, so heat and cold are not judged, and the cells are taken to be at 25 °C."


def find_temperatures(
    families: list[Family], cells: Family | None, supplies: tuple[Family, ...], sample: LogSample | None
) -> Finding:
    temperatures = [family for family in families if family.quantity is Word.TEMPERATURE]
    rivals = [as_temperatures(_with_opposite(family, temperatures), cells) for family in temperatures]
    for each in rivals:
        refuse_if_of_a_supply(each, supplies)
    for best in ranked(rivals):
        if best.score >= ENOUGH and (finding := _in_log(best, rivals, sample) if sample else _as_stated(best, rivals)):
            if best.family.name.meaning & (EXTREME | Word.AVERAGE):
                finding.reasons.append("No sensor is sent by itself, so each figure here counts as one sensor.")
            if sample:
                _name_the_hotter(finding, [each for each in rivals if each is not best], sample)
            return finding
    return not_found("temperature", rivals, Stake.RATINGS, _NONE)


def _name_the_hotter(finding: Finding, rivals: list[Weighed], sample: LogSample) -> None:
    """Only one family is mapped, and the heat may be in another."""
    hottest_c = max((trace.value.max() for trace in finding.live), default=0.0)
    for rival in rivals:
        is_summary = rival.family.name.meaning & (EXTREME | Word.AVERAGE)  # of the same sensors, or the number of one
        if rival.score >= ENOUGH and not is_summary and (other := _in_log(rival, [], sample)) and other.live:
            most_c = max(np.quantile(trace.value, 0.9) for trace in other.live)
            if most_c > max(_HOT_C, hottest_c + _BOOT_JUMP_K):
                text = f"Not mapped, but hotter than any sensor that is: {rival.family.label}, at {most_c:.0f} °C."
                finding.doubt(Stake.CURRENT, f"{text} If that is on the cells, add it to signals.temperature.")


def _with_opposite(family: Family, temperatures: list[Family]) -> Family:
    """The highest temperature together with the lowest, as two sensors."""

    def stem(each: Family) -> list[str]:
        return [word for word in each.name.stem if not name_of(word).meaning & EXTREME]

    def build(each: Family) -> tuple[object, ...]:
        return each.first.signal.scale, each.first.signal.offset, len(each.members), each.name.meaning & ~EXTREME

    if side := family.name.meaning & EXTREME:
        opposites = [
            each for each in temperatures if EXTREME ^ side in each.name.meaning and build(each) == build(family)
        ]
        opposites = [each for each in opposites if each is not family]
        for other in sorted(
            opposites, key=lambda each: (stem(each) != stem(family), each.first.message is not family.first.message)
        ):
            lowest, highest = (family, other) if side is Word.LOWEST else (other, family)
            return family._replace(members=lowest.members + highest.members)
    return family


def _scalings(signal: Signal) -> list[Scaling]:
    if stated_scaling(signal, Word.TEMPERATURE) and not is_raw(signal):
        return scalings(signal, Word.TEMPERATURE, ())
    options = scalings(signal, Word.TEMPERATURE, (1.0, 0.1, 0.01, 0.001))
    # 298 may be kelvins or tenths of a degree. Counts are more often tenths.
    return options if is_raw(signal) else [options[0], _KELVIN, *options[1:]]


def _as_stated(best: Weighed, rivals: list[Weighed]) -> Finding | None:
    signal = best.family.first.signal
    scaling = _scalings(signal)[0]
    least, most = scaling.span(signal)
    if scaling.step(signal) > _COARSEST_K or least > _HELD_C[0] or most < _HELD_C[1]:
        best.refuse(True, "its range or its steps do not suit a cell")
        return None
    finding = found("temperature", best, rivals, scaling, Stake.RATINGS)
    finding.used, whole = stated_slots(best.family)
    if not whole:
        text = (
            f"Only the first temperature is mapped: a log would show the values of {' and '.join(best.family.indices)}."
        )
        finding.doubt(Stake.RATINGS, text)
    return finding


def _in_log(best: Weighed, rivals: list[Weighed], sample: LogSample) -> Finding | None:
    signal, flag = best.family.first.signal, validity_flag(best.family.members)
    slots = slots_in_log(best.family, sample)[:MAX_SENSORS]
    raws = [raw_trace(sample, slot, flag) for slot in slots]
    best.refuse(not any(raw.timing.frames for raw in raws), "the log does not have it")
    varied = len(np.unique(np.concatenate([raw.value[raw.value > 2 ** (signal.length - 1)] for raw in raws]))) > 2
    wraps = varied and wraps_around(raws, signal, _scalings(signal)[0], _ABSURD_C)
    raws = [as_signed(raw, signal) for raw in raws] if wraps else raws
    sent = [(raw.where(raw.value != 0), slot.signal) for raw, slot in zip(raws, slots, strict=True) if raw.value.any()]
    for scaling in _in_table(signal, raws, rivals, sample) + _scalings(signal):
        typical = np.array([scaled(raw, its, scaling).typical for raw, its in sent])
        usual = (typical >= _USUAL_C[0]) & (typical <= _USUAL_C[1])
        # Unused slots may be most of them, so a stated unit needs only one sensor to bear it out.
        # A finer scale must not make a frost out of the placeholder -40.
        likely = usual & ((typical > 0) | (scaling == _scalings(signal)[0]))
        if likely.any() and (scaling == stated_scaling(signal, Word.TEMPERATURE) or likely.mean() > 0.3):
            break
    else:
        # An overheated pack is not to be explained away.
        scaling = _scalings(signal)[0]
        if not any(len(possible(scaled(raw, its, scaling), Word.TEMPERATURE).value) for raw, its in sent):
            best.refuse(True, "its values in the log are no temperatures")
            return None
    finding = found("temperature", best, rivals, scaling, Stake.RATINGS)
    finding.used = slots
    if wraps:
        finding.options["signed"] = True
        finding.doubt(Stake.DETAIL, f"{signal.name} wraps around below zero, so it is read as signed.")
    take_readings(finding, raws, signal, scaling, _BOOT_JUMP_K)
    if unused := _unused(finding.traces):
        text = f"{len(unused)} of {len(slots)} temperature slots are left out, as never valid, or far from the rest and"
        finding.doubt(Stake.DETAIL, f"{text} cold or stuck. A dead sensor looks the same.")
        finding.leave_out(unused)
    return finding if finding.used else None


def _in_table(signal: Signal, raws: list[Trace], rivals: list[Weighed], sample: LogSample) -> list[Scaling]:
    """What a column without a unit may be in, besides powers of ten."""
    typical = [raw.typical for raw in raws if len(raw.value)]
    if not (signal.is_float and typical) or stated_scaling(signal, Word.TEMPERATURE):
        return []
    # Exports of GB/T 32960 decode the highest temperature, and leave the list of probes 40 too high.
    highest = (each.family.members[-1] for each in rivals if Word.HIGHEST in each.family.name.meaning)
    if any(abs(max(typical) - 40 - sample.trace(each).typical) <= _COARSEST_K for each in highest):
        return [Scaling(Word.TEMPERATURE, 1.0, -40.0)]
    # Tenths of a degree would be whole numbers.
    in_fractions = any((raw.value % 1).any() for raw in raws)
    return [Scaling(Word.TEMPERATURE, 1.0), Scaling(Word.TEMPERATURE, 5 / 9, -160 / 9)] if in_fractions else []


def _unused(traces: list[Trace]) -> set[int]:
    """A sensor that is hot may be right, so it stays unless it stands at what looks like a placeholder."""
    moving = [trace.typical for trace in traces if len(trace.value) and np.ptp(trace.value)]
    others = [trace.typical for trace in traces if len(trace.value) and trace.typical]
    pool = moving if len(moving) > max(2, len(others) / 4) else others
    middle = float(np.median(pool)) if pool else math.nan

    def is_unused(trace: Trace) -> bool:
        if not len(trace.value):
            return True
        stuck, above = not np.ptp(trace.value), trace.typical - middle
        zero = stuck and not trace.typical and abs(above) > _BOOT_JUMP_K
        placeholder = others.count(trace.typical) > 1 or trace.typical >= _HOTTEST_C or not round(trace.typical, 2) % 5
        return zero or (len(pool) > 2 and (above < -_FAR_K or (stuck and placeholder and above > 2 * _FAR_K)))

    return {place for place, trace in enumerate(traces) if is_unused(trace)}
