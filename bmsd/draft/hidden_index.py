"""An index that no name gives away. It runs in a cycle as a rolling counter does, but the readings change with it."""

from collections.abc import Callable
from typing import Final

import numpy as np
from cantools.database.can import Message, Signal

from bmsd.canbus.dbc import fits
from bmsd.config.pack import MAX_SERIES
from bmsd.draft.families import MOST_INDEX_BITS, quantity_of
from bmsd.draft.scaling import declared_quantity, is_raw
from bmsd.draft.words import EXTREME, Word, name_of
from bmsd.kernels.arrays import Floats

_CYCLES, _SIGMAS = 3, 3.0
_REGULAR, _STEADY = 0.8, 0.7  # shares of the frames
_NO_INDEX: Final = EXTREME | Word.DIAGNOSIS


def hidden_index(message: Message, raw: Callable[[Signal], Floats]) -> tuple[Signal, ...]:
    """One or none. `raw` gives a signal's values in successive frames."""
    if message.is_multiplexed() or not message.name:
        return ()
    signals = [signal for signal in message.signals if fits(message, signal)]
    readings = [signal for signal in signals if _may_be_of_a_cell(message, signal)]
    for signal in signals if readings else ():
        counts = is_raw(signal) and signal.length <= MOST_INDEX_BITS and not declared_quantity(signal)
        if counts and not name_of(signal.name).meaning & _NO_INDEX and _runs_in_a_cycle(index := raw(signal)):
            others = [each for each in readings if each is not signal]
            if others and 2 * sum(_changes_with(index, raw(each)) for each in others) >= len(others):
                return (signal,)
    return ()


def _may_be_of_a_cell(message: Message, signal: Signal) -> bool:
    of_the_whole = name_of(signal.name).meaning & (EXTREME | Word.AVERAGE)
    return quantity_of(message, signal) in (Word.VOLTAGE, Word.TEMPERATURE) and not of_the_whole


def _runs_in_a_cycle(index: Floats) -> bool:
    """From 0 or 1, upwards in equal steps. A reading that wavers between two values does not start there."""
    values = np.unique(index)
    if not (1 < len(values) <= min(MAX_SERIES, len(index) / _CYCLES) and values[0] in (0, 1)):
        return False
    steps = np.diff(np.searchsorted(values, index)) % len(values)
    return bool(np.ptp(np.diff(values)) == 0 and np.mean(steps == 1) > _REGULAR)


def _changes_with(index: Floats, reading: Floats) -> bool:
    """Cells differ in lasting ways, so the reading nearly always rises at some values and falls at others."""
    _, place, counts = np.unique(index[1:], return_inverse=True, return_counts=True)
    ways = np.sign(np.diff(np.nan_to_num(reading)))
    leaning = np.bincount(place, ways) / counts
    # Among many values, noise leans at a few by chance. Then it does not hold the most of all changes.
    # Under a changing load it leans less, which a longer log still shows.
    lasting = np.abs(leaning) > np.minimum(_STEADY, _SIGMAS / np.sqrt(counts))
    holds_most = np.count_nonzero(ways[lasting[place]]) > _STEADY * np.count_nonzero(ways)
    return bool(holds_most and leaning[lasting].max() > 0 > leaning[lasting].min())
