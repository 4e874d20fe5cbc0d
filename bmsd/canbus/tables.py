"""Lists of named tuples as arrays of records, whose fields kernels read by the same names."""

from collections.abc import Sequence
from typing import Any, TypeAlias, get_type_hints

import numpy as np

Table: TypeAlias = Any

_TYPES: dict[Any, Any] = {int: np.int64, float: np.float64, bool: np.bool_}


def table(row_type: type, rows: Sequence[tuple[Any, ...]]) -> Table:
    """A field annotated `Annotated[..., n]` holds n 16-bit numbers."""
    layout = [
        (name, _TYPES[kind]) if kind in _TYPES else (name, np.uint16, kind.__metadata__[0])
        for name, kind in get_type_hints(row_type, include_extras=True).items()
    ]
    return np.array([tuple(row) for row in rows], np.dtype((np.record, np.dtype(layout, align=True))))
