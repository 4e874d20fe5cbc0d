"""What a pack on the plug must be watched for: a charger that fails, a charge that never ends, and a drain."""

import math
from typing import Final

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.config.root import Config
from bmsd.control.inputs import Tick
from bmsd.records.commands import DISCHARGING, ChargeState, Commands
from bmsd.records.measurements import Input, Request

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 5.0, 600.0  # after a charger's fault; each one that follows soon doubles it
_IDLE_S: Final = 30.0
# Of the capacity, drawn while the pack is meant to charge: with charge to spare, and without.
_DRAIN, _DRAIN_WHEN_EMPTY = 0.05, 0.004
# The mains or the load may have changed, so a drained pack is tried again, ever more rarely and with a share of that.
_FIRST_RETRY_S, _LONGEST_RETRY_S, _RETRY_SHARE = 900.0, 86400.0, 0.05
_NOT_MEANT_TO_CHARGE: Final = (ChargeState.COMPLETE, ChargeState.UNPLUGGED)


class ChargeWatch:
    def __init__(self, config: Config, capacity_ah: float, out: Commands) -> None:
        self._out, self._timeout_s = out, config.charging.timeout_s
        self._capacity_as = capacity_ah * SECONDS_PER_HOUR
        self._trickle_a = config.protection.trickle_a(config.ratings)
        self._available, self._plugged, self._clearings = False, False, 0
        self._pause_s, self._well_s = 0.0, math.inf
        self.failed_s = self._charging_s = self._idle_s = self._drained = 0.0
        self._given_up_s, self._retry_s = 0.0, _FIRST_RETRY_S

    @property
    def charger_is_well(self) -> bool:
        return self._well_s > self._pause_s

    @property
    def charger_is_idle(self) -> bool:
        return self._idle_s > _IDLE_S

    def update(self, tick: Tick, duration_s: float, plugged: bool) -> None:
        out = self._out
        report = tick.measured.fresh(Input.CHARGER_FAULT, tick.now_s)
        if plugged != self._plugged or tick.faults.clearings != self._clearings:
            self._charging_s = self._drained = self._pause_s = 0.0
        elif report == 0 and not self._available:
            self._drained = 0.0
        self._available, self._plugged, self._clearings = report == 0, plugged, tick.faults.clearings
        self._follow_charger(duration_s, report > 0)
        flows = tick.believed.zeroed_current_a < -self._trickle_a
        self._idle_s = self._idle_s + duration_s if out.charger_on and not flows else 0.0
        if out.charge_state is ChargeState.COMPLETE:
            self._charging_s = 0.0
        self._charging_s += duration_s * (out.charger_on and flows)
        self._count_drain(tick, duration_s)
        self._try_again(duration_s)
        out.charge_timed_out, out.drained_on_plug = self._charging_s > self._timeout_s, self._drained >= 1

    def _follow_charger(self, duration_s: float, failed: bool) -> None:
        if failed and not self.failed_s:
            soon = self._well_s < self._pause_s + _LONGEST_PAUSE_S
            self._pause_s = min(max(2 * self._pause_s * soon, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
        self.failed_s = self.failed_s + duration_s if failed else 0.0
        self._well_s = 0.0 if failed else self._well_s + duration_s

    def _try_again(self, duration_s: float) -> None:
        self._given_up_s = self._given_up_s + duration_s if self._drained >= 1 else 0.0
        if self._given_up_s >= self._retry_s:
            self._drained, self._retry_s = 1 - _RETRY_SHARE, min(2 * self._retry_s, _LONGEST_RETRY_S)
        elif not self._drained:
            self._retry_s = _FIRST_RETRY_S

    def _count_drain(self, tick: Tick, duration_s: float) -> None:
        out = self._out
        current_a, spare = tick.believed.zeroed_current_a, out.allowed_a.item(DISCHARGING) > self._trickle_a
        if tick.contactors.purpose is not Request.CHARGE or not abs(current_a) > self._trickle_a:
            return
        if not spare or out.charge_state not in _NOT_MEANT_TO_CHARGE:
            allowance_as = (_DRAIN if spare else _DRAIN_WHEN_EMPTY) * self._capacity_as
            self._drained = max(self._drained + current_a * duration_s / allowance_as, 0.0)
