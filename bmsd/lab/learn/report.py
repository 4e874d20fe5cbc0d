"""The report of what was learnt."""

from pathlib import Path
from typing import Final

import numpy as np
from markupsafe import Markup

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.model import datasheet_resistance_ohm, scaled_cell
from bmsd.lab.identify.surfaces import OCV_SOC, predict_v
from bmsd.lab.learn.learning import Learned
from bmsd.lab.learn.prior import as_model
from bmsd.lab.learn.starts import pulse_ohm
from bmsd.lab.learn.validation import Validation
from bmsd.results.html.page import number, render
from bmsd.results.html.plots import band, dots, line, plot, side_by_side

_WELL_KNOWN: Final = 0.04  # of the capacity
_MOST_DOTS: Final = 1200


def write_report(learned: Learned, parallel: int, how_to_use: str, notes: list[str], path: Path) -> None:
    cell, prior, validation = learned.cell, learned.prior, learned.validation
    better = validation.after_rms_v <= validation.before_rms_v
    remedies: dict[str, list[str]] = {}
    for gap in learned.gaps:
        remedies.setdefault(gap.remedy, []).append(gap.undetermined)
    page = render(
        Path(__file__).with_name("report.html"),
        cell=cell,
        prior_name=prior.cell.file.name,
        validation=validation,
        tone="good" if better and cell.doubt.capacity < _WELL_KNOWN else "warning",
        how_to_use=how_to_use,
        notes=notes,
        prior_ah=prior.model.capacity_ah / parallel,
        resistance_ohm=datasheet_resistance_ohm(scaled_cell(cell).tables),
        prior_ohm=prior.resistance_ohm * parallel,
        curve_doubt_v=float(np.median(cell.doubt.curve_v)),
        remedies=[(remedy, "; ".join(shown)) for remedy, shown in remedies.items()],
        stretches=_stretches(learned),
        trial=_trial(validation),
        curves=_curves(learned, parallel),
        coverage=_coverage(learned),
    )
    path.write_text(page, encoding="utf-8")


def _stretches(learned: Learned) -> list[tuple[str, ...]]:
    model = learned.posterior.model
    table: list[tuple[str, ...]] = []
    for stretch, name in enumerate(learned.names):
        own = learned.samples.stretch == stretch
        rows = learned.posterior.rows.where(own)
        start, end = 100 * rows.soc[[0, -1]].clip(0, 1)
        table.append(
            (
                name,
                number(learned.samples.elapsed_s[own][-1] / SECONDS_PER_HOUR, 1, "h"),
                f"{start:.0f} to {end:.0f}%",
                number(float(np.median(rows.temperature_c)), 0, "°C"),
                number(float(np.abs(rows.current_a).max()) / model.capacity_ah, 2, "C"),
                number(1e3 * float(np.sqrt(np.mean((rows.voltage_v - predict_v(model, rows)) ** 2))), 1, "mV"),
            )
        )
    return table


def _thinned(count: int) -> slice:
    return slice(None, None, count // _MOST_DOTS + 1)


def _trial(validation: Validation) -> Markup:
    samples, few, label = validation.samples, _thinned(len(validation.after_v)), "Hours of logging"
    hours = (np.cumsum(np.diff(samples.elapsed_s, prepend=0).clip(0)) / SECONDS_PER_HOUR)[few]
    errors = (
        dots(hours, 1e3 * validation.before_v[few], "orange", "before"),
        dots(hours, 1e3 * validation.after_v[few], "blue", "after"),
    )
    reach_mv = 1.5e3 * float(np.quantile(np.abs([validation.before_v, validation.after_v]), 0.98)) + 1
    return side_by_side(
        plot("Measured (V)", label, [dots(hours, samples.voltage_v[few], "muted")], link="trial"),
        plot("Measured less modelled (mV)", label, errors, y={"range": [-reach_mv, reach_mv]}, link="trial"),
    )


def _curves(learned: Learned, parallel: int) -> Markup:
    model, rows, doubt = learned.posterior.model, learned.posterior.rows, learned.cell.doubt
    band_v, percent = 2 * np.interp(OCV_SOC, doubt.soc, doubt.curve_v), 100 * OCV_SOC
    usual_c = float(np.median(rows.temperature_c))
    along = rows.where(np.zeros(len(OCV_SOC), np.int64))
    along = along._replace(soc=OCV_SOC, temperature_c=np.full(len(OCV_SOC), usual_c))
    curves, resistances = [band(percent, model.ocv_v - band_v, model.ocv_v + band_v)], []
    for each, colour, label in ((as_model(learned.prior.cell), "orange", "before"), (model, "blue", "after")):
        curves.append(line(percent, each.ocv_v, colour, label))
        resistances.append(line(percent, 1e3 * parallel * pulse_ohm(each, along), colour, label))
    title = f"One cell's resistance to a short pulse at {usual_c:z.0f} °C (mΩ)"
    return side_by_side(
        plot("Open-circuit voltage, with 2σ (V)", "SOC (%)", curves),
        plot(title, "SOC (%)", resistances, y={"rangemode": "tozero"}),
    )


def _coverage(learned: Learned) -> Markup:
    rows, few = learned.posterior.rows, _thinned(len(learned.samples.stretch))
    percent, whole = 100 * rows.soc[few], {"range": [0, 100]}
    span_c = [float(min(rows.temperature_c.min(), 0)) - 5, float(max(rows.temperature_c.max(), 40)) + 5]
    load = dots(percent, rows.current_a[few] / learned.posterior.model.capacity_ah)
    return side_by_side(
        plot(
            "Core temperature (°C)", "SOC (%)", [dots(percent, rows.temperature_c[few])], x=whole, y={"range": span_c}
        ),
        plot("Current, positive on discharge (C)", "SOC (%)", [load], x=whole),
    )
