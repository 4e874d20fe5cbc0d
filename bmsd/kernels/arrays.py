"""Names for the array types that the stages share."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Cells and sensors count from 0 in code, and from 1 in everything that a user reads.
NO_CELL = -1


def cell_number(cell: int) -> int | None:
    return None if cell == NO_CELL else int(cell) + 1


def unknown(*shape: int) -> Floats:
    return np.full(shape, np.nan)
