"""How the cells' voltage answers a current: the evidence for its sign, and for the cells' resistance."""

import math
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from bmsd.draft.log_sample import Trace

_MOST_CELLS: Final = 8
_LAGS_S: Final = (0.0, 0.25, 0.5, 1.0, 2.0)  # cell boards report late
_LARGE_SHARE: Final = 0.2  # of the largest steps
_LEAST_DRIFT_V: Final = 0.03
_SILENCE_S: Final = 30.0


class Sag(NamedTuple):
    """Over the larger steps of the current. Both figures are positive if the voltage falls as the current rises."""

    correlation: float = 0.0
    resistance_ohm: float = math.nan
    steps: int = 0
    size_v: float = 0.0

    @property
    def is_clear(self) -> bool:
        """Chance gives a correlation of about 1/√steps. One step will do if it is far above any noise."""
        strength = abs(self.correlation)
        return strength * math.sqrt(self.steps) > 3 and strength > 0.25 or strength > 0.85 and self.size_v > 0.004


def sag(current: Trace, cells: Sequence[Trace], spans_s: Sequence[float] = (0.5, 3.0)) -> Sag:
    """The clearest, over steps of these durations and over the delays that cell boards have."""
    cells = [cell for cell in cells[:: math.ceil(len(cells) / _MOST_CELLS) or 1] if len(cell.value) > 1]
    if len(current.value) < 2 or not cells:
        return Sag()
    sags = []
    for span_s in spans_s:
        thinned = [cell.where(np.diff(cell.time_s // span_s, prepend=-1) > 0) for cell in cells]
        by_lag = [_median([_sag(current, cell, lag_s, span_s) for cell in thinned]) for lag_s in _LAGS_S]
        # A load that repeats can fit the wrong way at a long delay, so a longer one must fit clearly better.
        sags.append(max(zip(by_lag, _LAGS_S, strict=True), key=lambda pair: abs(pair[0].correlation) - 0.1 * pair[1])[0])
    return max(sags, key=lambda each: (each.is_clear, abs(each.correlation)))


def drift(current: Trace, cell: Trace) -> float:
    """The correlation of the charge that left with the voltage's fall: near 1 or -1 in a steady charge or discharge."""
    if len(current.value) < 2 or len(cell.value) < 8 or np.ptp(np.quantile(cell.value, [0.05, 0.95])) < _LEAST_DRIFT_V:
        return 0.0
    steps_s = np.diff(current.time_s, prepend=current.time_s[0])
    if steps_s.max() > max(_SILENCE_S, 5 * float(np.median(steps_s))) or np.ptp(np.sign(np.quantile(current.value, [0.1, 0.9]))):
        return 0.0
    charge = current._replace(value=np.cumsum(current.value * steps_s)).at(cell.time_s)
    return -float(np.corrcoef(charge, cell.value)[0, 1]) if np.ptp(charge) else 0.0


def _sag(current: Trace, cell: Trace, lag_s: float, span_s: float) -> Sag:
    gaps_s, steps_v, steps_a = np.diff(cell.time_s), np.diff(cell.value), np.diff(current.at(cell.time_s - lag_s))
    if not steps_a.any():
        return Sag()
    joined = gaps_s <= max(3 * span_s, 3 * float(np.median(gaps_s)))
    sizes_a = np.abs(steps_a[steps_a != 0])
    large = joined & (np.abs(steps_a) >= _LARGE_SHARE * np.quantile(sizes_a, 0.999, method="higher"))
    if not steps_v[large].any():
        return Sag()
    # A wild reading must not outweigh all the others.
    steps_v, steps_a = steps_v[large], steps_a[large]
    most_v = 3 * np.quantile(np.abs(steps_v), 0.9, method="higher") or np.inf
    steps_v = steps_v.clip(-most_v, most_v)
    correlation = -steps_v @ steps_a / math.sqrt((steps_v @ steps_v) * (steps_a @ steps_a))
    return Sag(float(correlation), -float(np.median(steps_v / steps_a)), len(steps_a), float(np.median(np.abs(steps_v))))


def _median(sags: list[Sag]) -> Sag:
    return sorted(sags)[len(sags) // 2]
