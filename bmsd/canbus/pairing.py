"""Pairing each cell voltage with the current that flowed when it was measured, and saying how sure that is."""

import math
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.canbus.current_history import CurrentHistory, current_and_movement_a
from bmsd.canbus.lag import INSTANT_S, WAIT_S, Lags, lag_of, reach_of, refit, take_probe
from bmsd.kernels.arrays import Bools, Floats, Ints
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.measurements import Channels, Measurements

_NOTABLE: Final = 0.03  # of the discharge rating: such a change moves any cell by some millivolts
_PROBED_CELLS: Final = 32  # of each source
_PROBE_S: Final = 1.0
_HOLD_MEMORY, _HOLDS = 200.0, 0.5  # readings, and the share of them that repeat although the load has changed
_LONGEST_HOLD_S: Final = 60.0


class Pairing(NamedTuple):
    history: CurrentHistory
    lags: Lags
    cells: Records
    repeats: Floats  # [source]: see _HOLDS
    state: Record
    voltage: Channels
    current_a: Floats
    doubt_a: Floats
    held: Bools

    @classmethod
    def allocate(cls, measured: Measurements, sources: Ints, configured_s: Floats, rated_a: float) -> Self:
        """`sources` has the number of each cell's source, and `configured_s` the lag of each source or NaN."""
        strides = -(-np.bincount(sources) // _PROBED_CELLS)
        cells = records(
            len(sources),
            source=sources,
            probed=(np.arange(len(sources)) - np.searchsorted(sources, sources)) % strides[sources] == 0,
            samples=0,
            voltage_v=math.nan,
            taken_s=-math.inf,  # when the reading was first sent
            settled=True,  # the current around that moment is all known
            waiting_s=math.inf,  # of a reading that waits to be a probe
            waiting_v=math.nan,
        )
        state = record(notable_a=_NOTABLE * rated_a, refit_s=-math.inf, at_s=0.0, reach_s=0.0, at_a=0.0, moved_a=0.0)
        history, lags = CurrentHistory.allocate(), Lags.allocate(configured_s, len(sources))
        paired = measured.cell_voltage, measured.cell_current_a, measured.cell_current_doubt_a, measured.cell_held
        return cls(history, lags, cells, np.zeros(len(configured_s)), state, *paired)


@inline
def _around(pairing: Pairing, source: Record, time_s: float) -> tuple[float, float]:
    """The current and its movement for a reading with this stamp. The cells of one frame share the search."""
    state, at_s, reach_s = pairing.state, time_s - lag_of(source) + INSTANT_S, reach_of(source)
    if at_s != state.at_s or reach_s != state.reach_s:
        state.at_s, state.reach_s = at_s, reach_s
        state.at_a, state.moved_a = current_and_movement_a(pairing.history, at_s, reach_s)
        if math.isnan(state.at_a):  # the lag reaches to before the first current, or past the last
            state.at_a, state.moved_a = current_and_movement_a(pairing.history, time_s + INSTANT_S, reach_s)
    return state.at_a, state.moved_a


@inline
def _take_reading(pairing: Pairing, index: int) -> None:
    """Some senders repeat a reading until their slow sweep comes round. It still belongs to its first moment."""
    cell, time_s, voltage_v = pairing.cells[index], pairing.voltage.time_s[index], pairing.voltage.value[index]
    repeated, repeats = voltage_v == cell.voltage_v, pairing.repeats
    holds = repeats[cell.source] > _HOLDS
    current_a = _around(pairing, pairing.lags.sources[cell.source], time_s)[0]
    moved_a = abs(current_a - pairing.current_a[index])
    if moved_a > pairing.state.notable_a:
        repeats[cell.source] += (repeated - repeats[cell.source]) / _HOLD_MEMORY
    cell.samples = pairing.voltage.samples[index]
    if repeated and holds and time_s - cell.taken_s < _LONGEST_HOLD_S and not math.isnan(moved_a):
        pairing.held[index] = moved_a > pairing.state.notable_a / 10
        return
    cell.voltage_v, cell.taken_s, cell.settled, pairing.held[index] = voltage_v, time_s, False, False
    due = time_s - pairing.lags.probes[index].time_s >= _PROBE_S - INSTANT_S
    if cell.probed and due and cell.waiting_s == math.inf and not repeated:
        cell.waiting_s, cell.waiting_v = time_s, voltage_v


@kernel
def pair_readings(pairing: Pairing, now_s: float, has_current: bool) -> None:
    lags, state = pairing.lags, pairing.state
    state.at_s = math.nan
    for index in range(len(pairing.cells)):
        cell = pairing.cells[index]
        if now_s - cell.waiting_s >= WAIT_S:
            take_probe(lags, pairing.history, cell.source, index, cell.waiting_s, cell.waiting_v, state.notable_a)
            cell.waiting_s = math.inf
        if cell.samples != pairing.voltage.samples[index]:
            _take_reading(pairing, index)
        if not cell.settled:
            source = lags.sources[cell.source]
            current_a, moved_a = _around(pairing, source, cell.taken_s)
            pairing.current_a[index] = current_a if has_current else math.nan
            pairing.doubt_a[index] = source.doubt * moved_a
            cell.settled = now_s >= cell.taken_s - lag_of(source) + reach_of(source) or not has_current
    if now_s - state.refit_s >= _PROBE_S:
        state.refit_s = now_s
        for number in range(len(lags.sources)):
            if lags.sources[number].refit:
                refit(lags, number)
