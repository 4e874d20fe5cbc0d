"""Why bmsd is not closing or not charging, and what would change that."""

from enum import IntEnum
from typing import Final


class Obstacle(IntEnum):
    NONE = 0
    OBSERVING = 1
    FAULT = 2
    # Of closing.
    NO_REQUEST = 3
    REQUEST_NOT_FRESH = 4
    STARTING = 5
    MEASUREMENT_MISSING = 6
    RELAYS_NOT_OPEN = 7
    RESISTOR_RESTING = 8
    PLUGGED_IN = 9
    SHUTTING_DOWN = 10
    # Of charging.
    UNPLUGGED = 11
    NOT_CLOSED = 12
    TOO_COLD = 13
    TOO_HOT = 14
    CHARGER_FAULT = 15
    CHARGER_IDLE = 16
    LIMIT_ZERO = 17
    PLANNED_LATER = 18
    CHARGED = 19
    TIMED_OUT = 20


REMEDIES: Final = {
    Obstacle.OBSERVING: 'Set `mode = "control"`.',
    Obstacle.FAULT: "Follow the fault's advice.",
    Obstacle.NO_REQUEST: "Request a drive or a charge.",
    Obstacle.REQUEST_NOT_FRESH: "Turn the request off and on again.",
    Obstacle.STARTING: "Wait for the start-up grace to end.",
    Obstacle.MEASUREMENT_MISSING: "Check the sensor, its bus and its mapping.",
    Obstacle.RELAYS_NOT_OPEN: "Wait for the link to empty, or check the relays' feedback.",
    Obstacle.RESISTOR_RESTING: "Wait for the precharge resistor to cool.",
    Obstacle.PLUGGED_IN: "Pull the charging plug, then turn the request off and on again.",
    Obstacle.SHUTTING_DOWN: "Start bmsd again.",
    Obstacle.UNPLUGGED: "Plug the charger in.",
    Obstacle.NOT_CLOSED: "Request a charge, and see why the contactors are open.",
    Obstacle.TOO_COLD: "Charging starts by itself once the pack is warm.",
    Obstacle.TOO_HOT: "Charging goes on by itself once the pack has cooled.",
    Obstacle.CHARGER_FAULT: "Charging goes on by itself once the charger is well.",
    Obstacle.CHARGER_IDLE: "The charger gives no current. Check its mains, its bus and its voltage setting.",
    Obstacle.LIMIT_ZERO: "See which constraint holds the charge limit at zero.",
    Obstacle.PLANNED_LATER: "Charging starts by itself, in time for `charging.ready_in_s`.",
    Obstacle.CHARGED: "The pack is topped up by itself once it has lost 3%.",
    Obstacle.TIMED_OUT: "Check the charger's output, then plug in anew or run `bmsd clear-faults`.",
}
