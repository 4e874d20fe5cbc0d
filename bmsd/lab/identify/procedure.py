"""The steps of an identification. After Larsson (2021): local fits, smooth surfaces, then global refinement."""

from collections.abc import Callable, Sequence
from typing import Final, NamedTuple

import numpy as np

from bmsd import __version__
from bmsd.config.cell_file import CellFile
from bmsd.config.cell_thermal import ThermalConstants
from bmsd.errors import InputError
from bmsd.files.cycler.contents import LabRun, Sweep
from bmsd.kernels.arrays import Bools, Floats
from bmsd.lab.identify.assembly import assemble
from bmsd.lab.identify.depletion import fit_depletion
from bmsd.lab.identify.fit_rows import Memory, Rows, build_rows, pick_rows
from bmsd.lab.identify.soc_placement import Placement, place_on_soc_axis
from bmsd.lab.identify.surfaces import FIRST_PAIR, KINETIC, OHMIC, Model, predict_v
from bmsd.lab.identify.table_fit import first_guess, refine
from bmsd.lab.identify.thermal_fit import core_temperature_c, fit_thermal
from bmsd.lab.impedance import ImpedanceFit, fit_sweep, rc_resistances

STEPS: Final = 11
_MEMORIES: Final = [
    Memory(time_constants_s, rate)
    for time_constants_s in ((0.5, 6.0, 70.0, 800.0), (1.0, 12.0, 150.0, 2000.0))
    for rate in (15.0, 80.0)
]
_LOCAL_SOC: Final = np.array([0.0, 0.1, 0.3, 0.6, 1.0])
_FINE_SOC: Final = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
_KNOT_SPACING_K: Final = 10.0
_FEWEST_ROWS: Final = 50


class Validation(NamedTuple):
    """Larsson's figure, 100 (1 - |y - ŷ| / |y - mean y|) for y the voltage less OCV, on rows left out of the fit."""

    fit_percent: float
    constant_fit_percent: float
    rms_v: float
    constant_rms_v: float
    left_out: str


class Identified(NamedTuple):
    cell: CellFile
    placement: Placement
    rows: Rows
    error_v: Floats  # measured less modelled
    validation: Validation
    sweeps: list[ImpedanceFit]


def identify(
    tests: Sequence[LabRun | Sweep],
    name: str,
    advance: Callable[[str], object] = str,
    source: str = "",
    notes: str = "",
) -> Identified:
    """`advance` is told of each of the STEPS as it begins."""
    runs = [test for test in tests if isinstance(test, LabRun)]
    sweeps = [fit_sweep(test) for test in tests if isinstance(test, Sweep)]
    if not runs:
        raise InputError(f"{tests[0].path}: an impedance sweep shows no capacity or OCV. Add a discharge from full.")
    advance("placing the tests")
    placement = place_on_soc_axis(runs)
    tracks, capacity_ah = placement.tracks, placement.capacity_ah
    picks = pick_rows(tracks, capacity_ah)
    rows = build_rows(tracks, picks, [track.run.temperature_c for track in tracks], _MEMORIES[0])
    if len(rows.soc) < _FEWEST_ROWS:
        raise InputError(f"{runs[0].path}: too few rows to fit a model to. Log at least once a minute.")
    temperatures_c = _temperature_knots(rows)

    advance("heat")
    guess = first_guess(rows, capacity_ah)
    rough, _ = refine(guess.on_grid(_LOCAL_SOC, temperatures_c), rows.where(np.arange(0, len(rows.soc), 3)), 12, 8.0)
    heats_w = [((rough.open_circuit_v(each.soc) - each.run.voltage_v) * each.run.current_a).clip(0) for each in tracks]
    thermal = fit_thermal(tracks, heats_w, capacity_ah)
    assumed = thermal or ThermalConstants.typical(capacity_ah)
    cores_c = [core_temperature_c(track, heat_w, assumed) for track, heat_w in zip(tracks, heats_w, strict=True)]

    candidates = []
    for memory in _MEMORIES:
        advance("local fits")
        rows = build_rows(tracks, picks, cores_c, memory)
        local, cost = refine(_with_sweeps(rough, sweeps, memory), rows.where(np.arange(0, len(rows.soc), 3)), 12, 2.0)
        candidates.append((cost, memory, local, rows))
    _, memory, local, rows = min(candidates, key=lambda candidate: candidate[0])

    advance("depletion")
    depletion, lost_v = fit_depletion(local, rows, tracks, picks)
    rows = rows._replace(voltage_v=rows.voltage_v + lost_v)

    advance("global refinement")
    model, _ = refine(local.on_grid(_FINE_SOC, temperatures_c), rows, 24, 2.0)
    validation = _validate(guess, rows, temperatures_c, advance)
    advance("model error")
    provenance = {
        "source": source,
        "method": f"bmsd {__version__} identify",
        "files": [test.path.name for test in tests],
        "notes": notes,
    }
    extras = {key: found.model_dump() for key, found in (("thermal", thermal), ("depletion", depletion)) if found}
    cell = assemble(name, placement, model, memory, rows, provenance=provenance, **extras)
    return Identified(cell, placement, rows, rows.voltage_v - predict_v(model, rows), validation, sweeps)


def _temperature_knots(rows: Rows) -> Floats:
    low_c, high_c = np.quantile(rows.temperature_c, [0.005, 0.995]).round()
    count = round((high_c - low_c) / _KNOT_SPACING_K) + 1
    return np.linspace(low_c, high_c, count).round(1) if count > 1 else np.array([(low_c + high_c) / 2])


def _with_sweeps(model: Model, sweeps: Sequence[ImpedanceFit], memory: Memory) -> Model:
    """A sweep's resistors become the prior at its temperature, where the time series cannot tell them apart."""
    logs = model.logs.copy()
    for fit in sweeps:
        line = np.abs(model.temperature_c - fit.sweep.temperature_c).argmin()
        if abs(model.temperature_c[line] - fit.sweep.temperature_c) < _KNOT_SPACING_K:
            series_ohm, pairs_ohm = rc_resistances(fit, memory.time_constants_s)
            ohmic_ohm = min(fit.circuit.series_ohm, 0.95 * series_ohm)
            found = {OHMIC: ohmic_ohm, KINETIC: series_ohm - ohmic_ohm} | dict(enumerate(pairs_ohm, start=FIRST_PAIR))
            for layer, ohm in found.items():
                if ohm > 0:
                    logs[layer, line] += np.log(ohm) - np.median(logs[layer, line])
    return model._replace(logs=logs)


def _left_out(rows: Rows) -> tuple[Bools, str]:
    """Whole tests where there are enough, since neighbouring rows share their errors."""
    runs = np.unique(rows.run)
    coldest_c = np.array([rows.temperature_c[rows.run == run].min() for run in runs])
    # Without its coldest or its warmest tests a model has to extrapolate, which is another question.
    between = np.minimum(coldest_c - coldest_c.min(), coldest_c.max() - coldest_c) > _KNOT_SPACING_K / 2
    inner = runs[between] if between.any() else runs
    if len(inner) >= 8:
        return np.isin(rows.run, inner[1::4]), "every fourth test"
    return np.arange(len(rows.run)) * 40 // len(rows.run) % 4 == 1, "every fourth of 40 stretches"


def _validate(guess: Model, rows: Rows, temperatures_c: Floats, advance: Callable[[str], object]) -> Validation:
    out, left_out = _left_out(rows)
    kept, unseen = rows.where(np.flatnonzero(~out)[::2]), rows.where(out)
    advance("validation")
    constant, _ = refine(guess, kept, 12, 8.0)
    advance("validation")
    local, _ = refine(constant.on_grid(_LOCAL_SOC, temperatures_c), kept, 14, 8.0)
    scheduled, _ = refine(local.on_grid(_FINE_SOC, temperatures_c), kept, 12, 2.0)
    spread_v = float(np.std(unseen.voltage_v - scheduled.open_circuit_v(unseen.soc)))
    rms_v = [
        float(np.sqrt(np.mean((unseen.voltage_v - predict_v(each, unseen)) ** 2))) for each in (scheduled, constant)
    ]
    return Validation(100 * (1 - rms_v[0] / spread_v), 100 * (1 - rms_v[1] / spread_v), rms_v[0], rms_v[1], left_out)
