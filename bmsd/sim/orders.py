"""What the simulated devices have last been told by bmsd. Every order expires, and then counts as zero."""

from typing import Final, NamedTuple

from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline

# The relays come first, in the order of `circuit.RELAYS`, and a bleed switch for each cell last.
(
    CLOSE_NEGATIVE,
    CLOSE_PRECHARGE,
    CLOSE_POSITIVE,
    DISCHARGE_LIMIT_A,
    CHARGE_LIMIT_A,
    COOLING,
    HEATING,
    CHARGE_STATE,
    CHARGER_STOP,
    CHARGER_VOLTAGE_V,
    CHARGER_CURRENT_A,
) = range(11)
FIRST_BLEED: Final = 11


class Orders(NamedTuple):
    value: Floats
    time_s: Floats
    timeout_s: Floats


@inline
def is_fresh(orders: Orders, slot: int, now_s: float) -> bool:
    return now_s - orders.time_s[slot] < orders.timeout_s[slot]


@inline
def ordered(orders: Orders, slot: int, now_s: float) -> float:
    value = orders.value[slot]
    return value if is_fresh(orders, slot, now_s) and value > 0.0 else 0.0
