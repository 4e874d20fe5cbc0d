"""What the tests could not determine. A fit's residuals do not show it: the fewer the tests, the closer the fit."""

from typing import Final

import numpy as np

from bmsd.config.cell_doubt import Doubt
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.soc_placement import Placement
from bmsd.lab.identify.surfaces import Model, predict_v

_DOUBT_SOC: Final = np.array([0, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
_CALM_C, _SLOW_C, _PULSE_C = 0.1, 0.15, 1.5
_MOSTLY_STEADY: Final = 0.5
_NOTABLE_V: Final = 0.003
_NEAR_SOC, _MIDDLE_SOC = 0.06, 0.35
# Of the voltage that a steady load drops: how much may belong to the curve, and how much to other time constants.
_CURVE_SHARE, _DYNAMIC_SHARE = 0.2, 0.2
# One steady load alone does not even show its own drop, which is about this much at 1C.
_USUAL_DROP_V, _ONE_LOAD_SHARE = 0.12, 0.5
_COLD_C, _MILD_C, _ROOM_C = 5.0, 18.0, 25.0
_AT_CUT_OFF_V: Final = 0.15
_USUAL_CAPACITY: Final = 0.015  # the estimator allows for this much with every file
_SOC_EDGES: Final = np.linspace(0, 1, 6)


def doubt_of(placement: Placement, model: Model, rows: Rows) -> Doubt:
    capacity, unseen_v = _capacity_doubt(placement), _unseen_curve_v(model, rows)
    # Each test is placed by its charge from full, so a doubtful capacity stretches the curve from there.
    stretch = np.sqrt(max(capacity**2 - _USUAL_CAPACITY**2, 0.0)) * (1 - _DOUBT_SOC)
    stretched_v = model.open_circuit_v(_DOUBT_SOC + stretch) - model.open_circuit_v(_DOUBT_SOC)
    return Doubt(
        basis="laboratory",
        capacity=capacity,
        resistance=1.0 if _has_one_load(model, rows) else _DYNAMIC_SHARE * steady_share(placement),
        soc=tuple(_DOUBT_SOC.tolist()),
        curve_v=tuple(np.hypot(unseen_v, stretched_v).round(4).clip(0, 1).tolist()),
        undetermined=_in_words(placement, rows, capacity, unseen_v),
        advice=_next_test(model, rows, steady_share(placement) > _MOSTLY_STEADY),
    )


def steady_share(placement: Placement) -> float:
    """Of the SOC range, in which no test changed its load. Steps at the ends, where every cycle turns, do not count."""
    steps = [
        track.soc[1:][np.abs(np.diff(track.run.current_a)) > 0.2 * placement.capacity_ah] for track in placement.tracks
    ]
    counts, _ = np.histogram(np.concatenate(steps), bins=7, range=(0.15, 0.85))
    return float(np.mean(counts == 0))


def unseen_load_error_ohm(placement: Placement, model: Model, rows: Rows) -> float:
    """A steady load shows the sum of hysteresis and resistances. How a changing one divides it is a guess."""
    middle = _loaded_middle(model, rows)
    if not len(middle.soc):
        return 0.0
    apparent_ohm = np.abs((middle.voltage_v - model.open_circuit_v(middle.soc)) / middle.current_a)
    least_ohm = _ONE_LOAD_SHARE * _USUAL_DROP_V / model.capacity_ah if _has_one_load(model, rows) else 0.0
    return steady_share(placement) * max(_DYNAMIC_SHARE * float(np.median(apparent_ohm)), least_ohm)


def _loaded_middle(model: Model, rows: Rows) -> Rows:
    return rows.where((np.abs(rows.soc - 0.5) < _MIDDLE_SOC) & (np.abs(rows.current_a) > _CALM_C * model.capacity_ah))


def _has_one_load(model: Model, rows: Rows) -> bool:
    currents_a = rows.current_a[np.abs(rows.soc - 0.5) < _MIDDLE_SOC]
    return not len(currents_a) or bool(np.ptp(currents_a) < _CALM_C * model.capacity_ah)


def _unseen_curve_v(model: Model, rows: Rows) -> Floats:
    """Where no test was slow or rested, the curve is extrapolated from the lightest load that was."""
    load_c = np.maximum(rows.load_a, np.abs(rows.current_a)) / model.capacity_ah
    drop_v, found_v = np.abs(rows.voltage_v - model.open_circuit_v(rows.soc)), []
    for soc in _DOUBT_SOC:
        apart = np.abs(rows.soc - soc)
        near = apart <= apart.min() + _NEAR_SOC
        lightest_c = load_c[near].min()
        beyond_calm = 1 - _CALM_C / max(lightest_c, _CALM_C)
        doubt_v = _CURVE_SHARE * np.median(drop_v[near & (load_c <= 1.2 * lightest_c)])
        if np.ptp(rows.current_a[near]) < _CALM_C * model.capacity_ah:
            doubt_v = max(doubt_v, _ONE_LOAD_SHARE * _USUAL_DROP_V * lightest_c)
        found_v.append(beyond_calm * doubt_v)
    return np.array(found_v)


def _capacity_doubt(placement: Placement) -> float:
    """The deepest discharge sets the capacity, and the fit puts it down to their load that the others end sooner.

    Only many tests can tell that from a capacity that differs between them.
    """
    ends, deep = [], 0
    for track in placement.tracks:
        run, low = track.run, track.soc < 0.5
        empty = (run.voltage_v < placement.voltage_min_v + _AT_CUT_OFF_V) & (run.current_a > 0)
        visits = np.cumsum(low & ~np.insert(low[:-1], 0, False))
        deep += visits[-1]
        if np.median(run.temperature_c) > _MILD_C or len(placement.tracks) == 1:
            ends += [track.soc[low & (visits == visit)].min() for visit in np.unique(visits[empty & low])]
    if len(ends) < 2:
        return _USUAL_CAPACITY
    return float(np.median(np.sort(ends)[1:] - min(ends)) / np.sqrt(deep))


def _in_words(placement: Placement, rows: Rows, capacity: float, unseen_v: Floats) -> tuple[str, ...]:
    found, size_ah = [], placement.capacity_ah
    if capacity >= _USUAL_CAPACITY:
        found.append(f"the capacity to better than {100 * capacity:.1f}%: no other discharge bears out the deepest")
    if len(unseen := _DOUBT_SOC[unseen_v > _NOTABLE_V]):
        span = f"{100 * unseen[0]:.0f} and {100 * unseen[-1]:.0f}%" if len(unseen) > 1 else ""
        place = f"between {span}" if span else f"near {100 * unseen[0]:.0f}%"
        found.append(f"the open-circuit curve {place} SOC: no test was slow or rested there")
    if (steady := steady_share(placement)) > _MOSTLY_STEADY:
        found.append(f"the response to a changing load: the current was steady over {100 * steady:.0f}% of the curve")
    if rows.current_a.min() > -0.01 * size_ah:
        found.append("hysteresis, and the resistance to charge: no test charged the cell")
    if (peak_c := np.abs(rows.current_a).max() / size_ah) < _PULSE_C:
        found.append(f"loads above {peak_c:.2g}C")
    if (coldest_c := rows.temperature_c.min()) > _COLD_C:
        found.append(f"temperatures below {coldest_c:.0f} °C")
    if (warmest_c := rows.temperature_c.max()) < _MILD_C:
        found.append(f"temperatures above {warmest_c:.0f} °C")
    return tuple(found)


def _next_test(model: Model, rows: Rows, steady: bool) -> str:
    """The first kind of test that is missing, or else one where the model is worst."""
    size_ah, knots_c = model.capacity_ah, model.temperature_c
    slow = rows.where(rows.load_a < _SLOW_C * size_ah)
    for missing, advice in (
        (len(np.unique((10 * slow.soc).round())) < 9, "a discharge and a charge at C/20, which show the OCV"),
        (
            steady or np.abs(rows.current_a - rows.load_a).max() < _PULSE_C * size_ah,
            "pulses or a drive cycle at the peak current",
        ),
        (rows.temperature_c.min() > _COLD_C, "a drive cycle at the coldest temperature of use"),
        (rows.temperature_c.max() < _ROOM_C, "a drive cycle at 25 °C or above"),
    ):
        if missing:
            return advice
    line, band = np.abs(rows.temperature_c[:, None] - knots_c).argmin(axis=1), np.digitize(rows.soc, _SOC_EDGES[1:-1])
    places = line * len(_SOC_EDGES) + band
    squared = np.bincount(places, (rows.voltage_v - predict_v(model, rows)) ** 2) / (np.bincount(places) + 10)
    worst_line, worst_band = divmod(int(squared.argmax()), len(_SOC_EDGES))
    span = f"{100 * _SOC_EDGES[worst_band]:.0f} and {100 * _SOC_EDGES[worst_band + 1]:.0f}% SOC"
    return f"pulses with long rests between {span} at {knots_c[worst_line]:.0f} °C, where the error is largest"
