"""Writing a replay down, tick by tick."""

import math
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Final

import numpy as np

from bmsd.config.root import Config
from bmsd.logs.writer import candump_lines
from bmsd.pacing import Every
from bmsd.records.frames import FRAME, Frames
from bmsd.records.snapshot import Snapshot
from bmsd.replay.trends import Trends
from bmsd.results.recording import CELL_COLUMNS, PACK_COLUMNS, FaultList, cell_columns, pack_row
from bmsd.results.run_result import CELLS_FILE, PACK_FILE, ResultTable

PUBLISHED_FILE: Final = "published.log"
_PACK_S, _CELLS_S = 0.1, 5.0
_TABLE_ROWS_PER_CELLS: Final = 50  # or cells.csv would be many times the size of the table
_FLUSH_BYTES: Final = 1 << 18


class TickWriter:
    def __init__(self, config: Config, first_s: float, out: Path | None, keep: bool, files: ExitStack) -> None:
        self.pack = files.enter_context(closing(ResultTable(PACK_COLUMNS, out and out / PACK_FILE, keep)))
        self.cells = files.enter_context(closing(ResultTable(("cell", *CELL_COLUMNS), out and out / CELLS_FILE, keep)))
        self._published = None
        if out is not None and config.table is None:
            self._published = files.enter_context((out / PUBLISHED_FILE).open("w", newline=""))
        self._channels = [bus.channel for bus in config.buses.values()]
        self._first_s, self._frames = first_s, bytearray()
        self._pack_due, self._cells_due = Every(_PACK_S), Every(_CELLS_S)
        self._last_s = math.nan
        self._pack_rows, self._rows_per_cells = 0, _TABLE_ROWS_PER_CELLS if config.table else 1
        self.trends, self.faults, self.soc_start = Trends(config), FaultList(), math.nan

    def on_tick(self, snapshot: Snapshot, published: Frames) -> None:
        self.trends.add(snapshot)
        self._last_s = snapshot.time_s
        if len(published) and self._published is not None:
            self._frames += published.tobytes()
        if snapshot.events:
            self.faults.add(snapshot.events)
        if self._pack_due.take(now_s := snapshot.time_s):
            self.pack.write(now_s, [pack_row(snapshot)])
            if math.isnan(self.soc_start):
                self.soc_start = snapshot.estimated.soc
            if self._pack_rows % self._rows_per_cells == 0 and self._cells_due.take(now_s):
                self.cells.write_cells(now_s, cell_columns(snapshot))
            self._pack_rows += 1
            if len(self._frames) > _FLUSH_BYTES:
                self.flush()

    def on_power_off(self, off_s: float) -> None:
        self.faults.power_off(self._last_s, off_s)
        self.trends.power_off()

    def flush(self) -> None:
        if self._published is not None:
            frames = np.frombuffer(bytes(self._frames), FRAME)
            self._published.write(candump_lines(frames, self._channels, self._first_s))
            self._frames.clear()
