"""Finding the cell voltages: each cell's, or failing that the lowest and the highest."""

import math
import re
from collections import Counter
from typing import Final, NamedTuple

import numpy as np
from cantools.database.can import Signal

from bmsd.canbus.dbc import Located
from bmsd.config.pack import MAX_SERIES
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
from bmsd.draft.scaling import Scaling, is_raw, scalings, stated_scaling
from bmsd.draft.slots import slots_in_log, stated_slots
from bmsd.draft.weighing import ENOUGH, Weighed, as_cell_extreme, as_cell_voltages, ranked
from bmsd.draft.words import EXTREME, Word, name_of

_USUAL_V: Final = (1.7, 4.5)  # of a pack's median cell, from LTO when empty to any kind when full
_HELD_V: Final = ((3.0, 3.5), (2.0, 2.6))  # a signal must hold one of these spans
_COARSEST_V: Final = 0.025
_ALIKE_V, _FAR_V, _BOOT_JUMP_V = 0.15, 0.8, 0.1
_MOST_TRIED, _FEWEST = 12, 3
_JUST_SO: Final = 0.25  # cells
_ROUND_V, _WINDOW_V = 0.5, 0.5
_NO_CELLS: Final = "No cell voltages were found, and bmsd can judge nothing without them."


class Option(NamedTuple):
    weighed: Weighed
    scaling: Scaling
    slots: list[Located]
    raws: list[Trace]  # one for each slot, given a log


class Cells(NamedTuple):
    findings: list[Finding]  # one for every cell, or two for the extremes
    whole: bool = True  # false where an index has values that are not known
    family: Family | None = None  # of every cell

    @property
    def only_extremes(self) -> bool:
        return len(self.findings) == 2

    @property
    def live(self) -> list[Trace]:
        """Without the slots that stand still far from the rest, as empty ones do."""
        return [trace for finding in self.findings for trace, alive in _alive(finding) if alive]

    @property
    def declared_max_v(self) -> float:
        return self.findings[0].declared_max_v


def find_cells(families: list[Family], sample: LogSample | None) -> Cells:
    voltages = [family for family in families if family.quantity in (Word.VOLTAGE, Word(0))]
    rivals = [as_cell_voltages(family) for family in voltages]
    for each in rivals:
        each.refuse(not (each.family.quantity or (sample and len(each.family.members) > 2)), "no voltage")
    options = _options(rivals, sample)
    several = [each for each in options if len(each.slots) > 1 or (not sample and each.weighed.family.indices)]
    if several:
        return _every_cell(several[0], rivals, sample)
    if extremes := _extremes(voltages, sample):
        return extremes
    if sample and len(options) == 1 and len([family for family in voltages if family.quantity]) == 1:
        cells = _every_cell(options[0], rivals, sample)
        cells.findings[0].doubt(Stake.CELLS, f"{options[0].weighed.family.label} is taken for a battery of one cell.")
        return cells
    for option in options:
        option.weighed.add(True, -1, "it is only one")
    return Cells([not_found("cell_voltage", rivals, Stake.CELLS, _NO_CELLS)])


def cells_of(family: Family, sample: LogSample) -> Cells | None:
    """This family as the cells, however little its name speaks for it, if it reads like them."""
    option = _in_log(Weighed(family), sample)
    return option and _every_cell(option, [], sample)


def settle_slots(cells: Cells, in_series: float) -> None:
    """Leave out the slots that are unused. `in_series` is the number of cells that the pack voltage shows, or NaN."""
    finding = cells.findings[0]
    if cells.only_extremes or not cells.live:
        return
    alive = [is_alive for _, is_alive in _alive(finding)]
    dead = [place for place, is_alive in enumerate(alive) if not is_alive]
    count, last = sum(alive), max(place for place, is_alive in enumerate(alive) if is_alive)
    holes = [place for place in dead if place < last]
    # A voltage that is lower than the cells' sum says nothing of the slots.
    missing = in_series - count if in_series > 0.9 * count else math.nan
    brief = np.median([trace.timing.frames for trace in cells.live]) < 2
    if brief and finding.used[0].indices:
        finding.doubt(
            Stake.CELLS, "The log is too short to show every value of the cells' index: there may be more cells."
        )
    if math.isnan(missing):
        unsent = [place for place in dead if not finding.traces[place].timing.frames]
        kept = unsent if brief else holes if len(holes) <= max(1, count // 50) else []
        if count < _FEWEST <= len(alive) / 4:  # frames of another device may happen to read as a cell or two
            kept = dead
    elif missing > max(0.5, 0.015 * count):  # more than a voltage sensor is wrong by
        whole = abs(len(dead) - missing) <= 0.015 * in_series
        kept = dead if whole else sorted(dead, key=lambda place: place not in holes)[: round(missing)]
    elif abs(len(dead) - missing) < _JUST_SO:
        kept = dead
    else:
        kept = holes if abs(len(holes) - missing) < abs(missing) else []
    unused = set(dead) - set(kept)
    if kept:
        why = "they may be in use" if math.isnan(missing) else "the pack voltage shows that they are there"
        first = finding.used[kept[0]].name
        text = f"{len(kept)} of the cells, from {first}, have no usable reading in the log. They stay mapped, as {why}."
        finding.doubt(Stake.CELLS, text)
    if unused:
        text = f"{len(unused)} of {len(alive)} cell slots are left out, as never valid or stuck far from the rest"
        if math.isnan(missing):
            finding.doubt(Stake.CELLS, f"{text}. No pack voltage confirms that, and a dead board looks the same.")
        elif not kept and missing > 0.5:
            text += f". The pack voltage is that of {missing:.1f} cells more, which may be its sensor's error"
            finding.doubt(Stake.CELLS, f"{text}, or cells that are silent.")
        elif len(unused) < _FEWEST:
            names = " and ".join(finding.used[place].name for place in sorted(unused))
            finding.doubt(Stake.CELLS, f"{text}: {names}. The pack voltage agrees, but would with a cell at 0 V too.")
        else:
            finding.reasons.append(f"{text}. The pack voltage does not count them.")
    finding.leave_out(unused)


def _alive(finding: Finding) -> list[tuple[Trace, bool]]:
    """A cell that is low but alive moves. An empty slot stands at a round value, or at that of other empty ones."""
    typical = [trace.typical for trace in finding.live]
    middle = float(np.quantile(typical, 0.8, method="nearest")) if typical else math.nan
    counts = Counter(typical)

    def is_alive(trace: Trace) -> bool:
        value_v = trace.typical
        its_own = counts[value_v] == 1 and abs(math.remainder(value_v, _ROUND_V)) > _ROUND_V / 50
        return bool(abs(value_v - middle) < _FAR_V or np.ptp(trace.value) > 0 or its_own)

    return [(trace, bool(len(trace.value)) and is_alive(trace)) for trace in finding.traces]


def _options(rivals: list[Weighed], sample: LogSample | None) -> list[Option]:
    """Those that are good enough, the best first."""
    options = {}
    for weighed in ranked(rivals):
        if not weighed.refused and (option := _in_log(weighed, sample) if sample else _as_stated(weighed)):
            options[id(weighed)] = option
            if len(options) == _MOST_TRIED:
                break
    return [options[id(each)] for each in ranked(rivals) if id(each) in options and each.score >= ENOUGH]


def _scalings(family: Family) -> list[Scaling]:
    """No tenths, and hundredths only for a cell by name: they would make a cell of a module or of the pack."""
    signal = family.first.signal
    named = Word.CELL in family.name.meaning | family.around
    if stated_scaling(signal, Word.VOLTAGE) and not (named or len(family.members) > 3):
        return scalings(signal, Word.VOLTAGE, ())
    return scalings(signal, Word.VOLTAGE, (1.0, 1e-3, 1e-4, 1e-6, *[1e-2] * (named and is_raw(signal))))


def _as_stated(weighed: Weighed) -> Option | None:
    signal = weighed.family.first.signal
    fitting = [each for each in _scalings(weighed.family) if _holds_a_cell(signal, each)]
    if not fitting:
        weighed.refuse(True, "its range or its steps do not suit a cell")
        return None
    # Raw counts whose stated range ends at 50,000 are tenths of a millivolt.
    telling = signal.maximum and signal.maximum < 0.95 * Scaling(Word.VOLTAGE, 1.0).span(signal)[1] < math.inf
    by_range = [each for each in fitting if telling and 2.6 <= (signal.maximum or 0) * each.factor <= 7]
    scaling = fitting[0] if fitting[0] == stated_scaling(signal, Word.VOLTAGE) else (by_range or fitting)[0]
    weighed.add(scaling.span(signal)[1] < 10, 0.5, "its range is that of a cell")
    weighed.add(scaling.span(signal)[1] > 100 and signal.length <= 16, -0.5, "its range is that of a pack")
    name = weighed.family.name
    of_module = name.meaning & (Word.MODULE | Word.CELL) == Word.MODULE and len(re.findall(r"\d+", signal.name)) == 1
    weighed.add(of_module and scaling.step(signal) >= 0.01, -3, "it may be of a whole module")
    return Option(weighed, scaling, stated_slots(weighed.family)[0], [])


def _holds_a_cell(signal: Signal, scaling: Scaling) -> bool:
    least, most = scaling.span(signal)
    return scaling.step(signal) <= _COARSEST_V and any(least <= low and high <= most for low, high in _HELD_V)


def _in_log(weighed: Weighed, sample: LogSample) -> Option | None:
    family, signal = weighed.family, weighed.family.first.signal
    slots, flag = slots_in_log(family, sample), validity_flag(family.members)
    if len(slots) > 4 * MAX_SERIES:
        weighed.refuse(True, "it has more slots than any pack")
        return None
    raws = [raw_trace(sample, slot, flag) for slot in slots]
    weighed.refuse(not any(raw.timing.frames for raw in raws), "the log does not have it")
    for scaling in _scalings(family):
        traces = [
            possible(scaled(raw, slot.signal, scaling), Word.VOLTAGE) for raw, slot in zip(raws, slots, strict=True)
        ]
        typical = np.array([trace.typical for trace in traces if len(trace.value)])
        usual_v = float(np.quantile(typical, 0.8, method="nearest")) if len(typical) else math.nan
        # A pack voltage passes through a cell's range while the link discharges.
        mostly = sum(len(each.value) for each in traces) >= 0.5 * sum(np.count_nonzero(raw.value > 0) for raw in raws)
        if _USUAL_V[0] <= usual_v <= _USUAL_V[1] and scaling.step(signal) <= _COARSEST_V and (mostly or len(slots) > 3):
            break
    else:
        weighed.refuse(True, "its values in the log are not a cell's")
        return None
    alike = np.abs(typical - usual_v) < _ALIKE_V
    weighed.add(True, 1.5, f"it reads about {usual_v:.2f} V")
    weighed.add(len(typical) > 2 and alike.mean() > 0.5, 1, "the readings lie close together")
    weighed.add(_move_together([trace for trace in traces if len(trace.value) > 8]), 1, "they move together")
    weighed.add(len(slots) > len(family.members), min(len(typical) / 12, 1), f"the log has {len(slots)} of them")
    return Option(weighed, scaling, slots, raws)


def _move_together(traces: list[Trace]) -> bool:
    if len(traces) < 2:
        return False
    first, other = traces[0].value, traces[len(traces) // 2].at(traces[0].time_s)
    return bool(np.ptp(first) > 0.01 and np.ptp(other) > 0.01 and np.corrcoef(first, other)[0, 1] > 0.7)


def _finding(key: str, option: Option, rivals: list[Weighed]) -> Finding:
    signal, scaling = option.weighed.family.first.signal, option.scaling
    finding = found(key, option.weighed, rivals, scaling, Stake.DETAIL if option.raws else Stake.CELLS)
    finding.used = option.slots
    most_v, stated_v = scaling.span(signal)[1], (signal.maximum or 0.0) * scaling.factor
    finding.declared_max_v = min(most_v, stated_v) if stated_v >= _HELD_V[-1][1] else most_v  # many leave it at 0 or 1
    take_readings(finding, option.raws, signal, scaling, _BOOT_JUMP_V)
    return finding


def _every_cell(option: Option, rivals: list[Weighed], sample: LogSample | None) -> Cells:
    finding, family = _finding("cell_voltage", option, rivals), option.weighed.family
    whole = bool(sample) or stated_slots(family)[1]
    if not whole:
        text = (
            f"The cells are numbered by {' and '.join(family.indices)}, and only a log shows which values are in use."
        )
        finding.doubt(Stake.CELLS, f"{text} Run `bmsd init --log`, or write the range and pack.series yourself.")
    elif not sample:
        finding.doubt(
            Stake.CELLS, f"All {len(option.slots)} cell slots are counted. `bmsd init --log` finds the unused ones."
        )
    for place, slot in enumerate(option.slots if not family.first.message.name else [], start=1):
        if len(numbers := re.findall(r"\d+", slot.signal.name)) == 1 and int(numbers[0][:9]) != place:
            finding.doubt(Stake.DETAIL, f"bmsd counts the columns from 1, so its cell {place} is {slot.signal.name}.")
            break
    return Cells([finding], whole, family)


def _extremes(voltages: list[Family], sample: LogSample | None) -> Cells | None:
    singles = [
        each for family in voltages if family.quantity and family.name.meaning & EXTREME for each in family.singles()
    ]
    sides = [[as_cell_extreme(each) for each in singles if each.name.meaning & EXTREME == side] for side in EXTREME]
    for each in sides[0] + sides[1]:
        each.add(each.family.name.numbered and Word.MODULE in each.family.name.meaning, -1, "it is of one module")
    lowest, highest = (_options(side, sample) for side in sides)
    pairs = [(low, high) for low in lowest for high in highest if _are_a_pair(low, high) and not _are_limits(low, high)]
    if not pairs:
        return None
    pair = max(
        pairs,
        key=lambda pair: (
            sum(each.weighed.score for each in pair),
            pair[0].slots[0].message is pair[1].slots[0].message,
        ),
    )
    findings = list(map(_finding, ("cell_voltage_min", "cell_voltage_max"), pair, sides))
    text = "Only the lowest and the highest cell are sent, so bmsd cannot name a cell or compare one with another."
    findings[0].doubt(Stake.CAPACITY, text)
    if len(family := next(each for each in voltages if pair[0].slots[0] in each.members).members) > 1:
        findings[0].doubt(
            Stake.CELLS, f"{pair[0].slots[0].name} is one of {len(family)} alike, and may not be of the whole pack."
        )
    return Cells(findings)


def _are_limits(low: Option, high: Option) -> bool:
    """Two round values that never move and lie a cell's whole window apart."""
    if not low.raws or any(np.ptp(each.raws[0].value) for each in (low, high)):
        return False
    low_v, high_v = (each.scaling.of(each.slots[0].signal, each.raws[0].typical) for each in (low, high))
    return high_v - low_v > _WINDOW_V and all(abs(math.remainder(each, 0.05)) < 1e-4 for each in (low_v, high_v))


def _are_a_pair(low: Option, high: Option) -> bool:
    stems = [
        [word for word in each.weighed.family.name.stem if not name_of(word).meaning & EXTREME] for each in (low, high)
    ]
    return stems[0] == stems[1] or low.slots[0].message is high.slots[0].message or not low.slots[0].message.name
