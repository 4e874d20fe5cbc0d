"""Each thermistor against the others. Heat is believed, since one cell can be hot alone. None can be cold alone."""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record
from bmsd.plausibility.state import COLDEST_C, STEP_K, State
from bmsd.records.freshness import fresh

_JUMP_K: Final = 5.0  # more than this between two samples waits for a third
_FAR_BELOW_K: Final = 20.0
_BELOW_K: Final = 5.0
_MAJORITY: Final = 3  # sensors, so that two stand against one
_ASSUMED_C: Final = 25.0


@kernel
def _take_sample(sensor: Record, temperature_c: float) -> None:
    jumped = abs(temperature_c - sensor.held_c) > _JUMP_K
    if sensor.jumped or not jumped:
        sensor.held_c = temperature_c
    sensor.fell |= sensor.last_c - temperature_c > _JUMP_K
    sensor.jumped, sensor.last_c = jumped, temperature_c


@kernel
def _judge(state: State) -> None:
    pack, out, channels, known = state.memory.pack, state.sensors, state.seen.temperature, 0
    for index in range(len(out.suspect)):
        sensor = state.memory.sensors[index]
        if channels.samples[index] != sensor.sample:
            sensor.sample = channels.samples[index]
            _take_sample(sensor, channels.value[index])
        out.temperature_c[index] = fresh(channels, index, pack.now_s) if state.seen.on_cells[index] else math.nan
        known += not math.isnan(out.temperature_c[index])
    level_c = median(out.temperature_c, len(out.suspect), state.memory.scratch)
    pack.coldest_c = pack.hottest_c = math.nan
    for index in range(len(out.suspect)):
        sensor, below_k = state.memory.sensors[index], level_c - out.temperature_c[index]
        sensor.fell &= not below_k <= _BELOW_K
        out.suspect[index] = (sensor.fell and below_k > _BELOW_K) or (known >= _MAJORITY and below_k > _FAR_BELOW_K)
        if out.suspect[index] or math.isnan(below_k):
            out.temperature_c[index] = sensor.held_c = math.nan
            continue
        if math.isnan(sensor.held_c):
            sensor.held_c = sensor.last_c
        out.temperature_c[index] = sensor.held_c
        pack.coldest_c = pack.coldest_c if pack.coldest_c < sensor.held_c else sensor.held_c
        pack.hottest_c = pack.hottest_c if pack.hottest_c > sensor.held_c else sensor.held_c
    point = ((_ASSUMED_C if math.isnan(pack.coldest_c) else pack.coldest_c) - COLDEST_C) / STEP_K
    pack.ohm = state.seen.pulse_ohm[int(min(max(point, 0.0), len(state.seen.pulse_ohm) - 1.0))]


@kernel
def _spread(state: State) -> None:
    sums, counts, covers = state.cells.temperature_c, state.memory.counts, state.seen.covers
    for cell in range(len(sums)):
        sums[cell], counts[cell] = 0.0, 0
    for sensor in range(len(covers)):
        temperature_c = state.sensors.temperature_c[sensor]
        if not math.isnan(temperature_c):
            for cell in range(len(sums)):
                sums[cell] += temperature_c * covers[sensor, cell]
                counts[cell] += covers[sensor, cell]
    for cell in range(len(sums)):
        sums[cell] = sums[cell] / counts[cell] if counts[cell] else math.nan


@kernel
def judge_thermistors(state: State) -> None:
    """Only when a temperature has arrived or gone stale."""
    pack, channels, sensors, stamp = state.memory.pack, state.seen.temperature, len(state.seen.covers), 0
    for index in range(sensors):
        stamp += channels.samples[index] * (sensors + 1) + math.isnan(fresh(channels, index, pack.now_s))
    if stamp != pack.temperature_stamp:
        pack.temperature_stamp = stamp
        _judge(state)
        _spread(state)
