"""Putting a core back as it was built, which is fifty times as quick as building another.

Months of a car's telemetry hold a thousand power-offs. The kernels are bound to the core's arrays, so everything is
put back in place. A kind of object that is not known here is refused, so that no state can slip through.
"""

import functools
import operator
import struct
from collections import deque
from collections.abc import Callable, Iterable
from enum import Enum
from pathlib import Path
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, NoneType
from typing import Any, Final

import numpy as np
from cantools.database.can import Message, Signal
from pydantic import BaseModel

from bmsd.canbus.mapping import Mapping

_CONSTANT: Final = (
    *(NoneType, int, float, str, bytes, range, slice, frozenset, type, Enum, Path, np.number, np.bool_, np.dtype),
    *(memoryview, struct.Struct, operator.attrgetter, BaseModel, Mapping, Message, Signal),
)


class Rewind:
    """Notes all that can be reached from `root`. A call puts it back."""

    def __init__(self, root: object) -> None:
        self._steps: list[Callable[[], object]] = []
        self._met: dict[int, object] = {}
        pending = [root]
        while pending:
            if not isinstance(each := pending.pop(), _CONSTANT) and id(each) not in self._met:
                self._met[id(each)] = each
                pending += self._note(each)

    def __call__(self) -> None:
        for step in self._steps:
            step()

    def _note(self, each: Any) -> Iterable[object]:
        """Returns what it holds."""
        match each:
            case np.ndarray() | np.void() if isinstance(each.base, np.ndarray):
                return [each.base]
            case np.ndarray():
                if each.flags.writeable:
                    self._steps.append(functools.partial(np.copyto, *_as_bytes(each)))
                return ()
            case dict() | set() | list() | deque():
                self._steps.append(functools.partial(_refill, each, each.copy()))
                return each.values() if isinstance(each, dict) else each
            case tuple():
                return each
            case functools.partial():
                return each.func, *each.args, *each.keywords.values()
            case MethodType():
                return each.__self__, each.__func__
            case BuiltinFunctionType():  # a compiled kernel, or a method of a container
                return [each.__self__] if isinstance(each.__self__, dict | set | list | deque) else ()
            case FunctionType():
                return *(each.__closure__ or ()), *(each.__defaults__ or ())
            case CellType():
                return self._note_attributes(each, ["cell_contents"])
        if not type(each).__module__.startswith("bmsd."):
            raise TypeError(f"cannot rewind a {type(each)}")
        slots = [name for kind in type(each).__mro__ for name in getattr(kind, "__slots__", ())]
        return *self._note_attributes(each, slots), getattr(each, "__dict__", None)

    def _note_attributes(self, each: object, names: list[str]) -> list[object]:
        values = [getattr(each, name) for name in names]
        self._steps += map(functools.partial(functools.partial, object.__setattr__, each), names, values)
        return values


def _as_bytes(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The array and a copy. numpy would copy records field by field."""
    plain = array.reshape(-1).view(np.uint8) if array.flags.c_contiguous else array
    return plain, plain.copy()


def _refill(container: Any, content: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(content)
