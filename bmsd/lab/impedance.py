"""An impedance sweep as a circuit, and that circuit as the cell model's resistors.

    Z = Ri + jωL + Σ R / (1 + (jωτ)^α) + Rw · coth(√(jωτw)) / √(jωτw)

This is Makinejad's ZARC and Warburg model, with the leads' inductance, and a second ZARC where the sweep shows
the surface film apart from charge transfer, as a cold cell's does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Final, NamedTuple

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls

from bmsd.errors import InputError
from bmsd.files.cycler.contents import Sweep
from bmsd.kernels.arrays import Floats
from bmsd.results.html.plots import LOGARITHMIC, dots, line, plot, side_by_side

Impedances = NDArray[np.complex128]

# Below this band a cell drifts while it is measured, and above it the leads outweigh the cell.
BAND_HZ: Final = (0.01, 1000.0)
MIN_POINTS: Final = 8
# The magnitude sets the resistances that the cell model takes over, so it counts for more than the phase.
_PHASE_WEIGHT: Final = 0.4
_SECOND_ARC_GAIN: Final = 0.7  # it must bring the residual down to this share
_EXACT: Final = 1e-3


class Arc(NamedTuple):
    """A resistor beside a constant-phase element."""

    resistance_ohm: float
    time_constant_s: float
    exponent: float  # 1 for a capacitor


class Circuit(NamedTuple):
    series_ohm: float
    inductance_h: float
    warburg_ohm: float
    warburg_time_s: float
    arcs: tuple[Arc, ...]  # fastest first

    def impedance_ohm(self, frequency_hz: Floats) -> Impedances:
        jw = 2j * np.pi * frequency_hz
        root = np.sqrt(jw * self.warburg_time_s)
        arcs = sum(arc.resistance_ohm / (1 + (jw * arc.time_constant_s) ** arc.exponent) for arc in self.arcs)
        return self.series_ohm + jw * self.inductance_h + arcs + self.warburg_ohm / (root * np.tanh(root))


@dataclass(frozen=True)
class ImpedanceFit:
    sweep: Sweep
    circuit: Circuit
    band_hz: tuple[float, float]  # of the points that were fitted
    magnitude_error: float  # RMS of |Z fitted| / |Z measured| - 1


def fit_sweep(sweep: Sweep) -> ImpedanceFit:
    inside = _in_band(sweep.frequency_hz, BAND_HZ)
    frequency_hz, measured_ohm = sweep.frequency_hz[inside], sweep.impedance_ohm[inside]
    if (points := len(set(frequency_hz))) < MIN_POINTS:
        raise InputError(f"{sweep.path}: {points} frequencies between 10 mHz and 1 kHz. A fit needs {MIN_POINTS}.")
    circuit, residual = _best_circuit(frequency_hz, measured_ohm, arcs=1)
    if residual > _EXACT:
        richer, richer_residual = _best_circuit(frequency_hz, measured_ohm, arcs=2)
        circuit = richer if richer_residual < _SECOND_ARC_GAIN * residual else circuit
    ratio = circuit.impedance_ohm(frequency_hz) / measured_ohm
    band_hz = (float(frequency_hz[0]), float(frequency_hz[-1]))
    return ImpedanceFit(sweep, circuit, band_hz, _rms(np.abs(ratio) - 1))


def rc_resistances(fit: ImpedanceFit, time_constants_s: Sequence[float] | Floats) -> tuple[float, Floats]:
    """The series resistance, and one for each RC pair, that come nearest to the circuit. They hold for small currents.

    Whatever is faster than the fastest pair goes into the series resistance. A pair that is far slower than the
    lowest frequency swept gets NaN: the sweep says nothing of it.
    """
    tau_s = np.asarray(time_constants_s, np.float64)
    lowest_hz = fit.band_hz[0]
    seen = tau_s < 10 / (2 * np.pi * lowest_hz)
    frequency_hz = np.geomspace(lowest_hz, max(10 / (2 * np.pi * tau_s.min()), 2 * lowest_hz), 60)
    # The Warburg element ends in a capacitor, which in the cell model is the slope of the OCV.
    jw, circuit = 2j * np.pi * frequency_hz, fit.circuit._replace(inductance_h=0.0)
    target_ohm = circuit.impedance_ohm(frequency_hz) - circuit.warburg_ohm / (jw * circuit.warburg_time_s)
    basis = np.column_stack([np.ones(len(jw)), 1 / (1 + np.outer(jw, tau_s[seen]))]) / np.abs(target_ohm)[:, None]
    wanted = target_ohm / np.abs(target_ohm)
    found, _ = nnls(np.vstack([basis.real, basis.imag]), np.concatenate([wanted.real, wanted.imag]))
    pairs_ohm = np.full(len(tau_s), np.nan)
    pairs_ohm[seen] = found[1:]
    return float(found[0]), pairs_ohm


def nyquist_plot(fit: ImpedanceFit) -> Markup:
    swept_hz, measured = fit.sweep.frequency_hz, 1e3 * fit.sweep.impedance_ohm
    fitted_hz = np.geomspace(*fit.band_hz, 200)
    fitted, inside = 1e3 * fit.circuit.impedance_ohm(fitted_hz), _in_band(swept_hz, fit.band_hz)
    nyquist = [line(fitted.real, -fitted.imag, "orange", "fitted")]
    bode = [line(fitted_hz, np.abs(fitted), "orange")]
    for rows, colour, label in ((inside, "blue", "measured"), (~inside, "muted", "outside the band")):
        if rows.any():
            nyquist.append(dots(measured.real[rows], -measured.imag[rows], colour, label, size=5))
            bode.append(dots(swept_hz[rows], np.abs(measured[rows]), colour, size=5))
    return side_by_side(
        plot("−Im Z (mΩ)", "Re Z (mΩ)", nyquist, y={"scaleanchor": "x"}),
        plot("|Z| (mΩ)", "Frequency (Hz)", bode, x=LOGARITHMIC),
    )


def _best_circuit(frequency_hz: Floats, measured_ohm: Impedances, arcs: int) -> tuple[Circuit, float]:
    """The best of several starts, with the time constants spread over the band. Parameters are logarithms."""

    def residuals(parameters: Floats) -> Floats:
        error = np.log(_circuit(parameters).impedance_ohm(frequency_hz) / measured_ohm)
        return np.concatenate([error.real, _PHASE_WEIGHT * error.imag])

    least_ohm, most_ohm = measured_ohm.real.min(), np.abs(measured_ohm).max()
    slow_s, fast_s = 1 / (2 * np.pi * frequency_hz[[0, -1]])
    tiny_ohm, part_ohm = 1e-4 * least_ohm, most_ohm / (arcs + 2)
    lower = np.log([tiny_ohm, tiny_ohm * fast_s, tiny_ohm, fast_s, *(tiny_ohm, fast_s / 3, 0.4) * arcs])
    upper = np.log(
        [2 * most_ohm, most_ohm * fast_s, 50 * most_ohm, 300 * slow_s, *(5 * most_ohm, 3 * slow_s, 1) * arcs]
    )
    results = []
    for taus_s, warburg_s in product(
        combinations(np.geomspace(3 * fast_s, slow_s / 3, 4), arcs), (slow_s, 20 * slow_s)
    ):
        start = [least_ohm, 0.01 * least_ohm * fast_s, part_ohm, warburg_s]
        start += [value for tau_s in taus_s for value in (part_ohm, tau_s, 0.8)]
        start_inside = np.clip(np.log(start), lower, upper)
        results.append(least_squares(residuals, start_inside, bounds=(lower, upper), max_nfev=60))
    best = min(results, key=lambda result: result.cost)
    return _circuit(best.x), _rms(best.fun)


def _circuit(parameters: Floats) -> Circuit:
    series_ohm, inductance_h, warburg_ohm, warburg_time_s, *rest = np.exp(parameters).tolist()
    arcs = sorted((Arc(*rest[at : at + 3]) for at in range(0, len(rest), 3)), key=lambda arc: arc.time_constant_s)
    return Circuit(series_ohm, inductance_h, warburg_ohm, warburg_time_s, tuple(arcs))


def _in_band(frequency_hz: Floats, band_hz: tuple[float, float]) -> NDArray[np.bool_]:
    return (band_hz[0] <= frequency_hz) & (frequency_hz <= band_hz[1])


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
