"""One pass over the measurements: every symptom, then every row."""

import math
from typing import NamedTuple

from bmsd.kernels.arrays import Bools
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records
from bmsd.protection.cell_symptoms import observe_voltages
from bmsd.protection.current_sign import observe_sign
from bmsd.protection.current_symptoms import compare_with_voltage, observe_currents
from bmsd.protection.debounce import debounce
from bmsd.protection.isolation import observe_isolation
from bmsd.protection.obedience import observe_obedience
from bmsd.protection.readings import Memory, Readings, overdue_s
from bmsd.protection.switchgear_symptoms import observe_switchgear
from bmsd.protection.symptoms import CONTRADICTABLE, OTHERS, UNBACKED, VITAL, Gate, Symptom, dispute, note
from bmsd.protection.temperature_symptoms import observe_temperatures
from bmsd.records.commands import CHARGING
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input


class Scan(NamedTuple):
    readings: Readings
    memory: Memory
    commanded: Bools  # [relay]
    gates: Bools  # [Gate]
    symptoms: Records  # [Symptom, channel]
    rules: Records  # [row]
    watches: Records  # [row, channel]


@kernel
def _observe_signals(readings: Readings, pack: Record, symptoms: Records) -> None:
    inputs = readings.inputs
    interlock, crash, supply = Input.INTERLOCK_CLOSED.value, Input.CRASH.value, Input.SUPPLY_VOLTAGE.value
    note(symptoms, Symptom.INTERLOCK, 0, 1.0 - fresh(inputs, interlock, pack.now_s), inputs.samples[interlock])
    note(symptoms, Symptom.CRASH, 0, fresh(inputs, crash, pack.now_s), inputs.samples[crash])
    note(symptoms, Symptom.SUPPLY, 0, fresh(inputs, supply, pack.now_s), inputs.samples[supply])
    dispute(symptoms, Symptom.SUPPLY, 0, readings.contradicted[supply])
    # A charger without mains is silent, and that is no fault.
    charger = Input.CHARGER_FAULT.value
    note(symptoms, Symptom.CHARGER_FAULT, 0, 1.0 * (fresh(inputs, charger, pack.now_s) > 0.0), inputs.samples[charger])
    note(symptoms, Symptom.REQUEST_OVERDUE, 0, overdue_s(inputs, Input.REQUEST.value, pack), pack.ticks)
    for channel in range(len(VITAL)):
        note(symptoms, Symptom.VITAL_OVERDUE, channel, overdue_s(inputs, VITAL[channel], pack), pack.ticks)
        dispute(symptoms, Symptom.VITAL_OVERDUE, channel, VITAL[channel] not in UNBACKED)
    for channel in range(len(OTHERS)):
        note(symptoms, Symptom.OTHER_OVERDUE, channel, overdue_s(inputs, OTHERS[channel], pack), pack.ticks)
    for channel in range(len(CONTRADICTABLE)):
        signal = CONTRADICTABLE[channel]
        note(symptoms, Symptom.CONTRADICTED, channel, 1.0 * readings.contradicted[signal], inputs.samples[signal])


@kernel
def _set_gates(gates: Bools, readings: Readings, pack: Record) -> None:
    """Those that follow the current. On a plug, the pack gives or takes the heater's current during a hand-over."""
    handed_over_a = max(readings.allowed_a[CHARGING] - readings.charge_limit_a[0], 0.0)
    gates[Gate.CHARGING.value] = pack.current_a + handed_over_a < -pack.idle_a
    gates[Gate.NOT_CHARGING.value] = not gates[Gate.CHARGING.value]
    gates[Gate.UNLOADED.value] = not pack.current_a > pack.idle_a
    gates[Gate.DISCHARGING.value] = not (gates[Gate.UNLOADED.value] or pack.for_charging)
    gates[Gate.IN_USE.value] = gates[Gate.DISCHARGING.value] or gates[Gate.DRIVING.value]


@kernel
def scan(state: Scan, now_s: float, believed: tuple[float, ...], signal: int, clearing: bool) -> bool:
    """True if a row has tripped or recovered."""
    readings, pack, symptoms = state.readings, state.memory.pack[0], state.symptoms
    if math.isnan(pack.started_s):
        pack.started_s = pack.now_s = now_s
    pack.elapsed_s, pack.now_s = max(now_s - pack.now_s, 0.0), now_s
    pack.ticks += 1
    pack.current_a, pack.zeroed_a, pack.unmeasured_a, pack.believed_sum_v, pack.pack_v = believed
    pack.signal = max(signal, 0)
    if clearing:
        pack.unwanted_discharge = pack.unwanted_charge = 0.0
        # A flat pack that may not charge could never show that its current sensor moves.
        pack.last_a = math.nan

    observe_voltages(readings, pack, symptoms)
    observe_temperatures(readings, state.memory, symptoms)
    observe_currents(readings, pack, symptoms)
    compare_with_voltage(readings, pack, symptoms)
    observe_sign(readings, pack, symptoms)
    observe_obedience(readings, pack, state.gates[Gate.CLOSED.value], symptoms)
    observe_isolation(readings.inputs, pack, symptoms)
    observe_switchgear(readings, pack, state.commanded, symptoms)
    _observe_signals(readings, pack, symptoms)
    _set_gates(state.gates, readings, pack)
    return debounce(state.rules, state.watches, symptoms, state.gates, pack.elapsed_s, clearing)
