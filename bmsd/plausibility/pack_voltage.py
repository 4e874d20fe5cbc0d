"""Whether the pack voltage is the pack's. Beside another BMS, its sensor may sit behind contactors that are open.

It then reads anything from zero up to the pack's voltage. In control, such a sensor is the link voltage.
"""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record
from bmsd.plausibility.state import State
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input

_PACK: Final = Input.PACK_VOLTAGE.value
_AGREES: Final = 0.03  # of the sum of the cells
_DISCHARGED: Final = 0.25
_LIVE_V: Final = 0.1
_STEADY, _STEADY_S = 0.003, 3.0  # a link that is cut off sinks faster, up to a time constant of 1000 s


@kernel
def judge_pack_voltage(state: State) -> None:
    """A low reading counts while current flows. Without any, it counts if it has been low and steady all along."""
    pack, inputs = state.memory.pack, state.seen.inputs
    pack.pack_v = pack.witness_v = reading_v = fresh(inputs, _PACK, pack.now_s)
    pack.reads_zero = reading_v < _LIVE_V
    if pack.in_control or math.isnan(reading_v):
        return
    # No wrong scale gives 0 V: it is an empty link, a placeholder or a dead sensor.
    if pack.reads_zero:
        pack.pack_v = pack.witness_v = math.nan
    if not abs(reading_v - pack.steady_v) <= _STEADY * reading_v:
        pack.steady_v, pack.steady_s = reading_v, inputs.time_s[_PACK]
    sum_v = 0.0
    for voltage_v in state.seen.voltage.value:
        sum_v += voltage_v
    share = reading_v / sum_v
    if abs(share - 1.0) < _AGREES / 2:
        pack.agreed_v = reading_v
    if abs(pack.current_a) > pack.idle_a:
        return
    if not share > 1.0 - _AGREES:
        pack.switched |= share < _DISCHARGED or reading_v < (1.0 - _AGREES) * pack.agreed_v
        if pack.switched or inputs.time_s[_PACK] - pack.steady_s < _STEADY_S:
            pack.pack_v = pack.witness_v = math.nan
    # The first volts that a link loses would pass for one cell's.
    if pack.switched:
        pack.witness_v = math.nan


@kernel
def comparable_v(pack: Record) -> float:
    """The pack voltage, unless a sweep under a changing load may be all that parts the sum of the cells from it."""
    blurred = pack.sweep_v > _AGREES / 2 * pack.sum_v
    explained = abs(pack.pack_v - pack.sum_v) < pack.sweep_v + _AGREES * pack.sum_v
    return math.nan if blurred and explained else pack.pack_v
