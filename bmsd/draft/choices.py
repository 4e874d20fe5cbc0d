"""Choosing among the candidates. Each choice comes with its reason, for the user to check."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, Final

import numpy as np

from bmsd.canbus.dbc import Catalogue, Condition
from bmsd.canbus.decoder import Reading
from bmsd.canbus.fields import field_of, raw_range
from bmsd.canbus.mapping import KINDS, reading_of
from bmsd.config.signals import Analogue
from bmsd.draft import candidates
from bmsd.draft.candidates import Candidate, index_of
from bmsd.draft.log_statistics import Seen, response, signal_statistics, stray_value
from bmsd.logs.reader import Log

_MOST_FAMILIES, _MOST_SINGLES, _MOST_INDICES = 4, 12, 256
_FAR_FROM_THE_REST: Final = {"cell_voltage": 0.8, "temperature": 25.0}
_CLEAR_RESPONSE: Final = 0.25
_SUM_TOLERANCE: Final = 0.05


@dataclass
class Finding:
    used: list[Candidate]
    unused: list[Candidate] = field(default_factory=list)
    seen: list[Seen] = field(default_factory=list)  # of the used ones, where there is a log
    options: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


class Finder:
    def __init__(self, catalogue: Catalogue, log: Log | None) -> None:
        self._catalogue, self._log = catalogue, log

    def group(self, key: str, families: list[list[Candidate]]) -> Finding | None:
        """The first family that the log bears out, or else the first."""
        for family in families[:_MOST_FAMILIES] if self._log else ():
            members = self._indexed(family)
            seen = self._statistics(key, members)
            if typical := [each.typical for each in seen if each.samples]:
                middle = float(np.quantile(typical, 0.6))
                used = [abs(each.typical - middle) < _FAR_FROM_THE_REST[key] for each in seen]
                # A cell that is low but alive moves. An empty slot does not.
                if key == "cell_voltage":
                    used = [is_used or each.lowest < each.highest for is_used, each in zip(used, seen, strict=True)]
                return self._found_group(key, members, seen, used)
        if not families:
            return None
        finding = self._finding(key, families[0], [])
        if self._log:
            finding.remarks.append("The log has no valid value of these. Is it the right DBC for this log?")
        elif index := index_of(families[0][0].located.message):
            finding.remarks.append(
                f"{index.name} may be an index over more of them. `bmsd init --log` finds its values."
            )
        else:
            finding.remarks.append("Every slot of the DBC is counted. `bmsd init --log` finds the unused ones.")
        return finding

    def current(self, voltage: Finding) -> Finding | None:
        options = candidates.currents(self._catalogue)[:_MOST_SINGLES]
        seen = self._statistics("current", options)
        sent = [pair for pair in zip(options, seen, strict=False) if pair[1].samples]
        if not sent:
            finding = self._finding("current", options[:1], []) if options else None
            if finding:
                finding.remarks.append('CHECK the sign: `positive = "charge"` reverses it.')
            return finding
        candidate, figures = sent[0]
        finding = self._finding("current", [candidate], [figures])
        if (stray := stray_value(figures)) is not None:
            reading = self._reading("current", candidate)
            finding.options["invalid"] = round((stray - reading.offset) / reading.scale)
            finding.remarks.append(f"{stray:g} A stands far from every other value, and is taken as a placeholder.")
        slope = response(figures, np.mean([each.glances for each in voltage.seen], axis=0)) if voltage.seen else 0.0
        if abs(slope) < _CLEAR_RESPONSE:
            finding.remarks.append('CHECK the sign, which the log does not show: `positive = "charge"` reverses it.')
        else:
            finding.options["positive"] = "charge" if slope > 0 else "discharge"
            finding.remarks.append("The sign is from the voltage's response to the current.")
        return finding

    def pack_voltage(self, cells: Finding) -> Finding | None:
        cell_v = max(each.highest for each in cells.seen) if cells.seen else candidates.declared_max_v(cells.used[0])
        options = candidates.pack_voltages(self._catalogue, len(cells.used), cell_v)[:_MOST_SINGLES]
        if not cells.seen:
            return self._finding("pack_voltage", options[:1], []) if options else None
        sum_v = sum(each.typical for each in cells.seen)
        with_statistics = zip(options, self._statistics("pack_voltage", options), strict=True)
        for candidate, seen in sorted(with_statistics, key=lambda pair: -pair[1].samples):
            if abs(seen.typical / sum_v - 1) < _SUM_TOLERANCE:
                finding = self._finding("pack_voltage", [candidate], [seen])
                finding.remarks.append(f"It reads {seen.typical:.1f} V, and the cells add up to {sum_v:.1f} V.")
                return finding
        return None

    def _found_group(self, key: str, members: list[Candidate], seen: list[Seen], used: list[bool]) -> Finding:
        kept = [position for position, is_used in enumerate(used) if is_used]
        finding = self._finding(key, [members[position] for position in kept], [seen[position] for position in kept])
        finding.unused = [member for member, is_used in zip(members, used, strict=True) if not is_used]
        if finding.unused:
            finding.remarks.append(
                f"CHECK: {len(finding.unused)} of {len(members)} slots are left out, as never sent, never valid "
                "or stuck far from the rest. A dead channel looks the same."
            )
        return finding

    def _finding(self, key: str, used: list[Candidate], seen: list[Seen]) -> Finding:
        finding, first = Finding(used, seen=seen), used[0]
        if first.unit:
            finding.options["unit"] = first.unit
            finding.remarks.append(f"CHECK: the DBC gives no unit, and {first.unit} is a guess.")
        if flag := _validity_flag(used):
            finding.options["valid_when"] = flag
        if (gap_s := max((each.longest_gap_s for each in seen), default=0.0)) > KINDS[key].timeout_s / 2:
            finding.options["timeout_s"] = math.ceil(2 * gap_s)
            finding.remarks.append(f"The longest silence in the log is {gap_s:.1f} s.")
        return finding

    def _indexed(self, family: list[Candidate]) -> list[Candidate]:
        """Once for each value that the messages' plain index takes in the log."""
        index = index_of(family[0].located.message)
        if index is None or any(getattr(index_of(each.located.message), "name", "") != index.name for each in family):
            return family
        assert self._log is not None
        (seen,) = signal_statistics(self._log, [Reading(family[0].located._replace(signal=index), 0, 1.0, 0.0)])
        if not 0 < seen.highest - seen.lowest < _MOST_INDICES:
            return family
        return [
            each._replace(
                located=each.located._replace(indices=(Condition(index_of(each.located.message) or index, raw),))
            )
            for raw in range(int(seen.lowest), int(seen.highest) + 1)
            for each in family
        ]

    def _statistics(self, key: str, members: list[Candidate]) -> list[Seen]:
        return (
            signal_statistics(self._log, [self._reading(key, each) for each in members])
            if self._log and members
            else []
        )

    @staticmethod
    def _reading(key: str, candidate: Candidate) -> Reading:
        return reading_of(
            key, Analogue(name=(candidate.located.signal.name,), unit=candidate.unit), candidate.located, 0
        )


def _validity_flag(members: list[Candidate]) -> str:
    """A one-bit companion of every signal, whose value names say which value means valid."""
    first = members[0].located
    for flag in first.message.signals:
        suffix = flag.name.removeprefix(first.signal.name)
        valid = [raw for raw, name in (flag.choices or {}).items() if re.fullmatch("valid|ok", str(name).lower())]
        if suffix not in ("", flag.name) and valid and raw_range(field_of(flag))[1] == 1:
            names = ({signal.name for signal in each.located.message.signals} for each in members)
            if all(each.located.signal.name + suffix in there for each, there in zip(members, names, strict=True)):
                return f"*{suffix}={valid[0]}"
    return ""
