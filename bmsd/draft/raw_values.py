"""What raw values give away that the database does not say: placeholders, and a sign bit."""

from collections import Counter
from collections.abc import Sequence
from typing import Final

import numpy as np
from cantools.database.can import Signal

from bmsd.draft.log_sample import Trace
from bmsd.draft.scaling import Scaling

_BOOT_S: Final = 30.0


def start_up_values(raws: Sequence[Trace], signal: Signal, scaling: Scaling, jump: float) -> list[int]:
    """Raw values that sensors begin with, and that lie at least `jump` from all else that those sensors ever read.

    The core screens such values by itself. Here they must only be kept out of the evidence.
    """
    if signal.is_float:
        return []
    starts = Counter(raw.value[0] for raw in raws if len(raw.value))
    found = []
    for start, count in starts.items():
        others = [raw.where(raw.value != start) for raw in raws if len(raw.value) and raw.value[0] == start]
        begun_s = [raw.time_s[0] for raw in raws if len(raw.value) and raw.value[0] == start]
        left = [(each, first_s) for each, first_s in zip(others, begun_s, strict=True) if len(each.value) > 1]
        is_round = start == 0 or (count > 1 and abs(scaling.of(signal, start) * 20 % 1 - 0.5) > 0.499)
        brief = left and all(each.time_s[0] - first_s < _BOOT_S for each, first_s in left)
        nearest = min((np.abs(each.value - start).min() for each, _ in left), default=0.0)
        if (is_round or count > max(2, len(raws) / 2)) and brief and nearest * scaling.step(signal) >= jump:
            found.append(int(start))
    return found


def stray_value(values: Trace, apart: float) -> float | None:
    """An extreme that stands far from every other value, as a placeholder does."""
    distinct = np.unique(values.value)
    if len(distinct) > 1:
        for extreme, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
            may_be = len(others) > 1 or abs(extreme) > abs(others[0])  # of two values, it is the larger
            if may_be and np.abs(others - extreme).min() > max(5 * np.ptp(others), apart):
                return float(extreme)
    return None


def wraps_around(raws: Sequence[Trace], signal: Signal, scaling: Scaling, absurd: float) -> bool:
    """An unsigned signal that keeps to the two ends of its range holds two's complement."""
    if signal.is_signed or signal.is_float or signal.offset:
        return False
    share = np.concatenate([raw.value for raw in raws]) / 2**signal.length
    high, low = share[share > 0.7], share[share < 0.3]
    if not len(high) or ((share > 0.4) & (share < 0.6)).mean() > 0.002:
        return False
    # Beside the very top, a smaller figure is telling: no one picks a range that the reading fills throughout.
    is_absurd = abs(scaling.of(signal, high.min() * 2**signal.length)) > absurd / (5 if share.min() > 0.9 else 1)
    # A lone value that ends in 00, FE or FF is more likely a mark for "no reading".
    is_reading = len(np.unique(high)) > 1 or round(high[0] * 2**signal.length) % 256 not in (0, 0xFE, 0xFF)
    return bool(is_absurd or (len(low) and low.min() < 0.1 and high.max() > 0.9 and is_reading))


def as_signed(raw: Trace, signal: Signal) -> Trace:
    return raw._replace(value=np.where(raw.value >= 2 ** (signal.length - 1), raw.value - 2**signal.length, raw.value))
