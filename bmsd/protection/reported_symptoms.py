"""Symptoms that the host, the decoder and the other stages report."""

import math
from typing import Final

from bmsd.config.root import Config
from bmsd.kernels.arrays import NO_CELL
from bmsd.kernels.structs import Records
from bmsd.pacing import Every
from bmsd.protection.symptoms import Symptom
from bmsd.records.contactors import Failure
from bmsd.records.estimates import DIVERGED, Estimates
from bmsd.records.health import Health
from bmsd.records.host import Host
from bmsd.records.last_tick import LastTick
from bmsd.records.measurements import Measurements

_SLOW_S: Final = 0.1
_RECENT_S: Final = 2.0
_FEWEST: Final = 50.0  # a share of fewer frames or ticks than this is taken of this many
_FAILURES: Final = {Symptom[failure.name]: failure for failure in Failure if failure != Failure.NONE}


class ReportedSymptoms:
    def __init__(self, symptoms: Records, config: Config, relay_buses: int) -> None:
        """Bit n of `relay_buses` is set if bus n carries a relay command."""
        self._relay_buses, self._all_buses = relay_buses, 2 ** len(config.buses) - 1
        self._loop_s = config.rates.loop_s
        self._values = symptoms["value"][:, 0]
        self._slowly = Every(_SLOW_S)
        self._urgent: tuple[object, ...] = ()
        self._acknowledged = False
        self._totals: tuple[float, ...] = ()
        self._recent = [0.0] * 6
        self.cells: dict[Symptom, int] = {}  # that those reports name

    def acknowledge_store(self) -> None:
        """A store that stays broken must not ground the vehicle for good."""
        self._acknowledged, self._urgent = True, ()

    def collect(
        self, now_s: float, measured: Measurements, estimated: Estimates, health: Health, host: Host, last: LastTick
    ) -> None:
        failure = last.closing_failure
        urgent = (host.buses_down, host.store_failed, failure)
        if urgent != self._urgent:
            self._urgent, values = urgent, self._values
            self._acknowledged &= host.store_failed
            values[Symptom.BUS_DOWN], values[Symptom.STORE_FAILING] = host.bus_down, host.store_failed
            lost = host.buses_down & self._all_buses
            values[Symptom.RELAY_BUS_DOWN] = bool(lost & self._relay_buses) or lost == self._all_buses
            values[Symptom.STORE_UNACKNOWLEDGED] = host.store_failed and not self._acknowledged
            for symptom, its_failure in _FAILURES.items():
                values[symptom] = failure == its_failure
        if self._slowly.take(now_s):
            self._collect_stages(estimated, health, last)
            self._collect_rates(now_s, measured, host)

    def _collect_stages(self, estimated: Estimates, health: Health, last: LastTick) -> None:
        worst = int(estimated.cells.status.argmax())
        cells = {
            Symptom.DIVERGED: worst if estimated.cells.status.item(worst) == DIVERGED else NO_CELL,
            Symptom.LEAK: health.leaking_cell,
            Symptom.CAPACITY_STEP: health.capacity_step_cell,
            Symptom.RESISTANCE_OUTLIER: health.resistance_outlier_cell,
            Symptom.HOT_CELL: health.hot_cell,
            Symptom.BLEED_STUCK: last.bleed_stuck_cell,
            Symptom.BLEED_OPEN: last.bleed_open_cell,
        }
        if cells != self.cells:
            self.cells = cells
            for symptom, cell in cells.items():
                self._values[symptom] = cell != NO_CELL
        self._values[Symptom.COUNT_MISMATCH] = estimated.counter_disagrees
        self._values[Symptom.CHARGE_TIMEOUT] = last.charge_timed_out
        self._values[Symptom.DRAINED_ON_PLUG] = last.drained_on_plug

    def _collect_rates(self, now_s: float, measured: Measurements, host: Host) -> None:
        values = self._values
        errors = measured.counter_errors, measured.checksum_errors
        totals = (now_s, measured.frames, *errors, host.overruns, host.frames_dropped)
        before, self._totals = self._totals or totals, totals
        kept = math.exp((before[0] - now_s) / _RECENT_S)
        self._recent = [kept * old + new - last for old, new, last in zip(self._recent, totals, before, strict=True)]
        span_s, frames, counters, checksums, overruns, drops = self._recent
        values[Symptom.COUNTER_ERRORS] = 100 * counters / max(frames, _FEWEST)
        values[Symptom.CHECKSUM_ERRORS] = 100 * checksums / max(frames, _FEWEST)
        values[Symptom.OVERRUNS] = 100 * overruns / max(span_s / self._loop_s, _FEWEST)
        values[Symptom.DROPS] = drops / max(span_s, _RECENT_S)
