"""What the state estimator believes."""

from dataclasses import dataclass
from enum import IntEnum
from math import nan
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.kernels.arrays import Floats, Ints, unknown

RC_PAIRS: Final = 4


class FilterStatus(IntEnum):
    UNKNOWN = 0  # no voltage yet
    TRACKING = 1
    GATED = 2  # the latest voltage was too far from the prediction to be believed
    DIVERGED = 3  # reset after lasting disagreement or a numerical failure, and not yet settled


# As plain numbers, for kernels.
UNKNOWN, TRACKING, GATED, DIVERGED = (int(status) for status in FilterStatus)


class CellEstimates(NamedTuple):
    """One column for each cell. Values are NaN while the cell's status is UNKNOWN."""

    soc: Floats
    soc_sigma: Floats
    hysteresis: Floats  # -1 after discharge, +1 after charge
    polarisation_a: Floats  # [RC pair, cell]: the current through each pair's resistor
    soh_capacity: Floats  # the joint filter's own figures; Health holds the published ones
    soh_capacity_sigma: Floats
    soh_resistance: Floats
    soh_resistance_sigma: Floats
    temperature_c: Floats  # at which the tables were read
    voltage_model_v: Floats  # predicted for the latest sample, before it was used
    voltage_offset_v: Floats  # what the cell model leaves unexplained at present: add it to a prediction
    sample_v: Floats  # that sample, less the busbar's drop
    sample_a: Floats  # the current at that sample, less the bias
    sample_drop_v: Floats  # what a new cell's resistances would have dropped at that sample
    sample_doubt_v: Floats  # σ of that drop, as the current at the sample's moment is not known exactly
    status: Ints  # FilterStatus
    resets: Ints


@dataclass(slots=True)
class Estimates:
    cells: CellEstimates
    time_s: float = nan  # of the latest update
    trusted: bool = False  # every cell is tracked, on a fresh current
    soc: float = nan  # usable: what the weakest cell can give, over what the pack can cycle
    soc_sigma: float = nan
    soc_min: float = nan
    soc_max: float = nan
    soc_display: float = nan
    soc_counted: float = nan  # the independent charge counter's figure for the mean cell
    counter_disagrees: bool = False
    current_a: float = nan  # mean over the latest update, less the bias
    current_bias_a: float = 0.0
    discharged_ah: float = 0.0  # net, since the start, less the bias
    rested_s: float = 0.0  # since the current was last above a trickle
    gaps: int = 0  # times that charge may have flowed uncounted

    @classmethod
    def allocate(cls, cells: int) -> Self:
        arrays = {name: unknown(cells) for name in CellEstimates._fields}
        counts = {name: np.zeros(cells, np.int64) for name in ("status", "resets")}
        return cls(CellEstimates(**arrays | counts | {"polarisation_a": unknown(RC_PAIRS, cells)}))  # type: ignore[arg-type]
