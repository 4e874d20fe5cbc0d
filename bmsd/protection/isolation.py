"""Isolation from the chassis, from a monitor or by switched resistors.

The method is that of Plett, Battery Management Systems II (2016), section 1.6, solved for both poles at once. Let a
be the share of the pack voltage that lies between the positive pole and the chassis, and a_1 and a_2 its values with
the test resistor R_0 on the positive and on the negative pole. Both leaks in parallel then come to

    R = R_0 s / (1 - s),    s = a_2 - a_1

whether or not they are equal. With both test resistors on, a_3 = a_2 / (1 + s) must hold: that is the self-test.
"""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records
from bmsd.protection.symptoms import Symptom, dispute, note
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Channels, Input

MONITOR, SWITCHED = 0, 1
_POSITIVE, _NEGATIVE, _BOTH = 1, 2, 3
_LEAST_SWING: Final = 0.002
_WIDEST_SWING: Final = 0.9999
_NEAR_A_POLE: Final = 0.05
_TEST_TOLERANCE: Final = 0.05
_DISPUTING: Final = 10.0  # times the other method's figure
_LONGEST_CYCLE_S, _LONGEST_CYCLE_TICKS = 60.0, 8


@kernel
def _conclude(pack: Record, symptoms: Records) -> None:
    shares = pack.shares
    swing = min(max(shares[_NEGATIVE] - shares[_POSITIVE], 0.0), _WIDEST_SWING)
    # A dead short does not swing either, but it holds the chassis at one pole.
    inert = swing < _LEAST_SWING and _NEAR_A_POLE < shares[_POSITIVE] < 1.0 - _NEAR_A_POLE
    failed = inert or abs(shares[_BOTH] - shares[_NEGATIVE] / (1.0 + swing)) > _TEST_TOLERANCE
    pack.tests += 1
    pack.tested_s = pack.now_s
    ohm = math.nan if inert else pack.test_ohm * swing / (1.0 - swing)
    note(symptoms, Symptom.ISOLATION, SWITCHED, ohm / pack.highest_v, pack.tests)
    note(symptoms, Symptom.ISOLATION_TEST, SWITCHED, 1.0 if failed else 0.0, pack.tests)
    shares[_POSITIVE] = shares[_NEGATIVE] = shares[_BOTH] = math.nan


@kernel
def _follow_switches(inputs: Channels, pack: Record, symptoms: Records) -> None:
    """Keep the last reading in each position, which has had the longest to settle."""
    positive_v = abs(fresh(inputs, Input.CHASSIS_POSITIVE_VOLTAGE.value, pack.now_s))
    total_v = positive_v + abs(fresh(inputs, Input.CHASSIS_NEGATIVE_VOLTAGE.value, pack.now_s))
    switches = fresh(inputs, Input.ISOLATION_SWITCHES.value, pack.now_s)
    sample = inputs.samples[Input.CHASSIS_POSITIVE_VOLTAGE.value]
    if sample != pack.chassis_sample and total_v > 0.0 and 0.0 <= switches <= _BOTH:
        position = int(switches)
        cycle_over = position != pack.position and position != _BOTH
        if cycle_over and not math.isnan(pack.shares[_POSITIVE] + pack.shares[_NEGATIVE]):
            _conclude(pack, symptoms)
        pack.shares[position] = positive_v / total_v
        pack.position, pack.chassis_sample = position, sample
    waited_s = pack.now_s - (pack.tested_s if pack.tests else pack.started_s)
    if waited_s > max(_LONGEST_CYCLE_S, _LONGEST_CYCLE_TICKS * pack.elapsed_s):
        note(symptoms, Symptom.ISOLATION, SWITCHED, math.nan, pack.tests)
        note(symptoms, Symptom.ISOLATION_TEST, SWITCHED, 1.0, pack.ticks)


@kernel
def observe_isolation(inputs: Channels, pack: Record, symptoms: Records) -> None:
    resistance, self_test = Input.ISOLATION_RESISTANCE.value, Input.ISOLATION_MONITOR_OK.value
    failed = 1.0 - fresh(inputs, self_test, pack.now_s)
    # A monitor that is starting, or broken, has measured nothing.
    ohm_per_v = math.nan if failed > 0.0 else fresh(inputs, resistance, pack.now_s) / pack.highest_v
    note(symptoms, Symptom.ISOLATION, MONITOR, ohm_per_v, inputs.samples[resistance])
    note(symptoms, Symptom.ISOLATION_TEST, MONITOR, failed, inputs.samples[self_test])
    if inputs.timeout_s[Input.ISOLATION_SWITCHES.value] > 0.0:
        _follow_switches(inputs, pack, symptoms)
    switched = symptoms[Symptom.ISOLATION.value, SWITCHED].value
    dispute(symptoms, Symptom.ISOLATION, MONITOR, switched > _DISPUTING * ohm_per_v)
    dispute(symptoms, Symptom.ISOLATION, SWITCHED, ohm_per_v > _DISPUTING * switched)
