"""A pack's decoded readings, a column for each, read a block of rows at a time."""

import gzip
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from bmsd.errors import InputError
from bmsd.kernels.arrays import Floats


class TableOptions(NamedTuple):
    """Whatever is None is worked out from the file."""

    time: str | None = None
    time_unit: str | None = None
    decimal_mark: str | None = None
    date_order: str | None = None


class PackTable:
    def __init__(self, path: Path, options: TableOptions = TableOptions()) -> None:  # noqa: B008
        self.path, self.position = path, 0
        with self._open() as file:
            headings = [heading.strip() for heading in file.readline(2**20).decode(errors="replace").split(",")]
        self.size = path.stat().st_size
        if (time := options.time or "time_s") not in headings:
            raise InputError(f"{path}: no column of time. Name it with `time` under [table].")
        self._time = headings.index(time)
        self._positions = [position for position in range(len(headings)) if position != self._time]
        self.headings = [headings[position] for position in self._positions]
        self.units = [found[1] if (found := re.search(r"_(m?[av]|c)$", each)) else "" for each in self.headings]
        self.settled = TableOptions(time, "s")
        self.guesses: list[str] = []
        self.notes: list[str] = []
        self.rows_skipped = self.values_skipped = 0

    def blocks(self, columns: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        wanted = [self._time, *(self._positions[column] for column in columns)]
        with self._open() as file:
            file.readline()
            while lines := file.readlines(2**21):
                try:
                    values = np.loadtxt(lines, delimiter=",", usecols=wanted, ndmin=2)
                except ValueError:
                    values = np.genfromtxt(lines, delimiter=",", usecols=wanted, ndmin=2)
                self.position = getattr(file, "fileobj", file).tell()
                yield values[:, 0].copy(), values[:, 1:].copy()

    @contextmanager
    def _open(self) -> Iterator[IO[bytes] | Any]:
        try:
            with self.path.open("rb") as file:
                yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}.") from None
