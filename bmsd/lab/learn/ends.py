"""What fixes the SOC axis: the voltages at its two ends, and how near to them the logs come."""

from typing import Final, NamedTuple

import numpy as np

from bmsd.kernels.arrays import Floats, Ints
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.surfaces import OCV_SOC, Model, predict_v
from bmsd.lab.learn.prior import ROOM_C, Prior

NEAR_EMPTY, NEAR_FULL = 0.15, 0.95
END_DOUBT_V: Final = np.array([0.05, 0.008])
_END_C: Final = np.array([0.05, 0.0])  # capacity is that of a slow discharge, from rest after a tapered charge
_RELAXED_V: Final = np.array([0.0, 0.01])
_NEARLY_FULL, _FULL_DOUBT = 0.96, 0.007
# The shipped cells hold 2 to 12% when they rest 0.4 V below their middle, and next to nothing at twice that depth.
_KNEE_V, _LEFT_AT_KNEE, _KNEE_FOLD_V = 0.4, 0.07, 0.2
_SHALLOWEST_KNEE_V: Final = 0.3
_LEFT_PER_C: Final = 0.035  # a loaded cell meets its knee early
_KNEE_DOUBT: Final = 0.2
_LEFT_PER_K: Final = 0.003  # and a cool one
_COLDEST_C: Final = 8.0  # below this, a cell may reach its cut-off half full
_SAME_SOC, _FINEST_SOC = 0.004, 0.005
_CHARGING_C: Final = 0.02
_SURELY: Final = 0.7  # of the distance from an end that the prior's curve shows


class Anchor(NamedTuple):
    """A row whose SOC lies between two bounds, give or take `sigma`."""

    row: int
    lowest: float
    highest: float
    sigma: float


def end_rows(prior: Prior) -> Rows:
    """Empty and full, as two made-up measurements."""
    end_a = _END_C * prior.model.capacity_ah
    return Rows(
        run=np.zeros(2, np.int64),
        soc=np.array([0.0, 1.0]),
        temperature_c=np.full(2, ROOM_C),
        current_a=end_a,
        load_a=end_a,
        hysteresis=np.array([-1.0, 1.0]),
        pairs_a=np.repeat(end_a[:, None], 4, axis=1),
        voltage_v=prior.window_v - _RELAXED_V,
    )


def anchors(prior: Prior, model: Model, rows: Rows) -> list[Anchor]:
    """A pack that is charged nearly full was meant to be full, and one that is well past its knee is nearly empty.

    Logs that show neither are kept away from the ends. A fit would spread them out, to have more knots to bend.
    """
    half_full = rows._replace(soc=np.full(len(rows.soc), 0.5))
    depth_v = predict_v(model, half_full) - rows.voltage_v
    # Resistance rises toward empty, so a charging cell looks fuller than it is.
    charging = rows.pairs_a[:, :3].min(axis=1) < -_CHARGING_C * model.capacity_ah
    runs = [np.flatnonzero(rows.run == run) for run in np.unique(rows.run)]
    # A pulse plunges far below the curve, and one bad reading anywhere. The shallowest row is the most telling.
    lasts = [own[rows.soc[own] < rows.soc[own].min() + _SAME_SOC] for own in runs]
    emptiest = np.array([last[np.lexsort((depth_v[last], charging[last]))[0]] for last in lasts])
    return [
        _near_empty(prior, model, rows.where(emptiest), emptiest, depth_v[emptiest]),
        _near_full(prior, model, rows),
    ]


def _near_empty(prior: Prior, model: Model, rows: Rows, places: Ints, depth_v: Floats) -> Anchor:
    left = _LEFT_AT_KNEE * np.exp((_KNEE_V - depth_v.clip(0)) / _KNEE_FOLD_V)
    left += _LEFT_PER_C * np.minimum(rows.current_a, rows.load_a).clip(0) / model.capacity_ah
    left += _LEFT_PER_K * (ROOM_C - rows.temperature_c).clip(0)
    past = (depth_v > _SHALLOWEST_KNEE_V) & (rows.temperature_c > _COLDEST_C) & (rows.soc < 2 * NEAR_EMPTY)
    if past.any() and not prior.knows_curve:
        best = np.where(past, left, np.inf).argmin()
        return Anchor(places[best], left[best], left[best], np.hypot(_FINEST_SOC, _KNEE_DOUBT * left[best]))
    best, curve_v = rows.soc.argmin(), prior.model.ocv_v
    shown = np.interp(np.interp(0.5, OCV_SOC, curve_v) - depth_v[best], curve_v, OCV_SOC)
    surely = _SURELY / 2 if rows.current_a[best] < -_CHARGING_C * model.capacity_ah else _SURELY
    return Anchor(places[best], surely * shown, 1.0, _FINEST_SOC)


def _near_full(prior: Prior, model: Model, rows: Rows) -> Anchor:
    best = int(rows.soc.argmax())
    top = rows.where(rows.soc > rows.soc[best] - _SAME_SOC)
    rested_v = top.voltage_v - predict_v(model, top) + model.open_circuit_v(top.soc)
    shown = float(np.interp(np.quantile(rested_v, 0.9), prior.model.ocv_v, OCV_SOC))
    if shown > _NEARLY_FULL:
        return Anchor(best, 1.0, 1.0, _FULL_DOUBT)
    return Anchor(best, 0.0, 1 - _SURELY * (1 - shown), _FINEST_SOC)
