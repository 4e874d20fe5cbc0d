"""Which pack and configuration a stored state belongs to, and when it was saved."""

import functools
import json
import math
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from bmsd.config.cell_file import load_cell_file
from bmsd.config.cell_knowledge import CellKnowledge, cell_knowledge
from bmsd.config.root import Config


class Identity(NamedTuple):
    pack: str  # estimates and counters belong to this; a refit of the same cell leaves it as it is
    capacity_ah: float
    configuration: dict[str, int]  # a checksum for each section
    cell_knowledge: CellKnowledge  # of the cell file as it was read, which may since have been replaced

    @classmethod
    def of(cls, config: Config) -> Self:
        pack, cell = config.pack, load_cell_file(config.pack.cell)
        cell_ah = pack.cell_capacity_ah or cell.capacity_ah
        size = "" if pack.cell_capacity_ah is None else f" {cell_ah:g} Ah"
        sections = config.model_dump(exclude_unset=True, warnings=False)
        texts = {name: json.dumps(content, default=_comparable) for name, content in sections.items()}
        checksums = {name: zlib.crc32(text.encode()) for name, text in texts.items()}
        name = f"{pack.series}S{pack.parallel}P {cell.name}{size}"
        return cls(name, pack.parallel * cell_ah, checksums, cell_knowledge(pack, cell))

    def sections_changed_from(self, other: dict[str, int]) -> list[str]:
        return sorted({name for name, _ in self.configuration.items() ^ other.items()})


def _comparable(value: object) -> object:
    """A file counts by its content, so that moving it changes nothing and editing it does."""
    if isinstance(value, Path):
        with suppress(OSError):
            return zlib.crc32(value.read_bytes())
        return value.name
    return sorted(map(str, value)) if isinstance(value, set | frozenset) else str(value)


class Moment(NamedTuple):
    wall_s: float
    boot: str
    since_boot_s: float

    @classmethod
    def now(cls) -> Self:
        return cls(time.time(), _boot_id(), time.clock_gettime(time.CLOCK_BOOTTIME))

    def seconds_since(self, earlier: "Moment") -> float:
        """Within one boot the wall clock plays no part. NaN if it has to, and is plainly wrong."""
        if self.boot and self.boot == earlier.boot:
            return self.since_boot_s - earlier.since_boot_s
        elapsed_s = self.wall_s - earlier.wall_s
        return elapsed_s if elapsed_s >= 0 and earlier.wall_s >= _CLOCK_WAS_SET_S else math.nan


# The year 2020. A computer without a clock battery starts far earlier.
_CLOCK_WAS_SET_S = 1_577_836_800


@functools.cache
def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
