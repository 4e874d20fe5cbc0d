"""Which signals make up the pack, where the names leave that open. The pack voltage decides, if there is one."""

import math
from typing import Final

import numpy as np

from bmsd.canbus.mapping import MAX_SENSORS
from bmsd.config.pack import MAX_SERIES
from bmsd.draft.cells import Cells, cells_of, find_cells
from bmsd.draft.families import Family, together
from bmsd.draft.finding import Finding, Stake
from bmsd.draft.log_sample import LogSample, mean_of
from bmsd.draft.pack_voltage import PackVoltage, find_pack_voltage, is_of_so_many
from bmsd.draft.weighing import as_cell_voltages
from bmsd.draft.words import Word

_MOST_KIN: Final = 64
_SAME_V, _NEAR_V, _SAME_PATTERN = 0.002, 0.5, 0.9


def count_cells(families: list[Family], cells: Cells, sample: LogSample | None) -> tuple[Cells, PackVoltage]:
    voltage = find_pack_voltage(families, cells, sample)
    if not (sample and cells.family and cells.live) or _adds_up(cells, voltage):
        return cells, voltage
    if cells.findings[0].used[0].indices:
        plain = _instead(families, [cells.family], cells.family._replace(unindexed=True), sample)
        if _adds_up(*plain):
            index = cells.findings[0].used[0].indices[0].signal.name
            plain[0].findings[0].reasons.append(f"{index} only counts frames, as the pack voltage shows.")
            return plain
    kin = _kin(families, cells, sample)
    # A lone signal may be a limit or a chosen cell's copy, so it counts only if the pack voltage says so.
    several = [each for each in kin if len(each.members) > 1]
    for others in filter(None, [several] if len(several) == len(kin) else [several, kin]):
        whole = _instead(families, [cells.family, *others], together([cells.family, *others]), sample)
        if _adds_up(*whole):
            whole[0].findings[0].reasons.append(f"With {_named(others)}, the cells add up to the pack voltage.")
            return whole
        if others is several and math.isnan(voltage.in_series) and Word.CELL in cells.family.name.meaning:
            text = f"{_named(others)} read like more cells, and are counted in series. No pack voltage confirms that."
            whole[0].findings[0].doubt(Stake.CELLS, text)
            return whole
    if several:
        cells.findings[0].doubt(Stake.CELLS, f"{_named(several)} read like more cells, but are not mapped.")
    return cells, voltage


def add_modules(cells: Cells, temperatures: Finding, in_series: float, sample: LogSample) -> None:
    """Modules that send the same messages from their own addresses are in series, if the pack voltage says so."""

    def senders(finding: Finding) -> list[int]:
        found = {tuple(sorted(sample.senders(each.message))) for each in finding.used}
        return list(found.pop()) if len(found) == 1 else []

    finding = cells.findings[0]
    addresses = senders(finding) if cells.family else []
    count = len(addresses) * len(finding.used)
    if len(addresses) > 1 and count <= MAX_SERIES and is_of_so_many(in_series, count):
        finding.modules = addresses
        finding.reasons.append(f"With the modules at all {len(addresses)} addresses, they add up to the pack voltage.")
        if senders(temperatures) == addresses and len(addresses) * len(temperatures.used) <= MAX_SENSORS:
            temperatures.modules = addresses


def _named(families: list[Family]) -> str:
    return "; ".join(each.label for each in families[:3]) + "; and more" * (len(families) > 3)


def _adds_up(cells: Cells, voltage: PackVoltage) -> bool:
    counts = len(cells.live), len(cells.findings[0].used)
    return any(count and is_of_so_many(voltage.in_series, count) for count in counts)


def _instead(families: list[Family], old: list[Family], new: Family, sample: LogSample) -> tuple[Cells, PackVoltage]:
    families = [new, *(each for each in families if not any(each is gone for gone in old))]
    cells = find_cells(families, sample)
    return cells, find_pack_voltage(families, cells, sample)


def _kin(families: list[Family], cells: Cells, sample: LogSample) -> list[Family]:
    """Families that are encoded as the cells are, read as cells do, and are no copy of them."""

    def kind(family: Family) -> tuple[object, ...]:
        signal, meaning = family.first.signal, family.name.meaning & (Word.CELL | Word.VARIANT)
        return signal.length, signal.scale, signal.offset, signal.unit, family.indices, meaning

    ours = cells.family
    assert ours
    alike = [each for each in families if each is not ours and each.quantity in (Word.VOLTAGE, ours.quantity)]
    alike = [each for each in alike if kind(each) == kind(ours) and not as_cell_voltages(each).refused]
    read = [(each, cells_of(each, sample)) for each in alike[:_MOST_KIN]]
    return [each for each, theirs in read if theirs and _bear_one_load(theirs, cells) and not _is_a_copy(theirs, cells)]


def _bear_one_load(theirs: Cells, ours: Cells) -> bool:
    """Cells in series sag together. Limits and rest voltages do not."""
    if not theirs.live:
        return False
    mean = mean_of(ours.live)
    apart_v = mean.value - mean_of(theirs.live).at(mean.time_s)
    return bool(abs(np.median(apart_v)) < _NEAR_V and np.std(apart_v) < max(_SAME_V, 0.7 * np.std(mean.value)))


def _is_a_copy(theirs: Cells, ours: Cells) -> bool:
    one, other = (np.array([trace.typical for trace in each.live]) for each in (theirs, ours))
    if len(one) != len(other):
        return False
    patterned = len(one) > 7 and np.ptp(one) and np.ptp(other)
    return bool(np.abs(one - other).max() < _SAME_V or (patterned and np.corrcoef(one, other)[0, 1] > _SAME_PATTERN))
