"""The safety stages on ideal instruments, with no plant: a test sets each reading, and can sit right at a threshold."""

import json

import numpy as np

from bmsd.canbus.sensors import Sensors
from bmsd.cell.model import pack_cell
from bmsd.plausibility.stage import Plausibility
from bmsd.protection.stage import Protection
from bmsd.protection.symptoms import Symptom
from bmsd.records.contactors import ContactorState
from bmsd.records.last_tick import LastTick
from bmsd.records.measurements import Input, Request
from bmsd.records.snapshot import Snapshot
from tests.packs import merged, small_pack

CELLS, REST_V, PACK_V = 6, 3.7, 22.2
IDLE_A, TRICKLE_A = 2.4, 0.12  # 2% of the small pack's 120 A, and 5% of that
ONE_SENSOR, NO_PACK_VOLTAGE = {"second_current": False}, {"pack_voltage": False}
_PACK = {
    "pack": {"series": CELLS},
    "signals": {"temperature": {"covers": ["1..2", "3..4", "5..6", "5..6"]}},
    "protection": {"startup_grace_s": 0},
}
_HEALTHY = {
    "pack_voltage": PACK_V, "interlock_closed": 1, "supply_voltage": 13, "isolation_resistance": 1e7,
    "isolation_monitor_ok": 1, "chassis_positive_voltage": PACK_V / 2, "chassis_negative_voltage": PACK_V / 2,
}  # fmt: skip


class Bench:
    """A reading of NaN is not sent. A cell then stays fresh for 1 s, a thermistor for 5 s, and an input not at all."""

    def __init__(self, step_s=0.1, purpose=Request.DRIVE, relay_buses=1, **changes):
        self._relay_buses = relay_buses
        self.config = small_pack(**merged(_PACK | {"rates": {"loop_s": min(step_s, 60)}}, changes))
        self.cell, self.step_s, self.now_s, self.events = pack_cell(self.config.pack), step_s, 100.0, []
        self.capacity_ah = self.cell.tables.capacity_ah
        self._start()
        self.cells_v = np.full(self.config.pack.series, REST_V)
        self.temperatures_c = np.full(len(self.measured.sensor_covers), 25.0)
        self.inputs = np.zeros(len(Input))
        self.set(**_HEALTHY)
        self.switch(purpose)

    def _start(self):
        self.measured = Sensors(self.config).measured
        for channels, timeout_s in zip(self._channels(), (1, 5, 0.001), strict=True):
            channels.timeout_s[channels.timeout_s > 0] = timeout_s
        self.snapshot = snapshot = Snapshot.around(self.measured)
        self.believed, self.faults, self.commands = snapshot.believed, snapshot.faults, snapshot.commands
        self.commands.allowed_a[:] = 200, 80
        self.last, self.log = LastTick.of(snapshot), snapshot.events.append
        self.plausibility = Plausibility(self.config, self.cell, self.measured, self.last, out=self.believed)
        self.protect()

    def protect(self):
        """Anew, since protection looks at the signals' checksums only once."""
        reads = self.measured, self.believed, self.last
        self.protection = Protection(
            self.config, self.capacity_ah, self._relay_buses, *reads, out=self.faults, log=self.log
        )

    def _channels(self):
        return self.measured.cell_voltage, self.measured.temperature, self.measured.inputs

    def restart(self, off_s=0.0):
        saved = json.loads(
            json.dumps([stage.save() for stage in (self.plausibility, self.protection)], allow_nan=False)
        )
        self._start()
        for stage, its in zip((self.plausibility, self.protection), saved, strict=True):
            stage.restore(its, off_s)
        self.switch(Request.OFF)

    def set(self, **readings):
        for name, value in readings.items():
            self.inputs[Input[name.upper()]] = value

    def switch(self, purpose):
        """The contactors, with their feedback and the link."""
        contactors, closed = self.snapshot.contactors, bool(purpose)
        contactors.state, contactors.purpose = ContactorState.CLOSED if closed else ContactorState.OPEN, purpose
        contactors.close_negative = contactors.close_positive = closed
        link_v = closed * self.inputs[Input.PACK_VOLTAGE]
        self.set(negative_closed=closed, positive_closed=closed, link_voltage=link_v, request=purpose)

    def flow(self, current_a):
        self.set(current=current_a, second_current=current_a)

    def move(self, by_v, cells=slice(None)):
        """Truly, so that the pack voltage and the link move too."""
        before_v = np.nansum(self.cells_v)
        self.cells_v[cells] += by_v
        moved_v = np.nansum(self.cells_v) - before_v
        self.inputs[Input.PACK_VOLTAGE] += moved_v
        self.inputs[Input.LINK_VOLTAGE] += moved_v * self.snapshot.contactors.is_closed

    def tick(self):
        self.now_s = self.snapshot.time_s = round(self.now_s + self.step_s, 9)
        measured = self.measured
        for channels, readings in zip(self._channels(), (self.cells_v, self.temperatures_c, self.inputs), strict=True):
            sent = ~np.isnan(readings) & (channels.timeout_s > 0)
            channels.value[sent], channels.time_s[sent] = readings[sent], self.now_s
            channels.samples[sent] += 1
        measured.cell_current_a[~np.isnan(self.cells_v)] = self.inputs[Input.CURRENT]
        measured.cell_sum_v = self.cells_v.sum()
        self.snapshot.events.clear()
        self.plausibility.check(self.now_s, measured, self.snapshot.host, self.last.take(self.snapshot))
        self.step()
        self.events += self.snapshot.events

    def step(self):
        """What follows the plausibility stage."""
        estimated, health, host = self.snapshot.estimated, self.snapshot.health, self.snapshot.host
        self.protection.check(self.now_s, self.measured, self.believed, estimated, health, host, self.last)

    def run(self, duration_s, **readings):
        self.set(**readings)
        for _ in range(max(round(duration_s / self.step_s), 1)):
            self.tick()
        return self

    def time_until(self, condition, timeout_s):
        """None if it does not come to hold."""
        for ticks in range(1, round(timeout_s / self.step_s) + 1):
            self.tick()
            if condition():
                return round(ticks * self.step_s, 6)
        return None

    def clear(self, inspected=False):
        self.snapshot.host.clear_requests += 1
        self.snapshot.host.inspections += inspected
        self.tick()

    def symptom(self, name, field="value"):
        """For each channel."""
        return self.protection._state.symptoms[field][Symptom[name.upper()]]

    @property
    def standing(self):
        return {fault.diagnosis.name: fault for fault in self.faults.standing}

    @property
    def contradicted(self):
        return [Input(signal).name.lower() for signal in np.flatnonzero(self.believed.contradicted)]

    @property
    def suspects(self):
        return np.flatnonzero(self.believed.cells.suspect).tolist()

    @property
    def ohm(self):
        """Of one cell over 1 s, at the present temperature."""
        return self.plausibility.state.memory.pack.ohm


def driving(current_a=50, step_s=0.1, **changes):
    bench = Bench(step_s, **changes)
    bench.flow(current_a)
    return bench.run(0.3)
