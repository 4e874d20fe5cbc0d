"""A pack's running without a gap, reduced to its typical cell: what `bmsd learn` learns from."""

from typing import NamedTuple

from bmsd.kernels.arrays import Floats


class Stretch(NamedTuple):
    """Rows may be uneven. All are of one series position, its parallel cells included."""

    name: str  # of the log, or the date in the service's record
    time_s: Floats
    mean_current_a: Floats  # over the interval that ends at the row, so that charge adds up exactly
    current_a: Floats  # at the voltage's own moment
    voltage_v: Floats  # of the typical cell, less its busbar's drop
    temperature_c: Floats  # NaN where unknown
