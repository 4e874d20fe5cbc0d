"""What fixes the SOC axis: the voltages at its two ends, and how near to them the logs come."""

from typing import Final, NamedTuple

import numpy as np

from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.surfaces import Model, predict_v
from bmsd.lab.learn.prior import ROOM_C, Prior

NEAR_EMPTY, NEAR_FULL = 0.15, 0.95
END_DOUBT_V: Final = np.array([0.05, 0.008])
_END_C: Final = np.array([0.05, 0.0])  # capacity is that of a slow discharge, from rest after a tapered charge
_RELAXED_V: Final = np.array([0.0, 0.01])
_NEARLY_FULL, _FULL_DOUBT = 0.96, 0.007
# The shipped cells hold 2 to 12% when they rest 0.4 V below their middle, and next to nothing at twice that depth.
_KNEE_V, _LEFT_AT_KNEE, _KNEE_FOLD_V = 0.4, 0.06, 0.2
_SHALLOWEST_KNEE_V: Final = 0.3
_LEFT_PER_C: Final = 0.035  # a loaded cell meets its knee early
_KNEE_DOUBT: Final = 0.2
_LEFT_PER_K: Final = 0.003  # and a cool one
_COLDEST_C: Final = 8.0  # below this, a cell may reach its cut-off half full
_SAME_SOC: Final = 0.004


class Anchor(NamedTuple):
    row: int
    soc: float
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
    """A pack that is charged nearly full was meant to be full, and one that is well past its knee is nearly empty."""
    found, fullest = [], int(rows.soc.argmax())
    if rows.soc[fullest] > _NEARLY_FULL:
        found.append(Anchor(fullest, 1.0, _FULL_DOUBT))
    if not prior.knows_curve and (lowest := _past_the_knee(model, rows)):
        found.append(min(lowest, key=lambda anchor: anchor.soc))
    return found


def _past_the_knee(model: Model, rows: Rows) -> list[Anchor]:
    half_full = rows._replace(soc=np.full(len(rows.soc), 0.5))
    depth_v = predict_v(model, half_full) - rows.voltage_v
    left = _LEFT_AT_KNEE * np.exp((_KNEE_V - depth_v.clip(0)) / _KNEE_FOLD_V)
    left += _LEFT_PER_C * np.minimum(rows.current_a, rows.load_a).clip(0) / model.capacity_ah
    left += _LEFT_PER_K * (ROOM_C - rows.temperature_c).clip(0)
    found = []
    for run in np.unique(rows.run):
        own = np.flatnonzero(rows.run == run)
        last = own[rows.soc[own] < rows.soc[own].min() + _SAME_SOC]
        # A pulse plunges far below the curve, and one bad reading anywhere. The shallowest row is the most telling.
        row = int(last[depth_v[last].argmin()])
        if (
            depth_v[row] > _SHALLOWEST_KNEE_V
            and rows.temperature_c[row] > _COLDEST_C
            and rows.soc[row] < 2 * NEAR_EMPTY
        ):
            found.append(Anchor(row, float(left[row]), float(np.hypot(0.005, _KNEE_DOUBT * left[row]))))
    return found
