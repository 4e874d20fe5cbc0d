"""One pass over a log, which keeps a bounded sample of each message for the candidates to be decoded from."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, Final, NamedTuple

import numpy as np
from cantools.database.can import Message, Signal

from bmsd.canbus.dbc import Condition, Located
from bmsd.canbus.fields import bytes_needed, field_of
from bmsd.canbus.j1939 import ADDRESS, group_of
from bmsd.draft.families import indices_of
from bmsd.draft.hidden_index import hidden_index
from bmsd.kernels.arrays import Bools, Floats, Ints
from bmsd.records.frames import ERROR, EXTENDED, FD, REMOTE, Frames, joined

_BATCH: Final = 50_000
_KEPT, _KEPT_OF_A_PAGE = 1 << 14, 1 << 12
_MOST_PAGES: Final = 2048
_FINEST_S, _COARSEST_S = 2.0**-6, 16.0
_LONG_GAPS, _MOST_AVERAGED = 3, 48
_IS_EXTENDED: Final = 1 << 32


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


def mean_of(traces: list[Trace]) -> Trace:
    """On the times of the one with the most readings. A wild reading counts for little."""
    time_s = max((trace.time_s for trace in traces), key=len)
    values = np.array([trace.at(time_s) for trace in traces[:: math.ceil(len(traces) / _MOST_AVERAGED)]])
    middle = np.median(values, axis=0)
    return Trace(time_s, values.clip(0.88 * middle, 1.12 * middle).mean(axis=0))


class _Rows(NamedTuple):
    time_s: Floats
    length: Any
    data: Any  # [frame, byte]

    def where(self, kept: Any) -> "_Rows":
        return _Rows(self.time_s[kept], self.length[kept], self.data[kept])


def _concatenated(parts: list[_Rows]) -> _Rows:
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


class _Page:
    """The frames of one message that share their multiplexers' and indices' values.

    Once there are too many, only the first in each step of a time grid stays. All pages have the same grid, or a finer
    one, so readings that were taken together stay together. A grid that is too coarse to count charge by is
    used only for what comes later, so a log of months keeps its first days in detail.
    """

    def __init__(self, most: int) -> None:
        self._first_days: list[_Rows] = []
        self._parts: list[_Rows] = []
        self._most, self._kept, self._grid_s = most, 0, 0.0
        self._frames, self._gaps, self._gaps_s, self._longest_s = 0, 0, 0.0, np.zeros(_LONG_GAPS)
        self._last_s, self._last_run = -1e9, -1

    @property
    def rows(self) -> _Rows:
        return _concatenated(self._first_days + self._parts)

    @property
    def timing(self) -> Timing:
        return Timing(self._frames, self._gaps_s / max(self._gaps, 1), self._longest_s[0], self._longest_s[-1])

    def add(self, rows: _Rows, runs: Ints) -> None:
        time_s = np.concatenate([[self._last_s], rows.time_s])
        gaps_s = (time_s[1:] - time_s[:-1])[runs == np.concatenate([[self._last_run], runs[:-1]])]
        self._frames += len(runs)
        self._gaps += len(gaps_s)
        self._gaps_s += gaps_s.sum()
        self._longest_s = np.sort(np.concatenate([self._longest_s, gaps_s[gaps_s > self._longest_s[0]]]))[-_LONG_GAPS:]
        self._last_s, self._last_run = time_s[-1], runs[-1]
        rows = rows.where(self._opens_a_step(time_s)) if self._grid_s else rows
        self._parts += [rows] * bool(len(rows.time_s))
        self._kept += len(rows.time_s)
        while self._kept > self._most:
            rows, self._grid_s = _concatenated(self._parts), max(2 * self._grid_s, _FINEST_S)
            if self._grid_s > _COARSEST_S and not self._first_days:
                self._first_days, rows = [rows.where(slice(self._most))], rows.where(slice(self._most, None))
                self._most //= 4
            self._parts = [rows.where(self._opens_a_step(np.concatenate([[-1e9], rows.time_s])))]
            self._kept = len(self._parts[0].time_s)

    def _opens_a_step(self, time_s: Floats) -> Bools:
        """For each time but the first."""
        steps = np.floor(time_s / self._grid_s)
        return steps[1:] > steps[:-1]


class LogSample:
    """`wanted` are the messages to keep, and `known` all that the databases have."""

    def __init__(
        self, log: Iterable[Frames], wanted: Iterable[Message], known: Iterable[Message], power_off_s: float
    ) -> None:
        self.power_off_s, self.duration_s = power_off_s, 0.0
        self.fd: set[Message] = set()  # those that came as CAN FD
        self._wanted = list(dict.fromkeys(wanted))
        self._width = max((message.length for message in self._wanted), default=0)
        self._known = set(map(_key, known))
        self._groups: dict[int, list[int]] = defaultdict(list)
        for key in self._known:
            self._groups[group_of(key)] += [key] * (key >= _IS_EXTENDED)
        self._messages: dict[int, list[Message]] = defaultdict(list)
        for message in self._wanted:
            self._messages[_key(message)].append(message)
        self._pages: dict[Message, dict[int, dict[tuple[int, ...], _Page]]] = {each: {} for each in self._wanted}
        self._frames: Counter[int] = Counter()
        self._selectors: dict[Message, tuple[Signal, ...]] = {}  # the plain indices, and then the multiplexers
        self._run = 0
        for frames in _batches(log):
            self._add(frames)

    def sent(self, message: Message) -> bool:
        return bool(self._pages.get(message))

    def source_addresses(self, message: Message) -> list[int]:
        """Empty if the log has the database's own ID. Otherwise the senders of its J1939 group, the busiest first."""
        keys = self._keys(message)
        return [] if _key(message) in keys else [key & ADDRESS for key in keys]

    def indices(self, message: Message) -> tuple[Signal, ...]:
        """The plain ones: those that are named so, or else one that the frames show."""
        if message not in self._selectors:
            return indices_of(message)
        return tuple(each for each in self._selectors[message] if each not in _multiplexers(message))

    def senders(self, message: Message) -> list[int]:
        """The addresses that send its J1939 group. The first is the one that is read."""
        return list(dict.fromkeys(key & ADDRESS for key in self._keys(message)))

    def index_values(self, message: Message) -> Counter[tuple[int, ...]]:
        """How often each combination of the plain indices came."""
        counts: Counter[tuple[int, ...]] = Counter()
        indices = len(self.indices(message))
        for values, page in self._pages_of(message).items():
            counts[values[:indices]] += page.timing.frames
        return counts

    def trace(self, located: Located, signal: Signal | None = None) -> Trace:
        """The raw values of a signal, or of another one in the same frames."""
        signal, selections = signal or located.signal, located.selections()
        selectors = self._selectors.get(located.message, ())
        needed = max(bytes_needed(field_of(each)) for each in (signal, located.signal))
        pages = [
            page
            for values, page in self._pages_of(located.message).items()
            if any(_selects(selection, selectors, values) for selection in selections)
        ]
        if not pages:
            return Trace(np.zeros(0), np.zeros(0))
        whole = [rows.where(rows.length >= needed) for rows in (page.rows for page in pages)]
        time_s = np.concatenate([rows.time_s for rows in whole])
        raw = np.concatenate([_raw(signal, rows.data) for rows in whole])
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
        # Packed copies of the fields are far quicker to pick rows from than the frames.
        time_s, length, is_fd = frames["time_s"].copy(), frames["length"].copy(), frames["flags"] & FD != 0
        data = frames["data"][:, : self._width].copy()
        for places in _grouped(keys):
            key = int(keys[places[0]])
            for message in self._messages_with(key):
                self._frames[key] += len(places)
                if is_fd[places[0]]:
                    self.fd.add(message)
                rows = _Rows(time_s[places], length[places], data.take(places, axis=0)[:, : message.length])
                if message not in self._selectors:
                    self._selectors[message] = _selectors(message, rows.where(slice(_KEPT)))
                _add_to(self._pages[message].setdefault(key, {}), self._selectors[message], rows, runs[places])

    def _messages_with(self, key: int) -> list[Message]:
        """Another sender stands in only where the ID cannot be that of a different message."""
        if key >= _IS_EXTENDED and key not in self._known:
            meant = self._groups.get(group_of(key), [])
            if len(meant) > 1:  # some makers number their messages in the destination's byte
                meant = [each for each in meant if each & ~ADDRESS == key & ~ADDRESS and _shares_sender(each, meant)]
            key = meant[0] if len(meant) == 1 else key
        return self._messages.get(key, [])


def _shares_sender(key: int, keys: list[int]) -> bool:
    return all(each & ADDRESS == key & ADDRESS for each in keys)


def _add_to(pages: dict[tuple[int, ...], _Page], selectors: tuple[Signal, ...], rows: _Rows, runs: Ints) -> None:
    if not selectors:
        pages.setdefault((), _Page(_KEPT)).add(rows, runs)
        return
    values = [_raw(selector, rows.data).astype(np.int64) for selector in selectors]
    for places in _grouped(functools.reduce(lambda combined, column: combined * 65_599 + column, values)):
        selected = tuple(int(column[places[0]]) for column in values)
        if selected in pages or len(pages) < _MOST_PAGES:
            pages.setdefault(selected, _Page(_KEPT_OF_A_PAGE)).add(rows.where(places), runs[places])


def _key(message: Message) -> int:
    return message.frame_id | _IS_EXTENDED * message.is_extended_frame


def _selectors(message: Message, rows: _Rows) -> tuple[Signal, ...]:
    indices = indices_of(message) or hidden_index(message, lambda signal: _raw(signal, rows.data))
    return *indices, *_multiplexers(message)


@functools.lru_cache(maxsize=1024)
def _multiplexers(message: Message) -> list[Signal]:
    names = {signal.multiplexer_signal for signal in message.signals}
    multiplexers = (signal for signal in message.signals if signal.name in names)
    return [each for each in multiplexers if bytes_needed(field_of(each)) <= message.length]


def _selects(selection: tuple[Condition, ...], selectors: tuple[Signal, ...], values: tuple[int, ...]) -> bool:
    return all(values[selectors.index(signal)] == raw for signal, raw in selection)


def _batches(log: Iterable[Frames]) -> Iterator[Frames]:
    waiting: list[Frames] = []
    count = 0
    for frames in log:
        waiting.append(frames)
        if (count := count + len(frames)) >= _BATCH:
            yield joined(waiting) if len(waiting) > 1 else frames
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
            return (bits.view(np.float64) if field.bits == 64 else bits.astype(np.uint32).view(np.float32)).astype(
                float
            )
    spare = 64 - field.bits
    return (bits << spare >> spare if field.signed else bits.view(np.uint64)).astype(float)
