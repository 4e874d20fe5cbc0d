"""What a laboratory file holds, once it is read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bmsd.kernels.arrays import Floats


@dataclass(frozen=True)
class LabRun:
    """Finite values, one for each row of the file. A row's current holds over the interval that ends at it."""

    path: Path
    time_s: Floats  # never decreases
    current_a: Floats  # positive on discharge
    voltage_v: Floats
    temperature_c: Floats
    temperature_measured: bool  # False for a constant: a set point, an option or an assumption
    notes: tuple[str, ...] = ()  # what was assumed or left out, to be shown to the user; each names the file


@dataclass(frozen=True)
class Sweep:
    """An impedance spectrum, from the lowest frequency to the highest."""

    path: Path
    frequency_hz: Floats
    impedance_ohm: NDArray[np.complex128]  # the imaginary part is negative where the cell is capacitive
    voltage_v: float  # before the sweep; NaN if the file has none
    temperature_c: float
    notes: tuple[str, ...] = ()
