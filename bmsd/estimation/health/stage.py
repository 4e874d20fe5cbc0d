"""The health stage."""

import math
from typing import Final

from bmsd.cell.model import PackCell
from bmsd.config.root import Config
from bmsd.estimation.health.cell_health import HealthBank, update_pack_health
from bmsd.estimation.health.remaining_life import Trend
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import bind
from bmsd.pacing import Every
from bmsd.records.assessment import Assessment
from bmsd.records.believed import Believed
from bmsd.records.estimates import Estimates
from bmsd.records.health import Health
from bmsd.records.last_tick import LastTick
from bmsd.records.stored import Saved
from bmsd.records.stored_arrays import packed, unpacked

_UNKNOWN_DRIFT: Final = 1.0  # of the capacity, after an unknown time: no swing can span it
_HIDDEN_SHARE: Final = 0.5  # of the widest spread of SOC, as a σ of the weakest cell's capacity


class HealthEstimator:
    def __init__(
        self, config: Config, cell: PackCell, believed: Believed, estimated: Estimates, last: LastTick, *, out: Health
    ) -> None:
        self._out = out
        self.state = HealthBank.allocate(
            cell, config.health, estimated.cells, out.cells, believed.cells.temperature_c, last.bleed_a
        )
        self.state.odd.leaks.settings.knows_bleeding = config.in_control
        self._check = bind(update_pack_health, self.state, example=(0.0, 0.0, 0.0, 0.0))
        self._trend = Trend(config.health.end_of_life)
        self._due = Every(config.rates.health_s)
        self._time_s, self._discharged_ah, self._gaps = math.nan, 0.0, 0
        self._off_s = 0.0
        self._extremes_only, self._widest_spread = config.signals.extremes_only, 0.0

    def update(self, now_s: float, believed: Believed, estimated: Estimates, last: LastTick) -> Health:
        health = self._out
        if not self._due.take(now_s):
            return health
        duration_s = self._off_s if math.isnan(self._time_s) else now_s - self._time_s
        removed_ah = estimated.discharged_ah - self._discharged_ah if estimated.gaps == self._gaps else math.nan
        self._time_s, self._discharged_ah, self._gaps = now_s, estimated.discharged_ah, estimated.gaps
        figures, warnings, health.resistance_valid, throughput = self._check(
            duration_s, estimated.current_a, removed_ah, estimated.rested_s
        )
        health.soh_capacity, health.soh_capacity_sigma, health.soh_resistance, health.core_temperature_max_c = figures
        health.leaking_cell, health.capacity_step_cell, health.resistance_outlier_cell, health.hot_cell = warnings
        odd, rounds = self.state.odd.pack, self.state.rounds.pack
        health.resistance_assessment, health.resistance_detectable = int(rounds.assessment), float(rounds.detectable)
        health.leak_assessment, health.capacity_step_assessment = int(odd.leak_assessment), int(odd.step_assessment)
        if self._extremes_only:
            self._allow_for_hidden_cells(estimated)
        if self._trend.add(throughput / 2, health.soh_capacity):
            self._show_trend()
        return health

    def _allow_for_hidden_cells(self, estimated: Estimates) -> None:
        """The smallest cell may be the highest when full and the lowest when empty, and so outswing both."""
        health, spread = self._out, estimated.soc_max - estimated.soc_min
        if spread > self._widest_spread:
            self._widest_spread = spread
        health.soh_capacity_sigma = math.hypot(health.soh_capacity_sigma, _HIDDEN_SHARE * self._widest_spread)
        health.leak_assessment = health.capacity_step_assessment = Assessment.EXTREMES_ONLY.value
        health.resistance_assessment = Assessment.EXTREMES_ONLY.value

    def save(self) -> Saved:
        arrays = {name: packed(array) for name, array in self._arrays().items()}
        size_ah, throughput = self.state.tables.capacity_ah, float(self.state.pack.throughput)
        spread = {"widest_spread": self._widest_spread} if self._extremes_only else {}
        return arrays | spread | {"size_ah": size_ah, "throughput": throughput, "trend": self._trend.points}

    def restore(self, saved: Saved, off_s: float) -> None:
        # A count is a share of the cell file's capacity, and would hold the filter to a wrong one under another file.
        resized = not math.isclose(saved.get("size_ah", self.state.tables.capacity_ah), self.state.tables.capacity_ah)
        for name, array in self._arrays().items():
            if resized and name.startswith(("capacity_", "fade_")):
                continue
            if (stored := unpacked(saved.get(name), array.shape)) is not None:
                array[...] = stored
        self.state.odd.resume(off_s)
        self.state.pack.throughput = saved.get("throughput", 0.0)
        self._widest_spread = saved.get("widest_spread", 0.0)
        self._trend.points = saved.get("trend", [])
        self._show_trend()
        # A leak goes on while bmsd is off.
        self._off_s = off_s if off_s > 0 else 0.0
        if math.isnan(off_s):
            self.state.capacities.counts["drift"] += _UNKNOWN_DRIFT
            self.state.capacities.fades["start_soc"] = math.nan

    def _arrays(self) -> dict[str, Floats]:
        """By their names in the stored format."""
        state, counts, fades = self.state, self.state.capacities.counts, self.state.capacities.fades
        return {
            **{f"capacity_{name}": counts[name] for name in counts.dtype.names},
            **{f"fade_{name}": fades[name] for name in fades.dtype.names},
            "capacity_shallow_throughput": state.capacities.cells["shallow_throughput"],
            **{f"resistance_{name}": state.steps[name] for name in ("excitation_v2", "response_v2", "square_v2")},
            **state.rounds.stored_arrays(),
            **state.odd.stored_arrays(),
        }

    def _show_trend(self) -> None:
        health = self._out
        health.cycles_left, health.cycles_left_low, health.cycles_left_high = self._trend.cycles_left()
