"""Why an early warning cannot be judged. Silence from such a warning says nothing about the cells."""

from enum import IntEnum
from typing import Final


class Assessment(IntEnum):
    ASSESSED = 0
    NO_DATA = 1
    FEW_CELLS = 2
    FEW_LOAD_STEPS = 3
    POOR_TIMING = 4
    FEW_RESTS = 5
    FLAT_CURVE = 6
    SHALLOW_CYCLES = 7
    EXTREMES_ONLY = 8


REASONS: Final = {
    Assessment.NO_DATA: "the cells have not been estimated yet",
    Assessment.FEW_CELLS: "it needs four cells to compare",
    Assessment.FEW_LOAD_STEPS: "the load has not changed often or far enough",
    Assessment.POOR_TIMING: "the cells are not read in time with the current, or too coarsely",
    Assessment.FEW_RESTS: "it needs the pack at the same charge twice, six hours or more apart",
    Assessment.FLAT_CURVE: "the curve is too flat where the pack has been, or the cells scatter too widely",
    Assessment.SHALLOW_CYCLES: "the pack has not been cycled often or deeply enough",
    Assessment.EXTREMES_ONLY: "the pack sends only its lowest and its highest cell",
}
