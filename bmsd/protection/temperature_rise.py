"""How fast each thermistor rises, leaving out what is no heat: a step, a way back up, and a board that is waking."""

import math
from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.kernels.median import median
from bmsd.kernels.structs import Record
from bmsd.protection.readings import Memory, Readings
from bmsd.records.freshness import fresh

_SPAN_S: Final = 0.999  # the shortest over which a slope is taken
_STEADY_K_PER_S: Final = 0.25
_FADING_S: Final = 60.0  # of the level at which a sensor last stood
_WAKING_S: Final = 60.0
_SETTLED: Final = 2  # steady spans, away from the first value
_TOGETHER: Final = 3  # sensors, or all that there are
_SPREAD_K: Final = 10.0  # the most that a healthy sensor lies above the median
_JUMP_K: Final = 5.0
_HELD_S: Final = 6.0  # the longest that a board is taken to repeat one conversion


@kernel
def _climb_stairs(sensor: Record, time_s: float, span_s: float, change_k: float) -> None:
    """A board that converts less often than it sends rises in stairs, with no two rising spans in a row."""
    held_s = time_s - sensor.changed_s
    if change_k != 0.0:
        is_stair = held_s > 1.5 * span_s and time_s >= sensor.stairs_from_s
        sensor.stairs[1], sensor.changed_s = sensor.stairs[0], time_s
        sensor.stairs[0] = sensor.slopes[0] * span_s / min(held_s, _HELD_S) if is_stair else 0.0
    elif held_s > _HELD_S:
        sensor.stairs[0] = sensor.stairs[1] = 0.0


@kernel
def _take_sample(sensor: Record, temperature_c: float, time_s: float, level_c: float) -> None:
    """A span counts only above the level at which the sensor last stood, and the median at which it began."""
    span_s, change_k = time_s - sensor.then_s, temperature_c - sensor.then_c
    if math.isnan(sensor.then_c) or (temperature_c == 0.0 and change_k < -_JUMP_K):
        sensor.first_c, sensor.wakes_until_s = temperature_c, time_s + _WAKING_S
        sensor.slopes[0] = sensor.slopes[1] = sensor.stairs[0] = sensor.stairs[1] = 0.0
        # Repeats make a waking board look settled, and its ramp like stairs.
        sensor.changed_s, sensor.stairs_from_s = time_s, time_s + _WAKING_S * (temperature_c == 0.0)
    elif span_s >= _SPAN_S:
        sensor.slopes[1] = sensor.slopes[0]
        sensor.slopes[0] = (temperature_c - max(sensor.then_c, sensor.floor_c)) / span_s
        _climb_stairs(sensor, time_s, span_s, change_k)
        sensor.climbs = change_k > _STEADY_K_PER_S * span_s
        sensor.stood_c += math.expm1(-span_s / _FADING_S) * (sensor.stood_c - temperature_c)
        steady = abs(change_k) < _STEADY_K_PER_S * span_s
        if steady and not sensor.stood_c > temperature_c:
            sensor.stood_c = temperature_c
        sensor.settled = sensor.settled + 1 if steady and temperature_c != sensor.first_c else 0
        if sensor.settled >= _SETTLED:
            sensor.wakes_until_s = -math.inf
    else:
        return
    sensor.then_c, sensor.then_s, sensor.floor_c = temperature_c, time_s, -math.inf
    for floor_c in (sensor.stood_c, level_c):
        sensor.floor_c = floor_c if floor_c > sensor.floor_c else sensor.floor_c


@kernel
def follow_rises(readings: Readings, memory: Memory) -> None:
    """Sets each sensor's `rise`: the lesser slope of its last two spans, since a step or a glitch rises over one only.

    A filter in a waking board ramps from its start-up value to the truth. That is so if it began at exactly 0 °C, or
    if several sensors leave their first values together. They count only once they are hotter than the pack can be.
    """
    pack, channels, sensors = memory.pack[0], readings.temperature, memory.sensors
    stamp = on_cells = climbing = awake = 0
    for index in range(len(sensors)):
        stamp += channels.samples[index]
    if stamp == pack.temperature_stamp:
        return
    pack.temperature_stamp = stamp
    level_c = median(readings.sensors.temperature_c, len(sensors), memory.scratch)
    for index in range(len(sensors)):
        sensor, temperature_c = sensors[index], fresh(channels, index, pack.now_s)
        if readings.on_cells[index] and not math.isnan(temperature_c):
            _take_sample(sensor, temperature_c, channels.time_s[index], level_c)
            if readings.sensors.withheld[index] and temperature_c == sensor.first_c:
                sensor.wakes_until_s = channels.time_s[index] + _WAKING_S
            waking = pack.now_s < sensor.wakes_until_s
            climbing, awake = climbing + (waking and sensor.climbs), awake + (not waking)
        on_cells += readings.on_cells[index]
    together = climbing >= max(min(_TOGETHER, on_cells), 2)
    hot_c = level_c + _SPREAD_K if 2 * awake > on_cells and level_c + _SPREAD_K < pack.max_c else pack.max_c
    for sensor in sensors:
        sensor.ramps = pack.now_s < sensor.wakes_until_s and (
            sensor.ramps or sensor.first_c == 0.0 or (together and sensor.climbs)
        )
        rise, stairs = min(sensor.slopes[0], sensor.slopes[1]), min(sensor.stairs[0], sensor.stairs[1])
        sensor.rise = 0.0 if sensor.ramps and sensor.then_c < hot_c else stairs if stairs > max(rise, 0.0) else rise
