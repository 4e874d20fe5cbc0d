"""The charge that ages the cell least, given a target and a departure time (after Plett, section 7.8).

SEI grows faster at high SOC and under high current. So the plan waits, and then charges along the one rate that
balances the two: at each SOC, the current that minimises (stress - stress while waiting + λ) / current. λ is zero
when time is plentiful, and rises until the charge fits. No current is ever a discharge.
"""

from typing import Final

from bmsd.cell.anode import Anode, plating_limit_a, sei_stress
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.kernels.jit import kernel

_SLICES: Final = 8
_CURRENTS: Final = 12
_RATIO: Final = 0.78  # between one candidate current and the next
_PRICES: Final = (0.0, 0.3, 1.0, 3.0, 10.0, 1e3)
_RESERVE: Final = 1.1
_SPARE_S: Final = 300.0


@kernel
def _best_current_a(anode: Anode, soc: float, temperature_c: float, most_a: float, price: float) -> float:
    current_a = plating_limit_a(anode, soc, temperature_c, most_a, most_a)
    current_a = max(current_a, plating_limit_a(anode, soc, temperature_c, most_a / 2, most_a / 2))
    best_a, least = current_a, 1e300
    for _ in range(_CURRENTS):
        cost = (sei_stress(anode, soc, temperature_c, current_a, current_a) + price) / current_a
        if cost < least:
            best_a, least = current_a, cost
        current_a *= _RATIO
    return best_a


@kernel
def planned_current_a(
    anode: Anode,
    capacity_ah: float,
    most_a: float,
    soc: float,
    target_soc: float,
    temperature_c: float,
    left_s: float,
    waiting: bool,
) -> float:
    """What to charge with now. Zero, if still `waiting`, for as long as the gentlest plan can start later."""
    width = max(target_soc - soc, 0.0) / _SLICES
    resting = sei_stress(anode, soc, temperature_c, 0.0, 0.0) if waiting else 0.0
    for price in _PRICES:
        needed_s = 0.0
        for part in range(_SLICES):
            current_a = _best_current_a(anode, soc + (part + 0.5) * width, temperature_c, most_a, price - resting)
            needed_s += width * capacity_ah * SECONDS_PER_HOUR / current_a
        if _RESERVE * needed_s + _SPARE_S * waiting < left_s:
            return 0.0 if waiting and price == 0.0 else _best_current_a(anode, soc, temperature_c, most_a, price)
    return most_a
