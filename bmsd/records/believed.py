"""What is believed, once the sensors have been judged against each other."""

from dataclasses import dataclass
from math import nan
from typing import NamedTuple, Self

import numpy as np

from bmsd.kernels.arrays import Bools, Floats, unknown
from bmsd.records.measurements import Input

NO_SIGNAL = -1


class BelievedCells(NamedTuple):
    reading_v: Floats  # less what bleeding drops in the sense wires
    voltage_v: Floats  # that reading, or where it is suspect, what the other readings leave for this cell
    suspect: Bools
    withheld: Bools  # the latest sample is taken for a start-up value, and the reading is the one before
    temperature_c: Floats  # mean of the believed sensors that cover the cell
    # The evidence against each reading.
    step_v: Floats  # its recent move away from the other cells
    frozen_v: Floats  # how far the other readings have moved while it stood still
    misread_v: Floats  # a step of it that the pack voltage did not make
    split_v: Floats  # what it has gained from the next cell's reading, or lost to it


class BelievedSensors(NamedTuple):
    temperature_c: Floats  # NaN where the sensor is stale, suspect or on no cell
    suspect: Bools
    withheld: Bools


@dataclass(slots=True)
class Believed:
    cells: BelievedCells
    sensors: BelievedSensors
    contradicted: Bools  # [Input]: other readings say that this one is wrong

    current_a: float = nan
    current_signal: int = Input.CURRENT.value  # the sensor that it comes from, or NO_SIGNAL
    zeroed_current_a: float = nan  # less what that sensor read with the contactors open
    unmeasured_current_a: float = 0.0  # what the cells' sag shows, while the sensor shows nothing
    cell_voltage_max_v: float = nan
    cell_sum_v: float = nan
    pack_voltage_v: float = nan  # unknown while it cannot be held against the sum of the cells
    temperature_min_c: float = nan
    temperature_max_c: float = nan
    stands_in: bool = False  # every cell has a voltage, but some cell's is not its own reading
    plugged: bool = False

    @classmethod
    def allocate(cls, cells: int, sensors: int) -> Self:
        voltages, evidence = (unknown(cells), unknown(cells)), (np.zeros(cells) for _ in range(4))
        return cls(
            BelievedCells(*voltages, np.zeros(cells, np.bool_), np.zeros(cells, np.bool_), unknown(cells), *evidence),
            BelievedSensors(unknown(sensors), np.zeros(sensors, np.bool_), np.zeros(sensors, np.bool_)),
            np.zeros(len(Input), np.bool_),
        )
