"""An Elcon/TC charger: a current source with a voltage ceiling, a dead time, a lag and its own timeout."""

import math
from typing import Final

from bmsd.config.pack import Ratings
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, record
from bmsd.sim.hardware import Charger
from bmsd.sim.orders import CHARGER_CURRENT_A, CHARGER_STOP, CHARGER_VOLTAGE_V, Orders, is_fresh, ordered

_DELAY_SLOTS: Final = 32


def build_charger(settings: Charger, ratings: Ratings) -> Record:
    return record(
        current_max_a=settings.current_max_a or ratings.highest_charge_a,
        power_max_w=settings.power_max_w or math.inf,
        delay_s=settings.delay_s,
        lag_s=settings.lag_s,
        plugged=False,
        failed=False,
        forced_a=math.nan,  # what it gives whatever it is told
        asked_a=(0.0,) * _DELAY_SLOTS,  # a ring that spans the dead time
        slot=0,
        current_a=0.0,
    )


@kernel
def _delayed_a(charger: Record, asked_a: float, now_s: float) -> float:
    if charger.delay_s == 0.0:
        return asked_a
    slot = int(now_s / charger.delay_s * (_DELAY_SLOTS - 1))
    charger.slot = max(charger.slot, slot - _DELAY_SLOTS)
    while charger.slot < slot:
        charger.slot += 1
        charger.asked_a[charger.slot % _DELAY_SLOTS] = asked_a
    return charger.asked_a[(slot + 1) % _DELAY_SLOTS]


@kernel
def regulate(charger: Record, orders: Orders, now_s: float, duration_s: float, source_v: float, ohm: float) -> None:
    """Set the output into a battery of this source voltage and resistance. A source of 0 V is no battery."""
    started = is_fresh(orders, CHARGER_STOP, now_s) and orders.value[CHARGER_STOP] == 0.0
    asked_a = ordered(orders, CHARGER_CURRENT_A, now_s) if started else 0.0
    target_a = _delayed_a(charger, asked_a, now_s + duration_s)
    if not charger.plugged or charger.failed or source_v <= 0.0:
        charger.current_a = 0.0
    elif not math.isnan(charger.forced_a):
        charger.current_a = charger.forced_a
    elif started:
        target_a = min(target_a, charger.current_max_a, charger.power_max_w / (source_v + ohm * charger.current_a))
        remaining = math.exp(-duration_s / charger.lag_s) if charger.lag_s > 0.0 else 0.0
        at_ceiling_a = (ordered(orders, CHARGER_VOLTAGE_V, now_s) - source_v) / ohm
        charger.current_a = max(min(target_a + remaining * (charger.current_a - target_a), at_ceiling_a), 0.0)
    else:
        charger.current_a = 0.0
