"""From the fit, which is of one series position, to the file of one cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bmsd import __version__
from bmsd.cell.energy import Load, reachable_soc
from bmsd.cell.parameter_tables import build_tables
from bmsd.config.cell_file import FORMAT_VERSION, CellFile
from bmsd.lab.identify.assembly import rounded
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.surfaces import FIRST_PAIR, HYSTERESIS, KINETIC, OCV_SOC, OHMIC
from bmsd.lab.learn.gaps import Gap, bands_of, steady_bands
from bmsd.lab.learn.posterior import Posterior
from bmsd.lab.learn.prior import TABLE_C, TABLE_SOC, Prior
from bmsd.lab.learn.samples import Samples
from bmsd.lab.learn.uncertainty import uncertainty_of

_LEAST_STEP_V = 2e-5  # so that the curve still rises once it is rounded
_NOTHING_MISSING = "the same again in some months, as the pack ages"


def learned_file(
    name: str,
    prior: Prior,
    samples: Samples,
    posterior: Posterior,
    gaps: Sequence[Gap],
    logs: Sequence[str],
    parallel: int,
) -> CellFile:
    model, rows, before, doubt = posterior.model, posterior.rows, prior.cell.file, uncertainty_of(prior, posterior)
    tables, capacity_ah = np.exp(model.logs), model.capacity_ah / parallel
    floor_v = _LEAST_STEP_V * np.arange(len(OCV_SOC))
    content: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "name": name,
        "capacity_ah": capacity_ah,
        "coulombic_efficiency": before.coulombic_efficiency,
        "voltage_min_v": prior.window_v[0],
        "voltage_max_v": prior.window_v[1],
        "provenance": {
            "source": "The pack's own running",
            "method": f"bmsd {__version__} learn",
            "files": list(logs),
            "notes": f"Where the logs say nothing, it follows {before.name}. {before.provenance.source}".strip(),
        },
        "coverage": _coverage(rows, parallel, capacity_ah),
        "open_circuit": {"soc": OCV_SOC, "voltage_v": np.maximum.accumulate(model.ocv_v - floor_v) + floor_v},
        "dynamics": {
            "time_constants_s": prior.cell.tables.time_constants_s,
            "kinetic_v": np.exp(model.log_kinetic_v),
            # The fit counted the rate in the prior's capacity.
            "hysteresis_rate": prior.cell.tables.hysteresis_rate * model.capacity_ah / prior.model.capacity_ah,
            "pair_doubt": _pair_doubt(samples, rows, before.dynamics.pair_doubt),
            "soc": TABLE_SOC,
            "temperature_c": TABLE_C,
            "surface_lag_h": np.exp(model.log_lag_h),
            "hysteresis_v": tables[HYSTERESIS],
            "ohmic_ohm": tables[OHMIC] * parallel,
            "kinetic_ohm": tables[KINETIC] * parallel,
            "polarisation_ohm": tables[FIRST_PAIR:] * parallel,
            "error_rest_v": doubt.error_rest_v,
            "error_load_ohm": doubt.error_load_ohm * parallel,
        },
        "doubt": {
            "basis": "learned",
            "capacity": doubt.capacity,
            "resistance": min(doubt.resistance, 1.0),
            "soc": OCV_SOC,
            "curve_v": doubt.curve_v,
            "undetermined": [gap.undetermined for gap in gaps],
            "advice": gaps[0].remedy if gaps else _NOTHING_MISSING,
        },
        **_carried_over(before, prior.cell.size / parallel),
    }
    cell_tables, steady = build_tables(CellFile.model_validate(rounded(content))), Load(*[capacity_ah] * 3)
    content["coverage"]["available_capacity_ah"] = [
        capacity_ah * max(1 - reachable_soc(cell_tables, temperature_c, 1.0, steady, prior.window_v[0]), 0.01)
        for temperature_c in content["coverage"]["temperature_c"].tolist()
    ]
    return CellFile.model_validate(rounded(content))


def _carried_over(before: CellFile, size: float) -> dict[str, Any]:
    """What logs cannot show, for a cell that amounts to `size` of the prior file's."""
    sections = before.model_dump(include={"depletion", "ageing"}, exclude_none=True)
    if before.thermal:
        sections["thermal"] = before.thermal.scaled(size).model_dump()
    if before.depletion:
        sections["depletion"]["current_a"] *= size
    if before.ageing:
        sections["ageing"]["exchange_current_a"] = size * np.array(before.ageing.exchange_current_a)
        sections["ageing"]["electrolyte_ohm"] /= size
    return sections


def _pair_doubt(samples: Samples, rows: Rows, before: float) -> float:
    """Steps at the two ends, where every cycle turns, say little of the middle."""
    return float(np.where(bands_of(rows, np.isfinite(rows.soc)), steady_bands(samples, rows), before)[1:-1].mean())


def _coverage(rows: Rows, parallel: int, capacity_ah: float) -> dict[str, Any]:
    nearest = np.abs(rows.temperature_c[:, None] - TABLE_C).argmin(axis=1)
    lines = np.flatnonzero(np.bincount(nearest) > len(nearest) / 100)
    near = [rows.where(nearest == line) for line in lines]
    return {
        "temperature_c": TABLE_C[lines],
        "soc_min": [max(each.soc.min(), 0.0) for each in near],
        "discharge_current_a": [max(each.current_a.max(), 0.0) / parallel for each in near],
        "charge_current_a": [max(-each.current_a.min(), 0.0) / parallel for each in near],
        "available_capacity_ah": [capacity_ah] * len(lines),
    }
