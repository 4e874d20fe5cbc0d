"""The control process's end of the supervisor. Between `__init__` and `close` nothing here waits for it."""

import os
import pickle
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from syslog import LOG_WARNING

import bmsd
from bmsd.service.journal import Line
from bmsd.service.supervisor import FINISH_S, MAX_MESSAGE_BYTES, Plan

_MAX_TEXT_CHARACTERS = MAX_MESSAGE_BYTES // 8
# The same bmsd as this process runs, wherever it came from, and nothing from the working directory.
_START = "import sys; sys.path.insert(0, sys.argv.pop(1)); from bmsd.service.supervisor import main; main()"


class SupervisorClient:
    def __init__(self, plan: Plan) -> None:
        self._plan_fd = os.memfd_create("bmsd-plan")
        os.write(self._plan_fd, pickle.dumps(tuple(plan)))
        self._link, self._far_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._link.setblocking(False)
        self._inherited = (self._plan_fd, self._far_end.fileno(), *plan.monitor_fds, *plan.adapter_fds.values())
        self._lines_lost = 0
        self._process = self._start()

    def log(self, line: Line) -> None:
        if not self._send((line.subject, line.text[:_MAX_TEXT_CHARACTERS], line.priority)):
            self._lines_lost += 1

    def attend(self, monitor_beats: int) -> None:
        """Pass on the monitor's sign of life."""
        if self._process.poll() is not None:
            self.log(Line("supervisor", "bmsd-supervisor ended; starting it again", LOG_WARNING))
            with suppress(OSError):  # out of memory or processes: the pack matters more
                self._process = self._start()
        if self._send(monitor_beats) and self._lines_lost:
            lost, self._lines_lost = self._lines_lost, 0
            self.log(Line("journal", f"{lost} lines were lost; `bmsd events` has every event", LOG_WARNING))

    def close(self) -> None:
        self._link.close()
        try:
            self._process.wait(2 * FINISH_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
        self._far_end.close()
        os.close(self._plan_fd)

    def _send(self, message: object) -> bool:
        try:
            self._link.send(pickle.dumps(message))
        except OSError:
            return False
        return True

    def _start(self) -> subprocess.Popen[bytes]:
        arguments = (Path(bmsd.__file__).parent.parent, self._plan_fd, self._far_end.fileno())
        # Its own session keeps Ctrl-C from it: it must outlive the loop's orderly stop.
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            pass_fds=self._inherited,
            start_new_session=True,
        )
