"""Symptoms in the current: its size, and whether the sensor can be believed."""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records
from bmsd.protection.readings import Readings, invalid_run, overdue_s, smoothing
from bmsd.protection.symptoms import CURRENTS, Symptom, dispute, note
from bmsd.records.freshness import fresh

_GAIN_TOLERANCE: Final = 0.05
_WILDEST_LOAD: Final = 1.5  # peak ratings; one wild reading must not count as a long overload
_VOLTAGES_CATCH_UP_S: Final = 5.0
_STEP: Final = 5.0  # idle currents
_STEP_V: Final = 0.005
_STEP_SHORTEST_S, _STEP_LONGEST_S = 0.5, 2.0
_RAMP_V, _RAMP_LONGEST_S, _MOST_WRONG_RAMPS = 0.02, 60.0, 2
_WINDOW_ENDS: Final = 0.3  # of the voltage window at its bottom, and a quarter as much at its top
_MOST_WRONG_STEPS: Final = 6.0
_MIRRORED: Final = 0.1


@kernel
def observe_currents(readings: Readings, pack: Record, symptoms: Records) -> None:
    inputs = readings.inputs
    for channel in range(len(CURRENTS)):
        signal = CURRENTS[channel]
        reading_a = 0.0 if readings.contradicted[signal] else fresh(inputs, signal, pack.now_s)
        note(symptoms, Symptom.DISCHARGE_CURRENT, channel, reading_a, inputs.samples[signal])
        note(symptoms, Symptom.CHARGE_CURRENT, channel, -reading_a, inputs.samples[signal])
        note(symptoms, Symptom.ANY_CURRENT, channel, abs(reading_a), inputs.samples[signal])

    first, second = CURRENTS
    note(symptoms, Symptom.CURRENT_OVERDUE, 0, overdue_s(inputs, first, pack), pack.ticks)
    dispute(symptoms, Symptom.CURRENT_OVERDUE, 0, pack.signal == second)
    note(symptoms, Symptom.CURRENT_INVALID, 0, invalid_run(inputs, first, pack), pack.ticks)
    first_a = fresh(inputs, first, pack.now_s)
    apart_a = abs(first_a - fresh(inputs, second, pack.now_s)) - _GAIN_TOLERANCE * abs(first_a)
    note(symptoms, Symptom.CURRENT_MISMATCH, 0, apart_a, min(inputs.samples[first], inputs.samples[second]))
    note(symptoms, Symptom.UNMEASURED_CURRENT, 0, pack.unmeasured_a, readings.cell_voltage.samples[0])

    current_a, sample = pack.current_a, inputs.samples[pack.signal]
    if not math.isnan(current_a):
        out_a = min(max(current_a, 0.0), _WILDEST_LOAD * pack.peak_discharge_a)
        in_a = min(max(-current_a, 0.0), _WILDEST_LOAD * pack.peak_charge_a)
        pack.discharge_a2 += smoothing(pack, pack.discharge_tau_s) * (out_a**2 - pack.discharge_a2)
        pack.charge_a2 += smoothing(pack, pack.charge_tau_s) * (in_a**2 - pack.charge_a2)
    note(symptoms, Symptom.DISCHARGE_LOAD, 0, math.sqrt(pack.discharge_a2), sample)
    note(symptoms, Symptom.CHARGE_LOAD, 0, math.sqrt(pack.charge_a2), sample)


@kernel
def _swing_v(pack: Record, current_a: float) -> float:
    """Under a truly constant current the voltage drifts one way. It goes both ways only if the load changes."""
    if current_a != pack.last_a:
        pack.last_a, pack.changed_s = current_a, pack.now_s
    if pack.now_s - pack.changed_s < _VOLTAGES_CATCH_UP_S or math.isnan(pack.sum_v + pack.lowest_v):
        pack.lowest_v = pack.peak_v = pack.mean_v
        pack.rise_v = pack.fall_v = 0.0
    else:
        pack.lowest_v, pack.peak_v = min(pack.lowest_v, pack.mean_v), max(pack.peak_v, pack.mean_v)
        pack.rise_v = max(pack.rise_v, pack.mean_v - pack.lowest_v)
        pack.fall_v = max(pack.fall_v, pack.peak_v - pack.mean_v)
    return min(pack.rise_v, pack.fall_v)


@kernel
def _count_wrong_steps(pack: Record) -> None:
    """More discharge must lower the voltage. Each quick step of the load casts a vote.

    Near the window's ends the limits make the current follow the voltage, and a slow change says more about SOC.
    """
    step_a, step_v, waited_s = pack.mean_a - pack.anchor_a, pack.mean_v - pack.anchor_v, pack.now_s - pack.anchor_s
    votes = waited_s >= _STEP_SHORTEST_S and abs(step_a) > _STEP * pack.idle_a and abs(step_v) > _STEP_V
    reach_v = _WINDOW_ENDS * (pack.max_v - pack.min_v)
    if votes and pack.min_v + reach_v < pack.mean_v < pack.max_v - reach_v / 4:
        pack.wrong_steps = min(max(pack.wrong_steps + math.copysign(1.0, step_a * step_v), 0.0), _MOST_WRONG_STEPS)
    if votes or math.isnan(step_a) or waited_s > _STEP_LONGEST_S:
        pack.anchor_a, pack.anchor_v, pack.anchor_s = pack.mean_a, pack.mean_v, pack.now_s


@kernel
def _count_wrong_ramps(pack: Record) -> None:
    """On a plug nothing steps. But a pack that seems to discharge has the charger turned up, and seems to do so more.

    The voltage then rises with that discharge, stage after stage. Relaxation and a load can feign one stage.
    """
    if pack.mean_a > max(pack.ramp_a, 0.0) + pack.idle_a and pack.mean_v > pack.ramp_v + _RAMP_V and pack.for_charging:
        pack.wrong_ramps += 1
    elif pack.now_s - pack.ramp_s < _RAMP_LONGEST_S and pack.mean_v > pack.ramp_v - _RAMP_V:
        return
    else:
        pack.wrong_ramps = 0
    pack.ramp_a, pack.ramp_v, pack.ramp_s = pack.mean_a, pack.mean_v, pack.now_s
    if pack.wrong_ramps >= _MOST_WRONG_RAMPS:
        pack.wrong_steps = _MOST_WRONG_STEPS


@kernel
def compare_with_voltage(readings: Readings, pack: Record, symptoms: Records) -> None:
    note(symptoms, Symptom.CURRENT_FROZEN, 0, _swing_v(pack, pack.current_a), readings.inputs.samples[pack.signal])
    _count_wrong_steps(pack)
    _count_wrong_ramps(pack)
    # With the second sensor standing in, the steps vote on that one. The first is then its mirror image.
    first_a = fresh(readings.inputs, CURRENTS[0], pack.now_s)
    mirrored = abs(first_a) > _STEP * pack.idle_a and abs(first_a + pack.current_a) < _MIRRORED * abs(first_a)
    note(symptoms, Symptom.CURRENT_REVERSED, 0, _MOST_WRONG_STEPS if mirrored else pack.wrong_steps, pack.ticks)
