"""The limits that need no voltage model: heating of cells, fuse and cable, temperature, and the SOC window."""

import math
from typing import Final

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.config.protection import overload_time_constant_s
from bmsd.config.root import Config
from bmsd.control.voltage_limit import SIGMAS
from bmsd.kernels.arrays import NO_CELL
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records, records
from bmsd.records.believed import BelievedCells
from bmsd.records.commands import Constraint
from bmsd.records.estimates import CellEstimates

_EITHER_WAY: Final = 0.0
_UNREAD_SIGMAS: Final = 2.0  # three would leave next to nothing on the plateau of an LFP cell


def build_conductors(config: Config) -> Records:
    """All that heats as x' = (i² - x) / τ and may not pass x = rating². The cells do so for each direction apart."""
    ratings, limits = config.ratings, config.limits
    rows = [
        (Constraint.CELL_RATING, sign, rated_a, overload_time_constant_s(rated_a, peak_a))
        for sign, rated_a, peak_a in (
            (1.0, ratings.discharge_current_a, ratings.highest_discharge_a),
            (-1.0, ratings.charge_current_a, ratings.highest_charge_a),
        )
    ]
    for constraint, conductor in ((Constraint.FUSE, limits.fuse), (Constraint.CABLE, limits.cable)):
        if conductor is not None:
            rows.append((constraint, _EITHER_WAY, conductor.current_a, conductor.time_constant_s))
    conductors = records(len(rows), constraint=0, sign=0.0, rated_a=0.0, time_constant_s=0.0, heat_a2=0.0)
    conductors[:] = [(*row, 0.0) for row in rows]
    return conductors


@kernel
def heat_conductors(conductors: Records, current_a: float, duration_s: float) -> None:
    for each in conductors:
        # An unknown current is taken to be the rated one.
        squared_a2 = each.rated_a**2 if math.isnan(current_a) else current_a**2 * (each.sign * current_a >= 0.0)
        each.heat_a2 -= math.expm1(-duration_s / each.time_constant_s) * (squared_a2 - each.heat_a2)


@kernel
def by_heating(conductors: Records, sign: float, horizon_s: float, peak_a: float) -> tuple[float, int]:
    most_a, constraint = peak_a, Constraint.CELL_RATING.value
    for each in conductors:
        if each.sign * sign >= 0.0:
            kept = math.exp(-horizon_s / each.time_constant_s)
            allowed_a = math.sqrt(max(each.rated_a**2 - kept * each.heat_a2, 0.0) / (1.0 - kept))
            if allowed_a < most_a:
                most_a, constraint = allowed_a, each.constraint
    return most_a, constraint


@kernel
def temperature_share(side: Record, band_k: float, coldest_c: float, hottest_c: float) -> float:
    """Falls to zero over the last kelvins of the window, at both ends. Without a temperature it is zero."""
    if math.isnan(coldest_c + hottest_c):
        return 0.0
    return min(max(min(coldest_c - side.temperature_min_c, side.temperature_max_c - hottest_c) / band_k, 0.0), 1.0)


@kernel
def charge_of_unread(estimates: CellEstimates, cells: BelievedCells, capacity_ah: float) -> tuple[float, int]:
    """The ampere-seconds that a cell without a believed reading can be trusted to hold, and that cell."""
    least, binding = math.inf, NO_CELL
    for cell in range(len(estimates.soc)):
        left = (estimates.soc[cell] - _UNREAD_SIGMAS * estimates.soc_sigma[cell]) * estimates.soh_capacity[cell]
        if (cells.suspect[cell] or math.isnan(cells.reading_v[cell])) and left < least:
            least, binding = left, cell
    return least * capacity_ah * SECONDS_PER_HOUR, binding


@kernel
def charge_to_bound(estimates: CellEstimates, capacity_ah: float, sign: float, bound: float) -> tuple[float, int]:
    """The ampere-seconds that the first cell to reach the SOC bound can still pass, and that cell."""
    least, binding = math.inf, NO_CELL
    for cell in range(len(estimates.soc)):
        left = (sign * (estimates.soc[cell] - bound) - SIGMAS * estimates.soc_sigma[cell]) * estimates.soh_capacity[
            cell
        ]
        if not left >= least:
            least, binding = left if left > 0.0 else 0.0, cell
    return least * capacity_ah * SECONDS_PER_HOUR, binding
