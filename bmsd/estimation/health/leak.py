"""The cell that goes on losing charge against its peers, or gaining it."""

import math
from typing import Final, NamedTuple, Self

from bmsd.estimation.health.drift import LONG, MEMORIES_H, MONTH_H, Drift
from bmsd.estimation.health.looks import Looks
from bmsd.estimation.health.scatter import Scatter, beyond_neighbours, limit_among_neighbours
from bmsd.kernels.arrays import NO_CELL
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.assessment import Assessment
from bmsd.records.health import NOTABLE_LEAK, CellHealth

# Looks on one day share their errors, so they count as one test for each memory.
_TESTS_PER_YEAR: Final = 365 * len(MEMORIES_H)
_FEWEST_LOOKS, _SHORTEST_H = 3, 1.0
_GROWTH: Final = 0.003  # of the capacity, while under suspicion
_SAME_SOC: Final = 0.02
_USEFUL_AGE_H, _USEFUL_LOSS = 6.0, 0.05  # a look that could not have shown this much is no assessment


class Leaks(NamedTuple):
    scatter: Scatter
    cells: Records  # the case against each
    seen: Records  # one: when a look last had an old enough reference, and when it was also sharp enough
    settings: Record

    @classmethod
    def allocate(cls, count: int, leak_c: float) -> Self:
        # The look from which growth is measured.
        first = dict.fromkeys(("first_h", "first_soc", "first_loss", "first_doubt"), 0.0)
        rate = dict.fromkeys(("rate_c", "rate_sigma_c"), math.nan)
        cells = records(count, sign=0.0, looks=0.0, began_h=0.0, latest_h=0.0, proven=0.0, **first, **rate)
        seen = records(1, compared_h=-math.inf, assessed_h=-math.inf)
        return cls(Scatter.allocate(count, _TESTS_PER_YEAR), cells, seen, record(leak_c=leak_c, knows_bleeding=False))


@kernel
def weigh_leaks(leaks: Leaks, drift: Drift, looks: Looks) -> None:
    now_h = drift.clock[0].time_h
    for memory in range(len(MEMORIES_H)):
        loss, doubt, since = drift.loss[memory], drift.doubt[memory], drift.since[memory]
        limit = limit_among_neighbours(leaks.scatter, loss, since.usual_sigma)
        if math.isnan(limit):
            continue
        _assess(leaks, drift, memory, limit)
        for cell in range(len(loss)):
            case, sign = leaks.cells[cell], math.copysign(1.0, loss[cell])
            beyond = beyond_neighbours(leaks.scatter, loss, doubt, cell, sign, 0.0)
            if beyond > max(limit, NOTABLE_LEAK, leaks.settings.leak_c * since.age_h):
                least = beyond_neighbours(leaks.scatter, loss, doubt, cell, sign, 1.0)
                # Another system's balancer drains cells too, but only those that stand high.
                low = leaks.settings.knows_bleeding or -looks.apart[cell] > NOTABLE_LEAK
                if least > NOTABLE_LEAK and (low or sign < 0.0):
                    _suspect(leaks, drift, looks.pack.soc, cell, sign, least)
            elif case.sign != 0.0 and memory == LONG and since.time_h < case.began_h:
                if beyond_neighbours(leaks.scatter, loss, doubt, cell, case.sign, -1.0) < NOTABLE_LEAK / 2:
                    _dismiss(case)
    for case in leaks.cells:
        if now_h - case.latest_h > MONTH_H:
            _dismiss(case)


@inline
def _dismiss(case: Record) -> None:
    case.sign = case.looks = case.proven = 0.0
    case.rate_c = case.rate_sigma_c = math.nan


@kernel
def _suspect(leaks: Leaks, drift: Drift, soc: float, cell: int, sign: float, least: float) -> None:
    """A cell that has lost capacity sinks too, but only as the pack runs down. A leak grows where the SOC has not."""
    case, clock = leaks.cells[cell], drift.clock[0]
    loss = sign * beyond_neighbours(leaks.scatter, drift.loss[LONG], drift.doubt[LONG], cell, sign, 0.0)
    if not sign * loss > 0.0:
        return
    if case.sign != sign:
        _dismiss(case)
        case.began_h = clock.time_h
    no_growth = sign * (case.first_soc - soc) > _SAME_SOC or sign * (loss - case.first_loss) < 0.0
    if case.sign == 0.0 or (case.proven == 0.0 and no_growth):
        case.first_h, case.first_soc, case.first_loss = clock.time_h, soc, loss
        case.first_doubt = drift.doubt[LONG, cell]
    case.looks += case.sign == 0.0 or case.latest_h != clock.time_h
    case.sign, case.latest_h = sign, clock.time_h
    hours = math.nan if case.first_h <= clock.untimed_h else clock.time_h - case.first_h
    lasted = clock.time_h - case.began_h >= _SHORTEST_H or case.began_h <= clock.untimed_h
    lasted &= case.looks >= _FEWEST_LOOKS
    if case.proven != 0.0 or (lasted and sign * (loss - case.first_loss) > _GROWTH):
        case.proven = sign * max(least, abs(case.proven))
        case.rate_c = (loss - case.first_loss) / hours
        # A doubt is a bound, of about three standard deviations.
        case.rate_sigma_c = math.hypot(case.first_doubt, drift.doubt[LONG, cell]) / 3.0 / hours


@kernel
def _assess(leaks: Leaks, drift: Drift, memory: int, limit: float) -> None:
    seen, clock, since = leaks.seen[0], drift.clock[0], drift.since[memory]
    if since.age_h >= _USEFUL_AGE_H or since.time_h <= clock.untimed_h:
        doubt = median(drift.doubt[memory], len(leaks.cells), drift.scratch)
        seen.compared_h = clock.time_h
        if max(limit, NOTABLE_LEAK + 2.0 * doubt) < _USEFUL_LOSS:
            seen.assessed_h = clock.time_h


@kernel
def report_leaks(leaks: Leaks, now_h: float, capacity_ah: float, before: int, out: CellHealth) -> tuple[int, int]:
    """Fills in the cells' figures. Returns the cell that has lost most, and an Assessment."""
    worst, most, seen = NO_CELL, 0.0, leaks.seen[0]
    for cell in range(len(leaks.cells)):
        case = leaks.cells[cell]
        out.leaked[cell] = case.proven
        out.leak_a[cell], out.leak_sigma_a[cell] = capacity_ah * case.rate_c, capacity_ah * case.rate_sigma_c
        if case.proven > most:
            worst, most = cell, case.proven
    # Of two leaking cells, each look would otherwise name another.
    if before != NO_CELL and leaks.cells[before].proven > most / 2:
        worst = before
    if worst != NO_CELL or now_h - seen.assessed_h < MONTH_H:
        return worst, Assessment.ASSESSED.value
    return worst, Assessment.FLAT_CURVE.value if now_h - seen.compared_h < MONTH_H else Assessment.FEW_RESTS.value
