"""Core and surface temperature of the true cells.

    C_c T_c' = q - (T_c - T_s) G_c
    C_s T_s' = (T_c - T_s) G_c - (T_s - T_a) G_a + q_heater

The step is a backward Euler one, which is stable at any length.
"""

from bmsd.kernels.jit import kernel
from bmsd.sim.cells import Pack

_BURNT_OUT_C = 600.0


@kernel
def exchange_heat(pack: Pack, duration_s: float) -> None:
    """Spread the heat that the cells have made since the last call."""
    whole = pack.whole
    inner = whole.core_w_per_k * duration_s
    heater_j = whole.heater_w * duration_s / len(pack.cells) if whole.heating else 0.0
    gain = whole.cooling_gain if whole.cooling else 1.0
    for cell in pack.cells:
        outer = gain * cell.ambient_w_per_k * duration_s
        core_j = whole.core_j_per_k * cell.core_c + cell.heat_j + cell.extra_heat_w * duration_s
        surface_j = whole.surface_j_per_k * cell.surface_c + heater_j + outer * (whole.ambient_c + cell.offset_k)
        core_j_per_k, surface_j_per_k = whole.core_j_per_k + inner, whole.surface_j_per_k + inner + outer
        determinant = core_j_per_k * surface_j_per_k - inner * inner
        runaway_k = cell.runaway_k_per_s * duration_s
        cell.core_c = min((core_j * surface_j_per_k + inner * surface_j) / determinant + runaway_k, _BURNT_OUT_C)
        cell.surface_c = min((surface_j * core_j_per_k + inner * core_j) / determinant + runaway_k, _BURNT_OUT_C)
        cell.heat_j = 0.0
