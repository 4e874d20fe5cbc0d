"""Why the contactors may not close."""

from typing import NamedTuple

from bmsd.control.contactors.inputs import Tick
from bmsd.control.contactors.request import Key
from bmsd.control.contactors.switchgear import Switchgear
from bmsd.kernels.arrays import NO_CELL
from bmsd.records.contactors import ContactorState
from bmsd.records.measurements import Request
from bmsd.records.obstacles import Obstacle


class Refusal(NamedTuple):
    obstacle: Obstacle = Obstacle.NONE
    words: str = ""
    cell: int = NO_CELL
    code: int = 0


def against_closing(tick: Tick, gear: Switchgear, purpose: Request) -> Refusal:
    """What also calls off a closing that has begun."""
    words, cell = gear.missing(tick)
    if words:
        return Refusal(Obstacle.MEASUREMENT_MISSING, words, cell)
    if bar := tick.faults.bar_for(purpose):
        return Refusal(Obstacle.FAULT, f"fault {bar.name}", bar.cell, bar.code)
    if tick.host.stopping:
        return Refusal(Obstacle.SHUTTING_DOWN, "bmsd is shutting down")
    if purpose is Request.DRIVE and tick.believed.plugged:
        return Refusal(Obstacle.PLUGGED_IN, "the charger is plugged in")
    return Refusal()


def first_obstacle(tick: Tick, gear: Switchgear, key: Key, state: ContactorState) -> Refusal:
    """Without a request, it is that of the likely next one: a charge with the plug in, and else a drive."""
    purpose = key.request
    refusal = against_closing(tick, gear, purpose or (Request.CHARGE if tick.believed.plugged else Request.DRIVE))
    if refusal.obstacle:
        return refusal
    if state is ContactorState.STARTING:
        return Refusal(Obstacle.STARTING, "bmsd is starting")
    if state is ContactorState.OPENING or not gear.is_open(tick):
        return Refusal(Obstacle.RELAYS_NOT_OPEN, "the relays are not known to be open")
    if state is ContactorState.COOLING:
        return Refusal(Obstacle.RESISTOR_RESTING, "the precharge resistor rests")
    if not purpose:
        return Refusal(Obstacle.NO_REQUEST)
    return Refusal() if key.armed else Refusal(Obstacle.REQUEST_NOT_FRESH, "the request is not a fresh one")
