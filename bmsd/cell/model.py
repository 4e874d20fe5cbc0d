"""The cell of a given pack: a cell file, scaled to the pack's parallel count and datasheet figures."""

import copy
import functools
from pathlib import Path
from typing import Any, Final, NamedTuple

from bmsd.cell.borrowing import RestVoltages, borrowed_file
from bmsd.cell.equations import CellState, advance, hold_for, overpotential_v
from bmsd.cell.parameter_tables import CellTables, build_tables
from bmsd.config.base import MAX_TOML_MEGABYTES
from bmsd.config.cell_doubt import Doubt
from bmsd.config.cell_file import CellFile, load_cell_file
from bmsd.config.cell_thermal import ThermalConstants
from bmsd.config.pack import Pack
from bmsd.files.text import read_text

_DATASHEET_PULSE_S: Final = 10.0
_MATCHING_PASSES: Final = 3
_NEGLIGIBLE_V: Final = 0.003


class PackCell(NamedTuple):
    file: CellFile  # describes one cell of the kind that was tested
    tables: CellTables  # describe one series position
    thermal: ThermalConstants  # likewise
    size: float  # how many of the file's cells one series position amounts to
    doubt: Doubt  # the file's own, or that of a borrowed one

    @property
    def borrowed(self) -> bool:
        """The file stands for the chemistry only."""
        return self.doubt.basis == "generic"

    @property
    def curve_in_doubt(self) -> bool:
        return max(self.doubt.curve_v) > _NEGLIGIBLE_V


def pack_cell(pack: Pack) -> PackCell:
    """Each caller gets tables of its own."""
    figures = pack.parallel, pack.cell_capacity_ah, pack.cell_resistance_ohm, pack.cell_ocv
    cell = _loaded(pack.cell, read_text(pack.cell, MAX_TOML_MEGABYTES), *figures)
    return cell._replace(tables=copy.deepcopy(cell.tables))


@functools.lru_cache(maxsize=8)
def _loaded(path: Path, text: str, *figures: Any) -> PackCell:
    """The text is part of the key, so a file that has changed is read again."""
    return scaled_cell(load_cell_file(path), *figures)


def scaled_cell(
    file: CellFile,
    parallel: int = 1,
    capacity_ah: float | None = None,
    resistance_ohm: float | None = None,
    rest_voltages: RestVoltages | None = None,
) -> PackCell:
    """Any figure that the user gives shows that the file stands for the chemistry only."""
    if file.doubt.basis == "generic" or (capacity_ah, resistance_ohm, rest_voltages) != (None, None, None):
        file = borrowed_file(file, rest_voltages)
    return resized_cell(file, parallel, capacity_ah, resistance_ohm)


def resized_cell(file: CellFile, parallel: int, capacity_ah: float | None, resistance_ohm: float | None) -> PackCell:
    size = parallel * (1.0 if capacity_ah is None else capacity_ah / file.capacity_ah)
    ratio = 1.0
    if resistance_ohm is not None:
        for _ in range(_MATCHING_PASSES):  # the drop is not quite proportional to the resistances
            ratio *= resistance_ohm / parallel / datasheet_resistance_ohm(build_tables(file, size, ratio))
    tables = build_tables(file, size, ratio)
    thermal = file.thermal or ThermalConstants.typical(file.capacity_ah)
    return PackCell(file, tables, thermal.scaled(size), size, file.doubt)


def datasheet_resistance_ohm(tables: CellTables) -> float:
    """DC resistance as datasheets give it: after 10 s at 1C, half full, at 25 °C."""
    current_a = tables.capacity_ah
    pulsed = advance(tables, CellState(soc=0.5, temperature_c=25.0), current_a, hold_for(tables, _DATASHEET_PULSE_S))
    return overpotential_v(tables, pulsed, current_a) / current_a
