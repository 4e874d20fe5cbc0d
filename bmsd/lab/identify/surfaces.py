"""The cell model as a function of its tables, with its derivatives. The equations are `bmsd.cell.equations`'.

Every table but the OCV holds logarithms, so it stays positive.
"""

from typing import Final, NamedTuple, Self

import numpy as np
from scipy import sparse

from bmsd.kernels.arrays import Floats, Ints
from bmsd.lab.identify.fit_rows import Rows

OCV_SOC: Final[Floats] = np.unique(
    np.round(np.r_[0:0.02:0.005, 0.02:0.1:0.01, 0.1:0.96:0.02, 0.96:0.99:0.01, 0.99:1.001:0.0025], 4)
)
HYSTERESIS, OHMIC, KINETIC, FIRST_PAIR = range(4)
LAYERS: Final = FIRST_PAIR + 4
_NUDGE: Final = 0.002


class Model(NamedTuple):
    soc: Floats
    temperature_c: Floats
    capacity_ah: float
    ocv_v: Floats  # at OCV_SOC
    logs: Floats  # [layer, temperature, SOC]
    log_lag_h: Floats  # [temperature]
    log_kinetic_v: float

    @property
    def vector(self) -> Floats:
        return np.concatenate([self.ocv_v, self.logs.ravel(), self.log_lag_h, [self.log_kinetic_v]])

    def with_vector(self, vector: Floats) -> Self:
        ocv_v, logs, lag, kinetic = np.split(vector, np.cumsum([len(OCV_SOC), self.logs.size, len(self.log_lag_h)]))
        return self._replace(ocv_v=ocv_v, logs=logs.reshape(self.logs.shape), log_lag_h=lag, log_kinetic_v=kinetic[0])

    def on_grid(self, soc: Floats, temperature_c: Floats) -> Self:
        by_soc, by_temperature = resampling(self.soc, soc), resampling(self.temperature_c, temperature_c)
        logs = by_temperature @ self.logs @ by_soc.T
        return self._replace(soc=soc, temperature_c=temperature_c, logs=logs, log_lag_h=by_temperature @ self.log_lag_h)

    def open_circuit_v(self, soc: Floats) -> Floats:
        knots, shares = _neighbours(OCV_SOC, soc, extend=True)
        return (self.ocv_v[knots] * shares).sum(axis=1)


def _neighbours(knots: Floats, at: Floats, extend: bool = False) -> tuple[Ints, Floats]:
    """The two knots around each place, and their weights."""
    if len(knots) == 1:
        return np.zeros((len(at), 2), np.int64), np.full((len(at), 2), 0.5)
    below = np.searchsorted(knots, at).clip(1, len(knots) - 1) - 1
    share = (at - knots[below]) / np.diff(knots)[below]
    share = share if extend else share.clip(0, 1)
    return np.column_stack([below, below + 1]), np.column_stack([1 - share, share])


def resampling(knots: Floats, at: Floats) -> Floats:
    return np.column_stack([np.interp(at, knots, unit) for unit in np.eye(len(knots))])


class _Terms(NamedTuple):
    voltage_v: Floats
    by_layer: Floats  # [layer, row]: the voltage's derivative by each logarithm
    by_kinetic: Floats
    corners: Ints
    weights: Floats


def _terms(model: Model, rows: Rows, surface_soc: Floats) -> _Terms:
    columns, by_column = _neighbours(model.soc, surface_soc)
    lines, by_line = _neighbours(model.temperature_c, rows.temperature_c)
    corners = (lines[:, :, None] * len(model.soc) + columns[:, None, :]).reshape(-1, 4)
    weights = (by_line[:, :, None] * by_column[:, None, :]).reshape(-1, 4)
    values = np.exp(np.einsum("lrc,rc->lr", model.logs.reshape(LAYERS, -1)[:, corners], weights))
    parts = values * np.vstack([rows.hysteresis, -rows.current_a, -rows.current_a, -rows.pairs_a.T])
    kinetic_v, bent = np.exp(model.log_kinetic_v), slice(KINETIC, FIRST_PAIR + 1)
    ratio = parts[bent].sum(axis=0) / kinetic_v
    bent_v, slope = kinetic_v * np.arcsinh(ratio), 1 / np.sqrt(1 + ratio**2)
    voltage_v = model.open_circuit_v(surface_soc) + parts.sum(axis=0) - kinetic_v * ratio + bent_v
    parts[bent] *= slope
    return _Terms(voltage_v, parts, bent_v - kinetic_v * ratio * slope, corners, weights)


def _lag(model: Model, rows: Rows) -> Floats:
    lag_h = np.exp(np.interp(rows.temperature_c, model.temperature_c, model.log_lag_h))
    return lag_h * rows.pairs_a[:, 2] / model.capacity_ah


def surface_soc(model: Model, rows: Rows) -> Floats:
    return rows.soc - _lag(model, rows)


def predict_v(model: Model, rows: Rows) -> Floats:
    return _terms(model, rows, surface_soc(model, rows)).voltage_v


def jacobian(model: Model, rows: Rows) -> sparse.csr_array:
    """Of the predicted voltages, by `model.vector`."""
    lag = _lag(model, rows)
    soc = rows.soc - lag
    terms = _terms(model, rows, soc)
    by_soc = (_terms(model, rows, soc + _NUDGE).voltage_v - terms.voltage_v) / _NUDGE
    first, size = len(OCV_SOC), model.logs[0].size
    lines, by_line = _neighbours(model.temperature_c, rows.temperature_c)
    blocks = [
        _neighbours(OCV_SOC, soc, extend=True),
        *((first + n * size + terms.corners, terms.weights * terms.by_layer[n, :, None]) for n in range(LAYERS)),
        (first + LAYERS * size + lines, -(by_soc * lag)[:, None] * by_line),
        (np.full((len(soc), 1), len(model.vector) - 1), terms.by_kinetic[:, None]),
    ]
    columns, values = (np.hstack(part) for part in zip(*blocks, strict=True))
    starts = np.arange(len(soc) + 1) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(soc), len(model.vector)))
