"""Where a log disagrees with the configuration's figures: the ratings, and the cells' resistance."""

import math
from dataclasses import dataclass
from typing import Final

import numpy as np

from bmsd.cell.model import datasheet_resistance_ohm, pack_cell
from bmsd.config.protection import overload_time_constant_s
from bmsd.config.root import Config
from bmsd.records.snapshot import Snapshot

_ABOVE, _BELOW = 1.0, -1.0
_NOTABLE_RATIO: Final = 1.2  # sensors and the cell's temperature explain less
_SIGMAS: Final = 2.0


@dataclass(slots=True)
class _Rating:
    key: str
    rated: float
    side: float
    subject: str
    unit: str
    furthest: float = 0.0  # beyond the rating
    beyond_s: float = 0.0

    def add(self, value: float, duration_s: float) -> None:
        if (excess := self.side * (value - self.rated)) > 0:
            self.furthest, self.beyond_s = max(self.furthest, excess), self.beyond_s + duration_s

    def finding(self) -> str:
        shown, places = self.rated + self.side * self.furthest, 3 if self.unit == "V" else 1
        return (
            f"{self.subject} reached {shown:.{places}f} {self.unit}, and was "
            f"{'above' if self.side > 0 else 'below'} `ratings.{self.key}` = {self.rated:g} for {self.beyond_s:.1f} s. "
            "Change that key only if the datasheet allows it."
        )


class _Currents:
    """The ratings of one direction. The continuous one bounds the heating, as it does in the limits."""

    def __init__(self, direction: str, continuous_a: float, peak_a: float | None) -> None:
        key, subject = f"{direction}_current_a", f"The {direction} current"
        if peak_a is None:
            self.ratings = [_Rating(key, continuous_a, _ABOVE, subject, "A")]
        else:
            self.ratings = [
                _Rating(f"peak_{key}", peak_a, _ABOVE, subject, "A"),
                _Rating(key, continuous_a, _ABOVE, f"{subject}'s running RMS", "A"),
            ]
        self._time_constant_s, self._heat_a2 = overload_time_constant_s(continuous_a, peak_a or continuous_a), 0.0

    def cool(self, off_s: float) -> None:
        self._heat_a2 *= math.exp(-off_s / self._time_constant_s)

    def add(self, current_a: float, duration_s: float) -> None:
        size_a = current_a if current_a > 0 else 0.0
        self._heat_a2 -= math.expm1(-duration_s / self._time_constant_s) * (size_a**2 - self._heat_a2)
        for rating, value in zip(self.ratings, (size_a, math.sqrt(self._heat_a2)), strict=False):
            rating.add(value, duration_s)


class Disagreements:
    """Goes by believed readings, so that a sensor that is known to be wrong is not held against a rating."""

    def __init__(self, config: Config) -> None:
        ratings = config.ratings
        self._pack, self._idle_a = config.pack, config.protection.idle_a(ratings)

        def window(low_key: str, high_key: str, subject: str, unit: str) -> tuple[_Rating, _Rating]:
            low = _Rating(low_key, getattr(ratings, low_key), _BELOW, subject, unit)
            return low, _Rating(high_key, getattr(ratings, high_key), _ABOVE, subject, unit)

        self._voltage = window("cell_voltage_min_v", "cell_voltage_max_v", "A cell", "V")
        self._heat = window("discharge_temperature_min_c", "discharge_temperature_max_c", "A cell", "°C")
        self._charge_heat = window("charge_temperature_min_c", "charge_temperature_max_c", "A charging cell", "°C")
        self._discharge = _Currents("discharge", ratings.discharge_current_a, ratings.peak_discharge_current_a)
        self._charge = _Currents("charge", ratings.charge_current_a, ratings.peak_charge_current_a)
        self._before_s = math.inf

    def add(self, snapshot: Snapshot) -> None:
        """Call after each update of the estimates."""
        believed, step_s = snapshot.believed, max(snapshot.time_s - self._before_s, 0.0)
        self._before_s = snapshot.time_s
        self._discharge.add(believed.current_a, step_s)
        self._charge.add(-believed.current_a, step_s)
        self._voltage[0].add(float(np.fmin.reduce(believed.cells.voltage_v)), step_s)
        self._voltage[1].add(believed.cell_voltage_max_v, step_s)
        for low, high in (self._heat, self._charge_heat) if believed.current_a < -self._idle_a else (self._heat,):
            low.add(believed.temperature_min_c, step_s)
            high.add(believed.temperature_max_c, step_s)

    def power_off(self, off_s: float) -> None:
        self._before_s = math.inf
        self._discharge.cool(off_s)
        self._charge.cool(off_s)

    def findings(self, last: Snapshot) -> list[str]:
        ratings = *self._voltage, *self._discharge.ratings, *self._charge.ratings, *self._heat, *self._charge_heat
        return [*self._of_resistance(last), *(each.finding() for each in ratings if each.furthest > 0)]

    def _of_resistance(self, last: Snapshot) -> list[str]:
        """Of the typical cell. One that stands out is a fault, and no matter of configuration."""
        cells, pack = last.health.cells, self._pack
        ratio, sigma = float(np.median(cells.soh_resistance)), float(np.median(cells.soh_resistance_sigma))
        if not abs(ratio - 1) > _SIGMAS * sigma or 1 / _NOTABLE_RATIO < ratio < _NOTABLE_RATIO:
            return []
        configured_mohm = 1000 * pack.parallel * datasheet_resistance_ohm(pack_cell(pack).tables)
        source = "the cell file has" if pack.cell_resistance_ohm is None else "`pack.cell_resistance_ohm` is"
        shown_mohm, doubt_mohm = ratio * configured_mohm, _SIGMAS * sigma * configured_mohm
        return [
            f"The log shows a cell resistance of {shown_mohm:.3g} ± {doubt_mohm:.2g} mΩ (2σ; 10 s, half full, 25 °C), "
            f"but {source} {configured_mohm:.3g} mΩ. "
            f"{'Unless the cells have aged, check' if ratio > 1 else 'Check'} `pack.parallel`, then set "
            f"`pack.cell_resistance_ohm = {shown_mohm / 1000:.2g}`."
        ]
