"""Which way a file's current flows. Cyclers disagree, and some give it no sign at all."""

import re
from typing import Final

import numpy as np

from bmsd.files.tables.units import folded
from bmsd.kernels.arrays import Floats

_DISCHARGING: Final = re.compile(r"d|.*(dch|disch|dischg|entlad).*|dis|ela")
_CHARGING: Final = re.compile(r"c|.*(chg|charg).*|cha|lad(en)?")
_AGREEMENT: Final = 0.6  # four parts of the evidence against one
_LEAST_RESPONSE_V: Final = 0.002


def state_signs(states: list[str]) -> Floats:
    """1 where the cycler says that it discharges, -1 where it charges, else 0."""
    signs = {state: _sign_of(folded(state)) for state in set(states)}
    return np.array([signs[state] for state in states])


def _sign_of(state: str) -> float:
    return 1.0 if _DISCHARGING.fullmatch(state) else -1.0 if _CHARGING.fullmatch(state) else 0.0


def by_states(current_a: Floats, signs: Floats) -> Floats | None:
    """The current, positive on discharge, if the cycler's states settle it."""
    stated = signs * current_a
    if not stated.any():
        return None
    if (current_a[signs != 0] >= 0).all() and (stated > 0).any() and (stated < 0).any():  # magnitudes
        return np.where(signs < 0, -current_a, current_a)
    sign = _verdict(stated)
    return sign * current_a if sign else None


def by_response(current_a: Floats, voltage_v: Floats) -> float:
    """1 if the current is positive on discharge, -1 if on charge, 0 if the voltage does not tell.

    More discharge lowers the voltage at once; and where the current never changes, a discharge lowers it slowly.
    """
    if len(current_a) > 2:
        # Over two rows, because the voltage may be sampled a row late.
        step_a, step_v = current_a[2:] - current_a[:-2], voltage_v[2:] - voltage_v[:-2]
        steps = (np.abs(step_a) > 0.1 * np.abs(current_a).max()) & (np.abs(step_v) > _LEAST_RESPONSE_V)
        if steps.any():
            return _verdict(-(np.sign(step_a) * step_v)[steps])
    drift_v = -np.sum(np.sign(current_a[1:]) * np.diff(voltage_v))
    return float(np.sign(drift_v)) if abs(drift_v) > max(_LEAST_RESPONSE_V, 0.5 * np.ptp(voltage_v)) else 0.0


def _verdict(evidence: Floats) -> float:
    total = evidence.sum()
    return float(np.sign(total)) if abs(total) > _AGREEMENT * np.abs(evidence).sum() else 0.0
