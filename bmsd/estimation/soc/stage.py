"""The estimation stage: feeds the filters from the measurements, and fills in the estimates."""

import math
import zlib
from typing import Final

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.lookup import bounded_soc_at_rest
from bmsd.cell.model import PackCell
from bmsd.config.root import Config
from bmsd.estimation.soc.anchors import anchor_at_full, has_tapered, zero_current_sensor
from bmsd.estimation.soc.bank import BIAS, SOC, allocate_bank
from bmsd.estimation.soc.capacity_state import hold_to_count
from bmsd.estimation.soc.gauge import Counter, Gauge, PackSoc
from bmsd.estimation.soc.sample_selection import Feed, update_from_feed
from bmsd.estimation.soc.stored_belief import restore_belief, saved_belief
from bmsd.estimation.soc.tuning import tuning_for
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import bind
from bmsd.pacing import Every
from bmsd.records.believed import Believed
from bmsd.records.contactors import Circuit
from bmsd.records.estimates import DIVERGED, TRACKING, UNKNOWN, Estimates
from bmsd.records.last_tick import LastTick
from bmsd.records.measurements import Input, Measurements
from bmsd.records.stored import Saved

TRICKLE_C: Final = 0.02
_OPEN_SETTLE_S: Final = 1.0  # before the current counts as zero
_MOST_BIAS_C: Final = 0.05  # more than this with the contactors open is a real current, and a fault
_UNKNOWN_OFF_S: Final = 3600.0
_EMPTY_MARGIN_V: Final = 0.02
_HIDDEN_SHARE: Final = 0.3  # of the spread between the extremes, as a σ of what the cells between them may hide


class SocEstimator:
    def __init__(
        self,
        config: Config,
        cell: PackCell,
        measured: Measurements,
        believed: Believed,
        last: LastTick,
        *,
        out: Estimates,
    ) -> None:
        self._out, self._ratings, self._extremes_only = out, config.ratings, config.signals.extremes_only
        self._in_control, self._capacity_ah = config.in_control, cell.tables.capacity_ah
        busbars: Floats = np.array(config.pack.busbar_resistance_ohm)
        self.bank = allocate_bank(cell.tables, tuning_for(config.estimator, cell), out.cells, busbars)
        self._curve = zlib.crc32(cell.tables.curves.round(5).tobytes())
        feed = Feed(
            measured.cell_voltage,
            believed.cells.suspect,
            measured.cell_held,
            measured.cell_current_a,
            measured.cell_current_doubt_a,
            believed.cells.temperature_c,
            last.core_temperature_c,
            last.bleed if config.in_control else np.zeros_like(last.bleed),
            last.bleed_a if config.in_control else np.zeros_like(last.bleed_a),
            used_s=np.full(config.cell_channels, -np.inf),
            used_v=np.full(config.cell_channels, np.nan),
        )
        window = (config.ratings.cell_voltage_min_v, config.ratings.cell_voltage_max_v)
        empty_soc, full_soc = (bounded_soc_at_rest(cell.tables, volts) for volts in window)
        self._update = bind(update_from_feed, self.bank, feed, empty_soc, full_soc, example=(0.0, 0.0, 0.0, False))
        self._zero_sensor = bind(zero_current_sensor, self.bank, example=(0.0, 0.0))
        self._anchor_at_full = bind(anchor_at_full, self.bank)
        counted = last.counted_capacity, last.counted_capacity_sigma, last.capacity_ceiling
        self._hold_capacity = bind(hold_to_count, self.bank, *counted)
        self._has_tapered = bind(has_tapered, self.bank, example=(0.0, 0.0, 0.0))
        self._gauge, self._counter = Gauge(out), Counter(out)
        self._due = Every(config.rates.estimator_s)
        self._counted_ah, self._counted_signal = math.nan, Input.CURRENT.value
        self._open_s = 0.0
        self._charges_to_full: int | None = None

    def update(self, now_s: float, measured: Measurements, believed: Believed, last: LastTick) -> Estimates:
        if self._due.take(now_s):
            self._estimate(now_s, measured, believed, last)
        return self._out

    def save(self) -> Saved:
        bank, shown = self.bank, self._out.soc_display
        return {
            **saved_belief(bank, self._curve),
            "known": (bank.estimates.status != UNKNOWN).tolist(),
            "recent_load_c": float(bank.pack.recent_load_c),
            "soc_display": shown if math.isfinite(shown) else None,
        }

    def restore(self, saved: Saved, off_s: float) -> None:
        """The cells are taken to have rested. The first voltage of each tells whether they did."""
        bank, count, estimated = self.bank, len(self.bank.cells), self._out
        if not restore_belief(bank, saved, self._curve):
            return
        bank.estimates.status[:] = np.where(saved["known"], TRACKING, UNKNOWN)
        bank.pack.bias_a = float(np.mean(bank.belief.mean[BIAS, :count])) * self._capacity_ah
        bank.pack.recent_load_c = bank.pack.unknown_pair_c = saved["recent_load_c"]
        self._update(0.0, off_s if off_s >= 0 else _UNKNOWN_OFF_S, 0.0, False)
        bank.pack.history_c = bank.pack.recent_load_c
        bank.cells["doubted"] = True
        estimated.rested_s = off_s if off_s > 0 else 0.0
        bank.cells["stored_soc"] = np.where(saved["known"], bank.belief.mean[SOC, :count], np.nan)
        if saved["soc_display"] is not None:
            estimated.soc_display = saved["soc_display"]

    def _estimate(self, now_s: float, measured: Measurements, believed: Believed, last: LastTick) -> None:
        estimated, charges = self._out, last.charges_to_full
        duration_s = 0.0 if math.isnan(estimated.time_s) else now_s - estimated.time_s
        reading_a = self._mean_reading_a(now_s, duration_s, measured, believed)
        flowing = self._may_flow(duration_s, reading_a, last)
        if not flowing and math.isfinite(reading_a):
            self._zero_sensor(duration_s, reading_a)
        completed = self._charges_to_full is not None and charges > self._charges_to_full
        self._charges_to_full = charges
        if not self._in_control:
            below_top_v = self._ratings.cell_voltage_max_v - measured.cell_voltage_max_v
            completed = self._has_tapered(duration_s, estimated.current_a, below_top_v)
        if completed:
            self._anchor_at_full()
        self._hold_capacity()
        if np.count_nonzero(believed.cells.withheld):
            # A board has taken back its first values, so the next voltage must bear out what was made of them.
            self.bank.cells["doubted"] |= believed.cells.withheld & np.isnan(believed.cells.reading_v)
        # Before the first current sample nothing is known, so nothing is lost either.
        waiting = not measured.inputs.samples.item(max(self._counted_signal, 0))
        counted = flowing and not waiting
        *figures, bias_a, worst_status = self._update(now_s, duration_s, reading_a if counted else 0.0, counted)
        estimated.time_s, estimated.current_bias_a = now_s, bias_a
        estimated.trusted = math.isfinite(reading_a + figures[0]) and worst_status != DIVERGED
        self._summarise(
            PackSoc(*figures), duration_s, reading_a if flowing else bias_a, completed, measured.cell_voltage_min_v
        )

    def _mean_reading_a(self, now_s: float, duration_s: float, measured: Measurements, believed: Believed) -> float:
        """Over the step, from the charge that every sample added. The latest sample holds until now."""
        latest_a, before_ah = believed.current_a, self._counted_ah
        # What a sensor counted just before it lost its credit is wrong too.
        switched, self._counted_signal = believed.current_signal != self._counted_signal, believed.current_signal
        since_h = (now_s - measured.inputs.time_s.item(believed.current_signal)) / SECONDS_PER_HOUR
        self._counted_ah = measured.discharged_ah - measured.charged_ah + latest_a * since_h
        if math.isnan(latest_a) and not math.isnan(before_ah):
            self._out.gaps += 1
            self._counter.lose_count()
        if math.isnan(before_ah) or switched or duration_s <= 0:
            return latest_a
        return (self._counted_ah - before_ah) * SECONDS_PER_HOUR / duration_s

    def _may_flow(self, duration_s: float, reading_a: float, last: LastTick) -> bool:
        """False only while bmsd has opened the contactors and has evidence that they are open."""
        is_open = self._in_control and last.circuit is Circuit.OPEN and not last.close_negative
        settled = self._open_s >= _OPEN_SETTLE_S
        self._open_s = self._open_s + duration_s if is_open else 0.0
        return not (is_open and settled) or abs(reading_a) > _MOST_BIAS_C * self._capacity_ah

    def _summarise(self, pack: PackSoc, duration_s: float, reading_a: float, completed: bool, lowest_v: float) -> None:
        estimated, hours = self._out, duration_s / SECONDS_PER_HOUR
        if self._extremes_only:
            hidden = _HIDDEN_SHARE * (pack.highest - pack.lowest)
            pack = pack._replace(sigma=math.hypot(pack.sigma, hidden), mean_sigma=math.hypot(pack.mean_sigma, hidden))
        estimated.soc, estimated.soc_sigma, estimated.soc_min, estimated.soc_max = pack[:4]
        estimated.current_a = current_a = reading_a - estimated.current_bias_a
        resting = abs(current_a) < TRICKLE_C * self._capacity_ah
        estimated.rested_s = estimated.rested_s + duration_s if resting else 0.0
        if math.isnan(current_a):
            return
        estimated.discharged_ah += current_a * hours
        if math.isfinite(pack.usable):
            per_ah = 1 / (self._capacity_ah * pack.capacity)
            # Under a heavy load a low voltage is a sag, and the charge is still there.
            gentle = current_a < 0.5 * self._capacity_ah
            at_floor = lowest_v < self._ratings.cell_voltage_min_v + _EMPTY_MARGIN_V
            self._gauge.follow(
                duration_s, current_a * hours * per_ah, completed, pack.usable <= 0 or (gentle and at_floor)
            )
            self._counter.count(duration_s, reading_a * hours * per_ah, pack)
