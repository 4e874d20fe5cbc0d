"""What makes the control process real-time: its priority, its CPU and its memory."""

import ctypes
import gc
import mmap
import os
import platform
import resource
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from bmsd.config.root import Config
from bmsd.errors import InputError
from bmsd.service.libc import checked, libc

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_HEAP_RESERVE_BYTES = 4 * 2**20
# Most of the address space, and never run by the loop: the compiler and the linear algebra library.
_IDLE_LIBRARIES = ("libllvmlite", "openblas")
# After this much CPU time without a sleep the kernel sends SIGXCPU, and after twice as much SIGKILL.
_RUNAWAY_US = 1_000_000


def kernel_is_realtime() -> bool:
    return "PREEMPT_RT" in platform.version()


def isolated_cpus() -> set[int]:
    cpus: set[int] = set()
    with suppress(OSError):
        for span in filter(None, Path("/sys/devices/system/cpu/isolated").read_text().strip().split(",")):
            first, _, last = span.partition("-")
            cpus.update(range(int(first), int(last or first) + 1))
    return cpus


def control_cpu(config: Config) -> int:
    """The configured CPU, else an isolated one, else the last: the first tends to take the interrupts."""
    if config.service.cpu is not None:
        return config.service.cpu
    return max(isolated_cpus() or os.sched_getaffinity(0))


def enter_realtime(config: Config) -> list[str]:
    """Take all that is to be had, and return what is not. Call it last, once everything is allocated."""
    gc.collect()
    gc.disable()  # the loop makes no cycles, so reference counting frees all that it allocates
    if config.service.realtime == "off":
        return []
    lacking = [] if kernel_is_realtime() else ["the kernel is not PREEMPT_RT"]
    cpu = control_cpu(config)
    steps: tuple[tuple[str, Callable[[], None]], ...] = (
        (f"CPU {cpu}", lambda: os.sched_setaffinity(0, {cpu})),
        ("locked memory", _lock_memory),
        ("SCHED_FIFO", lambda: _take_priority(config.service.priority)),
    )
    for wanted, take in steps:
        try:
            take()
        except OSError as error:
            lacking.append(f"{wanted} was refused ({error.strerror})")
    if lacking and config.service.realtime == "required":
        raise InputError(
            f'{config.source}: service.realtime is "required", but {" and ".join(lacking)}. '
            "`bmsd check` says how to mend it."
        )
    return lacking


def leave_realtime() -> None:
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER | os.SCHED_RESET_ON_FORK, os.sched_param(0))
    libc.munlockall()
    gc.enable()


def _take_priority(priority: int) -> None:
    with suppress(ValueError):  # a lower limit is already in force
        resource.setrlimit(resource.RLIMIT_RTTIME, (_RUNAWAY_US, 2 * _RUNAWAY_US))
    os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))


def _lock_memory() -> None:
    """Lock every page that is in use, and fault in every other that the loop might touch."""
    for start, length, permissions, idle in _mappings():
        if idle and permissions == "r-xp":  # code is never written to, so its file still has all of it
            libc.madvise(start, length, mmap.MADV_DONTNEED)
    checked(libc.mlockall(_MCL_CURRENT | _MCL_ONFAULT))
    if hasattr(libc, "mallopt"):  # keep freed memory, rather than fault it in again
        libc.mallopt(_M_TRIM_THRESHOLD, -1)
        libc.mallopt(_M_MMAP_MAX, 0)
    bytearray(_HEAP_RESERVE_BYTES)
    for start, length, permissions, idle in _mappings():
        if permissions.startswith("r") and not idle:
            libc.mlock(start, length)
    checked(libc.mlockall(_MCL_FUTURE))


def _mappings() -> Iterator[tuple[ctypes.c_void_p, ctypes.c_size_t, str, bool]]:
    for mapping in Path("/proc/self/maps").read_text().splitlines():
        span, permissions, *_ = mapping.split()
        start, end = (int(address, 16) for address in span.split("-"))
        idle = any(name in mapping for name in _IDLE_LIBRARIES)
        yield ctypes.c_void_p(start), ctypes.c_size_t(end - start), permissions, idle
