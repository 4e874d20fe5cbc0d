"""An identification's report."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bmsd.config.cell_file import CellFile
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.procedure import Identified
from bmsd.lab.impedance import nyquist_plot
from bmsd.results.html.page import number, render
from bmsd.results.html.plots import MUTED, SERIES, plot


def write_report(identified: Identified, notes: list[str], path: Path) -> None:
    cell, rows = identified.cell, identified.rows
    tests = [
        (
            track.run.path.name,
            number(float(np.median(track.run.temperature_c)), 0, "°C"),
            f"{100 * track.soc.min():.0f} to {100 * track.soc.max():.0f}%",
            number(float(np.abs(track.run.current_a).max()) / cell.capacity_ah, 2, "C"),
            number(_rms_mv(identified.error_v[rows.run == position]), 1, "mV"),
        )
        for position, track in enumerate(identified.placement.tracks)
    ]
    page = render(
        Path(__file__).with_name("report.html"),
        cell=cell,
        validation=identified.validation,
        rms_mv=_rms_mv(identified.error_v),
        notes=notes,
        tests=tests,
        coverage=[[number(value, 2) for value in row] for row in zip(*dict(cell.coverage).values(), strict=True)],
        curves=plot(lambda figure: _draw_curves(figure, cell), "OCV, hysteresis and resistances over SOC", 5.6),
        residuals=plot(lambda figure: _draw_residuals(figure, identified), "Residuals over SOC and temperature"),
        sweeps=[(fit, nyquist_plot(fit)) for fit in identified.sweeps],
    )
    path.write_text(page, encoding="utf-8")


def _rms_mv(error_v: Floats) -> float:
    return 1e3 * float(np.sqrt(np.mean(error_v**2))) if len(error_v) else np.nan


def _draw_curves(figure: Figure, cell: CellFile) -> None:
    (ocv, hysteresis), (fast, slow) = figure.subplots(2, 2, sharex=True)
    dynamics = cell.dynamics
    ocv.plot(100 * np.array(cell.open_circuit.soc), cell.open_circuit.voltage_v, color=MUTED)
    pairs, soc = np.array(dynamics.polarisation_ohm), 100 * np.array(dynamics.soc)
    fast_ohm = np.add(dynamics.ohmic_ohm, dynamics.kinetic_ohm) + pairs[0]
    for line, temperature_c in enumerate(dynamics.temperature_c):
        style = {"color": SERIES[line % len(SERIES)], "linestyle": "-" if line < len(SERIES) else "--"}
        hysteresis.plot(soc, 1e3 * np.array(dynamics.hysteresis_v[line]), label=f"{temperature_c:.0f} °C", **style)
        fast.semilogy(soc, 1e3 * fast_ohm[line], **style)
        slow.semilogy(soc, 1e3 * pairs[1:, line].sum(axis=0), **style)
    ocv.set_title("OCV (V)")
    hysteresis.set_title("Hysteresis (mV)")
    hysteresis.legend(ncols=2)
    fast.set(title="Resistance within a second (mΩ)", xlabel="SOC (%)")
    slow.set(title="Slower polarisation (mΩ)", xlabel="SOC (%)")


def _draw_residuals(figure: Figure, identified: Identified) -> None:
    rows, error_mv = identified.rows, 1e3 * identified.error_v
    panels = (100 * rows.soc, "SOC (%)"), (rows.temperature_c, "Core temperature (°C)")
    for axes, (values, label) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        groups = [group for group in np.array_split(np.argsort(values), 40) if len(group)]
        low, middle, high = np.array([np.quantile(error_mv[group], [0.05, 0.5, 0.95]) for group in groups]).T
        centres = [np.median(values[group]) for group in groups]
        axes.fill_between(centres, low, high, alpha=0.25, linewidth=0, label="5 to 95%")
        axes.plot(centres, middle, label="median")
        axes.set(xlabel=label, title="Measured less modelled (mV)")
    axes.legend()
