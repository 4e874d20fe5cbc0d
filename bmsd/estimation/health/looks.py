"""A *look*: how far each cell's SOC stands from the median cell's, from up to five minutes of voltages.

What the cells share, the model's error above all, drops out of the difference. Each figure comes with a *doubt*: half
the width of the range that load, hysteresis, temperature, coarse readings and a flat curve leave open.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.cell.equations import estimated_state, surface_soc
from bmsd.cell.lookup import open_circuit_v, parameters_at
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.arrays import Floats, unknown
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.estimates import CellEstimates

_LOOK_S, _FEWEST_SWEEPS = 300.0, 3
_WIDEST_LOOK: Final = 0.03  # of SOC
_SILENT_S: Final = 120.0  # no sweep waits longer for a cell
_NOISE_V, _COARSEST_V = 0.001, 0.02
_DOUBT_OF_LOAD: Final = 0.05  # of the drop, and of the surface's lead: healthy cells differ by so much
_DOUBT_V_PER_K: Final = 0.0002  # the entropic coefficient, which no cell file has
_PLACE_DOUBT, _MOST_PLACE_DOUBT = 0.01, 0.05  # of the median cell's SOC
# The curve is tabulated so far to each side of the median cell.
_POINTS, _STEP = 161, 0.005
_MIDDLE, _MARGIN = _POINTS // 2, _POINTS // 4


class Looks(NamedTuple):
    tables: CellTables
    estimates: CellEstimates
    apart: Floats  # of SOC, in the latest look; NaN for a cell that was not read
    doubt: Floats
    hysteresis: Floats  # by counted charge alone, since a filter's own would absorb a leak
    resolution_v: Floats  # one value: the smallest step that any reading has made
    cells: Records
    pack: Record
    ocv_v: Floats
    hysteresis_v: Floats
    values: Floats
    scratch: Floats

    @classmethod
    def allocate(cls, tables: CellTables, estimates: CellEstimates) -> Self:
        count = len(estimates.soc)
        sums = dict.fromkeys(("sweeps", "weight", "sum_v", "sum_v2", "load_v"), 0.0)
        cells = records(count, **sums, last_v=math.nan, last_model_v=math.nan, silent_s=0.0, renewed=False)
        shared = dict.fromkeys(("weight", "sum_soc", "sum_lead", "sum_v"), 0.0)
        # The first look is due at once, for a pack that is awake only for moments.
        pack = record(sweeps=0, **shared, first_soc=0.0, since_s=_LOOK_S, soc=math.nan)
        results = unknown(count), unknown(count), np.zeros(count), np.full(1, _COARSEST_V)
        return cls(tables, estimates, *results, cells, pack, *map(np.zeros, (_POINTS, _POINTS, count, count)))


@inline
def follow_hysteresis(looks: Looks, cell: int, removed: float) -> None:
    """Bleeding turns a charged cell's hysteresis around, which lowers its voltage more than the lost charge does."""
    gain = -math.expm1(-abs(looks.tables.hysteresis_rate * removed))
    looks.hysteresis[cell] -= gain * (looks.hysteresis[cell] + math.copysign(1.0, removed))


@kernel
def take_look(looks: Looks, duration_s: float) -> bool:
    """True when `apart`, `doubt` and `pack.soc` hold a new look."""
    pack, estimates, count = looks.pack, looks.estimates, len(looks.cells)
    pack.since_s += duration_s
    if not _swept(looks, duration_s):
        return False
    soc = median(estimates.soc, count, looks.scratch)
    moved = pack.sweeps > 0 and abs(soc - pack.first_soc) > _WIDEST_LOOK
    done = pack.sweeps >= _FEWEST_SWEEPS and (moved or pack.since_s >= _LOOK_S)
    if done:
        _conclude(looks)
        pack.since_s = 0.0
    if done or moved:
        pack.sweeps, pack.weight, pack.sum_soc, pack.sum_lead, pack.sum_v = 0, 0.0, 0.0, 0.0, 0.0
        for cell in looks.cells:
            cell.sweeps = cell.weight = cell.sum_v = cell.sum_v2 = cell.load_v = 0.0
    _add_sweep(looks, soc)
    return done


@kernel
def _swept(looks: Looks, duration_s: float) -> bool:
    """Whether every cell that still reports has a new sample. One that is being bled has none until the pause."""
    renewed, waiting = 0, False
    for index in range(len(looks.cells)):
        cell, sample_v = looks.cells[index], looks.estimates.sample_v[index]
        model_v = looks.estimates.voltage_model_v[index]
        if math.isnan(sample_v):
            continue
        cell.silent_s += duration_s
        # A resting cell may repeat its reading for hours, but the prediction is made anew for each sample.
        if sample_v != cell.last_v or model_v != cell.last_model_v:
            if 0.0 < abs(sample_v - cell.last_v) < looks.resolution_v[0]:
                looks.resolution_v[0] = abs(sample_v - cell.last_v)
            cell.last_v, cell.last_model_v, cell.silent_s, cell.renewed = sample_v, model_v, 0.0, True
        renewed += cell.renewed
        waiting |= not cell.renewed and cell.silent_s < _SILENT_S
    return not waiting and 2 * renewed > len(looks.cells)


@kernel
def _add_sweep(looks: Looks, soc: float) -> None:
    """A sweep counts for less with load, so a look is made of its calmest moments."""
    pack, estimates, count, values = looks.pack, looks.estimates, len(looks.cells), looks.values
    resistance = median(estimates.soh_resistance, count, looks.scratch)
    drop_v = lead = known = 0.0
    for index in range(count):
        values[index] = math.nan
        if looks.cells[index].renewed:
            values[index] = estimates.sample_v[index] + resistance * estimates.sample_drop_v[index]
        looks.cells[index].renewed = False
        if not math.isnan(values[index]):
            if known == 0.0:
                lead = surface_soc(looks.tables, estimated_state(estimates, index)) - estimates.soc[index]
            drop_v, known = drop_v + abs(estimates.sample_drop_v[index]), known + 1.0
    weight = 1.0 / (_NOISE_V**2 + (_DOUBT_OF_LOAD * resistance * drop_v / known) ** 2)
    if not math.isfinite(weight + soc + lead):
        return
    median_v = median(values, count, looks.scratch)
    for index in range(count):
        cell, apart_v = looks.cells[index], values[index] - median_v
        if not math.isnan(apart_v):
            doubted = _DOUBT_OF_LOAD * resistance + abs(estimates.soh_resistance[index] - resistance)
            cell.sweeps += 1.0
            cell.weight += weight
            cell.sum_v += weight * apart_v
            cell.sum_v2 += weight * apart_v**2
            cell.load_v += weight * doubted * estimates.sample_drop_v[index]
    if pack.sweeps == 0:
        pack.first_soc = soc
    pack.sweeps += 1
    pack.weight += weight
    pack.sum_soc += weight * soc
    pack.sum_lead += weight * lead
    pack.sum_v += weight * median_v


@kernel
def _conclude(looks: Looks) -> None:
    pack, estimates, tables, count = looks.pack, looks.estimates, looks.tables, len(looks.cells)
    pack.soc, lead = pack.sum_soc / pack.weight, pack.sum_lead / pack.weight
    usual_c = median(estimates.temperature_c, count, looks.scratch)
    usual_hysteresis = median(looks.hysteresis, count, looks.scratch)
    place = min(max(median(estimates.soc_sigma, count, looks.scratch), _PLACE_DOUBT), _MOST_PLACE_DOUBT)
    shift = round(place / _STEP)
    for point in range(_POINTS):
        soc = pack.soc + lead + (point - _MIDDLE) * _STEP
        looks.ocv_v[point] = open_circuit_v(tables, soc)
        looks.hysteresis_v[point] = parameters_at(tables, soc, usual_c).hysteresis_v
    # Where the curve bends, a small error in the common SOC is a large one in the slope. So the median cell is tried
    # where the filters put it, and where its voltage does.
    shown = round(_crossing(looks, usual_hysteresis, pack.sum_v / pack.weight, 1))
    starts = _MIDDLE - shift, _MIDDLE + shift, min(max(shown, _MARGIN), _POINTS - 1 - _MARGIN)
    for index in range(count):
        cell, hysteresis, cell_c = looks.cells[index], looks.hysteresis[index], estimates.temperature_c[index]
        looks.apart[index] = looks.doubt[index] = math.nan
        if cell.sweeps < _FEWEST_SWEEPS:
            continue
        apart_v, size_v = cell.sum_v / cell.weight, looks.hysteresis_v[_MIDDLE]
        doubt_v = max(looks.resolution_v[0], _NOISE_V) / 2 + abs(cell.load_v) / cell.weight
        doubt_v += 2.0 * math.sqrt(max(cell.sum_v2 / cell.weight - apart_v**2, 0.0) / (cell.sweeps - 1.0))
        doubt_v += size_v * min(abs(hysteresis - usual_hysteresis), 1.0) + _DOUBT_V_PER_K * abs(cell_c - usual_c)
        doubt_v += abs(hysteresis * (parameters_at(tables, pack.soc + lead, cell_c).hysteresis_v - size_v))
        least, most = math.inf, -math.inf
        for start in starts:
            cell_v = _rested_v(looks, start, usual_hysteresis) + apart_v
            least = min(least, _crossing(looks, hysteresis, cell_v - doubt_v, 1) - start)
            most = max(most, _crossing(looks, hysteresis, cell_v + doubt_v, -1) - start)
        looks.apart[index] = _STEP * (most + least) / 2
        looks.doubt[index] = _STEP * (most - least) / 2 + _DOUBT_OF_LOAD * abs(lead)


@inline
def _rested_v(looks: Looks, point: int, hysteresis: float) -> float:
    return float(looks.ocv_v[point] + hysteresis * looks.hysteresis_v[point])


@kernel
def _crossing(looks: Looks, hysteresis: float, voltage_v: float, direction: int) -> float:
    """The lowest (`direction` 1) or highest (-1) point with this voltage. With hysteresis there may be several."""
    point = 0 if direction > 0 else _POINTS - 1
    short_v = direction * (voltage_v - _rested_v(looks, point, hysteresis))
    for _ in range(_POINTS - 1):
        if short_v <= 0.0:
            break
        point += direction
        before_v, short_v = short_v, direction * (voltage_v - _rested_v(looks, point, hysteresis))
        if short_v <= 0.0:
            return point + direction * short_v / (before_v - short_v)
    return float(point)
