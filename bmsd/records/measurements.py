"""What the sensors say."""

from dataclasses import dataclass
from enum import IntEnum
from math import nan
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.kernels.arrays import NO_CELL, Bools, Floats, Ints, unknown

_CHANGES_KEPT: Final = 8


class Input(IntEnum):
    """Signals of which a pack has one. Switches read 0 or 1. The lower-case name is the key under `[signals]`."""

    CURRENT = 0  # A, positive on discharge
    SECOND_CURRENT = 1
    PACK_VOLTAGE = 2
    LINK_VOLTAGE = 3  # on the vehicle's side of the contactors
    REQUEST = 4  # a Request
    CLEAR_FAULTS = 5
    NEGATIVE_CLOSED = 6
    PRECHARGE_CLOSED = 7
    POSITIVE_CLOSED = 8
    INTERLOCK_CLOSED = 9
    CRASH = 10
    SUPPLY_VOLTAGE = 11
    ISOLATION_RESISTANCE = 12  # ohms, from an isolation monitor
    ISOLATION_MONITOR_OK = 13  # that monitor's self-test
    CHASSIS_POSITIVE_VOLTAGE = 14  # positive terminal to chassis, for the switched-resistor method
    CHASSIS_NEGATIVE_VOLTAGE = 15  # chassis to negative terminal
    ISOLATION_SWITCHES = 16  # test resistors connected during those readings: 1 positive, 2 negative, 3 both
    CHARGER_PLUGGED = 17
    CHARGER_VOLTAGE = 18
    CHARGER_CURRENT = 19  # A, as the charger reports its output: positive while it charges
    CHARGER_FAULT = 20
    AMBIENT_TEMPERATURE = 21


class Request(IntEnum):
    OFF = 0
    DRIVE = 1
    CHARGE = 2


class Channels(NamedTuple):
    """Like signals side by side. A channel is fresh while `now_s - time_s <= timeout_s`."""

    value: Floats  # the latest valid sample; NaN before the first
    time_s: Floats  # of that sample; -inf before the first
    timeout_s: Floats  # NaN where no signal is mapped
    samples: Ints  # valid samples so far
    invalid_run: Ints  # invalid or out-of-range samples since the last valid one

    @classmethod
    def unmapped(cls, count: int) -> Self:
        counters = np.zeros(count, np.int64), np.zeros(count, np.int64)
        return cls(unknown(count), np.full(count, -np.inf), unknown(count), *counters)


class Changes(NamedTuple):
    """A signal's latest values, each noted as it came, so that none is lost between two ticks."""

    ring: Floats
    total: Ints  # one number: how many there have been


@dataclass(slots=True)
class Measurements:
    cell_voltage: Channels
    temperature: Channels  # one channel for each sensor
    inputs: Channels  # indexed by Input
    input_protected: Bools  # the input's frame carries a checksum
    sensor_covers: Bools  # [sensor, cell]
    cell_current_a: Floats  # the pack current when each cell's voltage was measured
    cell_current_doubt_a: Floats  # its standard deviation, from how much the current moved around that moment
    cell_held: Bools  # the reading is only a repeat, and the load has changed since it was measured
    requests: Changes
    # [channel, lowest and highest]: of all samples in the last tick that brought any.
    cell_voltage_span: Floats
    temperature_span: Floats

    # Every record's two "cells" are then the lowest and the highest of the moment, and have no numbers.
    extremes_only: bool = False
    checks_checksums: bool = False  # some mapped message has one
    checks_counters: bool = False
    cell_voltage_lag_s: float = nan  # the longest that the readings show of any source

    # Taken over fresh channels alone, at every tick.
    current_a: float = nan  # of the sensor that is being counted
    cell_voltage_min_v: float = nan
    cell_voltage_max_v: float = nan
    lowest_cell: int = NO_CELL
    highest_cell: int = NO_CELL
    cell_sum_v: float = nan  # known only while every cell is fresh. Of extremes, the pack voltage or an estimate

    # Totals since the start. Charge is integrated over every valid current sample.
    discharged_ah: float = 0.0
    charged_ah: float = 0.0
    frames: int = 0
    frames_rejected: int = 0
    counter_errors: int = 0
    checksum_errors: int = 0
    clear_presses: int = 0  # rising edges of a `clear_faults` signal that has a checksum

    @classmethod
    def allocate(cls, cells: int, sensors: int) -> Self:
        return cls(
            cell_voltage=Channels.unmapped(cells),
            temperature=Channels.unmapped(sensors),
            inputs=Channels.unmapped(len(Input)),
            input_protected=np.zeros(len(Input), np.bool_),
            sensor_covers=np.ones((sensors, cells), np.bool_),
            cell_current_a=unknown(cells),
            cell_current_doubt_a=np.zeros(cells),
            cell_held=np.zeros(cells, np.bool_),
            requests=Changes(unknown(_CHANGES_KEPT), np.zeros(1, np.int64)),
            cell_voltage_span=unknown(cells, 2),
            temperature_span=unknown(sensors, 2),
        )

    @property
    def on_cells(self) -> Bools:
        """For each temperature sensor: it covers some cell, and is not on a fuse or a board."""
        return np.asarray(self.sensor_covers.any(axis=1))

    @property
    def numbered_cells(self) -> slice:
        """The columns that belong to one cell each, and so may be shown under its number."""
        return slice(0 if self.extremes_only else None)

    def is_mapped(self, signal: Input) -> bool:
        return self.inputs.timeout_s.item(signal) > 0

    def fresh(self, signal: Input, now_s: float) -> float:
        """The input's value, or NaN if it is unmapped, stale or has not arrived."""
        inputs = self.inputs
        return inputs.value.item(signal) if now_s - inputs.time_s.item(signal) <= inputs.timeout_s.item(signal) else nan
