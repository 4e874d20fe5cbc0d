"""One pass over a log, which keeps a bounded sample of each message for the candidates to be decoded from."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, Final, NamedTuple

import numpy as np
from cantools.database.can import Message, Signal

from bmsd.canbus.dbc import Condition, Located
from bmsd.canbus.fields import bytes_needed, field_of
from bmsd.draft.families import indices_of
from bmsd.kernels.arrays import Floats, Ints
from bmsd.records.frames import ERROR, EXTENDED, FD, REMOTE, Frames, joined

_BATCH: Final = 1 << 16
_KEPT, _KEPT_OF_A_PAGE = 1 << 14, 1 << 12
_MOST_PAGES: Final = 2048
_FINEST_S: Final = 2.0**-6
_LONG_GAPS: Final = 3
_IS_EXTENDED: Final = 1 << 32
_PGN: Final = 0x03FF_FF00 | _IS_EXTENDED  # a J1939 ID without its priority and its source address


class Timing(NamedTuple):
    """Of all frames, kept or not. A power-off is no gap."""

    frames: int = 0
    usual_gap_s: float = 0.0
    recurring_gap_s: float = 0.0  # the third longest
    longest_gap_s: float = 0.0


class Trace(NamedTuple):
    time_s: Floats
    value: Floats
    timing: Timing = Timing()

    @property
    def typical(self) -> float:
        return float(np.median(self.value)) if len(self.value) else math.nan

    def where(self, kept: Any) -> "Trace":
        return self._replace(time_s=self.time_s[kept], value=self.value[kept])

    def at(self, time_s: Floats) -> Floats:
        """The nearest reading to each time."""
        return self.value[np.searchsorted((self.time_s[1:] + self.time_s[:-1]) / 2, time_s)]


class _Page:
    """The frames of one message that share their multiplexers' and indices' values.

    Once there are too many, only the first in each step of a time grid stays. All pages have the same grid, or a finer
    one, so readings that were taken together stay together.
    """

    def __init__(self, width: int, most: int) -> None:
        self.time_s, self.data, self.length = np.zeros(0), np.zeros((0, width), np.uint8), np.zeros(0, np.uint8)
        self._most, self._grid_s = most, 0.0
        self._frames, self._gaps, self._gaps_s, self._longest_s = 0, 0, 0.0, np.zeros(_LONG_GAPS)
        self._last_s, self._last_run = 0.0, -1

    def add(self, frames: Frames, runs: Ints) -> None:
        time_s = frames["time_s"]
        gaps_s = np.diff(time_s, prepend=self._last_s)[np.diff(runs, prepend=self._last_run) == 0]
        self._frames, self._gaps, self._gaps_s = self._frames + len(frames), self._gaps + len(gaps_s), self._gaps_s + gaps_s.sum()
        self._longest_s = np.sort(np.r_[self._longest_s, gaps_s])[-_LONG_GAPS:]
        self._last_s, self._last_run = time_s[-1], runs[-1]
        time_s = np.r_[self.time_s, time_s]
        while len(kept := self._on_grid(time_s)) > self._most:
            self._grid_s = max(2 * self._grid_s, _FINEST_S)
        self.time_s, self.length = time_s[kept], np.r_[self.length, frames["length"]][kept]
        self.data = np.concatenate([self.data, frames["data"][:, : self.data.shape[1]]])[kept]

    def _on_grid(self, time_s: Floats) -> Ints:
        return np.flatnonzero(np.diff(time_s // self._grid_s, prepend=-1)) if self._grid_s else np.arange(len(time_s))

    @property
    def timing(self) -> Timing:
        return Timing(self._frames, self._gaps_s / max(self._gaps, 1), self._longest_s[0], self._longest_s[-1])


class LogSample:
    """`wanted` are the messages to keep, and `known` all that the databases have."""

    def __init__(
        self, log: Iterable[Frames], wanted: Iterable[Message], known: Iterable[Message], power_off_s: float
    ) -> None:
        self.power_off_s, self.duration_s, self.fd = power_off_s, 0.0, False
        self._wanted = list(dict.fromkeys(wanted))
        self._known = Counter(map(_key, known))
        self._groups = Counter(key & _PGN for key in self._known)
        self._pages: dict[Message, dict[int, dict[tuple[int, ...], _Page]]] = {each: {} for each in self._wanted}
        self._messages: dict[int, list[Message]] = {}
        self._frames: Counter[int] = Counter()
        self._run = 0
        for frames in _batches(log):
            self._add(frames)

    def sent(self, message: Message) -> bool:
        return bool(self._pages.get(message))

    def source_addresses(self, message: Message) -> list[int]:
        """Empty if the log has the database's own ID. Otherwise the senders of its J1939 group, the busiest first."""
        keys = self._keys(message)
        return [] if _key(message) in keys else [key & 0xFF for key in keys]

    def index_values(self, message: Message) -> Counter[tuple[int, ...]]:
        """How often each combination of the plain indices came."""
        counts: Counter[tuple[int, ...]] = Counter()
        for values, page in self._pages_of(message).items():
            counts[values[: len(indices_of(message))]] += page.timing.frames
        return counts

    def trace(self, located: Located, signal: Signal | None = None) -> Trace:
        """The raw values of a signal, or of another one in the same frames."""
        signal, selectors, selections = signal or located.signal, _selectors(located.message), located.selections()
        needed = max(bytes_needed(field_of(each)) for each in (signal, located.signal))
        pages = [
            page
            for values, page in self._pages_of(located.message).items()
            if any(_selects(selection, selectors, values) for selection in selections)
        ]
        if not pages:
            return Trace(np.zeros(0), np.zeros(0))
        time_s = np.concatenate([page.time_s[page.length >= needed] for page in pages])
        raw = np.concatenate([_raw(signal, page.data[page.length >= needed]) for page in pages])
        if len(pages) == 1:
            return Trace(time_s, raw, pages[0].timing)
        order = np.argsort(time_s, kind="stable")
        gaps_s = np.diff(time_s[order])
        gaps_s = np.sort(np.r_[np.zeros(_LONG_GAPS), gaps_s[gaps_s <= self.power_off_s]])
        frames = sum(page.timing.frames for page in pages)
        timing = Timing(frames, gaps_s.sum() / max(len(gaps_s) - _LONG_GAPS, 1), gaps_s[-_LONG_GAPS], gaps_s[-1])
        return Trace(time_s[order], raw[order], timing)

    def _keys(self, message: Message) -> list[int]:
        return sorted(self._pages.get(message, ()), key=lambda key: (key != _key(message), -self._frames[key], key))

    def _pages_of(self, message: Message) -> dict[tuple[int, ...], _Page]:
        return next((self._pages[message][key] for key in self._keys(message)), {})

    def _add(self, frames: Frames) -> None:
        runs = self._run + np.cumsum(np.diff(frames["time_s"], prepend=self.duration_s) > self.power_off_s)
        self._run, self.duration_s = runs[-1], float(frames["time_s"][-1])
        keys = frames["can_id"] + np.where(frames["flags"] & EXTENDED, _IS_EXTENDED, 0)
        keys[frames["flags"] & (ERROR | REMOTE) != 0] = -1
        for rows in _grouped(keys):
            key = int(keys[rows[0]])
            for message in self._messages_with(key):
                self._frames[key] += len(rows)
                self._add_to(message, self._pages[message].setdefault(key, {}), frames[rows], runs[rows])

    def _messages_with(self, key: int) -> list[Message]:
        """Another sender stands in only where the ID cannot be that of a different message."""
        by_group = key >= _IS_EXTENDED and key not in self._known and self._groups[key & _PGN] == 1
        if not (by_group or key in self._known):
            return []
        if key not in self._messages:
            mask = _PGN if by_group else -1
            self._messages[key] = [message for message in self._wanted if _key(message) & mask == key & mask]
        return self._messages[key]

    def _add_to(self, message: Message, pages: dict[tuple[int, ...], _Page], frames: Frames, runs: Ints) -> None:
        self.fd |= bool((frames["flags"] & FD).any())
        values = [_raw(selector, frames["data"]).astype(np.int64) for selector in _selectors(message)]
        combined = np.zeros(len(frames), np.int64)
        for column in values:
            combined = combined * 65_599 + column
        for rows in _grouped(combined):
            selected = tuple(int(column[rows[0]]) for column in values)
            if selected not in pages and len(pages) < _MOST_PAGES:
                pages[selected] = _Page(message.length, _KEPT_OF_A_PAGE if values else _KEPT)
            if selected in pages:
                pages[selected].add(frames[rows], runs[rows])


def _key(message: Message) -> int:
    return message.frame_id | _IS_EXTENDED * message.is_extended_frame


def _selectors(message: Message) -> list[Signal]:
    """The plain indices, and then the multiplexers."""
    names = {signal.multiplexer_signal for signal in message.signals}
    multiplexers = (signal for signal in message.signals if signal.name in names)
    return [*indices_of(message), *(each for each in multiplexers if bytes_needed(field_of(each)) <= message.length)]


def _selects(selection: tuple[Condition, ...], selectors: list[Signal], values: tuple[int, ...]) -> bool:
    return all(values[selectors.index(signal)] == raw for signal, raw in selection)


def _batches(log: Iterable[Frames]) -> Iterator[Frames]:
    waiting: list[Frames] = []
    count = 0
    for frames in log:
        waiting.append(frames.copy())
        if (count := count + len(frames)) >= _BATCH:
            yield joined(waiting)
            waiting, count = [], 0
    if count:
        yield joined(waiting)


def _grouped(keys: Ints) -> list[Ints]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _raw(signal: Signal, data: Any) -> Floats:
    """What `read_bits` and `as_number` do for one frame, for many, and with no plan to build beforehand."""
    field = field_of(signal)
    bits = data[:, field.byte].astype(np.int64) >> field.shift
    for count in range(1, field.bytes):
        bits |= data[:, field.byte + count * field.step].astype(np.int64) << (8 * count - field.shift)
    bits &= field.mask
    if field.floating:
        with np.errstate(invalid="ignore"):
            return (bits.view(np.float64) if field.bits == 64 else bits.astype(np.uint32).view(np.float32)).astype(float)
    spare = 64 - field.bits
    return (bits << spare >> spare if field.signed else bits.view(np.uint64)).astype(float)
