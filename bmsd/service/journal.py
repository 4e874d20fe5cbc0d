"""Lines for the journal or a terminal, limited in rate."""

import math
import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from syslog import LOG_ERR, LOG_INFO, LOG_NOTICE, LOG_WARNING
from typing import NamedTuple

from bmsd.kernels.arrays import NO_CELL
from bmsd.records.events import Event, EventKind

BURST = 20  # lines on one subject
REFILL_S = 10.0  # and then one in each such time
_PRIORITIES = (LOG_NOTICE, LOG_WARNING, LOG_WARNING, LOG_ERR)  # by Severity
_ERASE_LINE = "\r\x1b[K"


class Line(NamedTuple):
    subject: str  # each has its own allowance, so that a chattering one hides no other
    text: str
    priority: int = LOG_INFO


def line_for(event: Event) -> Line:
    text, priority = event.name, LOG_INFO
    if event.kind is EventKind.RAISED:
        text, priority = f"{event.name} raised ({event.severity.name.lower()})", _PRIORITIES[event.severity]
    elif event.kind is EventKind.CLEARED:
        text = f"{event.name} cleared"
    facts = (
        f"cell {event.cell + 1}" if event.cell != NO_CELL else "",
        f"value {event.value:.4g}" if math.isfinite(event.value) else "",
        f"after {event.duration_s:.1f} s" if math.isfinite(event.duration_s) else "",
        event.detail,
    )
    return Line(event.name, f"{text}: {', '.join(filter(None, facts))}" if any(facts) else text, priority)


@dataclass(slots=True)
class _Allowance:
    lines: float
    counted_s: float
    withheld: int = 0


class Journal:
    """Writes to standard error, which can block: the control loop hands its lines to the supervisor instead."""

    def __init__(self) -> None:
        self._allowances: dict[str, _Allowance] = {}

    def write(self, line: Line) -> None:
        now_s = time.monotonic()
        allowance = self._allowances.setdefault(line.subject, _Allowance(BURST, now_s))
        allowance.lines = min(allowance.lines + (now_s - allowance.counted_s) / REFILL_S, BURST)
        allowance.counted_s = now_s
        if allowance.lines < 1:
            allowance.withheld += 1
            return
        text = f"{line.text} ({allowance.withheld} more withheld)" if allowance.withheld else line.text
        allowance.lines -= 1
        allowance.withheld = 0
        with suppress(OSError):
            os.write(sys.stderr.fileno(), f"{_prefix(line.priority)}{' '.join(text.splitlines())}\n".encode())


def _prefix(priority: int) -> str:
    if sys.stderr.isatty():
        return _ERASE_LINE  # of the demo's status
    stream = os.fstat(sys.stderr.fileno())
    return f"<{priority}>" if os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}" else ""
