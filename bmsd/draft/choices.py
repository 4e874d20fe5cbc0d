"""Choosing every signal, in the order in which each one helps to judge the next."""

import math
from collections.abc import Iterable
from typing import Final, NamedTuple

from bmsd.canbus.columns import ColumnCatalogue
from bmsd.canbus.dbc import Catalogue
from bmsd.canbus.mapping import KINDS
from bmsd.config.pack import MAX_SERIES
from bmsd.draft.cell_count import add_modules, count_cells
from bmsd.draft.cell_figures import CellFigures, cell_figures
from bmsd.draft.cells import Cells, find_cells, settle_slots
from bmsd.draft.current import find_current
from bmsd.draft.direction import direction_flags
from bmsd.draft.families import Family, families_in, placed_beside
from bmsd.draft.finding import Finding, Stake, suit_to_log
from bmsd.draft.log_sample import LogSample
from bmsd.draft.pack_voltage import AGREES, PackVoltage
from bmsd.draft.temperatures import find_temperatures
from bmsd.draft.weighing import is_worth_a_look
from bmsd.logs.timestamps import POWER_OFF_S
from bmsd.records.frames import Frames

_BLIND_SERIES: Final = 96
_SHORT_LOG_S, _SWEEPS = 10.0, 5


class Choices(NamedTuple):
    findings: list[Finding]
    series: int | None  # None where it must not be guessed
    figures: CellFigures
    fd: bool
    startup_grace_s: float | None  # where the default would outlast the log
    lacking: str


def choose(catalogue: Catalogue, log: Iterable[Frames] | None) -> Choices:
    families, sample, lacking = families_in(catalogue), None, ""
    flags = direction_flags(catalogue)
    if log is not None:
        wanted = [each.message for family in families if is_worth_a_look(family) for each in family.members]
        sample = LogSample(log, [*wanted, *(each.flag.message for each in flags)], catalogue.messages, POWER_OFF_S)
    cells = find_cells(families, sample)
    if sample and not cells.live and not isinstance(catalogue, ColumnCatalogue):
        cells = find_cells(families, None)
        if used := cells.findings[0].used:
            what = "possible value" if any(sample.sent(each.message) for each in used) else "frame"
            lacking = f"The log has no {what} of {used[0].name} or the other cells. Is it of this database's bus?"
        sample = sample if any(map(sample.sent, wanted)) else None
    families = placed_beside(cells.findings[0].used, families, catalogue)
    cells, voltage = count_cells(families, cells, sample)
    settle_slots(cells, voltage.in_series)
    temperatures = find_temperatures(families, _family_of(cells, families), voltage.supplies, sample)
    current = find_current(families, flags, cells.live, voltage, sample)
    findings = [*cells.findings, temperatures, current, voltage.finding]
    if sample:
        add_modules(cells, temperatures, voltage.in_series, sample)
        for finding in findings:
            suit_to_log(finding, sample)
    messages = {each.message for finding in findings for each in finding.used}
    fd = any(message.is_fd or message.length > 8 or (sample and message in sample.fd) for message in messages)
    series, figures = _series(cells, voltage), cell_figures(cells, current, temperatures)
    grace_s = _hasten_for_missing_cells(cells, sample) if sample and voltage.in_series > 0 else None
    return Choices(findings, series, figures, fd, grace_s, lacking or _lacking(cells))


def _hasten_for_missing_cells(cells: Cells, sample: LogSample) -> float | None:
    """A log of a few seconds ends before the default delays do, so cells that it lacks would never count as stale."""
    finding = cells.findings[0]
    timings = [trace.timing for trace in finding.live]
    if len(timings) == len(finding.traces) or sample.duration_s > _SHORT_LOG_S or not finding.used[0].message.name:
        return None
    if min(each.frames for each in timings) < _SWEEPS:
        return None
    delay_s = round(max(3 * max(each.longest_gap_s for each in timings), 0.5), 2)
    if delay_s >= KINDS["cell_voltage"].timeout_s:
        return None
    finding.options["timeout_s"] = delay_s
    finding.reasons.append("The timeout is three sweeps, so that the missing cells show in so short a log.")
    return delay_s


def _family_of(cells: Cells, families: list[Family]) -> Family | None:
    signals = [each.signal for each in cells.findings[0].used[:1]]
    return next((family for family in families if any(each.signal in signals for each in family.members)), None)


def _series(cells: Cells, voltage: PackVoltage) -> int | None:
    finding, count, shown = cells.findings[0], len(cells.findings[0].used), voltage.in_series
    if not (count and cells.whole):
        return None
    if not cells.only_extremes:
        count *= len(finding.modules) or 1
        if abs(shown / count - 1) > AGREES:
            text = f"The pack voltage is that of {shown:.1f} cells, but {count} are mapped. Cells are missing or not in"
            voltage.finding.doubt(Stake.CELLS, f"{text} series, or a scale is wrong.")
        return count
    if math.isnan(shown):
        finding.doubt(Stake.CELLS, f"{_BLIND_SERIES} cells in series is a blind guess: set pack.series.")
        return _BLIND_SERIES
    series = min(max(round(shown), 2), MAX_SERIES)
    text = f"{series} cells in series is the pack voltage over the cells' voltage, {shown:.1f}."
    ends_v = [trace.typical for trace in cells.live]
    if (slack := shown * (max(ends_v) - min(ends_v)) / sum(ends_v)) >= 1:
        text += f" The extremes lie so far apart that it may be {slack:.0f} more or fewer: set pack.series."
    finding.doubt(Stake.CELLS if slack >= 1 else Stake.DETAIL, text)
    return series


def _lacking(cells: Cells) -> str:
    count = len(cells.findings[0].used)
    if not count:
        return (
            "No cell voltages were found, not even the lowest and the highest, and a replay needs them. "
            "If they go by other names, map them as docs/configuration.md shows."
        )
    if count > MAX_SERIES:
        return f"There are {count} cell slots, and bmsd reads {MAX_SERIES}. Leave out the unused ones."
    return "" if cells.whole else "The number of cells is not known: only a log shows the values of their index."
