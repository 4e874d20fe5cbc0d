"""Finding the pack voltage, and from it the number of cells in series."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.draft.cells import Cells
from bmsd.draft.families import Family
from bmsd.draft.finding import Finding, Stake, found, not_found, raw_trace, scaled
from bmsd.draft.log_sample import LogSample, Trace, mean_of
from bmsd.draft.scaling import Scaling, is_raw, scalings, stated_scaling
from bmsd.draft.weighing import ENOUGH, Weighed, as_pack_voltage, ranked
from bmsd.draft.words import Word

AGREES: Final = 0.03  # with the sum of the cells
_DISAGREES: Final = 1.5  # points
_LEAST_V, _MOST_V, _COARSEST_V = 4.6, 1600.0, 4.0
_SUPPLY_V: Final = (9.0, 16.0)
_SUPPLY_RANGE_V: Final = 36.0
_FEWEST_IN_MILLIVOLTS: Final = 6  # cells; fewer are a large pack in tenths of a volt
_MORE_THAN_A_SUPPLY: Final = 8  # cells
_NONE: Final = "No pack voltage was found, so nothing checks that the cells add up."


class PackVoltage(NamedTuple):
    finding: Finding
    in_series: float = math.nan  # the pack voltage over the mean cell's
    supplies: tuple[Family, ...] = ()  # the voltages that are those of a 12 V battery


class _Option(NamedTuple):
    scaling: Scaling
    connected: Trace | None = None  # while it shows the pack
    in_series: float = math.nan
    cut_off: bool = False  # at other times


def find_pack_voltage(families: list[Family], cells: Cells, sample: LogSample | None) -> PackVoltage:
    taken = {id(each.signal) for finding in cells.findings for each in finding.used}
    voltages = [
        family for family in families if family.quantity is Word.VOLTAGE and id(family.first.signal) not in taken
    ]
    rivals = [as_pack_voltage(single) for family in voltages for single in family.singles()]
    count = len(cells.live if sample else cells.findings[0].used)
    for each in [] if sample else rivals:
        each.refuse(_is_a_supply(each.family, count, None), "its stated range is that of a 12 V battery")

    def supplies(count: float) -> tuple[Family, ...]:
        return tuple(each.family for each in rivals if _is_a_supply(each.family, count, sample))

    mean_cell = mean_of(cells.live) if cells.live else None
    options = {
        id(each): _in_log(each, cells, mean_cell, sample) if sample else _as_stated(each, cells)
        for each in rivals
        if not each.refused
    }
    best, second, *_ = [*ranked(rivals), None, None]
    if best and second and best.score == second.score and not sample and Word.PACK not in best.family.name.meaning:
        for each in (best, second):
            each.add(True, -1e-3, "only a log can tell which of these is the pack's")
    elif best and best.score >= ENOUGH and (option := options[id(best)]):
        finding = found("pack_voltage", best, rivals, option.scaling, Stake.DETAIL)
        finding.traces = [option.connected] if option.connected else []
        if option.cut_off:
            finding.reasons.append("At times it falls far below the cells, so it is measured behind the contactors.")
        return PackVoltage(finding, option.in_series, supplies(max(count, option.in_series)))
    finding = not_found("pack_voltage", rivals, Stake.DETAIL, _NONE)
    if best and mean_cell and not cells.only_extremes and (option := options.get(id(best))):
        finding.doubt(Stake.CELLS, _contradiction(best, option, mean_cell, count))
    return PackVoltage(finding, supplies=supplies(count))


def is_of_so_many(in_series: float, count: int) -> bool:
    return abs(in_series / count - 1) < AGREES


def _contradiction(weighed: Weighed, option: _Option, mean_cell: Trace, count: int) -> str:
    """A voltage that has lost only by its reading is not passed over in silence."""
    assert option.connected
    is_less = option.in_series < (1 - AGREES) * count
    if not (is_less and weighed.score + _DISAGREES >= ENOUGH and _follows(option.connected, mean_cell)):
        return ""
    return (
        f"{weighed.family.label} is the voltage of {option.in_series:.0f} cells, but {count} are counted in series. "
        "Unless it is of a part of the pack, map it as `pack_voltage`, with only one string's cells."
    )


def _is_a_supply(family: Family, count: float, sample: LogSample | None) -> bool:
    """By its readings or its stated range, beside so many cells that they add up to far more."""
    signal = family.first.signal
    scaling = stated_scaling(signal, Word.VOLTAGE)
    if not scaling or count < _MORE_THAN_A_SUPPLY:
        return False
    if sample:
        return _SUPPLY_V[0] < scaled(raw_trace(sample, family.first), signal, scaling).typical < _SUPPLY_V[1]
    most_v = (signal.maximum or 0.0) * scaling.factor
    return _SUPPLY_V[0] < most_v <= min(_SUPPLY_RANGE_V, 2 * count)


def _scalings(weighed: Weighed) -> list[Scaling]:
    signal = weighed.family.first.signal
    fixed = stated_scaling(signal, Word.VOLTAGE) and not is_raw(signal)
    return scalings(signal, Word.VOLTAGE, () if fixed else (1.0, 0.1, 0.01, 0.001))


def _as_stated(weighed: Weighed, cells: Cells) -> _Option | None:
    signal, scaling = weighed.family.first.signal, _scalings(weighed)[0]
    if not stated_scaling(signal, Word.VOLTAGE) and is_raw(signal):
        weighed.refuse(True, "it is in raw counts, whose scale only a log can show")
        return None
    most_v = scaling.span(signal)[1]
    weighed.refuse(most_v < 1.5 * _LEAST_V or scaling.step(signal) > _COARSEST_V, "its range does not suit a pack")
    weighed.add(most_v < 2 * len(cells.findings[0].used), -2.5, "it cannot hold the sum of the cells")
    return _Option(scaling)


def _in_log(weighed: Weighed, cells: Cells, mean_cell: Trace | None, sample: LogSample) -> _Option | None:
    located = weighed.family.first
    raw = raw_trace(sample, located)
    weighed.refuse(not raw.timing.frames, "the log does not have it")
    options = [_connected(scaled(raw, located.signal, each), each, mean_cell) for each in _scalings(weighed)]
    options = [each for each in options if each.connected and _LEAST_V <= each.connected.typical <= _MOST_V]
    if not options:
        weighed.refuse(True, "its values in the log are not a pack's")
        return None
    option, alive = options[0], len(cells.live)
    if mean_cell and not cells.only_extremes:
        nearest = min(options, key=lambda each: abs(math.log(each.in_series / alive)))
        # A stated unit gives way only if raw counts then match the cells.
        unstated = option.scaling != stated_scaling(located.signal, Word.VOLTAGE)
        option = nearest if unstated or is_of_so_many(nearest.in_series, alive) else option
    elif mean_cell and not (located.message.name or stated_scaling(located.signal, Word.VOLTAGE)):
        # A table's units go by thousands, more often than by tens.
        in_mv = (each for each in options if each.scaling.factor == 1e-3 and each.in_series > _FEWEST_IN_MILLIVOLTS)
        option = next(in_mv, option)
    assert option.connected
    reads = f"it reads {option.connected.typical:.1f} V"
    is_supply = _SUPPLY_V[0] < option.connected.typical < _SUPPLY_V[1]
    if mean_cell and not cells.only_extremes:
        agrees = is_of_so_many(option.in_series, alive)
        fills = is_of_so_many(option.in_series, len(cells.findings[0].used))
        sum_v = alive * option.connected.typical / option.in_series
        weighed.add(agrees, 4, f"{reads} where the cells add up to {sum_v:.1f} V")
        weighed.add(fills and not agrees, 3, f"{reads}, as it would with a cell in every slot")
        # A pack voltage above the sum is the only sign of cells that the database lacks, so it must not lose by that.
        beyond = not (agrees or fills) and option.in_series > alive
        whole = beyond and abs(math.remainder(option.in_series, 1)) < 0.01 * option.in_series
        follows = beyond and _follows(option.connected, mean_cell)
        weighed.add(follows, 1.5, "it moves with the cells")
        weighed.add(
            not (agrees or fills or whole or follows), -_DISAGREES, f"{reads}, but the cells add up to {sum_v:.1f} V"
        )
        weighed.refuse(is_supply and sum_v > 1.5 * _SUPPLY_V[1], f"{reads}, as a 12 V battery does")
    else:
        weighed.refuse(is_supply and abs(option.in_series % 1 - 0.5) < 0.42, f"{reads}, as a 12 V battery does")
        weighed.add(True, -2 if is_supply else 0.5, reads)
        weighed.add(mean_cell and _follows(option.connected, mean_cell), 1.5, "it moves with the cells")
    weighed.add(option.cut_off, -1.5, "at times it is cut off from the cells")
    weighed.add(len(raw.value) > 20 and not np.ptp(raw.value), -0.5, "it never moves")
    weighed.add(raw.timing.usual_gap_s > 1, -0.5, "it comes seldom")
    weighed.add(raw.timing.longest_gap_s > 1 + 10 * raw.timing.usual_gap_s, -0.5, "it drops out")
    return option


def _follows(voltage: Trace, mean_cell: Trace) -> bool:
    pack_v, cell_v = voltage.at(mean_cell.time_s), mean_cell.value
    return bool(
        len(cell_v) > 8 and np.ptp(cell_v) > 0.01 and np.ptp(pack_v) and np.corrcoef(pack_v, cell_v)[0, 1] > 0.8
    )


def _connected(trace: Trace, scaling: Scaling, mean_cell: Trace | None) -> _Option:
    """The readings near the top. Behind open contactors a sensor reads less, and it never reads more."""
    trace = trace.where((trace.value > -_MOST_V) & (trace.value < 3 * _MOST_V))
    if not (trace.value > 0).any():
        return _Option(scaling)
    ratio = trace.value / (mean_cell.at(trace.time_s) if mean_cell else 1.0)
    top = np.quantile(ratio[ratio > 0.2 * np.quantile(ratio[ratio > 0], 0.99)], 0.8, method="nearest")
    near = np.abs(ratio / top - 1) < (0.1 if mean_cell else 0.4)
    # Zeros before the first true reading are only a sensor that starts.
    cut_off = np.count_nonzero(ratio[np.argmax(near) :] < 0.6 * top) > 2 or np.mean(ratio < 0.6 * top) > 0.1
    return _Option(scaling, trace.where(near), float(np.median(ratio[near])) if mean_cell else math.nan, bool(cut_off))
