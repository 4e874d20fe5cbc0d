"""Symptoms that the host, the decoder and the other stages report."""

import math
from typing import Final

from bmsd.config.root import Config
from bmsd.kernels.arrays import NO_CELL
from bmsd.kernels.structs import Records
from bmsd.pacing import Every
from bmsd.protection.symptoms import Symptom
from bmsd.records.contactors import Failure
from bmsd.records.estimates import FilterStatus
from bmsd.records.snapshot import Snapshot

_SLOW_S: Final = 0.1
_RECENT_S: Final = 2.0
_FEWEST: Final = 50.0  # a share of fewer frames or ticks than this is taken of this many
_FAILURES: Final = {Symptom[failure.name]: failure for failure in Failure if failure != Failure.NONE}
_DIVERGED: Final = FilterStatus.DIVERGED.value


class ReportedSymptoms:
    def __init__(self, snapshot: Snapshot, symptoms: Records, config: Config, relay_buses: int) -> None:
        """Bit n of `relay_buses` is set if bus n carries a relay command."""
        self._relay_buses, self._all_buses = relay_buses, 2 ** len(config.buses) - 1
        self._snapshot, self._loop_s = snapshot, config.rates.loop_s
        self._values = symptoms["value"][:, 0]
        self._slowly = Every(_SLOW_S)
        self._urgent: tuple[object, ...] = ()
        self._acknowledged = False
        self._totals: tuple[float, ...] = ()
        self._recent = [0.0] * 6
        self.cells: dict[Symptom, int] = {}  # that the findings name

    def acknowledge_store(self) -> None:
        """A store that stays broken must not ground the vehicle for good."""
        self._acknowledged, self._urgent = True, ()

    def collect(self, now_s: float) -> None:
        host, failure = self._snapshot.host, self._snapshot.contactors.failure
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
            self._collect_stages()
            self._collect_rates(now_s)

    def _collect_stages(self) -> None:
        estimated, health, commands = self._snapshot.estimated, self._snapshot.health, self._snapshot.commands
        worst = int(estimated.cells.status.argmax())
        cells = {
            Symptom.DIVERGED: worst if estimated.cells.status.item(worst) == _DIVERGED else NO_CELL,
            Symptom.LEAK: health.leaking_cell,
            Symptom.CAPACITY_STEP: health.capacity_step_cell,
            Symptom.RESISTANCE_OUTLIER: health.resistance_outlier_cell,
            Symptom.HOT_CELL: health.hot_cell,
            Symptom.BLEED_STUCK: commands.bleed_stuck_cell,
            Symptom.BLEED_OPEN: commands.bleed_open_cell,
        }
        if cells != self.cells:
            self.cells = cells
            for symptom, cell in cells.items():
                self._values[symptom] = cell != NO_CELL
        self._values[Symptom.COUNT_MISMATCH] = estimated.counter_disagrees
        self._values[Symptom.CHARGE_TIMEOUT] = commands.charge_timed_out
        self._values[Symptom.DRAINED_ON_PLUG] = commands.drained_on_plug

    def _collect_rates(self, now_s: float) -> None:
        measured, host, values = self._snapshot.measured, self._snapshot.host, self._values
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
