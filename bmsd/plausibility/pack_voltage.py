"""Whether the pack voltage is the pack's. Beside another BMS, its sensor may sit behind contactors that are open.

It then reads anything from zero up to a charger's voltage. In control, such a sensor is the link voltage.
"""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record
from bmsd.plausibility.extremes import nearest_sum_v
from bmsd.plausibility.state import State
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input

_PACK: Final = Input.PACK_VOLTAGE.value
_AGREES: Final = 0.03  # of the sum of the cells
_DISCHARGED: Final = 0.25
_LIVE_V: Final = 0.1
_STEADY, _STEADY_S = 0.003, 3.0  # a link that is cut off sinks faster, up to a time constant of 1000 s
_SUNK: Final = 0.01  # since it last agreed
_REBOUND_S: Final = 60.0
_PRECHARGE_S, _PRECHARGED = 10.0, 1.05


@kernel
def _sum_v(state: State, reading_v: float) -> float:
    volts, sum_v = state.seen.voltage.value, 0.0
    if state.memory.pack.extremes_only:
        return nearest_sum_v(state, volts[0], volts[1], reading_v)
    for voltage_v in volts:
        sum_v += voltage_v
    return sum_v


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
    share, loaded = reading_v / _sum_v(state, reading_v), abs(pack.current_a) > pack.idle_a
    agrees = abs(share - 1.0) < _AGREES / 2
    if agrees:
        pack.agreed_v, pack.flowed_s = reading_v, pack.now_s if loaded else pack.flowed_s
    # Opened under load, the link keeps the loaded voltage or follows a charger, while the cells rebound.
    pack.parted = not (agrees or loaded) and (pack.parted or pack.now_s - pack.flowed_s < _REBOUND_S)
    if loaded:
        risen = pack.switched and _PRECHARGED * pack.idled_v < reading_v and share < 1.0 - _AGREES
        if risen and pack.now_s - pack.idled_s < _PRECHARGE_S:
            pack.pack_v = pack.witness_v = math.nan
        return
    pack.idled_s, pack.idled_v = pack.now_s, reading_v
    if pack.parted:
        pack.pack_v = math.nan
    if not share > 1.0 - _AGREES:
        pack.switched |= share < _DISCHARGED or reading_v < (1.0 - _SUNK) * pack.agreed_v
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
