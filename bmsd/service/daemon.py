"""The service from start to exit. All that reads a disk, compiles or allocates in bulk is over before it is ready."""

import faulthandler
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from syslog import LOG_WARNING
from types import FrameType

from bmsd.config.root import Config
from bmsd.core import Bms
from bmsd.errors import InputError
from bmsd.link.control_end import ControlLink
from bmsd.service.buses import Buses, Port, batch_capacity, open_port
from bmsd.service.journal import Line, line_for
from bmsd.service.loop import ControlLoop
from bmsd.service.notify import Notifier
from bmsd.service.realtime import control_cpu, enter_realtime, leave_realtime
from bmsd.service.supervisor import Plan
from bmsd.service.supervisor_client import SupervisorClient
from bmsd.store.startup import recall


class RunawayError(RuntimeError):
    """The loop holds its CPU at real-time priority and never sleeps."""


@contextmanager
def ready_loop(config: Config, wire: socket.socket | None = None) -> Iterator[ControlLoop]:
    """The service, ready to run. With `wire`, one end of a socket pair, that stands in for its only bus."""
    if config.table is not None:
        raise InputError(f"{config.source}: [table] is for recorded tables. The service reads frames, through a DBC.")
    notifier = Notifier()
    _require_time_to_feed(config, notifier)
    with ExitStack() as cleanup:
        startup = recall(config)
        for descriptor in startup.fds:
            cleanup.callback(os.close, descriptor)
        bms = Bms(config, startup.stored)
        buses, adapter_fds = _open_buses(config, bms, wire, cleanup)
        link = ControlLink(config, bms.snapshot, bms.save, startup)
        supervisor = SupervisorClient(Plan(config, link.monitor_fds, adapter_fds, _other_cpus(config)))
        cleanup.callback(supervisor.close)
        cleanup.callback(link.abandon)
        loop = ControlLoop(config, bms, buses, link, supervisor, notifier)
        _handle_signals(loop, cleanup)
        cleanup.callback(leave_realtime)
        if lacking := enter_realtime(config):
            text = f"Running without real-time guarantees: {'; '.join(lacking)}. `bmsd check` says how to mend it."
            supervisor.log(Line("realtime", text, LOG_WARNING))
        for note in startup.notes:
            supervisor.log(line_for(note))
        supervisor.log(Line("ready", f"ready: {config.mode} mode, every {1e3 * config.rates.loop_s:g} ms"))
        notifier.send("READY=1")
        yield loop


def _require_time_to_feed(config: Config, notifier: Notifier) -> None:
    if 2 * config.rates.loop_s > notifier.watchdog_s:
        raise InputError(
            f"{config.source}: rates.loop_s is {config.rates.loop_s:g} s, too long to feed a watchdog of "
            f"{notifier.watchdog_s:g} s. Shorten it, or raise WatchdogSec with `systemctl edit bmsd`."
        )


def _open_buses(
    config: Config, bms: Bms, wire: socket.socket | None, cleanup: ExitStack
) -> tuple[Buses, dict[str, int]]:
    ports, adapter_fds = [], {}
    for index, (name, bus) in enumerate(config.buses.items()):
        if wire is None:
            port, far_end = open_port(bus, config.rates.loop_s, bms.sensors.wanted_ids(index))
        else:
            port, far_end = Port(wire, batch_capacity(bus, config.rates.loop_s)), None
        cleanup.enter_context(port.link)
        ports.append(port)
        if far_end is not None:
            adapter_fds[name] = cleanup.enter_context(far_end).fileno()
    return Buses(ports), adapter_fds


def _other_cpus(config: Config) -> set[int]:
    allowed = os.sched_getaffinity(0)
    return allowed if config.service.realtime == "off" else allowed - {control_cpu(config)} or allowed


def _handle_signals(loop: ControlLoop, cleanup: ExitStack) -> None:
    def stop(number: int, frame: FrameType | None) -> None:
        loop.request_stop()

    def runaway(number: int, frame: FrameType | None) -> None:
        raise RunawayError("the control loop ran for a second without sleeping")

    handlers = {signal.SIGTERM: stop, signal.SIGINT: stop, signal.SIGXCPU: runaway}
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        handlers[signal.SIGHUP] = stop
    for number, handler in handlers.items():
        cleanup.callback(signal.signal, number, signal.signal(number, handler))
    faulthandler.enable(2)  # the watchdog's SIGABRT then shows where the loop stood
