"""The files in which the service records its own running, for `bmsd learn`. docs/storage.md describes their format.

They are only ever appended to, in blocks that stand alone. So a reader needs no lock, and damage costs only its blocks.
"""

import json
import os
import struct
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Final, NamedTuple, Self

import numpy as np

from bmsd.config.root import Config
from bmsd.errors import InputError, reason
from bmsd.kernels.arrays import Floats
from bmsd.records.stretch import Stretch
from bmsd.store.typical_cell import Sample

FOLDER: Final = "running"
_SUFFIX: Final = ".rec"
_MARK: Final = b"bmsdrun1"
_FRAME: Final = struct.Struct("<II")  # the compressed body's length and CRC-32
_STEPS_PER_UNIT: Final = np.array(Sample(time_s=1e3, removed_as=1e3, current_a=1e3, voltage_v=1e4, temperature_c=10))
_UNKNOWN: Final = -(2**40)
_FILES: Final = 16  # the oldest goes whole, so this many share the room
_SAME_CHEMISTRY_V: Final = 0.3


class Build(NamedTuple):
    """Which pack was recorded. The cell file plays no part, so that adopting a learned one keeps the record."""

    series: int
    parallel: int
    cell_voltage_max_v: float

    @classmethod
    def of(cls, config: Config) -> Self:
        return cls(config.pack.series, config.pack.parallel, config.ratings.cell_voltage_max_v)

    def resembles(self, other: "Build") -> bool:
        alike = abs(self.cell_voltage_max_v - other.cell_voltage_max_v) < _SAME_CHEMISTRY_V
        return alike and (self.series, self.parallel) == (other.series, other.parallel)


class Heading(NamedTuple):
    build: Build
    stretch: str  # random, and the same in all blocks of one stretch
    first_row: int  # within the stretch, so that a lost block shows
    began_s: float  # Unix time, which only names the stretch


def read_running_record(directory: Path, config: Config | None = None) -> list[Stretch]:
    """The stretches of the configured pack, or else of the latest one, oldest first. `directory` is the store's."""
    try:
        blocks = [block for path in _files(directory / FOLDER) for block in _blocks_in(path)]
    except OSError as error:
        raise InputError(
            f"{directory / FOLDER}: cannot read the service's record: {reason(error)}."
            " If that is for want of permission, use sudo or join the group `bmsd`."
        ) from error
    if not blocks:
        return []
    build = blocks[-1][0].build if config is None else Build.of(config)
    runs: list[tuple[Heading, list[Floats]]] = []
    next_rows: dict[str, int] = {}
    for heading, rows in blocks:
        expected = next_rows.get(heading.stretch, 0)
        if heading.first_row < expected or not heading.build.resembles(build):  # a failed write is tried again whole
            continue
        if not runs or (heading.stretch, heading.first_row) != (runs[-1][0].stretch, expected):
            runs.append((heading, []))
        runs[-1][1].append(rows)
        next_rows[heading.stretch] = heading.first_row + len(rows)
    return [_stretch(heading, np.concatenate(parts)) for heading, parts in runs if sum(map(len, parts)) > 1]


def block(heading: Heading, samples: Sequence[Sample]) -> bytes:
    """Whole numbers, as differences, with like bytes side by side: that is what compresses well."""
    steps = np.nan_to_num(np.rint(np.array(samples) * _STEPS_PER_UNIT), nan=_UNKNOWN).astype("<i8")
    differences = np.diff(steps, axis=0, prepend=0)
    folded = (differences << 1) ^ (differences >> 63)  # small numbers of either sign have empty high bytes
    planes = folded.astype("<i8").view(np.uint8).T.tobytes()
    body = zlib.compress(json.dumps(heading).encode() + b"\n" + planes)
    return _MARK + _FRAME.pack(len(body), zlib.crc32(body)) + body


def append(directory: Path, blocks: bytes, most_bytes: float) -> None:
    """On the disk when this returns. The oldest files make room first. Raises OSError."""
    folder = directory / FOLDER
    folder.mkdir(exist_ok=True)
    sizes = {path: path.stat().st_size for path in _files(folder)}
    # Files are numbered and not dated, because the clock may be set back.
    newest = next(reversed(sizes), None)
    if newest is None or sizes[newest] + len(blocks) > most_bytes / _FILES:
        newest = folder / f"{int(newest.stem) + 1 if newest else 1:08d}{_SUFFIX}"
    while sizes and sum(sizes.values()) + len(blocks) > most_bytes:
        oldest = next(iter(sizes))
        oldest.unlink(missing_ok=True)
        del sizes[oldest]
    with newest.open("ab") as file:
        file.write(blocks)
        file.flush()
        os.fsync(file.fileno())


def _files(folder: Path) -> list[Path]:
    try:
        paths = [path for path in folder.iterdir() if path.suffix == _SUFFIX and path.stem.isdecimal()]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(paths, key=lambda path: int(path.stem))


def _blocks_in(path: Path) -> Iterator[tuple[Heading, Floats]]:
    try:
        content = path.read_bytes()
    except FileNotFoundError:  # the service has just made room
        return
    at = 0
    while (mark := content.find(_MARK, at)) >= 0 and mark + len(_MARK) + _FRAME.size <= len(content):
        at = mark + len(_MARK)
        length, checksum = _FRAME.unpack_from(content, at)
        body = content[at + _FRAME.size : at + _FRAME.size + length]
        if body and zlib.crc32(body) == checksum:
            at += _FRAME.size + length
            yield _decoded(body)


def _decoded(body: bytes) -> tuple[Heading, Floats]:
    line, _, planes = zlib.decompress(body).partition(b"\n")
    build, *rest = json.loads(line)
    folded = np.frombuffer(planes, np.uint8).reshape(8 * len(Sample._fields), -1).T.copy().view("<i8")
    steps = np.cumsum((folded >> 1) ^ -(folded & 1), axis=0)
    return Heading(Build(*build), *rest), np.where(steps == _UNKNOWN, np.nan, steps / _STEPS_PER_UNIT)


def _stretch(heading: Heading, rows: Floats) -> Stretch:
    time_s, removed_as, current_a, voltage_v, temperature_c = rows.T.copy()
    name = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(heading.began_s + time_s[0]))
    mean_current_a = np.concatenate([current_a[:1], np.diff(removed_as) / np.diff(time_s)])
    return Stretch(name, time_s - time_s[0], mean_current_a, current_a, voltage_v, temperature_c)
