"""Named, mutable state that Python and the kernels share."""

from typing import Any, TypeAlias

import numpy as np

# Fields are read and written as attributes, on both sides. numba unpacks a record as one pointer.
Record: TypeAlias = Any
Records: TypeAlias = Any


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
