"""The estimators that `bmsd estimate --filter` offers. `tools/compare.py --tune` found the rivals' settings."""

import math
from collections.abc import Callable
from functools import partial
from typing import Final

from bmsd.cell.model import PackCell
from bmsd.files.cycler.contents import LabRun
from bmsd.lab.literature import kalman
from bmsd.lab.literature.kalman import Noise
from bmsd.lab.literature.observers import Gains, observe
from bmsd.lab.literature.state_history import results_of
from bmsd.lab.time_series import Results, Series, estimate
from bmsd.records.estimates import Estimates

SETTINGS: Final[dict[str, Gains | Noise]] = {
    "counting": Gains(reset_after_s=1800.0),
    "pi": Gains(proportional=1e-4, integral=1e-10, start_s=1000.0),
    "sliding-mode": Gains(switching=2e-5, boundary=0.01, start_s=300.0),
    "ekf": Noise(10.0, 0.003),
    "joint-ekf": Noise(10.0, 0.0003),
    "dual-ekf": Noise(10.0, 0.003),
    "ukf": Noise(10.0, 0.0003),
}
_METHODS: Final = {"ekf": kalman.EKF, "joint-ekf": kalman.JOINT, "dual-ekf": kalman.DUAL, "ukf": kalman.UKF}


def run_rival(
    name: str, settings: Gains | Noise, run: LabRun, cell: PackCell, initial_soc: float | None, limits: bool = True
) -> Results:
    series, trace = Series.of(run), Estimates.allocate(len(run.time_s)).cells
    start_soc = math.nan if initial_soc is None else initial_soc
    if isinstance(settings, Gains):
        observe(cell.tables, settings, start_soc, series, trace)
    else:
        kalman.run_filter(cell.tables, _METHODS[name], settings, start_soc, series, trace)
    return results_of(trace, series, cell, limits)


ESTIMATORS: Final[dict[str, Callable[..., Results]]] = {
    **{name: partial(run_rival, name, settings) for name, settings in SETTINGS.items()},
    "srukf": estimate,
}
