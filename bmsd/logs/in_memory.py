"""A log that is no file: python-can's messages, from whatever yields them."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from numbers import Integral, Real
from pathlib import Path
from typing import TypeAlias

import can

from bmsd.config.buses import Bus
from bmsd.config.root import Config
from bmsd.errors import InputError, wrong_kind
from bmsd.files.paths import is_path, paths_of
from bmsd.files.tables.sheets import is_table
from bmsd.logs.channels import bus_finder
from bmsd.logs.python_can import entries_of
from bmsd.logs.reader import Log
from bmsd.logs.source import batches, note_once
from bmsd.logs.table_log import TableLog, open_table
from bmsd.logs.timestamps import on_one_clock, spread_over_seconds
from bmsd.records.frames import Frames

_WANTED = "a path, several paths, or python-can's messages"


class MessageLog:
    """Reads like a Log, once."""

    def __init__(self, messages: Iterable[object], buses: Mapping[str, Bus], paths: list[Path]) -> None:
        self.paths = paths
        self.notes: list[str] = []
        self.size = self.position = self.lines_skipped = 0
        rest = batches(entries_of(map(_checked, messages)), bus_finder(buses, self.notes))
        if (first := next(rest, None)) is None:
            raise InputError("log: no message has a timestamp.")
        self.first_s, self._batches = float(first["time_s"][0]), chain([first], rest)

    def __iter__(self) -> Iterator[Frames]:
        return on_one_clock(spread_over_seconds(self._batches, self._note), self.first_s, self.notes)

    def _note(self, text: str) -> None:
        note_once(self.notes, f"log: {text}.")


AnyLog: TypeAlias = Log | MessageLog | TableLog


def open_log(log: object, config: Config) -> tuple[AnyLog, Config]:
    """A table also settles the timeouts that the configuration leaves open."""
    if config.table is not None:
        return open_table(paths_of(log, "log"), config)
    return _can_log(log, config.buses), config


def _can_log(log: object, buses: Mapping[str, Bus]) -> Log | MessageLog:
    if is_path(log):
        return Log(paths_of(log, "log"), buses)
    # An open file and a DataFrame yield text too, but no paths.
    if not isinstance(log, Iterable) or hasattr(log, "readline") or is_table(log):
        raise wrong_kind("log", log, _WANTED)
    items = iter(log)
    if (first := next(items, None)) is None:
        raise InputError("log: it is empty.")
    items = chain([first], items)
    return Log(paths_of(items, "log"), buses) if is_path(first) else MessageLog(items, buses, _file_behind(log))


def _file_behind(reader: object) -> list[Path]:
    """That of a python-can reader, which no result may overwrite."""
    name = getattr(getattr(reader, "file", None), "name", None)
    return [Path(name)] if isinstance(name, str | Path) else []


def _checked(message: object) -> can.Message:
    if not isinstance(message, can.Message):
        raise wrong_kind("log", message, _WANTED)
    if not (isinstance(message.timestamp, Real) and isinstance(message.arbitration_id, Integral)):
        given = message.timestamp, message.arbitration_id
        raise wrong_kind("log", given, "messages with a time in seconds and a whole-number ID")
    return message
