"""Fade between counts, from how much faster than before the voltage falls in a discharge from full.

Each such discharge gives a least-squares fit of v = model(z₀ - u q) - k d, for the inverse capacity u and a factor k on
the model's drop d. The model's error biases u, but by the same amount each time. So u is never used by itself: only
its growth since the capacity was last known. Charges are left out, since they show little of the loss.
"""

import math
from typing import Final

from bmsd.cell.equations import CellState, estimated_state, overpotential_v, terminal_v, with_soc
from bmsd.cell.parameter_tables import CellTables
from bmsd.estimation.health.soc_points import Point
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, records
from bmsd.records.estimates import CellEstimates

_FULL_SOC, _FULL_SIGMA = 0.9, 0.02
# Depths, over a new cell's capacity: of the first and the last sample, and between two.
_FIRST, _LAST, _SPACING = 0.03, 0.55, 0.01
_FEWEST_SAMPLES: Final = 20
_RECHARGED: Final = 0.05
_NUDGE: Final = 0.01
_LEAST_SIGNAL_V: Final = 0.01  # for a change of u by one, in what k cannot imitate
_LARGEST_STEP: Final = 0.15
_FEWEST_DISCHARGES, _MEMORY = 4.0, 10.0
_SIGMAS: Final = 2.0
_SHARE_LOST: Final = 0.85  # of the growth; the rest is slower diffusion


def build_fades(count: int) -> Records:
    """The names are part of the stored format."""
    return records(
        count,
        # The present discharge.
        start_soc=math.nan,
        removed=0.0,
        sampled_at=0.0,
        samples=0.0,
        sums=(0.0,) * 5,
        # The recent ones.
        discharges=0.0,
        inverse=1.0,
        variance=0.0,  # of one discharge's u
        # When the capacity was last known.
        known_capacity=math.nan,
        known_inverse=math.nan,
    )


@kernel
def note_quiet_point(fade: Record, point: Point) -> None:
    if point.soc < _FULL_SOC or point.sigma > _FULL_SIGMA:
        return
    if fade.samples >= _FEWEST_SAMPLES:
        _finish_discharge(fade)
    fade.start_soc, fade.removed, fade.sampled_at, fade.samples = point.soc, 0.0, _FIRST - _SPACING, 0.0
    for index in range(len(fade.sums)):
        fade.sums[index] = 0.0


@inline
def follow_discharge(fade: Record, removed: float) -> bool:
    """True if a sample is due. `removed` is NaN where charge may have moved uncounted."""
    fade.removed += removed
    if not fade.removed > fade.sampled_at - _RECHARGED:
        fade.start_soc = math.nan
    return fade.sampled_at + _SPACING <= fade.removed < _LAST and not math.isnan(fade.start_soc)


@kernel
def take_sample(fade: Record, tables: CellTables, estimates: CellEstimates, cell: int) -> None:
    soc, current_a = fade.start_soc - fade.inverse * fade.removed, estimates.sample_a[cell]
    filtered = estimated_state(estimates, cell)
    # The filter's resistance moves within a discharge, and would take up some of the fall.
    state = CellState(soc, filtered.temperature_c, filtered.hysteresis, filtered.polarisation_a, 1.0, 1.0)
    model_v = terminal_v(tables, state, current_a)
    by_inverse_v = fade.removed * (terminal_v(tables, with_soc(state, soc - _NUDGE), current_a) - model_v) / _NUDGE
    drop_v, error_v = overpotential_v(tables, state, current_a), estimates.sample_v[cell] - model_v
    products = by_inverse_v**2, by_inverse_v * drop_v, drop_v**2, by_inverse_v * error_v, drop_v * error_v
    for index, product in enumerate(products):
        fade.sums[index] += product
    fade.sampled_at, fade.samples = fade.removed, fade.samples + 1.0


@inline
def _finish_discharge(fade: Record) -> None:
    uu, ud, dd, ue, de = fade.sums[0], fade.sums[1], fade.sums[2], fade.sums[3], fade.sums[4]
    signal_v2 = uu - ud**2 / dd
    step = (ue - ud * de / dd) / signal_v2
    if signal_v2 > fade.samples * _LEAST_SIGNAL_V**2 and math.isfinite(step):
        step = min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
        fade.discharges = min(fade.discharges + 1.0, _MEMORY)
        fade.inverse += step / fade.discharges
        if fade.discharges > 1.0:
            fade.variance += (step**2 - fade.variance) / (fade.discharges - 1.0)


@inline
def faded_capacity(fade: Record, capacity: float, just_counted: bool) -> float:
    """The capacity as it was last known, less the fade since. NaN while none stands out."""
    if just_counted or math.isnan(fade.known_inverse):
        fade.known_capacity = capacity
        fade.known_inverse = fade.inverse if fade.discharges >= _FEWEST_DISCHARGES else math.nan
    growth = fade.inverse - fade.known_inverse
    if not growth > 0.0:
        return math.nan
    # Loads and weather scatter u. A growth that does not stand out from that counts for little.
    growth *= _SHARE_LOST * growth**2 / (growth**2 + _SIGMAS**2 * fade.variance / _FEWEST_DISCHARGES)
    return fade.known_capacity * fade.known_inverse / (fade.known_inverse + growth)
