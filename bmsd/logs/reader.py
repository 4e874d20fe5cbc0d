"""A log of any known format, in one file or several, as frames on one clock that starts at zero and never goes back."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from copy import copy
from itertools import pairwise
from pathlib import Path
from typing import Final, NamedTuple

from bmsd.config.buses import Bus
from bmsd.errors import InputError, naming_files
from bmsd.logs.channels import bus_finder
from bmsd.logs.formats import Reader, format_of, is_empty, refusal
from bmsd.logs.parts import files_under, parts_of
from bmsd.logs.source import Habits, Source
from bmsd.logs.time_unit import in_seconds
from bmsd.logs.timestamps import JITTER_S, on_one_clock, spread_over_seconds, without_strays
from bmsd.records.frames import Frames

_DATED_S: Final = 1e9


def is_can_log(path: Path) -> bool:
    """Whether a file holds CAN frames, or a folder such a file. `Log` may yet refuse it for want of timestamps."""
    with naming_files():
        if path.is_dir():
            return bool(parts_of([path], _is_a_part).paths)
        with closing(Source(path)) as source:
            return format_of(source) is not None


def _is_a_part(path: Path) -> bool:
    with closing(Source(path)) as source:
        return (found := format_of(source)) is not None and found.throughout


class _NoFramesError(InputError):
    """Harmless in one part of several."""


class _Part(NamedTuple):
    path: Path
    read: Reader
    habits: Habits  # of the parts that were looked at before it
    first_s: float
    reached_s: float  # by its first few thousand frames
    clock_wraps: bool


class Log:
    def __init__(self, paths: Sequence[Path], buses: Mapping[str, Bus] | None = None, reset_s: float = 0.0) -> None:
        """`paths` are files or folders. `reset_s` is the time that is taken to pass where the clock jumps back."""
        self._buses, self._reset_s = buses or {}, reset_s
        files, notes = parts_of(paths, _is_a_part)
        if not files:
            raise _no_log_in(paths[0])
        parts, refusals, habits = {}, [], Habits()
        # A short part may not show its unit or its base, so the longest is asked first.
        for path in sorted(files, key=lambda path: -path.stat().st_size):
            try:
                parts[path] = _opened(path, habits)
            except InputError as error:
                if path in paths and not isinstance(error, _NoFramesError):
                    raise
                refusals.append(error)
        if not parts:
            raise InputError(str(refusals[0]))
        notes += [f"Passed over {error}" for error in refusals]
        self._take(_in_order([parts[path] for path in files if path in parts]), notes)

    def _take(self, parts: list[_Part], notes: list[str]) -> None:
        self._parts, self._opening_notes = parts, notes
        self.paths, self.first_s = [part.path for part in parts], parts[0].first_s
        self.size = sum(path.stat().st_size for path in self.paths)
        self.position = self.lines_skipped = 0
        self.notes = list(notes)

    def each_file(self) -> Iterator["Log"]:
        """As a log of its own."""
        for part in self._parts:
            log = copy(self)
            log._take([part], [])
            yield log

    def __iter__(self) -> Iterator[Frames]:
        self.notes, self.lines_skipped = list(self._opening_notes), 0
        return on_one_clock(self._as_logged(), self.first_s, self.notes, self._reset_s)

    def _as_logged(self) -> Iterator[Frames]:
        done = 0
        for part in self._parts:
            with closing(Source(part.path, bus_finder(self._buses, self.notes), copy(part.habits))) as source:
                timed = without_strays(in_seconds(part.read(source), source), source.note)
                for frames in spread_over_seconds(timed, source.note):
                    self.position = done + source.position
                    yield frames
                if source.skipped == 1:
                    source.note(f"line {source.first_skipped} was no frame")
                elif source.skipped:
                    source.note(f"{source.skipped} lines were no frames, the first of them line {source.first_skipped}")
                self.notes += source.notes
                self.lines_skipped += source.skipped
            done += part.path.stat().st_size


def _opened(path: Path, habits: Habits) -> _Part:
    """Adds to `habits` what this file shows."""
    before = copy(habits)
    with closing(Source(path, habits=habits)) as source:
        if (found := format_of(source)) is None:
            raise _NoFramesError(str(refusal(source))) if is_empty(source) else refusal(source)
        if (frames := next(in_seconds(found.read(source), source), None)) is None:
            skipped = [f"Line {source.first_skipped} is the first that is none."] * bool(source.skipped)
            raise _NoFramesError(" ".join([f"{path}: there is no CAN frame in this log.", *skipped, *source.notes]))
        first_s, reached_s = frames["time_s"][[0, -1]].tolist()
        return _Part(path, found.read, before, first_s, reached_s, source.clock_wraps)


def _in_order(parts: list[_Part]) -> list[_Part]:
    """By the clock, if they share one. Files that each count from their own start stay in the order given."""
    by_clock = sorted(parts, key=lambda part: part.first_s)
    overlap = any(before.reached_s > after.first_s + JITTER_S for before, after in pairwise(by_clock))
    apart = by_clock[-1].first_s - by_clock[0].first_s > JITTER_S
    shared = by_clock[0].first_s > _DATED_S or (apart and not overlap and not any(part.clock_wraps for part in parts))
    return by_clock if shared else parts


def _no_log_in(folder: Path) -> InputError:
    if (largest := max(files_under(folder), key=lambda path: path.stat().st_size, default=None)) is None:
        return InputError(f"{folder}: the folder is empty.")
    with closing(Source(largest)) as source:
        return InputError(f"{folder}: there is no CAN log in this folder. Its largest file is {refusal(source)}")
