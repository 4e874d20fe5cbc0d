"""How kernels are compiled, cached and called.

Kernels run without numba's allocator, so one that would allocate does not compile, and passing
arrays between kernels costs no reference counting. Arithmetic follows IEEE 754: NaN stays NaN.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty: the other fast-math flags assume that NaN never occurs.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from bmsd\.([\w.]+) import", re.MULTILINE)
_TYPES: dict[Hashable, Any] = {}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where there is a place for it."""
    return _compiled(function)


def inline(function: Function) -> Function:
    """A small kernel that is merged into its callers, so that their loops can be vectorised."""
    return _compiled(function, forceinline=True)


def bind(function: Callable[..., Any], *fixed: Any, example: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """Compile a kernel now and fix its first arguments. Later calls pass the rest, typed as in `example`.

    The result skips numba's type dispatch, which costs ten times as much as the call itself, and it can never
    compile inside the loop.
    """
    if not hasattr(function, "compile"):  # the compiler is switched off
        return functools.partial(function, *fixed)
    signature = tuple(_type_of(argument) for argument in (*fixed, *example))
    return functools.partial(function.compile(signature), *fixed)


def _type_of(argument: Any) -> Any:
    """numba describes each record anew, field by field, and a replay binds every kernel again at each power-off."""
    layout = _layout(argument)
    if layout not in _TYPES:
        _TYPES[layout] = numba.typeof(argument)
    return _TYPES[layout]


def _layout(value: Any) -> Any:
    """All that decides a value's type, as a key."""
    if isinstance(value, tuple):
        return type(value), *map(_layout, value)
    if isinstance(value, np.ndarray | np.void):
        return type(value), value.dtype, value.dtype.isalignedstruct, value.ndim, value.flags.num
    return float if type(value) is float else numba.typeof(value)


def _compiled(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError):  # no writable folder: compile at every start
            dispatcher._cache = _Cache(function)
    return dispatcher


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache, but outdated by a change to any module that the kernel's imports, and harmless if damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _source_stamp(Path(function.__code__.co_filename))
        self._cache_file = IndexDataCacheFile(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling garbage can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            super().save_overload(signature, compiled)


@functools.cache
def _source_stamp(module: Path) -> str:
    sources: dict[Path, bytes] = {}
    pending = [module]
    while pending:
        path = pending.pop()
        if path not in sources and path.is_file():
            sources[path] = path.read_bytes()
            names = _IMPORT.findall(sources[path])
            pending += [_PACKAGE.joinpath(*name.decode().split(".")).with_suffix(".py") for name in names]
    return hashlib.sha256(b"".join(sorted(sources.values()))).hexdigest()
