"""What the pack may do, and what its helpers are asked to do."""

from dataclasses import dataclass, field
from enum import IntEnum
from math import nan
from typing import Final, Self

import numpy as np

from bmsd.kernels.arrays import NO_CELL, Bools, Floats, Ints
from bmsd.records.obstacles import Obstacle


class Horizon(IntEnum):
    PULSE_2S = 0
    PULSE_10S = 1
    PULSE_30S = 2
    CONTINUOUS = 3


class Constraint(IntEnum):
    """What holds a limit where it is."""

    UNKNOWN = 0  # the state of the pack is not known well enough to allow anything
    VOLTAGE = 1
    SOC = 2
    TEMPERATURE = 3
    CELL_RATING = 4
    FUSE = 5
    CABLE = 6
    FAULT = 7
    CONTACTORS = 8
    RAMP = 9
    PLATING = 10
    CHARGER_PLUGGED = 11


HORIZONS: Final = len(Horizon)
DISCHARGING, CHARGING = 0, 1


@dataclass(slots=True)
class Limits:
    """For one direction, indexed by Horizon. Currents and powers are magnitudes."""

    current_a: Floats = field(default_factory=lambda: np.zeros(HORIZONS))
    power_w: Floats = field(default_factory=lambda: np.zeros(HORIZONS))
    constraint: Ints = field(default_factory=lambda: np.zeros(HORIZONS, np.int64))
    cell: Ints = field(default_factory=lambda: np.full(HORIZONS, NO_CELL))


class ChargeState(IntEnum):
    UNPLUGGED = 0
    WAITING = 1
    PREHEATING = 2
    CONSTANT_CURRENT = 3
    CONSTANT_VOLTAGE = 4
    BALANCING = 5
    COMPLETE = 6
    ABORTED = 7


@dataclass(slots=True)
class Commands:
    bleed: Bools  # for each cell
    bleed_a: Floats  # the current that each switch is expected to draw now
    bleed_plan_ah: Floats  # still to be removed
    discharge: Limits = field(default_factory=Limits)
    charge: Limits = field(default_factory=Limits)
    limits_from_fallback: bool = False
    # [DISCHARGING, CHARGING]: what protection holds the pack's current to. On a plug this is not the published limits.
    allowed_a: Floats = field(default_factory=lambda: np.zeros(2))

    energy_wh: float = nan  # until the weakest cell is empty
    energy_available_wh: float = nan  # the part of it that can be drawn at this temperature
    energy_available_sigma_wh: float = nan
    time_to_full_s: float = nan

    charge_state: ChargeState = ChargeState.UNPLUGGED
    charge_obstacle: Obstacle = Obstacle.UNPLUGGED  # why no charge flows
    charger_on: bool = False
    charger_voltage_v: float = 0.0
    charger_current_a: float = 0.0
    charger_load_a: float = 0.0  # the part of it that is meant for loads on the link, and not for the pack
    charges_to_full: int = 0  # charges that ended by tapering at the top voltage

    cooling: bool = False
    heating: bool = False
    sei_stress: float = nan  # growth rate over that of a cell resting half full at 25 °C

    # Findings for the fault table.
    bleed_stuck_cell: int = NO_CELL
    bleed_open_cell: int = NO_CELL
    charge_timed_out: bool = False
    drained_on_plug: bool = False

    @classmethod
    def allocate(cls, cells: int) -> Self:
        return cls(np.zeros(cells, np.bool_), np.zeros(cells), np.zeros(cells))
