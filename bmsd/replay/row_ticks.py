"""At which rows of a decoded table the core is stepped.

Nothing is known between rows, so a step falls on a row. Every row is decoded and counted. But a table that runs day and
night is mostly of rests and steady charges, where a row says little that the one before it did not. So once the power
has been on for an hour, steps are dense around each change, and grow apart after it.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.canbus.decode_plan import Reading
from bmsd.canbus.mapping import FIRST_CELL, Mapping
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.model import pack_cell
from bmsd.config.pack import Ratings
from bmsd.config.root import Config
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Table, record, table
from bmsd.records.frames import Frames
from bmsd.records.measurements import Input

_EVERY_ROW_S: Final = 3600.0  # after a power-on, when the filter has most to learn
_GROWTH: Final = 0.2  # a step's length, over the time since the last change
_LONGEST_STEP_S: Final = 300.0
_MOST_MOVED: Final = 0.005  # of the capacity, in one step
_NEAR_V, _NEAR_K, _NEAR_C, _NEAR_SHARE = 0.01, 1.5, 0.05, 0.01
_CURRENTS: Final = (Input.CURRENT, Input.SECOND_CURRENT, Input.CHARGER_CURRENT)


class _Column(NamedTuple):
    """It is steady while it comes in time, stays inside a window, and lies near its value before."""

    scale: float = 1.0
    offset: float = 0.0
    timeout_s: float = math.inf
    is_current: bool = False
    low: float = -math.inf
    high: float = math.inf
    near: float = 0.0
    near_share: float = 0.0
    latest: float = math.nan
    latest_s: float = math.nan
    stepped: float = math.nan


def _column_of(reading: Reading, mapping: Mapping, ratings: Ratings, capacity_ah: float) -> _Column:
    column = _Column(timeout_s=mapping.timeouts_s[reading.slot], is_current=reading.slot == Input.CURRENT)
    if reading.slot in _CURRENTS:
        # Such a column may hold the size of a charge.
        most_a = ratings.charge_current_a if reading.direction or reading.minus else math.inf
        window = column._replace(low=-ratings.charge_current_a, high=min(ratings.discharge_current_a, most_a))
        return window._replace(near=0.0 if reading.direction else _NEAR_C * capacity_ah)
    if reading.slot >= len(mapping.timeouts_s) - len(mapping.covers):
        low_c, high_c = ratings.discharge_temperature_min_c, ratings.discharge_temperature_max_c
        return column._replace(low=low_c, high=high_c, near=_NEAR_K)
    if reading.slot >= FIRST_CELL:
        return column._replace(low=ratings.cell_voltage_min_v, high=ratings.cell_voltage_max_v, near=_NEAR_V)
    return column._replace(near_share=_NEAR_SHARE * (reading.otherwise is None))


class RowTicks:
    def __init__(self, config: Config, mapping: Mapping) -> None:
        capacity_ah = pack_cell(config.pack).tables.capacity_ah
        columns = [_Column()] * len(mapping.catalogue.messages)
        for reading in mapping.readings:
            column = _column_of(reading, mapping, config.ratings, capacity_ah)
            for each in filter(None, (reading, reading.minus)):
                columns[each.source.message.frame_id] = column._replace(scale=each.scale, offset=each.offset)
        self.longest_gap_s = float(np.nanmax(mapping.timeouts_s[[Input.CURRENT, FIRST_CELL]]))  # with the power on
        self._columns = table(_Column, columns)
        has_current = any(reading.slot == Input.CURRENT for reading in mapping.readings)
        self._clock = record(
            on_s=-math.inf,
            row_s=-math.inf,
            longest_gap_s=self.longest_gap_s,
            changed_s=-math.inf,
            stepped_s=-math.inf,
            most_as=_MOST_MOVED * capacity_ah * SECONDS_PER_HOUR * has_current,
        )

    def among(self, frames: Frames, ticks_s: Floats) -> Floats:
        """Those of the rows at `ticks_s` that need a step. `frames` go on to the next row, if there is one."""
        values = frames["data"][:, :8].view("<f8")[:, 0]
        needed = np.zeros(len(ticks_s), np.bool_)
        _choose(self._columns, self._clock, _Values(frames["time_s"], frames["can_id"], values), ticks_s, needed)
        return ticks_s[needed]


class _Values(NamedTuple):
    time_s: Floats
    column: np.ndarray
    raw: Floats


@inline
def _is_near(column: Record, value: float, other: float) -> bool:
    return bool(abs(value - other) <= column.near + column.near_share * abs(value))


@inline
def _changes(columns: Table, values: _Values, first: int, until_s: float) -> bool:
    for index in range(first, len(values.raw)):
        if values.time_s[index] > until_s:
            break
        column = columns[values.column[index]]
        value = values.raw[index] * column.scale + column.offset
        if not (_is_near(column, value, column.latest) and column.low <= value <= column.high):
            return True
    return False


@kernel
def _choose(columns: Table, clock: Record, values: _Values, ticks_s: Floats, needed: np.ndarray) -> None:
    index, count = 0, len(values.raw)
    for tick in range(len(ticks_s)):
        now_s = ticks_s[tick]
        if now_s - clock.row_s > clock.longest_gap_s:
            clock.on_s = now_s
        clock.row_s = now_s
        if _changes(columns, values, index, now_s):
            clock.changed_s = now_s
        while index < count and values.time_s[index] <= now_s:
            column = columns[values.column[index]]
            column.latest, column.latest_s = values.raw[index] * column.scale + column.offset, now_s
            index += 1
        flow_a = 0.0
        for place in range(len(columns)):
            column = columns[place]
            flow_a += abs(column.latest) if column.is_current else 0.0
            if now_s - column.latest_s > column.timeout_s:
                clock.changed_s, column.latest, column.latest_s = now_s, math.nan, math.nan
            needed[tick] |= math.isfinite(column.latest) and not _is_near(column, column.latest, column.stepped)
        step_s = now_s - clock.stepped_s
        needed[tick] |= now_s - clock.on_s < _EVERY_ROW_S
        needed[tick] |= step_s >= min(_GROWTH * (now_s - clock.changed_s), _LONGEST_STEP_S)
        needed[tick] |= not flow_a * step_s < clock.most_as
        # The last row needs one. So does that before a change, as resistance shows across it.
        next_s = values.time_s[index] if index < count else math.inf
        needed[tick] |= index == count or _changes(columns, values, index, next_s)
        if needed[tick]:
            clock.stepped_s = now_s
            for place in range(len(columns)):
                columns[place].stepped = columns[place].latest
