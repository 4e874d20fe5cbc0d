"""The process that does the control process's waiting: it writes the journal and keeps the other processes alive.

It starts the monitor and a relay for each python-can adapter, and starts them again when they end or freeze.
"""

import multiprocessing
import os
import pickle
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.process import BaseProcess
from pathlib import Path
from syslog import LOG_WARNING
from typing import NamedTuple

from bmsd.config.root import Config
from bmsd.service.journal import Journal, Line
from bmsd.service.libc import signal_when_parent_dies
from bmsd.service.linux_can import BUS_OFF, ERROR_BIT, packed

MAX_MESSAGE_BYTES = 4096
FROZEN_S = 5.0  # without a beat from the monitor
FINISH_S = 10.0  # for the monitor to store the last state
_STARTING_S = 120.0  # before its first beat
_POLL_S = 0.2
_FIRST_DELAY_S, _LONGEST_DELAY_S = 0.25, 30.0


class Plan(NamedTuple):
    config: Config
    monitor_fds: tuple[int, ...]
    adapter_fds: dict[str, int]  # by the bus's name
    cpus: set[int]


class Child:
    """A forked process that is started again when it ends: at once, but ever more slowly if it never lasts."""

    process: BaseProcess
    _restart_s: float | None

    def __init__(self, name: str, work: Callable[[], None], journal: Journal) -> None:
        self.name = name
        self._work = work
        self._journal = journal
        self._delay_s = _FIRST_DELAY_S
        self.start()

    def revive(self) -> bool:
        """True while the process is being replaced."""
        if self.process.is_alive():
            return False
        now_s = time.monotonic()
        if self._restart_s is None:
            if now_s - self._started_s > _LONGEST_DELAY_S:
                self._delay_s = _FIRST_DELAY_S
            self._restart_s = self._started_s + self._delay_s
            self._delay_s = min(2 * self._delay_s, _LONGEST_DELAY_S)
            self.warn(f"ended with status {self.process.exitcode}; starting it again")
        if now_s >= self._restart_s:
            self.start()
        return True

    def warn(self, text: str) -> None:
        self._journal.write(Line(self.name, f"{self.name} {text}", LOG_WARNING))

    def end(self, patience_s: float = 0.0) -> None:
        self.process.join(patience_s)
        self.process.kill()
        self.process.join(FINISH_S)

    def start(self) -> None:
        self._started_s = time.monotonic()
        self._restart_s = None
        self.process = multiprocessing.get_context("fork").Process(target=self._run)
        self.process.start()

    def _run(self) -> None:
        signal_when_parent_dies(signal.SIGKILL)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        _name_process(self.name)
        self._work()


class Supervisor:
    def __init__(self, plan: Plan, control: socket.socket) -> None:
        self._plan = plan
        self._control = control
        self._journal = Journal()
        self._monitor = Child("bmsd-monitor", self._serve, self._journal)
        self._beats = 0
        self._beat_due_s = time.monotonic() + _STARTING_S
        self._relays = []
        for name, descriptor in plan.adapter_fds.items():
            loop = socket.socket(fileno=descriptor)
            self._relays.append((Child("bmsd-adapter", partial(self._relay, name, loop), self._journal), loop))

    def run(self) -> None:
        """Until the control process has gone."""
        self._control.settimeout(_POLL_S)
        while self._take_message():
            if self._monitor.revive():
                self._beat_due_s = time.monotonic() + _STARTING_S
            for relay, loop in self._relays:
                if not relay.process.is_alive():
                    with suppress(OSError):
                        loop.send(packed(ERROR_BIT | BUS_OFF), socket.MSG_DONTWAIT)
                    relay.revive()
        if self._monitor.process.exitcode:  # the last state is still to be stored
            self._monitor.start()
        self._monitor.end(FINISH_S)
        for relay, _ in self._relays:
            relay.end()

    def _take_message(self) -> bool:
        try:
            datagram = self._control.recv(MAX_MESSAGE_BYTES)
        except TimeoutError:
            return True
        if datagram:
            message = pickle.loads(datagram)
            if isinstance(message, int):
                self._judge_monitor(message)
            else:
                self._journal.write(Line(*message))
        return bool(datagram)

    def _judge_monitor(self, beats: int) -> None:
        if beats != self._beats:
            self._beats, self._beat_due_s = beats, time.monotonic() + FROZEN_S
        elif time.monotonic() > self._beat_due_s:
            self._monitor.warn("does not respond")
            self._monitor.end()

    def _serve(self) -> None:
        from bmsd.service.monitor import serve

        serve(self._plan.config, self._plan.monitor_fds)

    def _relay(self, name: str, loop: socket.socket) -> None:
        from bmsd.service.adapter import relay

        relay(self._plan.config.buses[name], loop, lambda text: self._journal.write(Line(name, text, LOG_WARNING)))


def _name_process(name: str) -> None:
    """As `top` and the journal show it."""
    with suppress(OSError):
        Path("/proc/self/comm").write_text(name)


def main() -> None:
    plan_fd, control_fd = map(int, sys.argv[1:])
    # It ends when the control process has, whoever else gets the signal.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    _name_process("bmsd-supervisor")
    plan = Plan(*pickle.loads(os.pread(plan_fd, os.fstat(plan_fd).st_size, 0)))
    os.sched_setaffinity(0, plan.cpus)
    Supervisor(plan, socket.socket(fileno=control_fd)).run()
