"""How well a cell file's open-circuit curve explains voltage against counted charge, whatever the cell's size."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.config.cell_file import OpenCircuit
from bmsd.draft.log_sample import Trace
from bmsd.files.tables.dates import DAY_S
from bmsd.kernels.arrays import Floats
from bmsd.logs.timestamps import POWER_OFF_S

_POINTS, _LEAST_POINTS = 120, 30
_MOST_SWINGS: Final = 7
_LAG_S: Final = 60.0
_SOC_STEP: Final = 0.01
# Of the prompt and the lagged drop: what lithium-ion cells have, from power cells to cold or old ones.
_OHM_AH: Final = ((0.01, 0.4), (0.0, 0.3))
_OF_MEASURED: Final = np.array([(0.5, 1.3), (0.0, 1.0)])  # the same, as shares of the resistance after 10 s


class Swing(NamedTuple):
    """A part of a log without a silence, in about a hundred points."""

    charge_ah: Floats  # above the emptiest point
    loads_a: Floats  # [prompt and lagged, point]
    voltage_v: Floats
    resistance_ohm: float = math.nan  # where steps of the current have shown it

    def reversed(self) -> "Swing":
        return self._replace(charge_ah=self.charge_ah.max() - self.charge_ah, loads_a=-self.loads_a)


class Match(NamedTuple):
    error_v: float  # root mean square
    soc_span: float


def swings_of(current: Trace, cell: Trace) -> list[Swing]:
    """Of the days of a log and its parts between silences, the few in which most charge moved, the deepest first."""
    rows = np.column_stack([current.time_s, current.value, cell.at(current.time_s)])
    rows = rows[(current.time_s >= cell.time_s[0]) & (current.time_s <= cell.time_s[-1])]
    if len(rows) < _LEAST_POINTS:
        return []
    steps_s = np.diff(rows[:, 0])
    parts = np.split(rows, np.flatnonzero(steps_s > max(POWER_OFF_S, 5 * float(np.median(steps_s)))) + 1)
    parts = [piece for part in parts if len(part) >= _LEAST_POINTS for piece in _days_of(part)]
    parts.sort(key=lambda part: -np.ptp(np.cumsum(part[1:, 1] * np.diff(part[:, 0]))))
    return [swing for part in parts[:_MOST_SWINGS] if (swing := swing_of(*part.T))]


def _days_of(part: Floats) -> list[Floats]:
    """Over weeks, the sensor's offset and what flowed between the rows add up to more than the cell holds."""
    pieces = min(np.ptp(part[:, 0]) // DAY_S, len(part) // (2 * _LEAST_POINTS))
    return np.array_split(part, max(int(pieces), 1))


def swing_of(time_s: Floats, current_a: Floats, voltage_v: Floats) -> Swing | None:
    """None if no charge moved."""
    steps_s = np.diff(time_s, prepend=time_s[0])
    charge_ah = -np.cumsum(current_a * steps_s) / SECONDS_PER_HOUR
    if len(time_s) < _LEAST_POINTS or not np.ptp(charge_ah):
        return None
    lagged_a = np.zeros(len(time_s))
    for row, share in enumerate(-np.expm1(-steps_s[1:] / _LAG_S), start=1):
        lagged_a[row] = lagged_a[row - 1] + share * (current_a[row] - lagged_a[row - 1])
    # Means over even shares of the charge that passed: a long rest counts once, and late voltages matter little.
    passed_ah = np.cumsum(np.abs(current_a) * steps_s)
    starts = np.unique(np.searchsorted(passed_ah, np.linspace(0, passed_ah[-1], _POINTS, endpoint=False)))
    columns = np.array([charge_ah, current_a, lagged_a, voltage_v])
    means = np.add.reduceat(columns, starts, axis=1) / np.diff(starts, append=len(time_s))
    enough = len(starts) >= _LEAST_POINTS and np.ptp(means[0])
    return Swing(means[0] - means[0].min(), means[1:3], means[3]) if enough else None


def best_match(curve: OpenCircuit, swing: Swing) -> Match:
    """v = OCV(low + span · charge / its range) - R₀ i - R₁ i₁, over a grid of `low` and `span`."""
    ends = np.arange(0, 1 + _SOC_STEP / 2, _SOC_STEP)
    low, high = (ends[index] for index in np.triu_indices(len(ends), 1))
    span, moved_ah = high - low, swing.charge_ah.max()
    soc = low[:, None] + span[:, None] * swing.charge_ah / moved_ah
    drop_v = np.interp(soc, curve.soc, curve.voltage_v) - swing.voltage_v
    least_ohm, most_ohm = np.array(_OHM_AH).T[:, None, :] * (span / moved_ah)[:, None]
    if not math.isnan(swing.resistance_ohm):
        least_ohm, most_ohm = np.clip(_OF_MEASURED.T[:, None, :] * swing.resistance_ohm, least_ohm, most_ohm)
    ohm = (drop_v @ np.linalg.pinv(swing.loads_a)).clip(least_ohm, most_ohm)
    # Where one resistance met its bound, the other makes up for it.
    for own, other in ((0, 1), (1, 0)):
        load_a, rest_v = swing.loads_a[own], drop_v - ohm[:, other, None] * swing.loads_a[other]
        ohm[:, own] = (rest_v @ load_a / (load_a @ load_a)).clip(least_ohm[:, own], most_ohm[:, own])
    error_v = np.sqrt(np.mean((drop_v - ohm @ swing.loads_a) ** 2, axis=1))
    best = np.argmin(error_v)
    return Match(float(error_v[best]), float(span[best]))
