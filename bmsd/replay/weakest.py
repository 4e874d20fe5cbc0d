"""Which cells stand out for the worse, and by what evidence."""

from collections.abc import Iterator
from typing import Any, Final, NamedTuple

import numpy as np

from bmsd.kernels.arrays import Floats
from bmsd.records.snapshot import Snapshot
from bmsd.replay.fault_words import Concern
from bmsd.replay.incidents import Incident
from bmsd.replay.trends import Trends
from bmsd.replay.wording import duration
from bmsd.results.envelope import LOGGED

MOST_CELLS: Final = 8
_SCATTERS: Final = 5.0  # median absolute deviations: 3.4σ of a normal scatter
_SIGMAS: Final = 3.0
_LEAST_V, _LEAST_DIP_V, _LEAST_SOC, _LEAST_CAPACITY, _LEAST_RESISTANCE = 0.015, 0.05, 0.02, 0.03, 0.15
_MARKED: Final = 2.0  # times what it takes to stand out
_MISREADINGS: Final = ("open_sense_wire", "cell_voltage_stuck", "cell_voltage_misread")
_FEW: Final = 3
_OF_A_FAULT: Final = 1000.0


class _Evidence(NamedTuple):
    cell: int  # from 1
    weight: float  # 1 only just stands out
    reason: str
    lasting: bool = True


def weakest_cells(incidents: list[Incident], last: Snapshot, trends: Trends) -> list[dict[str, Any]]:
    """The weakest first, each with its strongest reason first. `marked` is for what a verdict should mention."""
    if not trends.cell_count:
        return []
    by_cell: dict[int, list[_Evidence]] = {}
    misread = _misread_cells(incidents)
    measured = (each for each in (*_of_estimates(last), *_of_voltages(trends)) if each.cell not in misread)
    found = *_of_faults(incidents), *measured
    for evidence in sorted(found, key=lambda each: (not each.lasting, -each.weight)):
        by_cell.setdefault(evidence.cell, []).append(evidence)
    return [
        {"cell": cell, "reasons": [each.reason for each in own], "marked": own[0].lasting and own[0].weight >= _MARKED}
        for cell, own in list(by_cell.items())[:MOST_CELLS]
    ]


def _misread_cells(incidents: list[Incident]) -> set[int]:
    """An open wire spoils the reading of the next cell too."""
    cells = {(cell, each.row.name) for each in incidents if each.row.name in _MISREADINGS for cell in each.cells}
    return {cell + by for cell, name in cells for by in range(1 + (name == "open_sense_wire"))}


def _of_faults(incidents: list[Incident]) -> Iterator[_Evidence]:
    """A doubtful reading or a late one says nothing against the cell."""
    for rank, incident in enumerate(incidents):
        if incident.concern is Concern.PACK and len(incident.cells) == 1:
            reason = incident.words.removeprefix(f"cell {incident.cells[0]} ")
            yield _Evidence(incident.cells[0], _OF_A_FAULT * (len(incidents) - rank), reason)


def _of_estimates(last: Snapshot) -> Iterator[_Evidence]:
    health = last.health.cells
    for cell, weight, by in _below(last.estimated.cells.soc, _LEAST_SOC):
        yield _Evidence(cell, weight, f"ends {100 * by:.1f} points of SOC below the median cell")
    for cell, weight, by in _below(health.soh_capacity, np.fmax(_SIGMAS * health.soh_capacity_sigma, _LEAST_CAPACITY)):
        yield _Evidence(
            cell, weight, f"has {100 * by / _median(health.soh_capacity):.0f}% less capacity than the median cell"
        )
    usual = _median(health.soh_resistance)
    least = np.fmax(_SIGMAS * health.soh_resistance_sigma / usual, _LEAST_RESISTANCE)
    for cell, weight, by in _below(-health.soh_resistance / usual, least):
        yield _Evidence(cell, weight, f"has {1 + by:.2f} times the median cell's resistance")


def _of_voltages(trends: Trends) -> Iterator[_Evidence]:
    mean_v, lows_v = trends.mean_deviation_v, trends.cells.low[:, trends.cell_count :]
    for cell, weight, _ in _below(mean_v, _LEAST_V):
        yield _Evidence(cell, weight, f"lies {-1000 * mean_v[cell - 1]:,.0f} mV below the median cell on average")
    deepest_v = np.fmin.reduce(lows_v, initial=np.nan).astype(float)
    # Boards that are read at different moments of a load step all seem to dip. A few cells that dip alone do.
    dips_v = np.nan_to_num(np.minimum(mean_v, 0) - deepest_v)
    least_v = max(_LEAST_DIP_V, 2 * np.sort(dips_v)[::-1][min(_FEW, len(dips_v) // 2)])
    for index in np.flatnonzero(dips_v > least_v).tolist():
        when = duration(trends.cells.first[np.nanargmin(lows_v[:, index]), LOGGED])
        reason = f"dipped {-1000 * deepest_v[index]:,.0f} mV below the median cell near {when}"
        yield _Evidence(index + 1, dips_v[index] / least_v, reason, lasting=False)


def _below(values: Floats, least: float | Floats) -> Iterator[tuple[int, float, float]]:
    """Each cell that lies below the median by more than `least` and the pack's scatter: its weight, and how far."""
    by = _median(values) - values
    scatter = _median(np.abs(by)) if np.isfinite(by).sum() > 2 else 0.0
    weights = by / np.fmax(least, _SCATTERS * scatter)
    for index in np.flatnonzero(weights > 1).tolist():
        yield index + 1, float(weights[index]), float(by[index])


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
