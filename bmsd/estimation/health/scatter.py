"""Whether a cell stands out from the scatter of its own pack.

The test is the moderated t of Smyth, Stat. Appl. Genet. Mol. Biol. 3 (2004): the measured variance s², of n degrees of
freedom, is pooled with that of a usual pack, s0², which keeps a handful of cells from passing for a precise sample.

    limit = t(n0 + n, p) √((n0 s0² + n s²) / (n0 + n))

p is the rate of false alarms, shared out among the cells and the independent tests, after Bonferroni.
"""

import math
from statistics import NormalDist
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.kernels.arrays import NO_CELL, Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median

FALSE_ALARMS: Final = 0.01  # of each warning, in a healthy pack's year
_USUAL_FREEDOM: Final = 4.0
_FREEDOM_PER_CELL: Final = 1 / 3  # a median uses its sample about a third as well as a variance does
_MEDIAN_OF_NORMAL: Final = 0.6745  # of its size
_SIDE: Final = 3  # cells: enough to outvote one odd neighbour, and fewer than a module has


class Scatter(NamedTuple):
    normal_limit: float  # in standard deviations, if those were known exactly
    sizes: Floats
    scratch: Floats

    @classmethod
    def allocate(cls, cells: int, tests_per_year: float) -> Self:
        return cls(-NormalDist().inv_cdf(FALSE_ALARMS / cells / tests_per_year), np.zeros(cells), np.zeros(cells))


@kernel
def student_limit(normal_limit: float, freedom: float) -> float:
    """Student's t with the same tail, by the approximation of Wallace, Ann. Math. Statist. 30 (1959), inverted."""
    return math.sqrt(freedom * math.expm1((normal_limit * (8 * freedom + 3) / (8 * freedom + 1)) ** 2 / freedom))


@inline
def _limit(scatter: Scatter, sigma: float, samples: int, usual_sigma: float) -> float:
    freedom = samples * _FREEDOM_PER_CELL
    variance = (_USUAL_FREEDOM * usual_sigma**2 + freedom * sigma**2) / (_USUAL_FREEDOM + freedom)
    return student_limit(scatter.normal_limit, _USUAL_FREEDOM + freedom) * math.sqrt(variance)


@kernel
def limit_around_median(scatter: Scatter, values: Floats, usual_sigma: float) -> float:
    """How far a value must lie from the median one to stand out."""
    count, known = len(values), 0
    middle = median(values, count, scatter.scratch)
    for cell in range(count):
        scatter.sizes[cell] = abs(values[cell] - middle)
        known += not math.isnan(values[cell])
    return _limit(scatter, median(scatter.sizes, count, scatter.scratch) / _MEDIAN_OF_NORMAL, known - 1, usual_sigma)


@kernel
def limit_among_neighbours(scatter: Scatter, values: Floats, usual_sigma: float) -> float:
    """How far a value must lie from its neighbours' to stand out.

    The scatter is that from one cell to the next, so modules that move as a whole add nothing to it. The farthest cell
    is left out, or in a small pack it would hide itself.
    """
    count, farthest, most = len(values), NO_CELL, 0.0
    middle = median(values, count, scatter.scratch)
    for cell in range(count):
        if abs(values[cell] - middle) > most:
            farthest, most = cell, abs(values[cell] - middle)
    steps, before = 0, math.nan
    for cell in range(count):
        if cell != farthest and not math.isnan(values[cell]):
            if not math.isnan(before):
                scatter.sizes[steps] = abs(values[cell] - before)
                steps += 1
            before = values[cell]
    sigma = median(scatter.sizes, steps, scatter.scratch) / (_MEDIAN_OF_NORMAL * math.sqrt(2.0))
    return _limit(scatter, sigma, steps, usual_sigma)


@kernel
def _side(scatter: Scatter, values: Floats, doubts: Floats, doubt_share: float, cell: int, direction: int) -> float:
    """The median of the nearest known cells on one side. The ends of the pack are joined."""
    count, found = len(values), 0
    for distance in range(1, count):
        other = (cell + direction * distance) % count
        if not math.isnan(values[other]):
            scatter.sizes[found] = values[other] + doubt_share * doubts[other]
            found += 1
            if found == _SIDE:
                return median(scatter.sizes, found, scatter.scratch)
    return math.nan


@kernel
def beyond_neighbours(
    scatter: Scatter, values: Floats, doubts: Floats, cell: int, sign: float, doubt_share: float
) -> float:
    """How far the cell lies above (`sign` 1) or below (-1) the cells on both sides of it.

    The cells of a module share a board and a temperature, and move together. One at its edge matches one side.
    With a `doubt_share` of 1 the result is the least that the doubts allow, and with -1 the most.
    """
    own = sign * values[cell] - doubt_share * doubts[cell]
    left = sign * _side(scatter, values, doubts, sign * doubt_share, cell, -1)
    right = sign * _side(scatter, values, doubts, sign * doubt_share, cell, 1)
    return own - max(left, right)
