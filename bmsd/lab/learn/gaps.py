"""What the logs did not show, in words, and what to record about it. The most valuable comes first."""

from typing import Final, NamedTuple

import numpy as np

from bmsd.kernels.arrays import Bools
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.learn.ends import NEAR_EMPTY, NEAR_FULL
from bmsd.lab.learn.samples import Samples

BANDS: Final = 10
_CALM_C: Final = 0.1
_COLD_C, _WARM_C = 10.0, 20.0


class Gap(NamedTuple):
    undetermined: str
    remedy: str


def bands_of(rows: Rows, chosen: Bools) -> Bools:
    """For each tenth of the SOC: one of the chosen rows lies in it."""
    return np.bincount((BANDS * rows.soc[chosen]).astype(int).clip(0, BANDS - 1), minlength=BANDS) > 0


def steady_bands(samples: Samples, rows: Rows) -> Bools:
    """The tenths that were crossed, but never with a change of load."""
    return bands_of(rows, np.isfinite(rows.soc)) & ~bands_of(rows, np.diff(samples.load_steps, prepend=0) > 0)


def find_gaps(samples: Samples, rows: Rows, capacity_ah: float) -> list[Gap]:
    lowest, highest = rows.soc.min(), rows.soc.max()
    coldest_c, warmest_c = np.quantile(rows.temperature_c, [0.02, 0.98])
    seen, steady = bands_of(rows, np.isfinite(rows.soc)), steady_bands(samples, rows)
    calm = bands_of(rows, np.maximum(rows.load_a, np.abs(rows.current_a)) < _CALM_C * capacity_ah)
    unreached = " or ".join(["full"] * int(highest < NEAR_FULL) + ["empty"] * int(lowest > NEAR_EMPTY))
    whole = "one unbroken log from a full charge until the pack is nearly empty, driven gently at the end"
    widest = max(np.ptp(rows.soc[rows.run == run]) for run in np.unique(rows.run))
    candidates = (
        (bool(unreached), f"the capacity, since no log comes near {unreached}", whole),
        (not unreached and widest < 0.5, "the capacity from one count, since no stretch crosses half the SOC", whole),
        (lowest > NEAR_EMPTY, f"the curve below about {lowest:.0%} SOC", whole),
        (highest < NEAR_FULL, f"the curve above about {highest:.0%} SOC", "a charge to the end of its taper"),
        (
            steady.sum() > seen.sum() / 2,
            "how the voltage answers a change of load",
            "an ordinary drive, with its changes of load",
        ),
        (
            calm.sum() < seen.sum() / 3,
            "the rested voltage, which is inferred from the loaded one",
            "a drive with stops of half an hour, while the logger keeps running",
        ),
        (
            np.sum(rows.pairs_a[:, 3] < -0.02 * capacity_ah) < len(rows.soc) / 50,
            "the voltage during a long charge",
            "a charge from nearly empty to full",
        ),
        (coldest_c > _COLD_C, f"the resistance below {coldest_c:.0f} °C", "a drive at the coldest temperature of use"),
        (warmest_c < _WARM_C, f"the resistance above {warmest_c:z.0f} °C", "a drive with the pack warm"),
    )
    return [Gap(undetermined, remedy) for missing, undetermined, remedy in candidates if missing]
