"""Checking `pack.cell_ocv`. A table that is typed from a datasheet has a few usual mistakes, and each gets its name."""

from itertools import pairwise
from statistics import median
from typing import Final, TypeAlias

RestVoltages: TypeAlias = tuple[tuple[float, float], ...]

_LEAST_POINTS: Final = 3
_CELL_V: Final = (1.0, 5.0)
_FORM: Final = "[[0.1, 3.45], [0.5, 3.7], [0.9, 4.05]]"
_SURELY_PERCENT: Final = 2.0
_WIDEST_PLATEAU: Final = 0.7  # of SOC, even for LFP read to 0.1 V
# Ratings may well be narrower than the curve, but not so narrow as to leave out its middle.
_MIDDLE_SOC: Final = (0.4, 0.6)
# LFP rests furthest below its charging voltage: by 0.3 V, or 0.45 V where the ratings are generous.
_FULL_SOC, _BELOW_MAX_V = 0.95, 0.5


def as_pairs(table: object) -> object:
    """Refuse what is not a list of pairs. What the pairs hold is left to the field's type."""
    if table is None:
        return None
    rows = table.tolist() if hasattr(table, "tolist") else table
    if not isinstance(rows, list | tuple):
        raise ValueError(f"should be a list of [soc, volts] pairs, such as {_FORM}")
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, list | tuple) or len(row) != 2:
            raise ValueError(f"point {number} is {row!r:.40}, not a pair. Write [soc, volts] for each, as in {_FORM}")
    return rows


def rising_rest_voltages(points: RestVoltages, series: int) -> RestVoltages:
    """The points from empty to full, whichever way they were listed. Raises ValueError."""
    if points:
        _check_columns(points, series)
    if len(points) < _LEAST_POINTS:
        count = f"{len(points)} point{'s' * (len(points) != 1)}"
        raise ValueError(f"has {count}, and a curve needs at least {_LEAST_POINTS}. About a dozen serve best")
    _check_soc_order(points)
    rising = tuple(sorted(points))
    _check_voltage_order(rising)
    return rising


def check_against_ratings(points: RestVoltages, min_v: float, max_v: float) -> None:
    """Of rising points. Raises ValueError if they cannot be of the cell that the ratings are for."""
    (_, lowest_v), (last_soc, highest_v) = points[0], points[-1]
    too_high = [point for point in points if point[1] > max_v and (point[0] <= _MIDDLE_SOC[1] or lowest_v > max_v)]
    too_low = [point for point in points if point[1] < min_v and (point[0] >= _MIDDLE_SOC[0] or highest_v < min_v)]
    if too_high:
        point, clash = too_high[0], f"above ratings.cell_voltage_max_v ({max_v:g} V)"
    elif too_low:
        point, clash = too_low[-1], f"below ratings.cell_voltage_min_v ({min_v:g} V)"
    elif last_soc >= _FULL_SOC and highest_v < max_v - _BELOW_MAX_V:
        point, clash = points[-1], f"so far below ratings.cell_voltage_max_v ({max_v:g} V) that it would be overcharged"
    else:
        return
    raise ValueError(
        f"pack.cell_ocv: at SOC {point[0]:g} the cell rests at {point[1]:g} V, {clash}."
        " Check that the curve and [ratings] are of the same cell"
    )


def _is_cell_voltage(volts: float) -> bool:
    return _CELL_V[0] <= volts <= _CELL_V[1]


def _check_columns(points: RestVoltages, series: int) -> None:
    socs, volts = zip(*points, strict=True)
    usual_v = median(volts)
    first_is_voltage = any(all(_is_cell_voltage(soc / unit) for soc in socs) for unit in (1, 1000, series))
    if first_is_voltage and max(socs) > 1 and max(volts) <= 100 and (max(volts) <= 1 or not _is_cell_voltage(usual_v)):
        raise ValueError(f"the columns look swapped: point 1 is [{socs[0]:g}, {volts[0]:g}]. Write [soc, volts]")
    if median(socs) > _SURELY_PERCENT and max(socs) <= 110:
        raise ValueError(f"SOC runs to {max(socs):g}, which looks like percent. Give fractions: 0.5 for 50%")
    for number, (soc, rest_v) in enumerate(points, start=1):
        if not 0 <= soc <= 1:
            raise ValueError(f"point {number} has SOC {soc:g}. Give a fraction from 0 to 1, not percent or Ah")
        if _is_cell_voltage(rest_v):
            continue
        if _is_cell_voltage(rest_v / 1000) and (usual_v > 1500 or _is_cell_voltage(usual_v)):
            cause = f"which looks like mV. Give volts: {rest_v / 1000:g}"
        elif _is_cell_voltage(usual_v / series) and not _is_cell_voltage(usual_v):
            cause = f"which looks like the pack's. Give one cell's: divide by pack.series, {series}"
        else:
            cause = f"but one cell rests between {_CELL_V[0]:g} and {_CELL_V[1]:g} V"
        raise ValueError(f"point {number} has a voltage of {rest_v:g}, {cause}")


def _check_soc_order(points: RestVoltages) -> None:
    socs = [soc for soc, _ in points]
    for number, soc in enumerate(socs, start=1):
        if (first := socs.index(soc) + 1) != number:
            raise ValueError(
                f"points {first} and {number} both have SOC {soc:g}. Give one voltage for each SOC:"
                " the mean, if you have one after charge and one after discharge"
            )
    rises = median(after - before for before, after in pairwise(socs)) > 0
    for number, (before, after) in enumerate(pairwise(socs), start=2):
        if (after > before) != rises:
            raise ValueError(
                f"point {number} is out of order: SOC {after:g} follows {before:g}."
                " List them from empty to full, or from full to empty"
            )


def _check_voltage_order(rising: RestVoltages) -> None:
    (first_soc, first_v), (last_soc, last_v) = rising[0], rising[-1]
    if last_v < first_v and all(after[1] <= before[1] for before, after in pairwise(rising)):
        raise ValueError("the voltage falls as SOC rises. If you gave depth of discharge, subtract it from 1")
    for (soc, rest_v), (next_soc, next_v) in pairwise(rising):
        if next_v < rest_v:
            raise ValueError(
                f"the voltage falls from {rest_v:g} V at SOC {soc:g} to {next_v:g} V at SOC {next_soc:g}, but must"
                " rise with SOC. Look for a typing error, or a reading taken before the cell had rested"
            )
    if last_v == first_v and last_soc - first_soc > _WIDEST_PLATEAU:
        raise ValueError(f"every point has {first_v:g} V, but a cell's voltage must rise with SOC")
