"""Reading the store before the loop starts. No store, however bad, keeps the service from starting."""

import fcntl
import math
import os
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Final

from bmsd import __version__
from bmsd.config.root import Config
from bmsd.errors import InputError, reason
from bmsd.link import shared_memory
from bmsd.link.identity import Identity, Moment
from bmsd.link.messages import Startup, State
from bmsd.link.odometer import Lifetime
from bmsd.records.events import Event, EventKind, Severity
from bmsd.records.stored import StoredState
from bmsd.store.database import FILE_NAME, LOSS_MARK, Store, is_damage, set_aside

# The monitor of a run that has just died may still be storing its last state.
LOCK_WAIT_S: Final = 5.0
# Latches and the precharge resistor's heat outlast a change of pack.
_STAGES_OF_ANY_PACK: Final = ("protection", "contactors")


def recall(config: Config) -> Startup:
    """Take the store for this service, and read what the last run left."""
    directory, identity = config.store.directory, Identity.of(config)
    locks: list[int] = []
    states: list[State] = []
    try:
        directory.mkdir(mode=0o750, parents=True, exist_ok=True)
        locks.append(_lock(directory))
        states, trouble = _read(directory)
    except (OSError, sqlite3.Error) as error:
        trouble = f"{directory} cannot be used: {reason(error)}"
    stored, lifetime, notes = _resume(states, identity)
    if trouble:
        notes.append(_note("store", trouble, Severity.WARNING))
    return Startup(stored, bool(trouble), lifetime, identity, notes, (shared_memory.create_memory(), *locks))


def _lock(directory: Path) -> int:
    """The lock lasts until both the control process and its monitor have gone."""
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    os.set_inheritable(descriptor, True)
    deadline_s = time.monotonic() + LOCK_WAIT_S
    while time.monotonic() < deadline_s:
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return descriptor
        time.sleep(0.02)
    os.close(descriptor)
    raise InputError(f"{directory}: another bmsd is using this store. Stop it, or set `store.directory`.")


def _read(directory: Path) -> tuple[list[State], str]:
    """The saved states, and why something may be missing from them."""
    marked = "The last run could not store everything" if (directory / LOSS_MARK).exists() else ""
    if not (directory / FILE_NAME).exists():
        return [], marked
    try:
        with closing(Store(directory, read_only=True)) as store:
            store.verify()
            return store.states(), marked
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if not is_damage(error):
            raise
        return [], f"The store was damaged ({error}), and is kept as {set_aside(directory).name}"


def _resume(states: list[State], identity: Identity) -> tuple[StoredState | None, Lifetime, list[Event]]:
    started = f"bmsd {__version__}, {identity.pack}"
    if not states:
        return None, Lifetime(), [_note("start", f"{started}, no stored state: estimates start from voltage")]
    latest = states[0]
    own = next((state for state in states if state.pack == identity.pack), None)
    stages = (own.stages if own else {}) | {
        name: saved for name, saved in latest.stages.items() if name in _STAGES_OF_ANY_PACK
    }
    off_s = Moment.now().seconds_since((own or latest).saved)
    age = "of unknown age" if math.isnan(off_s) else f"from {off_s:.0f} s ago"
    notes = [_note("start", f"{started}, stored state {age}")]
    if latest is not own:
        outcome = "its own earlier estimates and counters resume" if own else "estimates and counters start afresh"
        notes.append(_note("pack_changed", f"Was {latest.pack}: {outcome}", Severity.WARNING))
    elif changed := identity.sections_changed_from(latest.configuration):
        notes.append(_note("configuration_changed", ", ".join(changed)))
    return StoredState(stages, off_s), own.lifetime if own else Lifetime(), notes


def _note(name: str, detail: str, severity: Severity = Severity.INFO) -> Event:
    return Event(0.0, EventKind.NOTE, name, severity, detail=detail)
