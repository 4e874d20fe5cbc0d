"""Finding the collapse of voltage that comes when a heavy discharge outruns the electrolyte."""

from collections.abc import Sequence
from typing import Final

import numpy as np
from scipy.optimize import least_squares

from bmsd.config.cell_depletion import Depletion
from bmsd.kernels.arrays import Floats, Ints
from bmsd.lab.identify.fit_rows import Rows, lagged
from bmsd.lab.identify.soc_placement import Track, steps_s
from bmsd.lab.identify.surfaces import Model, predict_v
from bmsd.lab.identify.table_fit import refine

_ROUNDS: Final = 5
_FIRST_TIME_CONSTANT_S: Final = 30.0
_MILD_SHARE: Final = 0.5  # of the greatest lagged current, below which the circuit alone is taken to hold
_LEAST_C: Final = 2.0  # of lagged current, below which no cell is looked at
_EXPLAINED: Final = 0.6  # of the squared error under heavy load, for a collapse to be believed


def fit_depletion(
    model: Model, rows: Rows, tracks: Sequence[Track], picks: Sequence[Ints]
) -> tuple[Depletion | None, Floats]:
    """Returns the depletion, if the tests show one, and the voltage that it takes from each row."""

    def lagged_a(time_constant_s: float) -> Floats:
        runs = (track.run for track in tracks)
        parts = [lagged(steps_s(run) / time_constant_s, run.current_a)[at] for run, at in zip(runs, picks, strict=True)]
        return np.concatenate(parts).clip(0)

    def lost_v(logs: Floats) -> Floats:
        time_constant_s, current_a, exponent = np.exp(logs)
        return (lagged_a(time_constant_s) / current_a) ** exponent

    load_a, nothing = lagged_a(_FIRST_TIME_CONSTANT_S), (None, np.zeros(len(rows.soc)))
    if load_a.max() < _LEAST_C * model.capacity_ah:
        return nothing
    heavy = load_a > _MILD_SHARE * load_a.max()
    model, _ = refine(model, rows.where(np.flatnonzero(~heavy)[::3]), 8)
    logs = np.log([_FIRST_TIME_CONSTANT_S, 1.2 * load_a.max(), 4.0])
    bounds = np.log([5.0, 0.5 * load_a.max(), 2.0]), np.log([200.0, 10 * load_a.max(), 19.0])
    for turn in range(_ROUNDS):
        error_v = rows.voltage_v - predict_v(model, rows)
        fit = least_squares(lambda logs, error_v=error_v: error_v + lost_v(logs), logs, bounds=bounds)
        if not turn and np.sum(fit.fun[heavy] ** 2) > (1 - _EXPLAINED) * np.sum(error_v[heavy] ** 2):
            return nothing
        logs = fit.x
        restored = rows._replace(voltage_v=rows.voltage_v + lost_v(logs))
        model, _ = refine(model, restored.where(np.arange(0, len(rows.soc), 3)), 4)
    time_constant_s, current_a, exponent = np.exp(logs).tolist()
    return Depletion(time_constant_s=time_constant_s, current_a=current_a, exponent=exponent), lost_v(logs)
