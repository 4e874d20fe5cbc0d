"""Cooling and heating requests, and the heater's hand-over to and from the charger.

The heater hangs on the link, so the pack feeds it until the charger has caught up. A pack that is too cold or too empty
for that has the charger started first. Before the heater goes off, its current is withdrawn from the charger.
"""

import math
from typing import Final

from bmsd.config.root import Config
from bmsd.control.charge_current import ChargeCurrent
from bmsd.control.inputs import Tick
from bmsd.records.commands import DISCHARGING, ChargeState, Commands
from bmsd.records.contactors import ContactorState
from bmsd.records.measurements import Request

_CHARGING: Final = (ChargeState.PREHEATING, ChargeState.CONSTANT_CURRENT, ChargeState.CONSTANT_VOLTAGE)
_HEATER_C: Final = 0.1  # about what warms a pack by 1 K a minute
_PRIMING_S: Final = 5.0  # the longest that a smaller charger's current flows into the cold pack
_RUN_ON_S: Final = 5.0
_BARRED_S: Final = 60.0  # of a fault that keeps the charger off, after which preheating would only drain the pack


class ThermalControl:
    def __init__(self, config: Config, capacity_ah: float, charger: ChargeCurrent, out: Commands) -> None:
        self._settings, self._out, self._charger = config.thermal, out, charger
        self._coldest_c, self._trickle_a = (
            config.ratings.charge_temperature_min_c,
            config.protection.trickle_a(config.ratings),
        )
        self._heater_a = _HEATER_C * capacity_ah
        self._primed_s = self._barred_s = 0.0
        self._off_at_s = math.inf

    def update(self, tick: Tick, duration_s: float, limit_a: float) -> None:
        """`limit_a` is what the pack can give. Without a temperature the heater is off and the cooling stays as is."""
        settings, believed, out = self._settings, tick.believed, self._out
        hottest_c = believed.temperature_max_c
        if tick.health.core_temperature_max_c > hottest_c:
            hottest_c = tick.health.core_temperature_max_c
        if hottest_c >= settings.cooling_on_c:
            out.cooling = True
        elif hottest_c < settings.cooling_on_c - settings.hysteresis_k:
            out.cooling = False
        barred = tick.contactors.purpose is Request.CHARGE and not tick.faults.charge_share
        self._barred_s = self._barred_s + duration_s if barred else 0.0
        on_c = settings.heating_on_c
        if out.charge_state in _CHARGING:
            on_c = max(settings.preheat_to_c - settings.hysteresis_k, self._coldest_c + 1)
        wanted = self.may_heat(tick) and believed.temperature_min_c < on_c + settings.hysteresis_k * out.heating
        spare_a = limit_a - believed.current_a
        if out.charge_state not in _CHARGING:
            # The vehicle may take the whole limit, so the heater gives way.
            out.heating = wanted and spare_a > (0.0 if out.heating else self._heater_a)
        elif out.heating:
            out.heating = self._runs_on(tick.now_s, wanted)
        elif wanted and out.charge_state is ChargeState.PREHEATING and spare_a < 2 * self._heater_a:
            out.heating = self._is_primed(tick, duration_s)
        else:
            out.heating = wanted

    def may_heat(self, tick: Tick) -> bool:
        out = self._out
        fed = out.charge_state in _CHARGING or out.allowed_a.item(DISCHARGING) > 0
        closed = tick.contactors.state is ContactorState.CLOSED
        return fed and closed and not out.cooling and self._barred_s < _BARRED_S

    def _is_primed(self, tick: Tick, duration_s: float) -> bool:
        taken_a = -tick.believed.zeroed_current_a
        self._primed_s = self._primed_s + duration_s if taken_a > self._trickle_a or self._charger.held_a else 0.0
        self._charger.prime(tick.now_s, duration_s, 2 * self._heater_a)
        return taken_a > self._heater_a or self._primed_s >= _PRIMING_S

    def _runs_on(self, now_s: float, wanted: bool) -> bool:
        if wanted or not (self._out.charger_load_a or self._off_at_s < math.inf):
            self._off_at_s = math.inf
            return wanted
        self._charger.drop_load()
        self._off_at_s = min(self._off_at_s, now_s + _RUN_ON_S)
        if now_s < self._off_at_s:
            return True
        self._off_at_s = math.inf
        return False
