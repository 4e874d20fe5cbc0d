"""The vehicle's own, simple BMS, which is in command while bmsd only observes."""

from typing import Final

import numpy as np

from bmsd.config.pack import Ratings
from bmsd.records.commands import ChargeState
from bmsd.records.measurements import Request
from bmsd.sim import orders
from bmsd.sim.circuit import POSITIVE
from bmsd.sim.physics import World

_PRECHARGED: Final = 0.97
_TAPER_V: Final = 0.3  # each limit falls to zero over this much of the worst cell's voltage
_CHARGED_SHARE: Final = 0.05  # of the rated current


def command(world: World, ratings: Ratings) -> None:
    """Close on request, and taper the limits by cell voltage. These orders never expire."""
    given, request = world.orders.value, world.controls.request
    world.orders.time_s[:] = np.inf
    on, precharged = request != Request.OFF, world.circuit.link_v > _PRECHARGED * world.pack.whole.voltage_v
    given[orders.CLOSE_NEGATIVE] = on
    given[orders.CLOSE_PRECHARGE] = on and not world.relays[POSITIVE].closed
    given[orders.CLOSE_POSITIVE] = on and precharged

    cells_v = world.pack.cells["voltage_v"]
    for slot, rated_a, room_v in (
        (orders.DISCHARGE_LIMIT_A, ratings.highest_discharge_a, cells_v.min() - ratings.cell_voltage_min_v),
        (orders.CHARGE_LIMIT_A, ratings.charge_current_a, ratings.cell_voltage_max_v - cells_v.max()),
    ):
        # Halfway each time, or the limit and the voltage that it causes would chase each other.
        given[slot] = (given[slot] + rated_a * min(max(room_v / _TAPER_V, 0.0), 1.0)) / 2

    charged = given[orders.CHARGE_LIMIT_A] < _CHARGED_SHARE * ratings.charge_current_a
    given[orders.CHARGE_STATE] = ChargeState.COMPLETE if charged else ChargeState.CONSTANT_CURRENT
    given[orders.CHARGER_STOP] = request != Request.CHARGE
    given[orders.CHARGER_CURRENT_A] = given[orders.CHARGE_LIMIT_A]
    given[orders.CHARGER_VOLTAGE_V] = ratings.cell_voltage_max_v * len(cells_v)
