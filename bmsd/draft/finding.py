"""What was chosen for one key of `[signals]`, why, and what is in doubt."""

import math
import re
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Final, NamedTuple

import numpy as np
from cantools.database.can import Signal

from bmsd.canbus.dbc import Located, condition_in
from bmsd.canbus.fields import field_of, raw_range
from bmsd.canbus.mapping import KINDS, default_placeholders
from bmsd.draft.log_sample import LogSample, Trace
from bmsd.draft.raw_values import start_up_values
from bmsd.draft.scaling import Scaling
from bmsd.draft.weighing import Weighed, ranked
from bmsd.draft.words import OF_BATTERY, Word

_KINDS: Final = {
    Word.VOLTAGE: KINDS["cell_voltage"],
    Word.CURRENT: KINDS["current"],
    Word.TEMPERATURE: KINDS["temperature"],
}
_RESTING: Final = {Word.VOLTAGE: (1.7, 4.3), Word.TEMPERATURE: (-15.0, 60.0)}
_MOST_RUNNERS_UP: Final = 4
_GARBLED_TURNS, _GARBLED_CELLS = 8, 3
_LOST_FRAMES: Final = 10  # in a row, which a timeout bears even if it happens only once


class Stake(IntEnum):
    """What a wrong guess would spoil, the worst first."""

    EVERY_READING = 0
    CELLS = 1
    LOAD = 2  # the cells contradict the current
    CURRENT = 3
    CAPACITY = 4
    RATINGS = 5
    DETAIL = 6


class Doubt(NamedTuple):
    stake: Stake
    text: str


@dataclass
class Finding:
    """With nothing in `used`, the key is left out."""

    key: str
    used: list[Located] = field(default_factory=list)
    traces: list[Trace] = field(default_factory=list)  # of the valid values as they will be read, given a log
    options: dict[str, Any] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    runners_up: list[str] = field(default_factory=list)
    left_out: list[Located] = field(default_factory=list)
    modules: list[int] = field(default_factory=list)  # J1939 addresses, each of which sends all of `used`
    declared_max_v: float = math.inf  # of cell voltages: the most that the database lets them be

    def leave_out(self, places: set[int]) -> None:
        self.left_out = [each for place, each in enumerate(self.used) if place in places]
        self.used = [each for place, each in enumerate(self.used) if place not in places]
        self.traces = [each for place, each in enumerate(self.traces) if place not in places]

    def doubt(self, stake: Stake, text: str) -> None:
        if text:
            self.doubts.append(Doubt(stake, text))

    @property
    def live(self) -> list[Trace]:
        return [trace for trace in self.traces if len(trace.value)]


def not_found(key: str, rivals: list[Weighed], stake: Stake, consequence: str) -> Finding:
    return Finding(key, doubts=[Doubt(stake, consequence)], runners_up=_runners_up(rivals))


def found(key: str, best: Weighed, rivals: list[Weighed], scaling: Scaling, stake: Stake) -> Finding:
    signal = best.family.first.signal
    siblings = [member.signal for member in best.family.members]
    finding = Finding(key, list(best.family.members), options=scaling.options(signal, siblings))
    finding.reasons.append(f"Chosen because {', '.join(best.reasons)}.")
    finding.runners_up = _runners_up([each for each in rivals if each.family.members != best.family.members])
    finding.doubt(stake, scaling.doubt(signal))
    if flag := validity_flag(best.family.members):
        finding.options["valid_when"] = flag
    return finding


def _runners_up(rivals: list[Weighed]) -> list[str]:
    """Each with what told against it. Of those that were refused, only the ones that a reader might expect."""
    shown = [
        f"{each.family.label} ({each.objection[1]})"
        for each in ranked(rivals)
        if each.family.quantity and (not each.refused or each.family.name.meaning & OF_BATTERY)
    ]
    return list(dict.fromkeys(shown))[:_MOST_RUNNERS_UP]


def validity_flag(members: tuple[Located, ...]) -> str:
    """A one-bit companion of every signal, whose value names say which value means valid."""
    first = members[0]
    for flag in first.message.signals:
        suffix = flag.name.removeprefix(first.signal.name)
        valid = [raw for raw, name in (flag.choices or {}).items() if re.fullmatch("valid|ok", str(name).lower())]
        if suffix not in ("", flag.name) and valid and raw_range(field_of(flag))[1] == 1:
            names = ({signal.name for signal in each.message.signals} for each in members)
            if all(each.signal.name + suffix in there for each, there in zip(members, names, strict=True)):
                return f"*{suffix}={valid[0]}"
    return ""


def take_readings(finding: Finding, raws: list[Trace], signal: Signal, scaling: Scaling, boot_jump: float) -> None:
    """Sets `traces` from the raw values of each slot in `used`, of which there are none without a log."""
    first = start_up_values(raws, signal, scaling, boot_jump)
    _mark_start_up_values(finding, first, signal, scaling)
    finding.traces = [
        possible(scaled(raw.where(~np.isin(raw.value, first)), slot.signal, scaling), scaling.quantity)
        for raw, slot in zip(raws, finding.used, strict=False)
    ]
    _doubt_if_garbled(finding, raws, of_cells=scaling.quantity is Word.VOLTAGE)


def _mark_start_up_values(finding: Finding, start_up: list[int], signal: Signal, scaling: Scaling) -> None:
    """The core withholds round start-up values that would raise no fault. The others must be declared.

    One at which a cell may well rest is not, as that cell would then seem silent.
    """
    kind, (low, high), declared = _KINDS[scaling.quantity], _RESTING[scaling.quantity], []
    for raw in start_up:
        value, is_floor = scaling.of(signal, raw), raw == 0 and signal.offset and not signal.is_signed
        if kind.low <= value <= kind.high and (is_floor or not low <= value <= high):
            declared.append(raw)
            why = "the end of its range" if is_floor else "far from all that follows"
            finding.reasons.append(f"It begins at {value:.4g} {kind.unit}, {why}, which counts as no reading.")
    if declared:
        finding.options["invalid"] = [*declared, *default_placeholders(signal)]


def raw_trace(sample: LogSample, located: Located, valid_when: str = "") -> Trace:
    """Without what the signal itself marks as no value."""
    trace = sample.trace(located)
    valid = np.isfinite(trace.value) & ~np.isin(trace.value, default_placeholders(located.signal))
    if valid_when:
        flag, raw = condition_in(located.message, valid_when.replace("*", located.signal.name))
        if len(flags := sample.trace(located, flag).value) == len(valid):
            valid &= flags == raw
    return trace.where(valid)


def scaled(raw: Trace, signal: Signal, scaling: Scaling) -> Trace:
    return raw._replace(value=scaling.of(signal, raw.value))


def possible(trace: Trace, quantity: Word) -> Trace:
    """What the mapping will let through. A voltage is taken to be a cell's."""
    return trace.where((trace.value >= _KINDS[quantity].low) & (trace.value <= _KINDS[quantity].high))


def _doubt_if_garbled(finding: Finding, raws: list[Trace], of_cells: bool) -> None:
    """A sensor that fails stays so. Frames of another sender come between the true ones, again and again."""
    garbled = []
    for slot, raw, trace in zip(finding.used, raws, finding.traces, strict=False):
        turns = np.count_nonzero(np.diff(np.isin(raw.time_s, trace.time_s)))
        if turns > max(_GARBLED_TURNS, len(raw.value) / 10) and len(trace.value) < 0.75 * len(raw.value):
            garbled.append(slot.name)
    if garbled:
        names = garbled[0] + f" and {len(garbled) - 1} more" * (len(garbled) > 1)
        # One loose wire or thermistor must not excuse the faults of the rest.
        stake = Stake.EVERY_READING if len(garbled) >= _GARBLED_CELLS else Stake.CELLS
        finding.doubt(
            stake if of_cells else Stake.CURRENT,
            f"{names}: impossible and possible values come by turns. A fault there may be false. "
            "Check whether another device sends the same ID, or the database is of another version.",
        )


def suit_to_log(finding: Finding, sample: LogSample) -> None:
    """The sender's address and the timeout. A table's timeouts are found when it is replayed."""
    addresses = [sample.source_addresses(each.message) for each in finding.used if sample.sent(each.message)]
    if addresses and all(addresses) and not finding.modules:
        first = addresses[0][0]
        finding.options["source_address"] = first
        finding.reasons.append(f"The log has this J1939 group under another ID, from source address 0x{first:02X}.")
    if finding.used and not finding.modules and len(senders := sample.senders(finding.used[0].message)) > 1:
        read, also = senders[0], ", ".join(f"0x{address:02X}" for address in senders[1:9])
        finding.doubt(Stake.CELLS, f"{finding.key} is read from address 0x{read:02X} only, but {also} send it too.")
    timings = [trace.timing for trace in finding.traces if trace.timing.frames > 1]
    if not timings or not finding.used[0].message.name:
        return
    longest_s = max(each.longest_gap_s for each in timings)
    usual_s = _LOST_FRAMES * float(np.median([each.usual_gap_s for each in timings]))
    borne_s = min(2 * longest_s, max(usual_s, 2 * max(each.recurring_gap_s for each in timings)))
    default_s = KINDS.get(finding.key, KINDS["cell_voltage"]).timeout_s
    if borne_s > default_s:
        finding.options["timeout_s"] = math.ceil(borne_s)
    if longest_s > max(borne_s, default_s):
        finding.reasons.append(
            f"It was once silent for {longest_s:.1f} s, which the timeout is not stretched to cover."
        )
    elif borne_s > default_s:
        finding.reasons.append(f"Its longest silence in the log is {longest_s:.1f} s.")
