"""The system calls that Python's standard library does not wrap."""

import ctypes
import os
import signal
import sys

from bmsd.errors import InputError

if sys.platform != "linux":
    raise InputError("The service needs Linux. `bmsd replay` and `bmsd simulate` work on any system.")

_PR_SET_PDEATHSIG = 1

libc = ctypes.CDLL(None, use_errno=True)


class Timespec(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_long), ("nanoseconds", ctypes.c_long))


def checked(result: int) -> None:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))


def signal_when_parent_dies(number: signal.Signals) -> None:
    checked(libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(number)))
