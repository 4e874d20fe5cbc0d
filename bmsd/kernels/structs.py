"""Named, mutable state that Python and the kernels share."""

from collections.abc import Sequence
from typing import Any, TypeAlias, get_type_hints

import numpy as np

# Fields are read and written as attributes, on both sides. numba unpacks a record as one pointer.
Record: TypeAlias = Any
Records: TypeAlias = Any
Table: TypeAlias = Any

_TYPES: dict[Any, Any] = {int: np.int64, float: np.float64, bool: np.bool_}


def records(shape: int | tuple[int, ...], **fields: Any) -> Records:
    """An array of records. A field's value sets its type and is broadcast; a tuple makes it a small array."""
    layout = [
        (name, np.float64, len(value)) if isinstance(value, tuple) else (name, np.asarray(value).dtype)
        for name, value in fields.items()
    ]
    array = np.zeros(shape, np.dtype((np.record, np.dtype(layout, align=True))))
    for name, value in fields.items():
        array[name] = value
    return array


def record(**fields: Any) -> Record:
    return records(1, **fields)[0]


def table(row_type: type, rows: Sequence[tuple[Any, ...]]) -> Table:
    """Named tuples as an array of records. A field annotated `Annotated[..., n]` holds n 16-bit numbers."""
    layout = [
        (name, _TYPES[kind]) if kind in _TYPES else (name, np.uint16, kind.__metadata__[0])
        for name, kind in get_type_hints(row_type, include_extras=True).items()
    ]
    return np.array([tuple(row) for row in rows], np.dtype((np.record, np.dtype(layout, align=True))))
