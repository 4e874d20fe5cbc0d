"""An identification's report."""

from pathlib import Path

import numpy as np
from markupsafe import Markup

from bmsd.config.cell_file import CellFile
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.procedure import Identified
from bmsd.lab.impedance import nyquist_plot
from bmsd.results.html.page import number, render
from bmsd.results.html.plots import LOGARITHMIC, SERIES, Trace, band, line, plot, side_by_side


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
        curves=_curves(cell),
        residuals=side_by_side(
            _residuals(identified, 100 * rows.soc, "SOC (%)"),
            _residuals(identified, rows.temperature_c, "Core temperature (°C)"),
        ),
        sweeps=[(fit, nyquist_plot(fit)) for fit in identified.sweeps],
    )
    path.write_text(page, encoding="utf-8")


def _rms_mv(error_v: Floats) -> float:
    return 1e3 * float(np.sqrt(np.mean(error_v**2))) if len(error_v) else np.nan


def _curves(cell: CellFile) -> Markup:
    dynamics, rest = cell.dynamics, cell.open_circuit
    pairs, soc = np.array(dynamics.polarisation_ohm), 100 * np.array(dynamics.soc)

    def by_temperature(table: Floats) -> list[Trace]:
        return [
            line(soc, 1e3 * row, SERIES[at % len(SERIES)], f"{heat_c:z.0f} °C", "solid" if at < len(SERIES) else "dash")
            for at, (heat_c, row) in enumerate(zip(dynamics.temperature_c, table, strict=True))
        ]

    fast_ohm = np.add(dynamics.ohmic_ohm, dynamics.kinetic_ohm) + pairs[0]
    return side_by_side(
        plot("OCV (V)", "SOC (%)", [line(100 * np.array(rest.soc), rest.voltage_v, "muted")]),
        plot("Hysteresis (mV)", "SOC (%)", by_temperature(np.array(dynamics.hysteresis_v))),
        plot("Resistance within a second (mΩ)", "SOC (%)", by_temperature(fast_ohm), y=LOGARITHMIC),
        plot("Slower polarisation (mΩ)", "SOC (%)", by_temperature(pairs[1:].sum(axis=0)), y=LOGARITHMIC),
    )


def _residuals(identified: Identified, values: Floats, label: str) -> Markup:
    groups = [group for group in np.array_split(np.argsort(values), 40) if len(group)]
    low, middle, high = np.array([np.quantile(1e3 * identified.error_v[each], [0.05, 0.5, 0.95]) for each in groups]).T
    centres = [np.median(values[group]) for group in groups]
    traces = band(centres, low, high, name="5 to 95%"), line(centres, middle, name="median")
    return plot("Measured less modelled (mV)", label, traces)
