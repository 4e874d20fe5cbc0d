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
_CATCH_UP_S, _CATCH_UP_SWEEPS = 5.0, 4
_SPELL_S, _SPELL_SWEEPS = 120.0, 10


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
def _deglitched_v(pack: Record, sample: int) -> float:
    """The median of the mean cell's last three sweeps."""
    means_v = pack.means_v
    if sample != pack.mean_sample:
        pack.mean_sample, means_v[1], means_v[2] = sample, means_v[0], means_v[1]
    means_v[0] = pack.trimmed_v
    return max(min(means_v[0], means_v[1]), min(max(means_v[0], means_v[1]), means_v[2]))


@kernel
def _swing_v(pack: Record, mean_v: float, sample: int) -> float:
    """Within a short spell, the voltage goes both ways only if the load changes.

    Over longer it may under a constant current too: it relaxes and then runs down, or sags until the cells are warm.
    """
    if pack.current_a != pack.last_a:
        pack.last_a, pack.changed_s, pack.changed_sample, pack.swing_v = pack.current_a, pack.now_s, sample, 0.0
    behind = pack.now_s - pack.changed_s < _CATCH_UP_S or sample - pack.changed_sample < _CATCH_UP_SWEEPS
    over = pack.now_s - pack.spell_s > _SPELL_S and sample - pack.spell_sample > _SPELL_SWEEPS
    if behind or over or math.isnan(pack.sum_v + pack.lowest_v):
        pack.lowest_v = pack.peak_v = mean_v
        pack.rise_v = pack.fall_v = 0.0
        pack.spell_s, pack.spell_sample = pack.now_s, sample
    else:
        pack.lowest_v, pack.peak_v = min(pack.lowest_v, mean_v), max(pack.peak_v, mean_v)
        pack.rise_v = max(pack.rise_v, mean_v - pack.lowest_v)
        pack.fall_v = max(pack.fall_v, pack.peak_v - mean_v)
    pack.swing_v = max(pack.swing_v, min(pack.rise_v, pack.fall_v))
    return float(pack.swing_v)


@kernel
def compare_with_voltage(readings: Readings, pack: Record, symptoms: Records) -> None:
    sample = readings.cell_voltage.samples[0]
    pack.deglitched_v = _deglitched_v(pack, sample)
    swing_v = _swing_v(pack, pack.deglitched_v, sample)
    note(symptoms, Symptom.CURRENT_FROZEN, 0, swing_v, readings.inputs.samples[pack.signal])
