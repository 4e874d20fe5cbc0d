"""The last half hour, for the dashboard's trends. Prometheus keeps anything longer."""

from collections import deque
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bmsd.link.odometer import pack_voltage_v
from bmsd.pacing import Every
from bmsd.records.commands import Horizon
from bmsd.records.snapshot import Snapshot
from bmsd.web.view import CELL_VIEWS, cell_views, known

_SPAN_S, _PACK_S, _CELLS_S = 1800, 1, 5
_PACK_COLUMNS: Final = (
    "time_s",
    "power_kw",
    "discharge_kw",
    "charge_kw",
    "soc",
    "bound",
    "min_v",
    "max_v",
    "min_c",
    "max_c",
)


class History:
    """One thread adds while others read."""

    def __init__(self, cells: int) -> None:
        self.cells = cells
        self._pack: deque[tuple[float, ...]] = deque(maxlen=_SPAN_S // _PACK_S)
        self._cells: deque[tuple[float, NDArray[np.float32]]] = deque(maxlen=_SPAN_S // _CELLS_S)
        self._pack_due, self._cells_due = Every(_PACK_S), Every(_CELLS_S)

    def add(self, snapshot: Snapshot) -> None:
        measured, estimated, commands, now_s = snapshot.measured, snapshot.estimated, snapshot.commands, snapshot.time_s
        if self._pack_due.take(now_s):
            limits_w = (side.power_w.item(Horizon.PULSE_10S) for side in (commands.discharge, commands.charge))
            powers_kw = (watts / 1e3 for watts in (pack_voltage_v(snapshot) * snapshot.believed.current_a, *limits_w))
            extremes = (
                measured.cell_voltage_min_v,
                measured.cell_voltage_max_v,
                snapshot.believed.temperature_min_c,
                snapshot.believed.temperature_max_c,
            )
            self._pack.append((now_s, *powers_kw, 100 * estimated.soc, 300 * estimated.soc_sigma, *extremes))
        if self._cells_due.take(now_s):
            self._cells.append((now_s, np.array(list(cell_views(snapshot).values()), np.float32)))

    def of_pack(self) -> dict[str, Any]:
        columns = np.array(list(self._pack.copy())).reshape(-1, len(_PACK_COLUMNS)).T
        return {name: known(column) for name, column in zip(_PACK_COLUMNS, columns, strict=True)}

    def of_cell(self, cell: int) -> dict[str, Any]:
        points = self._cells.copy()
        columns = np.array([values[:, cell] for _, values in points], np.float64).reshape(-1, len(CELL_VIEWS)).T
        views = {name: known(column) for name, column in zip(CELL_VIEWS, columns, strict=True)}
        return {"time_s": [time_s for time_s, _ in points], **views}
