"""The anode's potential at the separator, where lithium plates first, and the SEI growth that it drives.

    φ = U(s) - (2RT / F) asinh(i / 2 i_0(s, T)) - R_e i,        s = z + D i_lagged / Q

for a charge current i. Plating begins below φ = 0. The SEI's side reaction follows Tafel's law, so its rate goes as
exp(-F φ / 2RT): Plett, Battery Management Systems II (2016), section 7.4.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.config.cell_ageing import AgeingParameters
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel

KELVIN: Final = 273.15
_REFERENCE_K: Final = 298.15
_VOLTS_PER_K: Final = 2 * 8.314462 / 96485.33
_HALVINGS: Final = 12


class Anode(NamedTuple):
    """Of one series position."""

    potential_v: Floats
    exchange_a: Floats
    exchange_activation_k: float
    electrolyte_ohm: float
    lead_per_a: float
    sei_activation_k: float
    margin_v: float

    @classmethod
    def of(cls, ageing: AgeingParameters, capacity_ah: float, size: float = 1.0) -> Self:
        return cls(
            np.array(ageing.anode_potential_v),
            size * np.array(ageing.exchange_current_a),
            ageing.exchange_activation_k,
            ageing.electrolyte_ohm / size,
            ageing.surface_lead_h / (size * capacity_ah),
            ageing.sei_activation_k,
            ageing.plating_margin_v,
        )


@inline
def _at(values: Floats, soc: float) -> float:
    position = (len(values) - 1) * (min(soc, 1.0) if soc > 0.0 else 0.0)
    below = min(int(position), len(values) - 2)
    return values[below] + (position - below) * (values[below + 1] - values[below])


@kernel
def potential_v(anode: Anode, soc: float, temperature_c: float, charge_a: float, lagged_a: float) -> float:
    """`lagged_a` is the charge current as the diffusion pair has followed it."""
    kelvin, surface = temperature_c + KELVIN, soc + anode.lead_per_a * lagged_a
    exchange_a = _at(anode.exchange_a, surface) * math.exp(
        anode.exchange_activation_k * (1 / _REFERENCE_K - 1 / kelvin)
    )
    kinetic_v = _VOLTS_PER_K * kelvin * math.asinh(charge_a / (2 * exchange_a))
    return _at(anode.potential_v, surface) - kinetic_v - anode.electrolyte_ohm * charge_a


@kernel
def plating_limit_a(anode: Anode, soc: float, temperature_c: float, lagged_a: float, most_a: float) -> float:
    """The largest charge current, up to `most_a`, that keeps the margin."""
    if potential_v(anode, soc, temperature_c, most_a, lagged_a) >= anode.margin_v:
        return most_a
    low_a, high_a = 0.0, most_a
    for _ in range(_HALVINGS):
        middle_a = (low_a + high_a) / 2
        if potential_v(anode, soc, temperature_c, middle_a, lagged_a) >= anode.margin_v:
            low_a = middle_a
        else:
            high_a = middle_a
    return low_a


@kernel
def sei_stress(anode: Anode, soc: float, temperature_c: float, charge_a: float, lagged_a: float) -> float:
    """The growth rate, over that of a cell resting half full at 25 °C. The side reaction's own potential is 0.4 V."""
    kelvin = temperature_c + KELVIN
    folds = (0.4 - potential_v(anode, soc, temperature_c, charge_a, lagged_a)) / (_VOLTS_PER_K * kelvin)
    folds -= (0.4 - _at(anode.potential_v, 0.5)) / (_VOLTS_PER_K * _REFERENCE_K)
    return math.exp(folds + anode.sei_activation_k * (1 / _REFERENCE_K - 1 / kelvin))
