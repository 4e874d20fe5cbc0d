"""Core and surface temperature of each cell, after Makinejad (2019).

    C_c T_c' = q - G_c (T_c - T_s)
    C_s T_s' = G_c (T_c - T_s) - G_a (T_s - T_a)

A sensor overrules the model's surface. A cell without one gets the mean of the others' corrections, which stands for
the unknown ambient and cooling.
"""

import math
from typing import Final, NamedTuple

from bmsd.cell.equations import estimated_state, overpotential_v
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import kernel
from bmsd.records.estimates import CellEstimates
from bmsd.records.health import CellHealth

_SENSOR_LAG_S: Final = 1.0


class Thermals(NamedTuple):
    core_j_per_k: float
    surface_j_per_k: float
    core_w_per_k: float
    ambient_w_per_k: float


@kernel
def update_temperatures(
    tables: CellTables,
    thermal: Thermals,
    estimates: CellEstimates,
    health: CellHealth,
    measured_c: Floats,
    duration_s: float,
    current_a: float,
) -> None:
    core_c, surface_c = health.core_temperature_c, health.surface_temperature_c
    total_c, sensed = 0.0, 0
    for cell in range(len(core_c)):
        if not math.isnan(measured_c[cell]):
            total_c, sensed = total_c + measured_c[cell], sensed + 1
    if not sensed:
        return
    mean_c, correction_k = total_c / sensed, 0.0
    inner, outer = thermal.core_w_per_k * duration_s, thermal.ambient_w_per_k * duration_s
    gain = -math.expm1(-duration_s / _SENSOR_LAG_S)
    for cell in range(len(core_c)):
        if math.isnan(core_c[cell]):
            core_c[cell] = surface_c[cell] = mean_c if math.isnan(measured_c[cell]) else measured_c[cell]
        heat_j = thermal.surface_j_per_k * surface_c[cell] + inner * core_c[cell] + outer * mean_c
        modelled_c = heat_j / (thermal.surface_j_per_k + inner + outer)
        if math.isnan(measured_c[cell]):
            surface_c[cell] = modelled_c
        else:
            surface_c[cell] += gain * (measured_c[cell] - surface_c[cell])
            correction_k += (surface_c[cell] - modelled_c) / sensed
    gain = -math.expm1(-inner / thermal.core_j_per_k)
    for cell in range(len(core_c)):
        if math.isnan(measured_c[cell]):
            surface_c[cell] += correction_k
        heat_w = current_a * overpotential_v(tables, estimated_state(estimates, cell), current_a)
        rise_k = heat_w / thermal.core_w_per_k if heat_w > 0.0 else 0.0
        core_c[cell] += gain * (surface_c[cell] + rise_k - core_c[cell])
