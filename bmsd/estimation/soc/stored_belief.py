"""The filters' belief in the stored format. States go by name, so a filter may gain or lose some."""

import numpy as np

from bmsd.estimation.soc.bank import DOUBT_STATE_NAMES, SOC, STATE_NAMES, STATES, Bank
from bmsd.records.stored import Saved
from bmsd.records.stored_arrays import packed, unpacked


def _names(bank: Bank) -> list[str]:
    return [*STATE_NAMES, *DOUBT_STATE_NAMES][: len(bank.belief.mean)]


def saved_belief(bank: Bank, curve: int) -> Saved:
    """`curve` is a checksum of the open-circuit curve, to which what was learnt of its error belongs."""
    names, count = _names(bank), len(bank.cells)
    return {
        "states": names,
        "curve": curve,
        "mean": packed(bank.belief.mean[:, :count]),
        "root": packed(bank.belief.root[np.tril_indices(len(names))][:, :count]),
    }


def restore_belief(bank: Bank, saved: Saved, curve: int) -> bool:
    """False if the stored belief is of no use. States that it lacks keep their priors."""
    belief, count, stored = bank.belief, len(bank.cells), saved.get("states")
    if not isinstance(stored, list) or stored[:STATES] != list(STATE_NAMES):
        return False
    rows, columns = np.tril_indices(len(stored))
    mean, root = unpacked(saved.get("mean"), (len(stored), count)), unpacked(saved.get("root"), (len(rows), count))
    if mean is None or root is None:
        return False
    # The root is triangular, so its first rows are the whole belief about the first states.
    kept = len(stored) if stored == _names(bank) and saved.get("curve") == curve else STATES
    belief.mean[:kept, :count] = mean[:kept]
    belief.root[rows[rows < kept], columns[rows < kept], :count] = root[rows < kept]
    bank.cells["sampled_sigma"] = belief.root[SOC, SOC, :count]
    return True
