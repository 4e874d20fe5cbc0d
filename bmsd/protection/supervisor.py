"""The protection stage: raises, latches and releases the rows of the fault table, and sums up what they permit."""

import math

import numpy as np

from bmsd.arrays import NO_CELL
from bmsd.config.root import Config
from bmsd.jit import bind
from bmsd.pacing import Every
from bmsd.protection.coverage import is_monitored
from bmsd.protection.debounce import build_rules, build_watches
from bmsd.protection.findings import Findings
from bmsd.protection.readings import Memory, Readings
from bmsd.protection.rows import Reaction, Row, tuned
from bmsd.protection.scan import Scan, scan
from bmsd.protection.symptoms import CURRENTS, MEANINGS, RELAYS, VITAL, Each, Gate, Symptom
from bmsd.protection.table import DIAGNOSES, TABLE
from bmsd.records.contactors import ContactorState
from bmsd.records.events import Event, EventKind, Severity
from bmsd.records.faults import Fault, FaultState
from bmsd.records.measurements import Input
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import Saved
from bmsd.structs import records

_ISOLATION_S = 0.25


class Protection:
    def __init__(self, config: Config, snapshot: Snapshot) -> None:
        self._snapshot, self._in_control = snapshot, config.in_control
        self.rows = tuple(map(self._trusting, tuned(TABLE, config)))
        measured, commands = snapshot.measured, snapshot.commands
        sensors = len(measured.temperature.value)
        self._widths = {Each.PACK: 1, Each.CELL: config.pack.series, Each.SENSOR: sensors}
        widest = max(config.pack.series, sensors, len(VITAL))
        self._state = state = Scan(
            Readings.of(measured),
            Memory.allocate(config, sensors),
            commands.discharge.current_a,
            commands.charge.current_a,
            commanded=np.zeros(len(RELAYS), np.bool_),
            gates=np.arange(len(Gate)) == Gate.ALWAYS,
            symptoms=records((len(Symptom), widest), value=math.nan, sample=0),
            rules=build_rules(self.rows, [0] * len(self.rows)),
            watches=build_watches(len(self.rows), widest),
        )
        self._scan = bind(scan, state, example=(0.0,))
        self._isolation_due, self._highest_v = Every(_ISOLATION_S), float(state.memory.pack.highest_v)
        self._isolation_ohm_per_v = state.symptoms["value"][Symptom.ISOLATION, :2]
        self._findings = Findings(snapshot, state.symptoms, config.rates.loop_s)
        self._standing: dict[int, Fault] = {}  # by row
        self._restored: list[int] = []
        self._switchgear: tuple[object, ...] = ()
        self._clear_requests = snapshot.host.clear_requests
        self._clear_signal = math.nan
        self._clears_by_can = bool(measured.input_protected[Input.CLEAR_FAULTS])
        snapshot.faults.table = DIAGNOSES
        self._survey()

    def check(self, now_s: float) -> None:
        if self._snapshot.host.live != self._live:
            self._survey()
        if self._restored:
            self._resume(now_s)
        clearing = self._asked_to_clear(now_s)
        if clearing:
            self._findings.acknowledge_store()
        self._follow_switchgear()
        self._findings.collect(now_s)
        if self._scan(now_s) or clearing:
            self._update(now_s, clearing)
        if self._isolation_due.take(now_s):
            monitor, switched = self._isolation_ohm_per_v.tolist()
            least = switched if math.isnan(monitor) or switched < monitor else monitor
            self._snapshot.faults.isolation_ohm = least * self._highest_v

    def save(self) -> Saved:
        latched = {
            self.rows[index].name: {
                "channel": int(self._state.rules[index].channel),
                "cell": fault.cell,
                "value": fault.value if math.isfinite(fault.value) else None,
            }
            for index, fault in self._standing.items()
            if self.rows[index].latches
        }
        return {"latched": latched}

    def restore(self, saved: Saved, off_s: float) -> None:
        latched = saved.get("latched", {})
        for index, row in enumerate(self.rows):
            if row.name in latched:
                entry, rule = latched[row.name], self._state.rules[index]
                rule.channel = entry.get("channel", 0)
                rule.value = math.nan if entry.get("value") is None else entry["value"]
                rule.peak = np.nan_to_num(rule.sign * rule.value, nan=-math.inf)
                self._standing[index] = Fault(row.diagnosis, 0.0, entry.get("cell", NO_CELL), float(rule.value))
                self._restored.append(index)
        self._sum_up()

    def _trusting(self, row: Row) -> Row:
        measured = self._snapshot.measured
        signals = (Input.CRASH,) if row.symptom == Symptom.CRASH else map(Input, CURRENTS)
        protected = all(measured.input_protected[signal] for signal in signals if measured.is_mapped(signal))
        return row._replace(min_samples=1) if row.trusts_checksum and protected else row

    def _survey(self) -> None:
        """A row that is not monitored has no channels."""
        self._live = self._snapshot.host.live
        for rule, row in zip(self._state.rules, self.rows, strict=True):
            channels = MEANINGS[row.symptom].channels
            width = len(channels) if isinstance(channels, tuple) else self._widths[channels]
            rule.width = width if is_monitored(row, self._snapshot, self._in_control) else 0
        self._sum_up()

    def _resume(self, now_s: float) -> None:
        """A stored latch keeps its cause until the channel that raised it is seen to be healthy."""
        state, measured = self._state, self._snapshot.measured
        for index in self._restored:
            rule, channels = state.rules[index], MEANINGS[self.rows[index].symptom].channels
            exists = 0 <= rule.channel < rule.width
            if exists and (not isinstance(channels, tuple) or measured.is_mapped(Input(channels[rule.channel]))):
                state.watches[index, rule.channel].tripped, rule.tripped = True, 1
            fault = self._standing[index] = self._standing[index]._replace(raised_s=now_s)
            self._report(now_s, EventKind.NOTE, fault, fault.value, "still latched from before the restart")
        self._restored.clear()
        self._sum_up()

    def _asked_to_clear(self, now_s: float) -> bool:
        requests = self._snapshot.host.clear_requests
        asked, self._clear_requests = requests != self._clear_requests, requests
        if self._clears_by_can:
            before, self._clear_signal = self._clear_signal, self._snapshot.measured.fresh(Input.CLEAR_FAULTS, now_s)
            return asked or (before == 0 and self._clear_signal > 0)
        return asked

    def _follow_switchgear(self) -> None:
        contactors = self._snapshot.contactors
        switchgear = (
            contactors.close_negative,
            contactors.close_precharge,
            contactors.close_positive,
            contactors.state,
        )
        if switchgear != self._switchgear:
            self._switchgear, state = switchgear, self._state
            state.commanded[:] = switchgear[: len(RELAYS)]
            state.gates[Gate.OPEN] = not state.commanded.any()
            state.gates[Gate.CLOSED] = contactors.state in (ContactorState.CLOSED, ContactorState.STOPPING)

    def _update(self, now_s: float, clearing: bool) -> None:
        for index, tripped in enumerate(self._state.rules["tripped"].tolist()):
            if tripped and index not in self._standing:
                self._raise(index, now_s)
            elif not tripped and index in self._standing and (clearing or not self.rows[index].latches):
                self._release(index, now_s)
        self._sum_up()

    def _raise(self, index: int, now_s: float) -> None:
        row, rule = self.rows[index], self._state.rules[index]
        cell, detail = self._place(row, int(rule.channel))
        fault = self._standing[index] = Fault(row.diagnosis, now_s, cell, float(rule.value))
        self._report(now_s, EventKind.RAISED, fault, fault.value, detail)

    def _release(self, index: int, now_s: float) -> None:
        fault, rule = self._standing.pop(index), self._state.rules[index]
        peak, rule.peak = float(rule.sign * rule.peak), -math.inf
        detail = "released on request" if self.rows[index].latches else ""
        self._report(now_s, EventKind.CLEARED, fault, peak if math.isfinite(peak) else math.nan, detail)

    def _report(self, now_s: float, kind: EventKind, fault: Fault, value: float, detail: str) -> None:
        duration_s = now_s - fault.raised_s if kind == EventKind.CLEARED else math.nan
        name, severity = fault.diagnosis.name, fault.diagnosis.severity
        self._snapshot.events.append(Event(now_s, kind, name, severity, fault.cell, value, duration_s, detail))

    def _place(self, row: Row, channel: int) -> tuple[int, str]:
        """The cell that a channel belongs to, and the channel in words."""
        channels = MEANINGS[row.symptom].channels
        if isinstance(channels, tuple):
            return NO_CELL, Input(channels[channel]).name.lower()
        if channels == Each.SENSOR:
            covered = self._snapshot.measured.sensor_covers[channel]
            is_local = covered.any() and not covered.all()
            return int(covered.argmax()) if is_local else NO_CELL, f"temperature sensor {channel + 1}"
        return channel if channels == Each.CELL else self._findings.cells.get(row.symptom, NO_CELL), ""

    def _sum_up(self) -> None:
        faults, rules, standing = self._snapshot.faults, self._state.rules, self._standing
        states = [FaultState.HEALTHY if width else FaultState.NOT_MONITORED for width in rules["width"].tolist()]
        for index in standing:
            states[index] = FaultState.ACTIVE if rules["tripped"][index] else FaultState.LATCHED
        order = sorted(standing, key=lambda index: (-self.rows[index].severity, standing[index].raised_s))
        rows = [self.rows[index] for index in order]
        faults.states, faults.standing = states, tuple(standing[index] for index in order)
        faults.fatal = any(row.severity == Severity.FATAL for row in rows)
        faults.open_at_once = any(row.reaction == Reaction.OPEN for row in rows)
        faults.discharge_share = min((row.discharge_share for row in rows), default=1.0)
        faults.charge_share = min((row.charge_share for row in rows), default=1.0)
        blockers = [standing[index] for index in order if self.rows[index].reaction != Reaction.REPORT]
        faults.blocker, faults.blocker_cell = (
            (blockers[0].diagnosis.name, blockers[0].cell) if blockers else ("", NO_CELL)
        )
