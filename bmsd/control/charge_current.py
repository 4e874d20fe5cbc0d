"""The current to ask of the charger: what the pack should take, plus what the loads on the link take first."""

import math
from typing import Final

from bmsd.config.root import Config
from bmsd.control.inputs import Tick
from bmsd.records.commands import Commands, Horizon
from bmsd.records.measurements import Input

NEAR_TOP_V: Final = 0.015
_RISE_S: Final = 10.0  # from zero to the full current, so that a charger with dead time never runs far ahead
_CUT_PER_V_S: Final = 15.0  # of the current, while the highest cell is over the set point
_LOAD_RISE_S, _LOAD_FALL_S = 20.0, 5.0
_LOAD_MARGIN: Final = 1.05
_CEILING_V: Final = 0.01  # for each cell: the charger's own voltage limit backs up the cell's
_COLD_CEILING_V: Final = 0.15  # over its rested voltage, since a cold and empty cell has a very high resistance
_USUAL_CLIMB_V_PER_S, _LOOK_AHEAD_S = 0.01, 4.0
_HELD_C: Final = 0.01
_HAND_OVER_S, _HAND_OVER_STEPS = 30.0, 6


class ChargeCurrent:
    def __init__(self, config: Config, top_v: float, capacity_ah: float, out: Commands) -> None:
        settings, ratings = config.charging, config.ratings
        self._out, self._top_v, self._series = out, top_v, config.pack.series
        self._power_w, self._charger_a = settings.power_w or math.inf, settings.current_a or math.inf
        self.most_a = float(min(self._charger_a, ratings.charge_current_a))
        self._idle_a, self._trickle_a = config.protection.idle_a(ratings), config.protection.trickle_a(ratings)
        self.pack_a = self._load_a = self._drawn_a = self._primed_a = self._primed_until_s = 0.0
        self.held_a, self._most_held_a = 0.0, _HELD_C * capacity_ah
        self._highest_v, self._before_a = math.nan, 0.0  # at the last update
        self._answer = math.nan, 0.0  # the last new reading of the current, and what was then asked for the loads
        self._rested_v = math.inf  # of a pack that is too cold to charge

    @property
    def allowed_a(self) -> float:
        return self.pack_a + max(self._primed_a, self.held_a)

    @property
    def ceiling_v(self) -> float:
        return min(self._series * (self._top_v + _CEILING_V), self._rested_v + self._series * _COLD_CEILING_V)

    def stop(self) -> None:
        self.pack_a = self._load_a = self._primed_a = self.held_a = 0.0
        self._rested_v = math.inf

    def prime(self, now_s: float, duration_s: float, load_a: float) -> None:
        """Ask for the current of a load that is about to start. The pack may take it until the loop has settled."""
        self._load_a = self._primed_a = min(load_a, self.most_a)
        self._drawn_a = max(self._drawn_a, self._load_a)
        self._primed_until_s = now_s + max(_HAND_OVER_S, _HAND_OVER_STEPS * duration_s)

    def drop_load(self) -> None:
        self._load_a = 0.0

    def regulate(self, tick: Tick, duration_s: float, wanted_a: float) -> None:
        """With `wanted_a` zero the pack is too cold, and the charger feeds the loads alone."""
        believed = tick.believed
        over_v = believed.cell_voltage_max_v - self._top_v
        if math.isnan(over_v + believed.cell_sum_v + believed.zeroed_current_a):
            self.stop()
            return
        if wanted_a:
            self._rested_v = math.inf
        elif self._rested_v == math.inf:
            self._rested_v = believed.cell_sum_v
        self._primed_a *= tick.now_s < self._primed_until_s
        self._follow_load(tick, duration_s)
        # A cold cell near empty climbs faster than its limit foresees.
        climb_v = believed.cell_voltage_max_v - self._highest_v - _USUAL_CLIMB_V_PER_S * duration_s
        over_v += climb_v * min(_LOOK_AHEAD_S / duration_s, 4.0) if climb_v > 0 and duration_s else 0.0
        self._highest_v, self._before_a = believed.cell_voltage_max_v, self.allowed_a
        # The limit predicts the rated voltage. This trims what it misses, and holds a set point below that voltage.
        trimmed_a = self.pack_a * math.exp(-min(_CUT_PER_V_S * duration_s, 100.0) * min(max(over_v, -0.002), 0.02))
        reach = min(max(-over_v, 0.0) / (10 * NEAR_TOP_V), 1.0) ** 2
        rising_a = trimmed_a + self.most_a * (reach + 1e-3 * (over_v < 0)) * min(duration_s / _RISE_S, 1.0)
        self.pack_a = min(rising_a, self.most_a, self._power_w / believed.cell_sum_v, wanted_a)

    def command(self, tick: Tick) -> None:
        """At every tick, so that the pack never gets more than its limit, nor the current of a load that has gone."""
        believed, out = tick.believed, self._out
        self.pack_a = min(self.pack_a, out.charge.current_a.item(Horizon.PULSE_30S))
        barred = not tick.faults.charge_share
        if barred or not -believed.zeroed_current_a < _LOAD_MARGIN * max(self.allowed_a, self._before_a) + self._idle_a:
            self._load_a = 0.0
        spare_a = min(self._charger_a, self._power_w / believed.cell_sum_v) - self.pack_a
        out.charger_load_a = min(self._load_a, max(spare_a, 0.0))
        out.charger_current_a = self.pack_a + out.charger_load_a

    def _follow_load(self, tick: Tick, duration_s: float) -> None:
        """Add what the pack falls short by, but only as far as a load has been seen. The charger may just be small."""
        believed = tick.believed
        current_a, reported_a = believed.zeroed_current_a, tick.measured.fresh(Input.CHARGER_CURRENT, tick.now_s)
        self._drawn_a = max(self._drawn_a, current_a)
        # A report lags behind the current, so during a hand-over it says nothing.
        seen_a = self._primed_a or (self._drawn_a if math.isnan(reported_a) else reported_a + current_a)
        loaded = seen_a > 2 * self._trickle_a
        # A pack that takes next to nothing at the cold ceiling could give next to nothing. The charger's own voltage
        # loop then feeds the load far more exactly than this one could.
        at_ceiling = believed.cell_sum_v > self._rested_v + self._series * _COLD_CEILING_V / 2
        self.held_a = self._most_held_a * (loaded and at_ceiling and -current_a < self._most_held_a)
        if self.held_a:
            return
        short_a = self.pack_a + current_a
        # A reading that has not answered the last increase may be stuck.
        if current_a != self._answer[0]:
            self._answer = current_a, self._load_a
        elif self._load_a > self._answer[1] + self._idle_a / 4:
            short_a = min(short_a, 0.0)
        load_a = self._load_a + short_a * min(duration_s / (_LOAD_RISE_S if short_a > 0 else _LOAD_FALL_S), 0.5)
        self._load_a = min(max(load_a, 0.0), loaded * (_LOAD_MARGIN * seen_a + self._trickle_a), self.most_a)
