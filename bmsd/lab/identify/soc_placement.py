"""Placing each test on the SOC axis without a model: the voltage window, the capacity, and where runs are full."""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from bmsd.errors import InputError
from bmsd.files.cycler.contents import LabRun
from bmsd.kernels.arrays import Floats, Ints

_ROUND_V: Final = 0.05
_TAPERED_C: Final = 0.12
_SHORTEST_CHARGE_S: Final = 600.0  # anything briefer is regeneration
_IDLE_C: Final = 0.002
_STEEP_V: Final = 0.4  # for each unit of SOC: enough to read a start from the voltage
_LEAST_SWING_V: Final = 0.3


class Track(NamedTuple):
    run: LabRun
    soc: Floats
    starts_full: bool


class Placement(NamedTuple):
    tracks: list[Track]
    capacity_ah: float
    coulombic_efficiency: float
    voltage_min_v: float
    voltage_max_v: float
    notes: list[str]


def steps_s(run: LabRun) -> Floats:
    return np.diff(run.time_s, prepend=run.time_s[0])


def place_on_soc_axis(runs: Sequence[LabRun]) -> Placement:
    low_v, high_v = _window(runs)
    moved = [run.current_a * steps_s(run) / 3600 for run in runs]
    rough_ah = max(float(np.ptp(np.cumsum(each))) for each in moved)
    if rough_ah <= 0 or high_v - low_v < _LEAST_SWING_V:
        raise InputError(
            f"{runs[0].path}: the tests span only {low_v:.2f} to {high_v:.2f} V, which does not show the capacity. "
            "Add a discharge from full to empty."
        )
    placed = [_depth_ah(run, each, rough_ah, low_v, high_v) for run, each in zip(runs, moved, strict=True)]
    known = [(run, depth) for run, (depth, _, _) in zip(runs, placed, strict=True) if depth is not None]
    if not known:
        raise InputError(f"{runs[0].path}: no test starts full or ends a charge. Add a discharge from full to empty.")
    capacity_ah = _capacity_ah(known)
    tracks, notes = [], []
    for run, each, (depth, starts_full, _) in zip(runs, moved, placed, strict=True):
        if depth is not None:
            tracks.append(Track(run, 1 - depth / capacity_ah, starts_full))
        elif _starts_empty(run, rough_ah, low_v):
            tracks.append(Track(run, -np.cumsum(each) / capacity_ah, False))
        elif (start := _start_by_voltage(run, known, capacity_ah)) is not None:
            tracks.append(Track(run, start - np.cumsum(each) / capacity_ah, False))
        else:
            notes.append(f"{run.path}: left out, because it is never full and its first voltage does not show its SOC.")
    closures = [ratio for _, _, ratios in placed for ratio in ratios]
    # A loop that misses by more than this shows the cycler's offset, not the cell's losses.
    efficiency = float(np.median(closures)) if closures else 1.0
    return Placement(tracks, capacity_ah, efficiency if 0.99 <= efficiency <= 1 else 1.0, low_v, high_v, notes)


def _window(runs: Sequence[LabRun]) -> tuple[float, float]:
    """The cut-offs that the tests have in common. Single pulses overshoot them."""
    lows = np.array([run.voltage_v.min() for run in runs])
    highs = np.array([np.quantile(run.voltage_v, 0.995) for run in runs])
    low_v = np.median(lows[lows < lows.min() + 0.35])
    high_v = np.quantile(highs[highs > highs.max() - 0.1], 0.8)
    return round(round(low_v / _ROUND_V) * _ROUND_V, 2), round(round(high_v / _ROUND_V) * _ROUND_V, 2)


def _first_motion_ah(run: LabRun, rough_ah: float) -> float:
    """The charge removed by the time that a fiftieth of the capacity has moved either way."""
    moved_ah = np.cumsum(run.current_a * steps_s(run)) / 3600
    far = np.abs(moved_ah) > 0.02 * rough_ah
    return float(moved_ah[np.argmax(far) if far.any() else -1])


def _starts_empty(run: LabRun, rough_ah: float, low_v: float) -> bool:
    return bool(_first_motion_ah(run, rough_ah) < 0 and run.voltage_v[0] < low_v + 0.35)


def _charge_ends(run: LabRun, rough_ah: float, high_v: float) -> Ints:
    """The last rows of long charges that tapered at the top voltage."""
    charging = run.current_a < -_IDLE_C * rough_ah
    ends = np.flatnonzero(charging & ~np.append(charging[1:], False))
    starts = np.flatnonzero(charging & ~np.insert(charging[:-1], 0, False))
    long = run.time_s[ends] - run.time_s[np.maximum(starts - 1, 0)] > _SHORTEST_CHARGE_S
    return ends[long & (run.voltage_v[ends] > high_v - 0.025) & (run.current_a[ends] > -_TAPERED_C * rough_ah)]


def _depth_ah(
    run: LabRun, moved_ah: Floats, rough_ah: float, low_v: float, high_v: float
) -> tuple[Floats | None, bool, list[float]]:
    """The charge missing from full, whether the run starts full, and charge out over charge in for each loop."""
    sag_v = 0.15 + 0.1 * max(run.current_a[0], 0) / rough_ah
    starts_full = bool(run.voltage_v[0] > high_v - sag_v and _first_motion_ah(run, rough_ah) > 0)
    full = [0] * starts_full + _charge_ends(run, rough_ah, high_v).tolist()
    only_charges = moved_ah.clip(0).sum() < 0.1 * rough_ah
    # A slow charge in the cold meets the top voltage long before it is full.
    if not full or (only_charges and _starts_empty(run, rough_ah, low_v)):
        return None, False, []
    moved_ah, ratios = moved_ah.copy(), []
    depth_ah = np.cumsum(moved_ah) - moved_ah[: full[0] + 1].sum()
    for first, last in zip(full, [*full[1:], None], strict=True):
        loop = moved_ah[first + 1 : None if last is None else last + 1]
        out_ah, in_ah = loop.clip(0).sum(), -loop.clip(None, 0).sum()
        if last is not None and in_ah > 0.2 * rough_ah and 0.8 < out_ah / in_ah < 1.25:
            ratios.append(float(out_ah / in_ah))
            loop[loop < 0] *= out_ah / in_ah
        depth_ah[first], depth_ah[first + 1 : first + 1 + len(loop)] = 0.0, np.cumsum(loop)
    return depth_ah, starts_full, ratios


def _capacity_ah(known: list[tuple[LabRun, Floats]]) -> float:
    """The deepest discharge among the deep ones that are nearest to 25 °C."""
    depths_ah = np.array([depth.max() for _, depth in known])
    apart_k = np.array([abs(np.median(run.temperature_c) - 25) for run, _ in known])
    deep = depths_ah > 0.9 * depths_ah.max()
    return float(depths_ah[deep & (apart_k < apart_k[deep].min() + 6)].max())


def _start_by_voltage(run: LabRun, known: list[tuple[LabRun, Floats]], capacity_ah: float) -> float | None:
    """From the voltage under light load in the other tests, where that is steep enough to tell."""
    depth_ah = np.concatenate([depth for _, depth in known])
    load_a = np.concatenate([np.abs(other.current_a) for other, _ in known])
    voltage_v = np.concatenate([other.voltage_v for other, _ in known])
    edges, soc = np.linspace(0, 1, 51), 1 - depth_ah / capacity_ah
    curve = []
    for inside in (np.abs(soc - edge) < 0.01 for edge in edges):
        lightest = inside & (load_a <= np.quantile(load_a[inside], 0.2)) if inside.any() else inside
        curve.append(np.median(voltage_v[lightest]) if inside.any() else -np.inf)
    rising = np.maximum.accumulate(curve)
    below, start, above = np.interp(run.voltage_v[0] + np.array([-0.01, 0, 0.01]), rising.clip(0), edges)
    at_rest = abs(run.current_a[0]) < _TAPERED_C * capacity_ah
    return float(start) if at_rest and above - below < 0.02 / _STEEP_V else None
