"""Whether the loads and the charger keep to what they are allowed.

A large excess shows at once. One too small for that is added up as charge, until it could matter to the cells.
"""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records
from bmsd.protection.readings import Readings
from bmsd.protection.symptoms import Symptom, note
from bmsd.records.commands import CHARGING, DISCHARGING
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input

_TOLERANCE: Final = 1.1
_FULLEST: Final = 1.0  # % of the capacity: a sum beyond every threshold need not grow, and would take long to work off


@kernel
def _summed(pack: Record, total: float, current_a: float, allowed_a: float) -> float:
    """Current well short of the allowance, or the other way, works the sum off."""
    excess_a = current_a - _TOLERANCE * allowed_a
    slack_a = pack.trickle_a + min(allowed_a, pack.idle_a) / 2
    if not abs(excess_a) > slack_a:
        return total
    moved = (excess_a - math.copysign(slack_a, excess_a)) * pack.elapsed_s * pack.percent_per_as
    return min(max(total + moved, 0.0), _FULLEST)


@kernel
def observe_obedience(readings: Readings, pack: Record, closed: bool, symptoms: Records) -> None:
    inputs, allowed_a = readings.inputs, readings.allowed_a
    sample = inputs.samples[pack.signal]
    note(symptoms, Symptom.DISCHARGE_EXCESS, 0, pack.current_a - _TOLERANCE * allowed_a[DISCHARGING], sample)
    limit_a = max(readings.charge_limit_a[0], allowed_a[CHARGING])
    note(symptoms, Symptom.CHARGE_EXCESS, 0, -pack.current_a - _TOLERANCE * limit_a, sample)

    current_a = pack.zeroed_a if closed else 0.0
    # Over weeks on a plug the sensor's zero drifts. A charger that reports no output says that this is all it is.
    idle_charger = fresh(inputs, Input.CHARGER_CURRENT.value, pack.now_s) < pack.trickle_a
    if pack.for_charging and idle_charger and -pack.idle_a < current_a < 0.0:
        current_a = 0.0
    pack.unwanted_discharge = _summed(pack, pack.unwanted_discharge, current_a, allowed_a[DISCHARGING])
    pack.unwanted_charge = _summed(pack, pack.unwanted_charge, -current_a, allowed_a[CHARGING])
    # Another plug may be another charger.
    plug = fresh(inputs, Input.CHARGER_PLUGGED.value, pack.now_s)
    if not math.isnan(plug):
        pack.unwanted_charge *= plug == pack.plug or math.isnan(pack.plug)
        pack.plug = plug
    note(symptoms, Symptom.UNWANTED_DISCHARGE, 0, pack.unwanted_discharge, pack.ticks)
    note(symptoms, Symptom.UNWANTED_CHARGE, 0, pack.unwanted_charge, pack.ticks)
