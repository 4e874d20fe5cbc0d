"""The control loop: one tick, and the ways in which ticking ends."""

import math
from collections.abc import Callable
from syslog import LOG_INFO, LOG_WARNING

from bmsd.config.root import Config
from bmsd.core import Bms
from bmsd.link.control_end import ControlLink
from bmsd.pacing import Every
from bmsd.records.events import Event, EventKind, Severity
from bmsd.service.buses import Buses
from bmsd.service.journal import Line, line_for
from bmsd.service.loop_timer import LoopTimer
from bmsd.service.notify import Notifier
from bmsd.service.supervisor_client import SupervisorClient

BUS_CHECK_S = 0.1
SUPERVISOR_PERIOD_S = 0.5  # also the watchdog's feeding time, unless it needs more
OFF_REPEATS = 3  # one frame can be lost, and a receiver may want two in a row
_LINES_PER_TICK = 16


class ControlLoop:
    def __init__(
        self,
        config: Config,
        bms: Bms,
        buses: Buses,
        link: ControlLink,
        supervisor: SupervisorClient,
        notifier: Notifier,
    ) -> None:
        self.timer = LoopTimer(config.rates.loop_s)
        self.now_s = 0.0
        self.bms = bms
        self._config = config
        self._buses = buses
        self._link = link
        self._supervisor = supervisor
        self._notifier = notifier
        self._host = bms.snapshot.host
        self._host.live = True
        self._bus_checks = Every(BUS_CHECK_S)
        self._bus_troubles = dict.fromkeys(config.buses, "")
        self._reports = Every(min(SUPERVISOR_PERIOD_S, notifier.watchdog_s / 4))
        self._stop_requests = 0

    @property
    def http_port(self) -> int:
        return self._link.http_port

    def request_stop(self) -> None:
        """Safe in a signal handler. A second request cuts the orderly stop short."""
        self._stop_requests += 1

    def run(self, duration_s: float = math.inf, after_tick: Callable[[], None] = lambda: None) -> None:
        """Tick until asked to stop. However that ends, the last frames on the bus switch everything off."""
        try:
            while not self._stop_requests and self.now_s < duration_s:
                self.tick()
                after_tick()
            self._open_in_order()
        except BaseException as error:
            self._switch_off()
            self._record_crash(error)
            raise
        self._switch_off()
        self._link.close(self.now_s)

    def tick(self) -> None:
        timer, buses = self.timer, self._buses
        self.now_s = now_s = timer.wait()
        self._host.overruns = timer.missed
        if self._bus_checks.take(now_s):
            self._check_buses()
        received = buses.receive(now_s, timer.wall_offset_s())
        sent = self.bms.step(now_s, received)
        buses.send(sent)
        self._link.publish(now_s, received, sent)
        for event in self.bms.snapshot.events[:_LINES_PER_TICK]:
            self._supervisor.log(line_for(event))
        if self._reports.take(now_s):
            self._report_progress()
        self._link.time_tick(timer.late_s, timer.awake_s())

    def _check_buses(self) -> None:
        for (name, known), port in zip(self._bus_troubles.items(), self._buses.ports, strict=True):
            trouble = port.trouble()
            if trouble != known:
                self._bus_troubles[name] = trouble
                text = f"bus {name}: {self._config.buses[name].channel} {trouble or 'is up'}"
                self._supervisor.log(Line(f"bus {name}", text, LOG_WARNING if trouble else LOG_INFO))
        self._host.buses_down = sum(1 << bus for bus, trouble in enumerate(self._bus_troubles.values()) if trouble)
        self._host.frames_dropped = self._buses.frames_dropped

    def _report_progress(self) -> None:
        self._supervisor.attend(self._link.monitor_beats)
        if self._notifier.listened_to:
            snapshot = self.bms.snapshot
            faults = ", ".join(fault.diagnosis.name for fault in snapshot.faults.standing[:3]) or "no faults"
            status = f"STATUS={snapshot.contactors.state.name.lower()}, {faults}"
            self._notifier.send("WATCHDOG=1", status)

    def _open_in_order(self) -> None:
        """Let the limits ramp down and the current follow, so that the contactors do not break a load."""
        self._notifier.send("STOPPING=1")
        self._host.stopping = True
        contactors = self.bms.snapshot.contactors
        deadline_s = self.now_s + self._config.service.stop_timeout_s
        while self._stop_requests < 2 and self.now_s < deadline_s:
            if not (contactors.close_negative or contactors.close_precharge or contactors.close_positive):
                break
            self.tick()

    def _switch_off(self) -> None:
        self._buses.send(self.bms.abort(self.now_s))
        for _ in range(OFF_REPEATS - 1):
            self._buses.send(self.bms.abort(self.timer.wait()))

    def _record_crash(self, error: BaseException) -> None:
        """The stages' state may be half updated, so it is not saved."""
        cause = f"{type(error).__name__}: {error}"
        self.bms.snapshot.events.append(Event(self.now_s, EventKind.NOTE, "crash", Severity.FATAL, detail=cause))
        self._link.abandon()
