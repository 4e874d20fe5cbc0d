"""Prometheus metrics. An unknown value is absent, and so is every live value once the control loop falls silent."""

import math
from collections.abc import Iterable, Iterator
from enum import Enum
from itertools import accumulate
from operator import attrgetter
from typing import Final

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from bmsd import __version__
from bmsd.config.root import Config
from bmsd.kernels.arrays import NO_CELL
from bmsd.link import shared_memory
from bmsd.link.histogram import BUCKETS_S, Durations
from bmsd.link.messages import Reading
from bmsd.link.monitor_end import MonitorLink
from bmsd.link.odometer import pack_voltage_v
from bmsd.records.assessment import Assessment
from bmsd.records.commands import Constraint
from bmsd.records.early_warnings import assessments
from bmsd.records.faults import FaultState
from bmsd.records.measurements import Input
from bmsd.records.snapshot import Snapshot
from bmsd.web import metric_table as table
from bmsd.web.view import fresh_values

HORIZON_LABELS: Final = ("2s", "10s", "30s", "continuous")

Samples = Iterable[tuple[tuple[str, ...], float]]


class PackCollector(Collector):
    def __init__(self, config: Config, link: MonitorLink) -> None:
        self._config, self._link = config, link

    def collect(self) -> Iterator[Metric]:
        return (family for family in self._families() if family.samples)

    def _families(self) -> Iterator[Metric]:
        config, reading = self._config, self._link.reading()
        up = reading is not None and reading.is_fresh(config.rates.loop_s)
        about = (__version__, config.mode, self._link.greeting.identity.pack)
        yield _family("info", "Release, mode and pack.", ("version", "mode", "pack"), [(about, 1)])
        yield _single("control_up", "1 while the control loop makes progress.", up)
        yield _single("loop_period_seconds", "Configured period of the control loop.", config.rates.loop_s)
        stored = self._link.words[shared_memory.EVENTS_STORED]
        yield _single("events_stored_total", "Events of this run that are safely on disk.", stored)
        if reading is not None:
            yield from _totals(reading)
            if up:
                yield from _live(reading.snapshot)


def _totals(reading: Reading) -> Iterator[Metric]:
    yield _single("snapshot_age_seconds", "Time since the control loop last reported.", reading.age_s)
    yield from _fields(table.COUNTERS, reading.snapshot)
    yield from _fields(table.LIFETIME_COUNTERS, reading.lifetime)
    yield _histogram("loop_latency_seconds", "How late each tick woke.", reading.latency)
    yield _histogram("loop_work_seconds", "How long each tick's work took.", reading.work)


def _live(snapshot: Snapshot) -> Iterator[Metric]:
    yield from _fields(table.GAUGES, snapshot)
    for row in table.CELL_NUMBERS:
        yield _single(row.name, row.help, _number(attrgetter(row.field)(snapshot)))
    for row in (*table.CELL_GAUGES, *table.CELL_COUNTERS):
        column = attrgetter(row.field)(snapshot)[snapshot.measured.numbered_cells]
        yield _numbered(row.name, row.help, "cell", (column * row.scale).tolist())
    yield from _measurements(snapshot)
    yield from _states(snapshot)
    yield from _limits(snapshot)
    yield from _faults(snapshot)


def _measurements(snapshot: Snapshot) -> Iterator[Metric]:
    measured, now_s = snapshot.measured, snapshot.time_s
    voltage_v = pack_voltage_v(snapshot)
    yield _single("pack_voltage_volts", "Pack voltage as measured, or else the sum of the cells.", voltage_v)
    yield _single("power_watts", "Pack power, positive on discharge.", voltage_v * snapshot.believed.current_a)
    cells_v = fresh_values(measured.cell_voltage, now_s)[measured.numbered_cells]
    yield _numbered("cell_voltage_volts", "Cell voltage.", "cell", cells_v.tolist())
    temperatures_c = fresh_values(measured.temperature, now_s).tolist()
    yield _numbered("sensor_temperature_celsius", "Measured temperature.", "sensor", temperatures_c)
    switches = tuple(signal for signal in Input if all(signal not in group for group in table.INPUT_UNITS.values()))
    for name, signals in (*table.INPUT_UNITS.items(), ("input_state", switches)):
        samples = [((signal.name.lower(),), measured.fresh(signal, now_s)) for signal in signals]
        yield _family(name, "A mapped input, while it is fresh.", ("input",), samples)


def _states(snapshot: Snapshot) -> Iterator[Metric]:
    contactors = snapshot.contactors
    yield _one_of("contactor_state", "1 for the state of the contactor sequence.", contactors.state)
    yield _one_of("circuit_state", "1 for what the evidence says of the circuit.", contactors.circuit)
    yield _one_of("contactor_purpose", "1 for what the contactors were closed for.", contactors.purpose)
    yield _one_of("charge_state", "1 for the state of charging.", snapshot.commands.charge_state)
    yield _one_of("closing_obstacle", "1 for why the contactors are not closing.", contactors.obstacle)
    yield _one_of("charge_obstacle", "1 for why the pack is not being charged.", snapshot.commands.charge_obstacle)
    assessed = [
        ((warning, each.name.lower()), each is state)
        for warning, state in assessments(snapshot.health).items()
        for each in Assessment
    ]
    yield _family("assessment", "1 for why an early warning can or cannot be judged.", ("warning", "state"), assessed)
    relays = [((relay,), getattr(contactors, f"close_{relay}")) for relay in ("negative", "precharge", "positive")]
    yield _family("relay_command_closed", "1 while the relay is told to close.", ("relay",), relays)
    yield _single("closing_refused", "1 while something keeps the contactors from closing.", bool(contactors.refusal))


def _limits(snapshot: Snapshot) -> Iterator[Metric]:
    labels = ("direction", "horizon")
    rows = [
        ((direction, horizon), getattr(snapshot.commands, direction), index)
        for direction in ("discharge", "charge")
        for index, horizon in enumerate(HORIZON_LABELS)
    ]
    currents = [(key, limits.current_a[index]) for key, limits, index in rows]
    yield _family("current_limit_amperes", "Current that the pack allows.", labels, currents)
    powers = [(key, limits.power_w[index]) for key, limits, index in rows]
    yield _family("power_limit_watts", "Power that the pack allows.", labels, powers)
    cells = [(key, _number(limits.cell[index])) for key, limits, index in rows]
    yield _family("limit_cell", "The cell that binds the limit.", labels, cells)
    binding = [((*key, Constraint(limits.constraint[index]).name.lower()), 1) for key, limits, index in rows]
    yield _family("limit_constraint", "1 for the constraint that binds the limit.", (*labels, "constraint"), binding)


def _faults(snapshot: Snapshot) -> Iterator[Metric]:
    faults, labels = snapshot.faults, ("fault", "severity")
    keys = {row.name: (row.name, row.severity.name.lower()) for row in faults.table}
    rows = list(zip(keys.values(), faults.states, strict=True))
    monitored = [(key, state is not FaultState.NOT_MONITORED) for key, state in rows]
    yield _family("fault_monitored", "1 if the signals that the diagnosis needs are mapped.", labels, monitored)
    standing = [(key, state is not FaultState.HEALTHY) for key, state in rows if state is not FaultState.NOT_MONITORED]
    yield _family("fault_standing", "1 while the fault is active or latched.", labels, standing)
    latched = [(key, 1) for key, state in rows if state is FaultState.LATCHED]
    yield _family("fault_latched", "1 for a fault whose cause is gone, but which waits to be cleared.", labels, latched)
    cells = [(keys[fault.diagnosis.name], _number(fault.cell)) for fault in faults.standing]
    yield _family("fault_cell", "The cell that a standing fault names.", labels, cells)


def _family(name: str, help_text: str, labels: tuple[str, ...], samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"bmsd_{name}", help_text, labels=labels)
    for values, value in samples:
        if math.isfinite(value):
            family.add_metric(values, float(value))
    return family


def _single(name: str, help_text: str, value: float) -> Metric:
    return _family(name, help_text, (), [((), value)])


def _fields(rows: Iterable[table.Row], record: object) -> Iterator[Metric]:
    return (_single(row.name, row.help, attrgetter(row.field)(record) * row.scale) for row in rows)


def _numbered(name: str, help_text: str, label: str, values: list[float]) -> Metric:
    return _family(name, help_text, (label,), (((str(number),), value) for number, value in enumerate(values, start=1)))


def _one_of(name: str, help_text: str, state: Enum) -> Metric:
    return _family(name, help_text, ("state",), (((each.name.lower(),), each is state) for each in type(state)))


def _histogram(name: str, help_text: str, durations: Durations) -> Metric:
    buckets = list(zip((*map(str, BUCKETS_S), "+Inf"), accumulate(durations.counts), strict=True))
    return HistogramMetricFamily(f"bmsd_{name}", help_text, buckets, durations.sum_s)


def _number(cell: int) -> float:
    return math.nan if cell == NO_CELL else cell + 1
