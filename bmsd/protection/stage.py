"""The protection stage: raises, latches and releases the rows of the fault table, and sums up what they permit."""

import math

import numpy as np

from bmsd.config.protection import cooled
from bmsd.config.root import Config
from bmsd.kernels.arrays import NO_CELL
from bmsd.kernels.jit import bind
from bmsd.kernels.structs import records
from bmsd.pacing import Every
from bmsd.protection.bars import sum_up
from bmsd.protection.coverage import is_monitored
from bmsd.protection.debounce import build_rules, build_watches
from bmsd.protection.fault_table import DIAGNOSES, TABLE
from bmsd.protection.latches import Latches, Operator
from bmsd.protection.readings import Memory, Readings
from bmsd.protection.reported_symptoms import ReportedSymptoms
from bmsd.protection.rows import Row, tuned
from bmsd.protection.scan import Scan, scan
from bmsd.protection.symptoms import CURRENTS, MEANINGS, RELAYS, VITAL, Each, Gate, Symptom
from bmsd.records.believed import Believed
from bmsd.records.contactors import ContactorState
from bmsd.records.estimates import Estimates
from bmsd.records.events import Event, EventKind, EventLog, Severity
from bmsd.records.faults import Fault, Faults, FaultState
from bmsd.records.health import Health
from bmsd.records.host import Host
from bmsd.records.last_tick import LastTick
from bmsd.records.measurements import Input, Measurements, Request
from bmsd.records.stored import Saved

_ISOLATION_S = 0.25
_LATCHES_S = 1.0
_VOTES = ("wrong_steps", "wrong_swings")
_KEPT_VOTES = 3.0  # short of a verdict, since the sign may have been mended while bmsd was off
_HEATS = {"discharge_a2": "discharge_tau_s", "charge_a2": "charge_tau_s"}
_EXTREMES = ("lowest cell", "highest cell")
_UNWANTED = ("unwanted_discharge", "unwanted_charge")


class Protection:
    def __init__(
        self,
        config: Config,
        capacity_ah: float,
        relay_buses: int,
        measured: Measurements,
        believed: Believed,
        last: LastTick,
        *,
        out: Faults,
        log: EventLog,
    ) -> None:
        self._config, self._out, self._log = config, out, log
        self.rows = tuple(_trusting(row, measured) for row in tuned(TABLE, config))
        self._covers, sensors = measured.sensor_covers, len(measured.temperature.value)
        self._widths = {Each.PACK: 1, Each.CELL: config.cell_channels, Each.SENSOR: sensors}
        widest = max(config.cell_channels, sensors, len(VITAL))
        self._state = state = Scan(
            Readings.of(measured, believed, last),
            Memory.allocate(config, sensors, capacity_ah),
            commanded=np.zeros(len(RELAYS), np.bool_),
            gates=np.arange(len(Gate)) == Gate.ALWAYS,
            symptoms=records((len(Symptom), widest), value=math.nan, sample=0, disputed=False),
            rules=build_rules(self.rows, [0] * len(self.rows)),
            watches=build_watches(len(self.rows), widest),
        )
        self._scan = bind(scan, state, example=(0.0, (0.0,) * 5, 0, False))
        self._isolation_due, self._highest_v = Every(_ISOLATION_S), float(state.memory.pack[0].highest_v)
        self._isolation_ohm_per_v = state.symptoms["value"][Symptom.ISOLATION, :2]
        self._reported = ReportedSymptoms(state.symptoms, config, relay_buses)
        self._latches = Latches(self.rows, capacity_ah, config.in_control)
        self._latches_due = Every(_LATCHES_S)
        self._standing: dict[int, Fault] = {}  # by row
        self._restored: list[int] = []
        self._switchgear: tuple[object, ...] = ()
        self._requests, self._now_s = (0, 0, 0), math.nan
        out.table = DIAGNOSES
        self._choose_monitored(measured, live=False)

    def check(
        self,
        now_s: float,
        measured: Measurements,
        believed: Believed,
        estimated: Estimates,
        health: Health,
        host: Host,
        last: LastTick,
    ) -> Faults:
        self._now_s = now_s
        if host.live != self._live:
            self._choose_monitored(measured, host.live)
        if self._restored:
            self._resume(now_s, measured)
        operator = self._hear_operator(now_s, measured, host)
        self._follow_switchgear(now_s, last)
        self._reported.collect(now_s, measured, estimated, health, host, last)
        currents = believed.current_a, believed.zeroed_current_a, believed.unmeasured_current_a
        figures = *currents, believed.cell_sum_v, believed.pack_voltage_v
        due = self._scan(now_s, figures, believed.current_signal, operator is not Operator.SILENT) or operator
        if self._latches_due.take(now_s):
            self._latches.follow(now_s, False)
            due = due or self._standing or self._state.rules["tripped"].any()
        if due:
            self._update(now_s, operator, measured)
        if self._isolation_due.take(now_s):
            monitor, switched = self._isolation_ohm_per_v.tolist()
            least = switched if math.isnan(monitor) or switched < monitor else monitor
            self._out.isolation_ohm = least * self._highest_v
        return self._out

    def save(self) -> Saved:
        latched = {
            self.rows[index].name: {
                "channel": int(self._state.rules[index].channel),
                "cell": fault.cell,
                "value": fault.value if math.isfinite(fault.value) else None,
            }
            for index, fault in self._standing.items()
            if self._latches.holds(index)
        }
        pack = self._state.memory.pack[0]
        sums = {name: float(pack[name]) for name in (*_HEATS, *_UNWANTED)}
        votes = {name: min(float(pack[name]), _KEPT_VOTES) for name in _VOTES}
        return {
            "latched": latched,
            "waivers": self._latches.save(self._now_s),
            **votes,
            **sums,
        }

    def restore(self, saved: Saved, off_s: float) -> None:
        pack, latched = self._state.memory.pack[0], saved.get("latched", {})
        for name, time_constant in _HEATS.items():
            pack[name] = cooled(saved.get(name, 0.0), off_s, pack[time_constant], self._config.store.save_interval_s)
        for name in (*_UNWANTED, *_VOTES):
            pack[name] = saved.get(name, 0.0)
        self._latches.restore(saved.get("waivers", {}), off_s)
        for index, row in enumerate(self.rows):
            if row.name in latched:
                self._latches.raised(index, stored=True)
                entry, rule = latched[row.name], self._state.rules[index]
                rule.channel = entry.get("channel", 0)
                rule.value = math.nan if entry.get("value") is None else entry["value"]
                rule.peak = np.nan_to_num(rule.sign * rule.value, nan=-math.inf)
                self._standing[index] = Fault(row.diagnosis, 0.0, entry.get("cell", NO_CELL), float(rule.value))
                self._restored.append(index)
        self._sum_up()

    def _choose_monitored(self, measured: Measurements, live: bool) -> None:
        """A row that is not monitored has no channels."""
        self._live = live
        for rule, row in zip(self._state.rules, self.rows, strict=True):
            channels = MEANINGS[row.symptom].channels
            width = len(channels) if isinstance(channels, tuple) else self._widths[channels]
            rule.width = width if is_monitored(row, measured, self._config.in_control, live) else 0
        self._sum_up()

    def _resume(self, now_s: float, measured: Measurements) -> None:
        """A stored latch keeps its cause until the channel that raised it is seen to be healthy."""
        state = self._state
        for index in self._restored:
            rule, channels = state.rules[index], MEANINGS[self.rows[index].symptom].channels
            exists = 0 <= rule.channel < rule.width
            if exists and (not isinstance(channels, tuple) or measured.is_mapped(Input(channels[rule.channel]))):
                state.watches[index, rule.channel].tripped, rule.tripped = True, 1
            fault = self._standing[index] = self._standing[index]._replace(raised_s=now_s)
            self._report(now_s, EventKind.NOTE, fault, fault.value, "still latched from before the restart")
        self._restored.clear()
        self._sum_up()

    def _hear_operator(self, now_s: float, measured: Measurements, host: Host) -> Operator:
        before = self._requests
        self._requests = host.clear_requests, measured.clear_presses, host.inspections
        if self._requests == before:
            return Operator.SILENT
        self._out.clearings += 1
        self._reported.acknowledge_store()
        if host.inspections == before[-1]:
            return Operator.CLEARS
        detail = f"user {host.inspector_uid} states that the cells have been inspected"
        self._log(Event(now_s, EventKind.NOTE, "inspection", Severity.WARNING, detail=detail))
        return Operator.HAS_INSPECTED

    def _follow_switchgear(self, now_s: float, last: LastTick) -> None:
        faults = self._out
        relays = last.close_negative, last.close_precharge, last.close_positive
        switchgear = relays, last.contactor_state, faults.standing
        if switchgear != self._switchgear:
            self._switchgear, state, closed = switchgear, self._state, last.closed
            state.commanded[:] = relays
            state.memory.pack[0].for_charging = closed and last.purpose is Request.CHARGE
            state.gates[Gate.OPEN], state.gates[Gate.CLOSED] = not any(relays), closed
            state.gates[Gate.DRIVING] = closed and last.purpose is Request.DRIVE
            running = last.contactor_state is ContactorState.CLOSED
            state.gates[Gate.CHARGE_BARRED] = running and faults.charge_bar.stops
            state.gates[Gate.DISCHARGE_BARRED] = running and faults.drive_bar.stops
            self._latches.follow(now_s, any(relays))

    def _update(self, now_s: float, operator: Operator, measured: Measurements) -> None:
        changed = False
        for index, channels in enumerate(self._state.rules["tripped"].tolist()):
            if index not in self._standing:
                if channels and not self._latches.is_waived(index, channels, now_s):
                    self._raise(index, now_s)
                    changed = True
            elif (way_out := self._latches.way_out(index, channels, operator, now_s, measured)) is not None:
                self._release(index, now_s, way_out)
                changed = True
        self._sum_up(changed)

    def _raise(self, index: int, now_s: float) -> None:
        row, rule = self.rows[index], self._state.rules[index]
        cell, detail = self._place(row, int(rule.channel))
        fault = self._standing[index] = Fault(row.diagnosis, now_s, cell, float(rule.value))
        self._latches.raised(index)
        self._report(now_s, EventKind.RAISED, fault, fault.value, detail)

    def _release(self, index: int, now_s: float, detail: str) -> None:
        fault, rule = self._standing.pop(index), self._state.rules[index]
        peak, rule.peak = float(rule.sign * rule.peak), -math.inf
        self._report(now_s, EventKind.CLEARED, fault, peak if math.isfinite(peak) else math.nan, detail)

    def _report(self, now_s: float, kind: EventKind, fault: Fault, value: float, detail: str) -> None:
        duration_s = now_s - fault.raised_s if kind == EventKind.CLEARED else math.nan
        name, severity = fault.diagnosis.name, fault.diagnosis.severity
        self._log(Event(now_s, kind, name, severity, fault.cell, value, duration_s, detail))

    def _place(self, row: Row, channel: int) -> tuple[int, str]:
        """The cell that a channel belongs to, and the channel in words."""
        channels = MEANINGS[row.symptom].channels
        if isinstance(channels, tuple):
            return NO_CELL, Input(channels[channel]).name.lower()
        if channels == Each.SENSOR:
            covered = self._covers[channel]
            is_local = covered.any() and not covered.all()
            return int(covered.argmax()) if is_local else NO_CELL, f"temperature sensor {channel + 1}"
        cell = channel if channels == Each.CELL else self._reported.cells.get(row.symptom, NO_CELL)
        if cell != NO_CELL and self._config.signals.extremes_only:
            return NO_CELL, _EXTREMES[cell]
        return cell, ""

    def _sum_up(self, changed: bool = True) -> None:
        faults, rules = self._out, self._state.rules
        states = [FaultState.HEALTHY if width else FaultState.NOT_MONITORED for width in rules["width"].tolist()]
        for index in self._standing:
            states[index] = FaultState.ACTIVE if rules["tripped"][index] else FaultState.LATCHED
        faults.states = states
        if changed:
            sum_up(faults, [(self.rows[index], fault) for index, fault in self._standing.items()])


def _trusting(row: Row, measured: Measurements) -> Row:
    signals = (Input.CRASH,) if row.symptom == Symptom.CRASH else map(Input, CURRENTS)
    protected = all(measured.input_protected[signal] for signal in signals if measured.is_mapped(signal))
    return row._replace(min_samples=1) if row.trusts_checksum and protected else row
