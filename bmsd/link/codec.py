"""A snapshot as bytes, in a tenth of the time that pickle takes.

The layout is found by walking the records, so a field that is added to one reaches the monitor by itself.
"""

import pickle
import struct
from collections.abc import Iterator
from operator import attrgetter
from typing import Any, Final, get_type_hints

import numpy as np

from bmsd.records.faults import Fault, FaultState
from bmsd.records.snapshot import Snapshot

_CONSTANT: Final = {"measured.sensor_covers", "faults.table"}
_SENT_APART: Final = {"events", "faults.states", "faults.standing"}


class SnapshotCodec:
    """Both ends build one from the same blank snapshot, which also supplies the fields that never change."""

    def __init__(self, blank: bytes) -> None:
        self._blank = blank
        leaves = list(_leaves(pickle.loads(blank)))
        self._arrays = [path for path, _, value in leaves if isinstance(value, np.ndarray)]
        self._numbers = {
            path: kind for path, kind, _ in leaves if isinstance(kind, type) and issubclass(kind, int | float)
        }
        self._others = [path for path, _, _ in leaves if path not in self._arrays and path not in self._numbers]
        self._get_arrays = attrgetter(*self._arrays)
        self._get_numbers = attrgetter(*self._numbers)
        self._get_others = [attrgetter(path) for path in self._others]
        self._number_layout = struct.Struct(f"{len(self._numbers)}d")
        self._standing: tuple[Fault, ...] = ()
        self._standing_packed = pickle.dumps([])

    def encode(self, snapshot: Snapshot, extra: object) -> bytes:
        faults = snapshot.faults
        if faults.standing is not self._standing:
            self._standing = faults.standing
            self._standing_packed = pickle.dumps([(fault[0].name, *fault[1:]) for fault in faults.standing])
        others = [get(snapshot) for get in self._get_others]
        rest = pickle.dumps((others, bytes(faults.states), self._standing_packed, extra))
        numbers = self._number_layout.pack(*self._get_numbers(snapshot))
        return b"".join([numbers, *map(np.ndarray.tobytes, self._get_arrays(snapshot)), rest])

    def decode(self, message: bytes) -> tuple[Snapshot, Any]:
        """A new snapshot that shares nothing with an earlier one, and the extra that came with it."""
        snapshot: Snapshot = pickle.loads(self._blank)
        numbers = self._number_layout.unpack_from(message)
        for (path, kind), number in zip(self._numbers.items(), numbers, strict=True):
            _assign(snapshot, path, kind(number))
        offset = self._number_layout.size
        for array in self._get_arrays(snapshot):
            array.flat = np.frombuffer(message, array.dtype, array.size, offset)
            offset += array.nbytes
        others, states, standing, extra = pickle.loads(message[offset:])
        for path, value in zip(self._others, others, strict=True):
            _assign(snapshot, path, value)
        faults = snapshot.faults
        rows = {row.name: row for row in faults.table}
        faults.states = [FaultState(state) for state in states]
        faults.standing = tuple(Fault(rows[name], *rest) for name, *rest in pickle.loads(standing))
        return snapshot, extra


def _leaves(record: object, prefix: str = "") -> Iterator[tuple[str, Any, object]]:
    for name, kind in get_type_hints(type(record)).items():
        path, value = prefix + name, getattr(record, name)
        if hasattr(value, "__dataclass_fields__") or hasattr(value, "_fields"):
            yield from _leaves(value, f"{path}.")
        elif path not in _CONSTANT | _SENT_APART:
            yield path, kind, value


def _assign(snapshot: Snapshot, path: str, value: object) -> None:
    owner, _, name = path.rpartition(".")
    setattr(attrgetter(owner)(snapshot) if owner else snapshot, name, value)
