"""One pass over the measurements: every symptom, then every row."""

import math
from typing import NamedTuple

from bmsd.arrays import Bools, Floats
from bmsd.jit import kernel
from bmsd.protection.cell_symptoms import observe_temperatures, observe_voltages
from bmsd.protection.current_symptoms import compare_with_voltage, observe_currents
from bmsd.protection.debounce import debounce
from bmsd.protection.isolation import observe_isolation
from bmsd.protection.readings import Memory, Readings, overdue_s
from bmsd.protection.symptoms import OTHERS, RELAYS, VITAL, Gate, Symptom, note
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Channels, Input
from bmsd.structs import Record, Records


class Scan(NamedTuple):
    readings: Readings
    memory: Memory
    discharge_limit_a: Floats
    charge_limit_a: Floats
    commanded: Bools  # [relay]
    gates: Bools  # [Gate]
    symptoms: Records  # [Symptom, channel]
    rules: Records  # [row]
    watches: Records  # [row, channel]


@kernel
def _observe_signals(inputs: Channels, pack: Record, symptoms: Records) -> None:
    interlock, crash, supply = Input.INTERLOCK_CLOSED.value, Input.CRASH.value, Input.SUPPLY_VOLTAGE.value
    note(symptoms, Symptom.INTERLOCK, 0, 1.0 - fresh(inputs, interlock, pack.now_s), inputs.samples[interlock])
    note(symptoms, Symptom.CRASH, 0, fresh(inputs, crash, pack.now_s), inputs.samples[crash])
    note(symptoms, Symptom.SUPPLY, 0, fresh(inputs, supply, pack.now_s), inputs.samples[supply])
    # A charger without mains is silent, and that is no fault.
    charger = Input.CHARGER_FAULT.value
    note(symptoms, Symptom.CHARGER_FAULT, 0, 1.0 * (fresh(inputs, charger, pack.now_s) > 0.0), inputs.samples[charger])
    note(symptoms, Symptom.REQUEST_OVERDUE, 0, overdue_s(inputs, Input.REQUEST.value, pack), pack.ticks)
    for channel in range(len(VITAL)):
        note(symptoms, Symptom.VITAL_OVERDUE, channel, overdue_s(inputs, VITAL[channel], pack), pack.ticks)
    for channel in range(len(OTHERS)):
        note(symptoms, Symptom.OTHER_OVERDUE, channel, overdue_s(inputs, OTHERS[channel], pack), pack.ticks)


@kernel
def _observe_switchgear(inputs: Channels, pack: Record, commanded: Bools, symptoms: Records) -> None:
    energised = False
    for relay in range(len(RELAYS)):
        closed, sample = fresh(inputs, RELAYS[relay], pack.now_s), inputs.samples[RELAYS[relay]]
        note(symptoms, Symptom.RELAY_CLOSED, relay, 0.0 if commanded[relay] else closed, sample)
        note(symptoms, Symptom.RELAY_OPEN, relay, 1.0 - closed if commanded[relay] else 0.0, sample)
        energised |= commanded[relay]
    note(symptoms, Symptom.TICK_GAP, 0, pack.elapsed_s if energised else 0.0, pack.ticks)

    pack_v, link = fresh(inputs, Input.PACK_VOLTAGE.value, pack.now_s), Input.LINK_VOLTAGE.value
    share = 100.0 * fresh(inputs, link, pack.now_s) / (pack_v if pack_v > 0.0 else pack.sum_v)
    note(symptoms, Symptom.LINK_SHARE, 0, share, inputs.samples[link])
    note(symptoms, Symptom.LINK_GAP, 0, 100.0 - share, inputs.samples[link])
    # Counted by the slower signal, or a sag could be paired with a current from before the load.
    current = Input.CURRENT.value
    idle_gap = 100.0 - share if abs(fresh(inputs, current, pack.now_s)) <= pack.idle_a else 0.0
    slower = link if inputs.samples[link] < inputs.samples[current] else current
    note(symptoms, Symptom.IDLE_LINK_GAP, 0, idle_gap, inputs.samples[slower])


@kernel
def scan(state: Scan, now_s: float) -> bool:
    """True if a row has tripped or recovered."""
    readings, pack, symptoms = state.readings, state.memory.pack, state.symptoms
    if math.isnan(pack.started_s):
        pack.started_s = pack.now_s = now_s
    pack.elapsed_s, pack.now_s = max(now_s - pack.now_s, 0.0), now_s
    pack.ticks += 1

    observe_voltages(readings, state.memory, symptoms)
    observe_temperatures(readings, state.memory, symptoms)
    observe_currents(readings.inputs, pack, state.discharge_limit_a, state.charge_limit_a, symptoms)
    compare_with_voltage(readings, pack, symptoms)
    observe_isolation(readings.inputs, pack, symptoms)
    _observe_signals(readings.inputs, pack, symptoms)
    _observe_switchgear(readings.inputs, pack, state.commanded, symptoms)

    current_a = fresh(readings.inputs, Input.CURRENT.value, now_s)
    state.gates[Gate.CHARGING.value] = current_a < -pack.idle_a
    state.gates[Gate.DISCHARGING.value] = current_a > pack.idle_a
    state.gates[Gate.UNLOADED.value] = not current_a > pack.idle_a
    return debounce(state.rules, state.watches, symptoms, state.gates, pack.elapsed_s)
