"""Before and after, on rows that a trial fit has not seen."""

from collections.abc import Callable, Sequence
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.arrays import Bools, Floats
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.surfaces import Model, predict_v
from bmsd.lab.learn.posterior import find_posterior
from bmsd.lab.learn.prior import Prior, as_model
from bmsd.lab.learn.samples import Samples
from bmsd.lab.learn.starts import SOC, expected_starts, place, rows_from

_LEAST_SHARE, _MOST_SHARE = 0.02, 0.7  # of the rows, for a log to be left out whole
_SAME_K: Final = 12.0
_WELL_COVERED: Final = 0.7
_CHARGE_C: Final = 0.02
_PARTS, _EVERY = 15, 5
_ROWS_FOR_ONE_FACT: Final = 30.0
_ERROR_V: Final = 0.01


class Validation(NamedTuple):
    left_out: str
    samples: Samples  # those left out
    before_v: Floats  # measured less modelled
    after_v: Floats

    @property
    def before_rms_v(self) -> float:
        return float(np.sqrt(np.mean(self.before_v**2)))

    @property
    def after_rms_v(self) -> float:
        return float(np.sqrt(np.mean(self.after_v**2)))


def validate(
    prior: Prior, samples: Samples, rows: Rows, names: Sequence[str], advance: Callable[[], object]
) -> Validation:
    """`rows` are the samples as the full fit placed them. They only choose what to leave out."""
    out, left_out = _left_out(rows, np.array(names)[samples.stretch], prior.model.capacity_ah)
    trial, tables = find_posterior(prior, samples.where(~out), advance).model, prior.cell.tables
    # A part of a stretch is placed together with the rest of it, or it could slide to wherever it fits.
    touched = np.isin(samples.stretch, samples.stretch[out])
    errors_v = (
        _errors_v(model, samples.where(touched), tables)[out[touched]] for model in (as_model(prior.cell), trial)
    )
    return Validation(left_out, samples.where(out), *errors_v)


def _left_out(rows: Rows, logs: NDArray[np.str_], capacity_ah: float) -> tuple[Bools, str]:
    """A long log whose ground the others cover, so that the trial need not extrapolate. Else parts of each."""
    covered = {}
    for log in np.unique(logs):
        own, others = rows.where(logs == log), rows.where(logs != log)
        if _LEAST_SHARE < np.mean(logs == log) < _MOST_SHARE:
            near = np.abs(own.temperature_c[::10, None] - others.temperature_c[::5]) < _SAME_K
            same_soc = np.abs(own.soc[::10, None] - others.soc[::5]) < 0.03
            lighter = own.load_a[::10] < 2 * others.load_a.max()
            charging = [np.asarray(each.pairs_a[:, 3] < -_CHARGE_C * capacity_ah) for each in (own, others)]
            same_way = charging[0][::10, None] == charging[1][::5]
            share = float(np.mean((near & same_soc & same_way).any(axis=1) & lighter))
            if share > _WELL_COVERED:
                covered[str(log)] = share**4 * np.ptp(own.soc)
    if covered:
        best = max(covered, key=covered.__getitem__)
        return logs == best, best
    firsts = np.flatnonzero(np.diff(rows.run, prepend=-1))
    parts = [np.arange(count) * _PARTS // count for count in np.diff(firsts, append=len(logs))]
    return np.concatenate(parts) % _EVERY == _EVERY // 2, "a fifth of each stretch"


def _errors_v(model: Model, samples: Samples, tables: CellTables) -> Floats:
    """With only the state at the start of each stretch fitted."""
    parts = (samples.where(samples.stretch == stretch) for stretch in np.unique(samples.stretch))
    return np.concatenate([_stretch_errors_v(model, part, tables) for part in parts])


def _stretch_errors_v(model: Model, samples: Samples, tables: CellTables) -> Floats:
    placed = place(model, samples, tables)
    means, sigmas = expected_starts(samples, placed[:, SOC], tables)
    means[:, SOC] = placed[:, SOC]

    def errors_v(weights: Floats) -> Floats:
        return samples.voltage_v - predict_v(
            model, rows_from(samples, means + sigmas * weights, model.capacity_ah, tables)
        )

    scale_v = _ERROR_V * np.sqrt(max(len(samples.stretch) / _ROWS_FOR_ONE_FACT, 1))
    best = least_squares(lambda weights: np.r_[errors_v(weights) / scale_v, weights], np.zeros(means.size), max_nfev=15)
    return errors_v(best.x)
