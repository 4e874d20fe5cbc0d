"""The cell whose resistance stands out from its neighbours', round after round.

A round is a set amount of load steps. In each, a cell is over the bound or it is not. The bound is the configured
ratio, or four times this pack's own scatter in that round if that is more. Page's CUSUM (Biometrika 41, 1954) adds up
the verdicts. With a threshold h, a sound cell is named less than once in e^h rounds (Lorden, 1971).

Short rounds soon find a gross fault. Long ones average the noise down, and find a small one.
"""

import math
from typing import Any, Final, NamedTuple, Self

import numpy as np

from bmsd.kernels.arrays import NO_CELL, Floats, Ints, unknown
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.assessment import Assessment
from bmsd.records.health import FEWEST_PEERS

_ROUNDS_V2: Final = (0.002, 0.012, 0.072)
_SHORTEST_ROUND_S: Final = 4.0  # so that one bad reading is not in two of them
_SOUND, _FAULTY = 0.02, 0.9  # the share of rounds in which such a cell is over the bound
_OVER, _UNDER = math.log(_FAULTY / _SOUND), math.log((1 - _FAULTY) / (1 - _SOUND))
_FALSE_ALARMS: Final = 1e-6  # of the whole pack, in a round
_SCATTERS: Final = 4.0
_SIGMA_PER_MAD: Final = 1.4826
# Neighbours share a board, a moment of the sweep and a temperature, and so the errors that come of those.
_NEIGHBOURS, _NEAREST = 6, 3  # on each side
_RELEASE_SCATTERS, _RELEASE_SHARE = 2.0, 0.75  # the bound of the cell that is named, so that it does not flicker
_WIDEST_USEFUL: Final = 0.5
_STEP_MEMORY, _SLOWEST_STEP = 200.0, 1.8  # steps, and times the usual one
_BOUND_MEMORY: Final = 8.0  # rounds


class ResistanceRounds(NamedTuple):
    cells: Records  # [length of round, cell]
    rounds: Records  # [length of round]
    pack: Record
    named: Ints  # one number
    ratios: Floats
    excess: Floats
    scratch: Floats

    @classmethod
    def allocate(cls, count: int, ratio: float) -> Self:
        pack = record(
            least_bound=ratio - 1.0,
            threshold=math.log(count * len(_ROUNDS_V2) / _FALSE_ALARMS),
            steps=0.0,
            usual_step_s=0.0,
            assessment=Assessment.FEW_CELLS.value,
            detectable=math.nan,  # the ratio to its neighbours from which a cell is named
        )
        cells = records((len(_ROUNDS_V2), count), excitation_v2=0.0, response_v2=0.0, evidence=0.0)
        rounds = records(len(_ROUNDS_V2), length_v2=np.array(_ROUNDS_V2), lasted_s=0.0, count=0.0, bound=0.0)
        return cls(cells, rounds, pack, np.array([NO_CELL]), unknown(count), unknown(count), unknown(count))

    def stored_arrays(self) -> dict[str, Any]:
        """By their names in the stored format."""
        of_cells = {f"rounds_{name}": self.cells[name] for name in self.cells.dtype.names}
        of_rounds = {f"rounds_{name}": self.rounds[name] for name in ("count", "bound")}
        return of_cells | of_rounds | {"rounds_named": self.named}


@inline
def add_step(state: ResistanceRounds, cell: int, weight_v2: float, ratio: float, took_s: float) -> None:
    """A slower step shows more of a cell's resistance. So it is left out, as for a cell bled between samples."""
    pack = state.pack
    pack.steps += 1.0
    pack.usual_step_s += (took_s - pack.usual_step_s) / min(pack.steps, _STEP_MEMORY)
    if took_s > _SLOWEST_STEP * pack.usual_step_s:
        return
    for length in range(len(state.rounds)):
        state.cells[length, cell].excitation_v2 += weight_v2
        state.cells[length, cell].response_v2 += weight_v2 * ratio


@inline
def _median_of(state: ResistanceRounds, first: int, last: int) -> float:
    return median(state.ratios[first:last], last - first, state.scratch)


@inline
def _usual_near(state: ResistanceRounds, cell: int) -> float:
    count, own = len(state.ratios), state.ratios[cell]
    first = max(min(cell - _NEIGHBOURS, count - 2 * _NEIGHBOURS - 1), 0)
    state.ratios[cell] = math.nan
    usual = _median_of(state, first, min(first + 2 * _NEIGHBOURS + 1, count))
    state.ratios[cell] = own
    return usual


@inline
def _tops_both_sides(state: ResistanceRounds, cell: int, bound: float) -> bool:
    """False at the edge of a whole module that reads high."""
    most = state.ratios[cell] / (1.0 + bound / 2)
    if cell >= _NEAREST and _median_of(state, cell - _NEAREST, cell) > most:
        return False
    return not (cell + _NEAREST < len(state.ratios) and _median_of(state, cell + 1, cell + _NEAREST + 1) > most)


@kernel
def _close_round(state: ResistanceRounds, length: int) -> None:
    cells, this, count, pack = state.cells[length], state.rounds[length], len(state.ratios), state.pack
    for cell in range(count):
        heard = cells[cell].excitation_v2 > this.length_v2 / 4
        state.ratios[cell] = cells[cell].response_v2 / cells[cell].excitation_v2 if heard else math.nan
        cells[cell].excitation_v2 = cells[cell].response_v2 = 0.0
    for cell in range(count):
        usual = _usual_near(state, cell)
        state.excess[cell] = abs(state.ratios[cell] / usual - 1.0) if not usual <= 0.0 else math.inf
    scatter = _SIGMA_PER_MAD * median(state.excess, count, state.scratch)
    bound = max(_SCATTERS * scatter, pack.least_bound)
    release = max(_RELEASE_SCATTERS * scatter, _RELEASE_SHARE * pack.least_bound)
    this.lasted_s, this.count = 0.0, this.count + 1
    this.bound += ((bound if bound < 1.0 else 1.0) - this.bound) / min(this.count, _BOUND_MEMORY)
    for cell in range(count):
        if math.isfinite(state.excess[cell]):
            its_bound = release if cell == state.named[0] else bound
            over = state.excess[cell] > its_bound and state.ratios[cell] > _usual_near(state, cell)
            evidence = cells[cell].evidence + (_OVER if over and _tops_both_sides(state, cell, its_bound) else _UNDER)
            cells[cell].evidence = min(max(evidence, 0.0), pack.threshold + _OVER)


@inline
def _name(state: ResistanceRounds) -> None:
    """A cell stays named while it has half the evidence that named it."""
    pack, named, most = state.pack, NO_CELL, 0.0
    for length in range(len(state.rounds)):
        for cell in range(len(state.ratios)):
            evidence = state.cells[length, cell].evidence
            if cell == state.named[0] and evidence > pack.threshold / 2:
                return
            if evidence >= pack.threshold and evidence > most:
                named, most = cell, evidence
    state.named[0] = named


@inline
def _assess(state: ResistanceRounds) -> None:
    pack, bound = state.pack, math.inf
    for length in range(len(state.rounds)):
        if state.rounds[length].count * _OVER >= pack.threshold:
            bound = min(bound, state.rounds[length].bound)
    pack.detectable = 1.0 + bound if bound <= _WIDEST_USEFUL else math.nan
    if bound <= _WIDEST_USEFUL or state.named[0] != NO_CELL:
        pack.assessment = Assessment.ASSESSED.value
    elif state.rounds[len(state.rounds) - 1].bound > _WIDEST_USEFUL:
        pack.assessment = Assessment.POOR_TIMING.value
    else:
        pack.assessment = Assessment.FEW_LOAD_STEPS.value


@kernel
def judge_rounds(state: ResistanceRounds, duration_s: float) -> None:
    """A round is over once half of the cells have had its amount of steps."""
    count = len(state.ratios)
    if count < FEWEST_PEERS:
        return
    for length in range(len(state.rounds)):
        this, complete = state.rounds[length], 0
        this.lasted_s += duration_s
        for cell in range(count):
            complete += state.cells[length, cell].excitation_v2 >= this.length_v2
        if 2 * complete >= count and this.lasted_s >= _SHORTEST_ROUND_S:
            _close_round(state, length)
    _name(state)
    _assess(state)
