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
_GROWTH, _GROWTH_OF_LOSS = 0.003, 0.15  # while under suspicion: of the capacity, and of what had been lost
_SAME_SOC: Final = 0.02
_RATE_MEMORY_H: Final = 48.0
_USEFUL_AGE_H, _USEFUL_LOSS = 6.0, 0.05  # a look that could not have shown this much is no assessment


class Leaks(NamedTuple):
    scatter: Scatter
    cells: Records  # the case against each
    lines: Records  # its losses against time: their means, and sums of squares about those
    seen: Records  # one: when a look last had an old enough reference, and when it was also sharp enough
    settings: Record

    @classmethod
    def allocate(cls, count: int, leak_c: float) -> Self:
        # Growth is measured from the `first` look.
        cells = records(
            count, sign=0.0, looks=0.0, began_h=0.0, latest_h=0.0, proven=0.0, first_soc=0.0, first_loss=0.0
        )
        lines = records(count, weight=0.0, time_h=0.0, loss=0.0, time_h2=0.0, product=0.0, loss2=0.0)
        seen = records(1, compared_h=-math.inf, assessed_h=-math.inf)
        return cls(
            Scatter.allocate(count, _TESTS_PER_YEAR), cells, lines, seen, record(leak_c=leak_c, knows_bleeding=False)
        )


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
                most = beyond_neighbours(leaks.scatter, loss, doubt, cell, case.sign, -1.0)
                # Leaked charge does not come back.
                if most < (NOTABLE_LEAK if case.proven != 0.0 else abs(case.first_loss)) / 2:
                    _dismiss(case)
    for case in leaks.cells:
        if now_h - case.latest_h > MONTH_H:
            _dismiss(case)


@inline
def _dismiss(case: Record) -> None:
    case.sign = case.looks = case.proven = 0.0


@kernel
def _suspect(leaks: Leaks, drift: Drift, soc: float, cell: int, sign: float, least: float) -> None:
    """A cell that has lost capacity sinks too, but only as the pack runs down. A leak grows where the SOC has not."""
    case, clock = leaks.cells[cell], drift.clock[0]
    loss = sign * beyond_neighbours(leaks.scatter, drift.loss[LONG], drift.doubt[LONG], cell, sign, 0.0)
    if not sign * loss > 0.0:
        return
    if case.sign == sign and case.latest_h == clock.time_h:
        return
    if case.sign != sign:
        _dismiss(case)
        case.began_h, leaks.lines[cell].weight = clock.time_h, 0.0
    if case.sign == 0.0 or sign * (case.first_soc - soc) > _SAME_SOC or sign * (loss - case.first_loss) < 0.0:
        case.first_soc, case.first_loss = soc, loss
    _extend(leaks.lines[cell], clock.time_h, clock.time_h - case.latest_h, loss)
    case.sign, case.looks, case.latest_h = sign, case.looks + 1.0, clock.time_h
    lasted = clock.time_h - case.began_h >= _SHORTEST_H or case.began_h <= clock.untimed_h
    grown = sign * (loss - case.first_loss) > max(_GROWTH, _GROWTH_OF_LOSS * abs(case.first_loss))
    if case.proven != 0.0 or (lasted and grown and case.looks >= _FEWEST_LOOKS):
        case.proven = sign * max(least, abs(case.proven))


@inline
def _extend(line: Record, time_h: float, since_h: float, loss: float) -> None:
    """Least squares with forgetting, in West's running form."""
    kept = math.exp(-since_h / _RATE_MEMORY_H) if line.weight > 0.0 else 0.0
    line.weight = kept * line.weight + 1.0
    later_h, more, share = time_h - line.time_h, loss - line.loss, 1.0 / line.weight
    line.time_h, line.loss = line.time_h + share * later_h, line.loss + share * more
    line.time_h2 = kept * line.time_h2 + (1.0 - share) * later_h**2
    line.product = kept * line.product + (1.0 - share) * later_h * more
    line.loss2 = kept * line.loss2 + (1.0 - share) * more**2


@inline
def _rate(line: Record) -> tuple[float, float]:
    """In capacities an hour, and its σ. Looks within an hour share their errors, and count as one."""
    independent = min(line.weight, math.sqrt(12.0 * line.time_h2 / line.weight) / _SHORTEST_H)
    if not independent > 3.0:
        return math.nan, math.nan
    rate_c = line.product / line.time_h2
    return rate_c, math.sqrt(max(line.loss2 - rate_c * line.product, 0.0) / line.time_h2 / (independent - 2.0))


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
        rate_c, sigma_c = _rate(leaks.lines[cell]) if case.proven != 0.0 else (math.nan, math.nan)
        out.leak_a[cell], out.leak_sigma_a[cell] = capacity_ah * rate_c, capacity_ah * sigma_c
        if case.proven > most:
            worst, most = cell, case.proven
    # Of two leaking cells, each look would otherwise name another.
    if before != NO_CELL and leaks.cells[before].proven > most / 2:
        worst = before
    if worst != NO_CELL or now_h - seen.assessed_h < MONTH_H:
        return worst, Assessment.ASSESSED.value
    return worst, Assessment.FLAT_CURVE.value if now_h - seen.compared_h < MONTH_H else Assessment.FEW_RESTS.value
