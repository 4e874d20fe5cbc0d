"""Logs to stretches: the service's own decoder, read once a second, with none of the stages after it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Final

import numpy as np

from bmsd.canbus.sensors import Sensors
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.config.root import Config
from bmsd.errors import InputError
from bmsd.kernels.arrays import Floats
from bmsd.lab.learn.mean_cell import BEYOND_RATING, Readings, mean_cell
from bmsd.logs.reader import Log
from bmsd.logs.table_log import TableLog, open_table
from bmsd.records.frames import Frames, empty_frames, joined
from bmsd.records.measurements import Input
from bmsd.records.stretch import Stretch

_BRIDGED_S: Final = 30.0  # the charge of a shorter silence is interpolated; a longer one ends the stretch
_RESET_S: Final = 3600.0  # anything may have happened where a log's clock jumps back
_BLOCK_TICKS: Final = 300
_CONTINUES_V: Final = 0.3


def read_logs(
    paths: Sequence[Path], config: Config, notes: list[str], advance: Callable[[float], object]
) -> list[Stretch]:
    """`advance` is told what share of all the bytes each batch of frames took."""
    whole: Log | TableLog
    whole, config = (
        open_table(paths, config, _RESET_S) if config.table else (Log(paths, config.buses, _RESET_S), config)
    )
    notes += whole.notes
    files: list[Log | TableLog] = list(whole.each_file())
    logs = sorted(files, key=lambda log: (log.first_s, log.paths))
    size = sum(log.size for log in logs)
    stretches: list[Stretch] = []
    for log in logs:
        found = _stretches_in(log, config, notes, lambda taken: advance(taken / size))
        notes += [note for note in log.notes if "jumps back" not in note and note not in notes]
        if found and stretches and _continues(stretches[-1], found[0]):
            found[0] = _joined(stretches.pop(), found[0])
        stretches += found
    return stretches


def _continues(before: Stretch, after: Stretch) -> bool:
    """A logger that starts a new file every few minutes has not stopped logging."""
    follows = -1.0 < after.time_s[0] - before.time_s[-1] <= _BRIDGED_S
    return bool(follows and abs(after.voltage_v[0] - before.voltage_v[-1]) < _CONTINUES_V)


def _joined(before: Stretch, after: Stretch) -> Stretch:
    later = after.time_s > before.time_s[-1]
    after.mean_current_a[0] = (before.current_a[-1] + after.current_a[0]) / 2
    return Stretch(before.name, *(np.r_[old, new[later]] for old, new in zip(before[1:], after[1:], strict=True)))


def _seconds_of(log: Log | TableLog, advance: Callable[[int], object]) -> Iterator[Frames]:
    held, done = empty_frames(0), 0
    for batch in log:
        frames = joined([held, batch])
        edges = [0, *(np.flatnonzero(np.diff(np.floor(frames["time_s"]))) + 1).tolist()]
        yield from (frames[first:last] for first, last in pairwise(edges))
        held = frames[edges[-1] :]
        advance(log.position - done)
        done = log.position
    if len(held):
        yield held


def _stretches_in(
    log: Log | TableLog, config: Config, notes: list[str], advance: Callable[[int], object]
) -> list[Stretch]:
    sensors, path = Sensors(config), log.paths[0]
    measured, inputs = sensors.measured, sensors.measured.inputs
    if not measured.is_mapped(Input.CURRENT):
        raise InputError(f"{config.source}: signals.current is not set, and nothing can be learnt without the current.")
    timeout_s = inputs.timeout_s.item(Input.CURRENT)
    bridged_s = inputs.timeout_s[Input.CURRENT] = max(timeout_s, _BRIDGED_S)
    block, rows, counts = Readings.allocate(_BLOCK_TICKS, measured), [], []
    for tick, frames in enumerate(_seconds_of(log, advance)):
        now_s = float(frames["time_s"][-1])
        sensors.read(now_s, frames)
        block.take(tick % _BLOCK_TICKS, now_s, measured, timeout_s)
        current = inputs.time_s.item(Input.CURRENT), inputs.value.item(Input.CURRENT)
        counts.append((*current, measured.discharged_ah - measured.charged_ah))
        if (tick + 1) % _BLOCK_TICKS == 0:
            rows.append(mean_cell(block, config))
            block = Readings.allocate(_BLOCK_TICKS, measured)
    table = np.vstack([*rows, mean_cell(block, config)])
    count = _believed_count(np.array(counts), config, path, notes)
    if not len(table) or len(count) < 2:
        lacking = "current" if len(count) < 2 else "cell voltage"
        notes.append(f"{path}: there is no usable {lacking} in this log.")
        return []
    parts = np.split(count, np.flatnonzero(np.diff(count[:, 0]) > bridged_s) + 1)
    return [stretch for part in parts for stretch in _stretch(path.name, log.first_s, table, part, timeout_s)]


def _believed_count(counts: Floats, config: Config, path: Path, notes: list[str]) -> Floats:
    """Rows of time, current and removed charge, without what a sensor sends while it starts."""
    counts = counts[np.isfinite(counts[:, 1])]
    counts = counts[np.unique(counts[:, 0], return_index=True)[1]]
    if len(counts) < 2:
        return counts
    time_s, current_a, removed_ah = counts.T
    most_a, hours = BEYOND_RATING * config.ratings.highest_current_a, np.diff(time_s) / SECONDS_PER_HOUR
    wild, moved_ah = np.abs(current_a) > most_a, np.diff(removed_ah)
    if wild.mean() > 0.2:
        raise InputError(
            f"{path}: the current reaches {np.abs(current_a).max():.0f} A, far beyond the ratings. "
            "Check the unit and the scale of signals.current."
        )
    if wild.any():
        notes.append(f"{path}: {wild.sum()} readings of the current lie far beyond the ratings, and are left out.")
    moved_ah[wild[1:] | wild[:-1] | (np.abs(moved_ah) > most_a * hours)] = 0.0
    return np.column_stack([time_s, current_a, np.r_[0, np.cumsum(moved_ah)]])[~wild]


def _stretch(name: str, first_s: float, table: Floats, count: Floats, timeout_s: float) -> list[Stretch]:
    """The rows of the mean cell that lie within one unbroken count of the charge, if there are any."""
    table = table[(table[:, 0] >= count[0, 0] - 1.0) & (table[:, 0] <= count[-1, 0] + timeout_s)]
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    if len(table) < 2:
        return []
    time_s, current_a, voltage_v, temperature_c = table.T
    moved_as = np.diff(np.interp(time_s, count[:, 0], count[:, 2])) * SECONDS_PER_HOUR
    mean_a = np.r_[current_a[0], moved_as / np.diff(time_s)]
    return [Stretch(name, first_s + time_s, mean_a, current_a, voltage_v, temperature_c)]
