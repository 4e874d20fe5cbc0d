"""How the cells' voltage answers a current: the evidence for its sign, and for the cells' resistance."""

import math
from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from bmsd.draft.curve_match import Swing
from bmsd.draft.log_sample import Trace

_MOST_CELLS: Final = 8
_LAGS_S: Final = (0.0, 0.25, 0.5, 1.0, 2.0)  # cell boards report late
_LARGE_SHARE: Final = 0.2  # of the largest steps
_LEAST_STEP_V, _LEAST_DRIFT_V = 0.0025, 0.03
_LEAST_AH_PER_V: Final = 1.0  # a voltage that moves further than that is relaxing


class Sag(NamedTuple):
    """Over the larger steps of the current. Both figures are positive if the voltage falls as the current rises."""

    correlation: float = 0.0
    resistance_ohm: float = math.nan
    steps: int = 0
    size_v: float = 0.0
    noise_v: float = 0.0  # the voltage's steps at other times
    borne_out: bool = False  # by another sensor

    @property
    def is_clear(self) -> bool:
        """Chance gives a correlation of about 1/√steps. One step will do if it is far above the noise."""
        strength, stands_out = abs(self.correlation), self.size_v > max(_LEAST_STEP_V, 3 * self.noise_v)
        stands_out |= self.borne_out
        return (strength > 0.25 and strength * math.sqrt(self.steps) > 3) or (strength > 0.8 and stands_out)

    @property
    def shows_resistance(self) -> bool:
        """Readings that are not taken together follow the current too loosely for that."""
        return self.is_clear and abs(self.correlation) > 0.8 and bool(self.size_v)


def sag(current: Trace, cells: Sequence[Trace], spans_s: Sequence[float] = (0.5, 3.0, 30.0)) -> Sag:
    """The clearest, over steps of these durations and over the delays that cell boards have."""
    cells = [cell for cell in cells[:: math.ceil(len(cells) / _MOST_CELLS) or 1] if len(cell.value) > 1]
    if len(current.value) < 2 or not cells:
        return Sag()
    sags = []
    for span_s in spans_s:
        thinned = [cell.where(np.diff(cell.time_s // span_s, prepend=-1) > 0) for cell in cells]
        by_lag = [_together([_sag(current, cell, lag_s, span_s) for cell in thinned]) for lag_s in _LAGS_S]
        # A load that repeats can fit the wrong way at a long delay, so a longer one must fit clearly better.
        sags.append(
            max(zip(by_lag, _LAGS_S, strict=True), key=lambda pair: abs(pair[0].correlation) - 0.1 * pair[1])[0]
        )
    return max(sags, key=lambda each: (each.is_clear, abs(each.correlation)))


def drift(swing: Swing) -> float:
    """The correlation of the charge in the cell with its voltage: near 1 or -1 over a long charge or discharge."""
    moved_v = float(np.ptp(np.quantile(swing.voltage_v, [0.05, 0.95])))
    if moved_v < _LEAST_DRIFT_V or swing.charge_ah.max() < _LEAST_AH_PER_V * moved_v:
        return 0.0
    return float(np.corrcoef(swing.charge_ah, swing.voltage_v)[0, 1])


def _sag(current: Trace, cell: Trace, lag_s: float, span_s: float) -> Sag:
    gaps_s, steps_v, steps_a = np.diff(cell.time_s), np.diff(cell.value), np.diff(current.at(cell.time_s - lag_s))
    if not steps_a.any():
        return Sag()
    joined = gaps_s <= max(3 * span_s, 3 * float(np.median(gaps_s)))
    sizes_a = np.abs(steps_a[steps_a != 0])
    large = joined & (np.abs(steps_a) >= _LARGE_SHARE * np.quantile(sizes_a, 0.999, method="higher"))
    if not steps_v[large].any():
        return Sag()
    noise_v = float(np.quantile(np.abs(steps_v[~large]), 0.75)) if not large.all() else 0.002
    # A wild reading must not outweigh all the others.
    steps_v, steps_a = steps_v[large], steps_a[large]
    most_v = 3 * np.quantile(np.abs(steps_v), 0.9, method="higher") or np.inf
    steps_v = steps_v.clip(-most_v, most_v)
    correlation = -steps_v @ steps_a / math.sqrt((steps_v @ steps_v) * (steps_a @ steps_a))
    size_v = float(np.median(np.abs(steps_v)))
    return Sag(float(correlation), -float(np.median(steps_v / steps_a)), len(steps_a), size_v, noise_v)


def _together(sags: list[Sag]) -> Sag:
    """The middle cell's figures, with a correlation that is high only if the cells agree."""
    known = [each for each in sags if each.steps]
    if len(known) < len(sags) / 2:
        return Sag()
    correlation, *others, _ = np.array(known).T
    resistance_ohm, steps, size_v, noise_v = np.median(others, axis=1).tolist()
    return Sag(float(correlation.mean()), resistance_ohm, int(steps), size_v, noise_v)
