"""At which rows of a decoded table the core is stepped.

Nothing is known between rows, so a step falls on a row. Every row is decoded and counted, but a pack that has long been
still is stepped only every few minutes: a table that runs day and night is mostly of that.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.canbus.mapping import FIRST_CELL, Mapping
from bmsd.config.root import Config
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Table, record, table
from bmsd.records.frames import Frames
from bmsd.records.measurements import Input

_SETTLING_S: Final = 600.0  # so that the cells' relaxation is seen
_STILL_STEP_S: Final = 300.0
_STILL_V, _STILL_K, _STILL_SHARE = 0.01, 1.5, 0.01
_CURRENTS: Final = (Input.CURRENT, Input.SECOND_CURRENT, Input.CHARGER_CURRENT)


class _Column(NamedTuple):
    """It is still while it stays inside a window, and near its value at the last step."""

    scale: float = 1.0
    offset: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    near: float = 0.0
    near_share: float = 0.0
    latest: float = math.nan
    stepped: float = math.nan


class RowTicks:
    def __init__(self, config: Config, mapping: Mapping) -> None:
        idle_a = config.protection.idle_a(config.ratings)
        ratings, columns = config.ratings, [_Column()] * len(mapping.catalogue.messages)
        for reading in mapping.readings:
            column = _Column(reading.scale, reading.offset, near_share=_STILL_SHARE * (reading.otherwise is None))
            if reading.slot in _CURRENTS:
                column = column._replace(low=-idle_a, high=idle_a, near=math.inf)
            elif reading.slot >= len(mapping.timeouts_s) - len(mapping.covers):
                low_c, high_c = ratings.discharge_temperature_min_c, ratings.discharge_temperature_max_c
                column = column._replace(low=low_c, high=high_c, near=_STILL_K, near_share=0.0)
            elif reading.slot >= FIRST_CELL:
                low_v, high_v = ratings.cell_voltage_min_v, ratings.cell_voltage_max_v
                column = column._replace(low=low_v, high=high_v, near=_STILL_V, near_share=0.0)
            columns[reading.source.message.frame_id] = column
        self.longest_gap_s = float(np.nanmax(mapping.timeouts_s[[Input.CURRENT, FIRST_CELL]]))  # with the power on
        self._columns = table(_Column, columns)
        has_current = any(reading.slot == Input.CURRENT for reading in mapping.readings)
        self._clock = record(
            stirred_s=-math.inf, stepped_s=-math.inf, settling_s=_SETTLING_S if has_current else math.inf
        )

    def among(self, frames: Frames, ticks_s: Floats, last_s: float) -> Floats:
        """Those of the rows at `ticks_s` that need a step. The one at `last_s` does."""
        values = frames["data"][:, :8].view("<f8")[:, 0]
        needed = ticks_s == last_s
        _choose(self._columns, self._clock, frames["time_s"], frames["can_id"], values, ticks_s, needed)
        return ticks_s[needed]


@kernel
def _choose(
    columns: Table,
    clock: Record,
    times_s: Floats,
    places: np.ndarray,
    values: Floats,
    ticks_s: Floats,
    needed: np.ndarray,
) -> None:
    frame = 0
    for tick in range(len(ticks_s)):
        now_s = ticks_s[tick]
        while frame < len(times_s) and times_s[frame] <= now_s:
            column = columns[places[frame]]
            column.latest = value = values[frame] * column.scale + column.offset
            near = abs(value - column.stepped) <= column.near + column.near_share * abs(value)
            if not (near and column.low <= value <= column.high):
                clock.stirred_s = now_s
            frame += 1
        needed[tick] |= now_s - clock.stirred_s <= clock.settling_s or now_s - clock.stepped_s >= _STILL_STEP_S
        if needed[tick]:
            clock.stepped_s = now_s
            for place in range(len(columns)):
                columns[place].stepped = columns[place].latest
