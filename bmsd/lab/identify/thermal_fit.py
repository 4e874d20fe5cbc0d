"""Thermal constants from the measured surface temperature.

A surface sensor shows the heat capacity and the loss to ambient. It does not show the conductance from core to
surface, which keeps a typical value.
"""

from collections.abc import Sequence
from typing import Final

import numpy as np
from scipy import signal
from scipy.optimize import least_squares

from bmsd.config.cell_thermal import ThermalConstants
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.fit_rows import lagged
from bmsd.lab.identify.soc_placement import Track, steps_s

_STEP_S: Final = 5.0
_LEAST_RISE_K: Final = 1.5


def core_temperature_c(track: Track, heat_w: Floats, thermal: ThermalConstants) -> Floats:
    run = track.run
    folds = steps_s(run) * thermal.core_w_per_k / thermal.core_j_per_k
    return lagged(folds, run.temperature_c + heat_w / thermal.core_w_per_k, run.temperature_c[0])


def surface_rise_k(thermal: ThermalConstants, heat_w: Floats, step_s: float) -> Floats:
    """Over ambient, from an even start, for heat at even steps."""
    core, surface, inner, outer = (value for _, value in thermal)
    denominator = [core * surface, core * (inner + outer) + surface * inner, inner * outer]
    numerator, denominator, _ = signal.cont2discrete(([inner], denominator), step_s)
    return signal.lfilter(numerator.ravel(), denominator, heat_w)


def evenly(time_s: Floats, heat_w: Floats, step_s: float) -> tuple[Floats, Floats]:
    """An even time axis, and the mean heat over each of its steps."""
    even_s = np.arange(time_s[0], time_s[-1], step_s)
    heat_j = np.interp(even_s, time_s, np.cumsum(heat_w * np.diff(time_s, prepend=time_s[0])))
    return even_s, np.diff(heat_j, prepend=0) / step_s


def fit_thermal(tracks: Sequence[Track], heats_w: Sequence[Floats], capacity_ah: float) -> ThermalConstants | None:
    typical, tests = ThermalConstants.typical(capacity_ah), []
    for track, heat_w in zip(tracks, heats_w, strict=True):
        run = track.run
        loaded = np.flatnonzero(np.abs(run.current_a) > 0.2 * capacity_ah)
        if run.temperature_measured and len(loaded) and run.time_s[-1] - run.time_s[loaded[0]] > 100 * _STEP_S:
            even_s, even_w = evenly(run.time_s[loaded[0] :], heat_w[loaded[0] :], _STEP_S)
            surface_c = np.interp(even_s, run.time_s, run.temperature_c)
            if np.ptp(surface_c) > _LEAST_RISE_K:
                tests.append((even_w, surface_c))
    if not tests:
        return None

    def constants(logs: Floats) -> ThermalConstants:
        capacity, loss = np.exp(logs).tolist()
        return typical.scaled(capacity).model_copy(
            update={"core_w_per_k": typical.core_w_per_k, "ambient_w_per_k": loss * typical.ambient_w_per_k}
        )

    def residuals(logs: Floats) -> Floats:
        thermal, errors = constants(logs), []
        for heat_w, surface_c in tests:
            # Each test has its own ambient, and may begin away from it.
            settling = np.exp(-np.arange(len(heat_w)) * _STEP_S * thermal.ambient_w_per_k / thermal.core_j_per_k)
            error_k = surface_c - surface_rise_k(thermal, heat_w, _STEP_S) - surface_c[0] * settling
            error_k -= (1 - settling) * (error_k @ (1 - settling)) / np.sum((1 - settling) ** 2)
            errors.append(error_k / np.sqrt(len(error_k)))
        return np.concatenate(errors)

    return constants(least_squares(residuals, np.zeros(2), bounds=([-1.5, -2.5], [1.5, 3.5]), diff_step=1e-3).x)
