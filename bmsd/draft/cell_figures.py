"""The cell's kind, capacity and resistance, and ratings to go with them, as far as a log shows them."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.cell.model import datasheet_resistance_ohm, scaled_cell
from bmsd.config.cell_file import cell_file_of
from bmsd.draft.cells import Cells
from bmsd.draft.chemistry import LFP, Chemistry, Voltages, closest_chemistry, time_on_plateau_s
from bmsd.draft.current import ABSURD_A
from bmsd.draft.curve_match import Swing, best_match, swings_of
from bmsd.draft.finding import Finding
from bmsd.draft.log_sample import Trace, mean_of
from bmsd.draft.response import sag

_BLIND_AH: Final = 60.0
_ACTIVATION_K, _KELVIN = 2500.0, 273.15  # of the generic cells' 10 s resistance
_PULSE_S, _LEAST_SAG_V = 10.0, 0.005
# The least swing of SOC that shows a capacity, and the curve's own error in SOC.
_LEAST_SWING, _LEAST_LFP_SWING, _CURVE_ERROR = 0.12, 0.6, 0.05
_ROUGH_SIGMA, _BLIND_SIGMA = 0.3, 0.4
_MANY_CYCLES_S: Final = 3 * 86_400
_HEADROOM, _ABSURD_USUAL_A = 1.25, 800.0
_ROUND: Final = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)


class CellFigures(NamedTuple):
    chemistry: Chemistry
    capacity_ah: float
    capacity_sigma: float  # as a share of it; NaN where the filter is better off with its default
    capacity_basis: str  # a sentence
    resistance_ohm: float  # NaN where the log does not show it
    rated_a: float
    absurd_a: float  # the largest current in the log if that cannot be true, or else 0


def cell_figures(cells: Cells, current: Finding, temperatures: Finding) -> CellFigures:
    live, load = cells.live, next(iter(current.live), None)
    absurd_a = 0.0
    if load and ((sizes_a := np.abs(load.value)).max() > ABSURD_A or np.median(sizes_a) > _ABSURD_USUAL_A):
        absurd_a = float(sizes_a.max())
        load = load.where(sizes_a <= ABSURD_A) if np.mean(sizes_a > _ABSURD_USUAL_A) < 0.01 else None
    swings = swings_of(load, mean_of(live)) if load and live else []
    measured_ohm = _resistance_ohm(load, live) if load else math.nan
    swings = [swing._replace(resistance_ohm=measured_ohm) for swing in swings]
    signed = "positive" in current.options
    chemistry = closest_chemistry(_voltages(cells), swings[:1] + [each.reversed() for each in swings[:1] if not signed])
    resistance_ohm = measured_ohm * _to_25_c(temperatures)
    believed_a = float(np.abs(load.value).max()) if load else 0.0
    by_charge = _by_charge(chemistry, swings if signed else [])
    capacity_ah, sigma, basis = (
        by_charge or _by_resistance(chemistry, resistance_ohm) or (_BLIND_AH, _BLIND_SIGMA, "is a blind guess")
    )
    capacity_ah = float(f"{capacity_ah:.{3 if sigma < 0.15 else 2}g}")
    rated_a = _rounded_up(max(_HEADROOM * believed_a, min(2 * capacity_ah, 200.0) if sigma < _BLIND_SIGMA else 100.0))
    sentence = f"The capacity of {capacity_ah:g} Ah {basis}. SOC, energy and health depend on it: give the datasheet's."
    if by_charge and load and np.ptp(load.time_s) > _MANY_CYCLES_S:
        # The filter gives each cell this doubt on its own. Over many cycles the model's errors would drive them apart.
        sigma = math.nan
    return CellFigures(chemistry, capacity_ah, sigma, sentence, float(f"{resistance_ohm:.2g}"), rated_a, absurd_a)


def _voltages(cells: Cells) -> Voltages:
    if not (live := cells.live):
        return Voltages(cells.declared_max_v)
    highest_v = [float(np.quantile(trace.value, 0.999, method="nearest")) for trace in live]
    usual_v = float(np.median([trace.typical for trace in live]))
    plateau_s = float(np.median([time_on_plateau_s(trace) for trace in live]))
    return Voltages(cells.declared_max_v, usual_v, float(np.median(highest_v)), max(highest_v), plateau_s)


def _resistance_ohm(current: Trace, cells: list[Trace]) -> float:
    """The median step of voltage over that of current. Readings that are not taken together would make it too low."""
    for span_s in (_PULSE_S, 2.0):
        response = sag(current, cells, [span_s])
        if response.shows_resistance and response.size_v > _LEAST_SAG_V:
            return abs(response.resistance_ohm) or math.nan
    return math.nan


def _to_25_c(temperatures: Finding) -> float:
    """By Arrhenius' law."""
    usual_c = float(np.median([trace.typical for trace in temperatures.live] or [25.0]))
    return math.exp(_ACTIVATION_K * (1 / (25 + _KELVIN) - 1 / (usual_c + _KELVIN)))


def _by_charge(chemistry: Chemistry, swings: list[Swing]) -> tuple[float, float, str] | None:
    """The charge that moved, over the swing of SOC that the curve needs to explain the voltage."""
    curve = cell_file_of(chemistry.cell).open_circuit
    least = _LEAST_LFP_SWING if chemistry.cell == LFP else _LEAST_SWING
    spans = np.array([best_match(curve, swing).soc_span for swing in swings])
    moved_ah = np.array([swing.charge_ah.max() for swing in swings])
    if not (deep := spans >= least).any():
        return None
    capacities_ah, span = moved_ah[deep] / spans[deep], float(spans[deep].max())
    capacity_ah = float(np.median(capacities_ah))
    by_rivals = [
        best_match(cell_file_of(cell).open_circuit, swings[0]).soc_span / spans[0] for cell in chemistry.rivals
    ]
    spreads = float(np.std(capacities_ah)) / capacity_ah, math.sqrt(np.mean(np.log(by_rivals or [1.0]) ** 2))
    sigma = min(math.hypot(_CURVE_ERROR / span, *spreads), _ROUGH_SIGMA)
    moved = f"{moved_ah[deep][spans[deep].argmax()]:.3g} Ah moved the voltage over about {span:.0%} of the curve"
    return capacity_ah, sigma, f"is an estimate, give or take {2 * sigma:.0%}: {moved}"


def _by_resistance(chemistry: Chemistry, resistance_ohm: float) -> tuple[float, float, str] | None:
    if math.isnan(resistance_ohm):
        return None
    typical = scaled_cell(cell_file_of(chemistry.cell)).tables
    capacity_ah = datasheet_resistance_ohm(typical) * typical.capacity_ah / resistance_ohm
    return capacity_ah, _ROUGH_SIGMA, "is a rough guess from the cells' resistance, and may be half or twice the truth"


def _rounded_up(value: float) -> float:
    decade = 10 ** math.floor(math.log10(value))
    return float(f"{next(step * decade for step in _ROUND if step * decade >= value):.3g}")
