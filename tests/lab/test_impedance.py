from pathlib import Path

import numpy as np
import pytest

from bmsd.errors import InputError
from bmsd.files.cycler.reader import ReadOptions, Sweep, read_test
from bmsd.lab.impedance import fit_sweep, nyquist_plot, rc_resistances

FREQUENCY_HZ = np.geomspace(0.01, 1000, 41)
JW = 2j * np.pi * FREQUENCY_HZ


def sweep_of(impedance_ohm, frequency_hz=FREQUENCY_HZ):
    return Sweep(Path("sweep.csv"), frequency_hz, impedance_ohm, 3.7, 25.0)


def test_the_digatron_sweep_fits_within_three_percent_of_its_magnitude(data):
    sweep = read_test(data / "cycler_exports/digatron_18650pf_eis.csv", ReadOptions())
    fit = fit_sweep(sweep)
    band = (sweep.frequency_hz >= 0.01) & (sweep.frequency_hz <= 1000)
    ratio = np.abs(fit.circuit.impedance_ohm(sweep.frequency_hz) / sweep.impedance_ohm)[band]
    assert np.sqrt(np.mean((ratio - 1) ** 2)) == pytest.approx(fit.magnitude_error)
    assert fit.magnitude_error < 0.03
    assert fit.circuit.series_ohm == pytest.approx(0.027, rel=0.2)  # where the sweep crosses the real axis
    assert nyquist_plot(fit).count("<figure") == 2


def test_a_known_zarc_and_warburg_are_recovered():
    resistance, q, alpha, warburg_r, warburg_c = 0.012, 2.0, 0.75, 0.03, 2000.0
    warburg = np.sqrt(warburg_r / (JW * warburg_c)) / np.tanh(np.sqrt(JW * warburg_r * warburg_c))
    circuit = fit_sweep(sweep_of(0.02 + resistance / (1 + resistance * q * JW**alpha) + warburg)).circuit
    assert circuit.series_ohm == pytest.approx(0.02, rel=0.01)
    assert circuit.arcs == (pytest.approx((resistance, (resistance * q) ** (1 / alpha), alpha), rel=0.02),)
    assert circuit.warburg_ohm == pytest.approx(warburg_r, rel=0.05)


def test_fast_arcs_join_the_series_resistance_and_unseen_pairs_stay_unknown():
    fit = fit_sweep(sweep_of(0.02 + 0.01 / (1 + JW * 0.002) + 0.015 / (1 + JW * 2.0)))
    series_ohm, pairs_ohm = rc_resistances(fit, (2, 15, 1000))
    assert series_ohm == pytest.approx(0.03, rel=0.02)
    assert pairs_ohm == pytest.approx([0.015, 0, np.nan], abs=5e-4, nan_ok=True)


def test_a_few_points_are_refused():
    with pytest.raises(InputError, match=r"sweep\.csv: 3 frequencies"):
        fit_sweep(sweep_of(np.full(3, 0.02 - 0.001j), FREQUENCY_HZ[:3]))
