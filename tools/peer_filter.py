"""The estimator's model, written plainly for filterpy: the independent implementation that tests and benchmark use."""

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from bmsd.cell.parameter_tables import CURVE_STEP, OCV, SOC_FIRST
from bmsd.estimation.soc.bank import STATES, Bank
from bmsd.kernels.arrays import Floats


def unscented_filter(states: int, move: object, output: object) -> UnscentedKalmanFilter:
    alpha = (3 / states) ** 0.5
    points = MerweScaledSigmaPoints(states, alpha, beta=alpha**2, kappa=0)
    return UnscentedKalmanFilter(states, 1, 1.0, hx=output, fx=move, points=points)


class PeerFilter:
    """Follows one cell of a bank. It takes the table look-ups and the noise from there, so it is spared their cost."""

    def __init__(self, bank: Bank, cell: int = 0) -> None:
        self._bank, self._cell, self._curve = bank, cell, bank.tables.curves[:, OCV].tolist()
        self.filter = unscented_filter(STATES, self._move, self._output)
        root = bank.belief.root[:, :, cell]
        self.filter.x, self.filter.P = bank.belief.mean[:, cell].copy(), root @ root.T

    def step(self, step_s: float, current_a: float, voltage_v: float) -> None:
        """Call it after the bank has taken the same step."""
        bank = self._bank
        self._current_c, self._decay = current_a / bank.tables.capacity_ah, bank.decay.tolist()
        self._terms = bank.terms._make(column.item(self._cell) for column in bank.terms)
        self.filter.Q = np.diag(bank.noise**2)
        self.filter.predict(step_s)
        self.filter.update(np.array([voltage_v]), R=self._terms.noise_variance)

    def _move(self, x: Floats, step_s: float) -> list[float]:
        soc, third, fourth, hysteresis, rest, load, offset, inverse_capacity, resistance, bias = x.tolist()
        _, to_third, to_fourth, to_hysteresis, to_rest, to_load, to_offset, *_ = self._decay
        current_c, target = self._current_c - bias, -1.0 if self._current_c > 0 else 1.0
        return [
            soc - current_c * inverse_capacity * step_s / 3600,
            current_c + to_third * (third - current_c),
            current_c + to_fourth * (fourth - current_c),
            target + to_hysteresis * (hysteresis - target),
            *(to_rest * rest, to_load * load, to_offset * offset, inverse_capacity, resistance, bias),
        ]

    def _output(self, x: Floats) -> list[float]:
        soc, third, fourth, hysteresis, rest, load, offset, _, resistance, _ = x.tolist()
        terms = self._terms
        surface_soc = soc - terms.lag_h * third
        below, share = divmod((surface_soc - SOC_FIRST) / CURVE_STEP, 1)
        ocv_v = (1 - share) * self._curve[int(below)] + share * self._curve[int(below) + 1]
        ocv_v += terms.hysteresis_slope_v * min(max(surface_soc - terms.surface_soc, -0.02), 0.02)
        drop_v = terms.fast_drop_v + terms.third_pair_v * third + terms.fourth_pair_v * fourth
        error_v = terms.rest_error_v * rest + terms.load_error_v * load + offset
        return [ocv_v + terms.hysteresis_v * hysteresis - resistance * drop_v + error_v]
