"""`bmsd.Estimator`"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bmsd.cell.borrowing import RestVoltages
from bmsd.cell.lookup import bounded_soc_at_rest
from bmsd.cell.model import scaled_cell
from bmsd.config.base import validated
from bmsd.config.cell_file import CellLike, cell_file_of
from bmsd.config.pack import Pack
from bmsd.estimation.soc.gauge import pack_soc
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import bind, kernel
from bmsd.lab.checked_numbers import (
    check_datasheet,
    current_a_of,
    initial_soc_of,
    temperatures_c_of,
    time_s_of,
    voltages_v_of,
)
from bmsd.lab.time_series import Filters, take_row, window_limits_a


class StepResult(NamedTuple):
    """Arrays have one value for each cell, and are the caller's to keep. NaN is unknown."""

    pack_soc: float  # usable: what the weakest cell can give, over what the pack can cycle
    pack_soc_sigma: float
    discharge_limit_a: float  # for 10 s, by the cell file's voltage window alone
    charge_limit_a: float
    current_bias_a: float
    soc: Floats
    soc_sigma: Floats
    voltage_model_v: Floats
    soh_capacity: Floats
    soh_capacity_sigma: Floats
    soh_resistance: Floats
    core_temperature_c: Floats


class Estimator:
    """SOC and health of cells in series, one sample at a time, for a test bench that has no CAN.

    `cell` is a cell file, its path, or the name of a shipped cell. `initial_soc` is a stored value that may be wrong,
    for all cells or for each. The other arguments are the keys of a configuration's `[pack]`.
    """

    def __init__(
        self,
        cell: CellLike,
        *,
        series: int = 1,
        parallel: int = 1,
        cell_capacity_ah: float | None = None,
        cell_resistance_ohm: float | None = None,
        cell_ocv: RestVoltages | None = None,
        initial_soc: ArrayLike | None = None,
    ) -> None:
        sizes = {"series": series, "parallel": parallel}
        datasheet = {
            "cell_capacity_ah": cell_capacity_ah,
            "cell_resistance_ohm": cell_resistance_ohm,
            "cell_ocv": cell_ocv,
        }
        self._file, self._pack = cell_file_of(cell), validated(Pack, sizes | datasheet, Path("Estimator"))
        check_datasheet(self._pack.cell_capacity_ah or self._file.capacity_ah, self._pack.cell_resistance_ohm)
        self._allocate(None if initial_soc is None else initial_soc_of(initial_soc, self._pack.series))

    def step(self, time_s: float, current_a: float, voltage_v: ArrayLike, temperature_c: ArrayLike) -> StepResult:
        """Take one sample. After an InputError the estimator is as it was.

        The current is positive on discharge, holds over the time since the last step, and is exactly zero only while
        the circuit is open. Give each cell's voltage, and one temperature or each cell's. NaN is a missing reading.
        """
        bank, health_bank, cells = self._filters.bank, self._filters.health_bank, self._pack.series
        row = time_s_of(time_s, self._filters.clock["time_s"]), current_a_of(current_a, bank.tables.capacity_ah)
        readings = voltages_v_of(voltage_v, cells), temperatures_c_of(temperature_c, cells)
        bank.samples.voltage_v[:], health_bank.measured_c[:] = readings
        figures, estimates, health = self._step(*row), bank.estimates, health_bank.health
        of_the_filter = estimates.soc, estimates.soc_sigma, estimates.voltage_model_v
        of_health = health.soh_capacity, health.soh_capacity_sigma, health.soh_resistance, health.core_temperature_c
        return StepResult._make((*figures, *(column.copy() for column in (*of_the_filter, *of_health))))

    def __getstate__(self) -> tuple[Any, ...]:
        """Compiled code does not pickle, and a pickled view would no longer be one."""
        return self._file, self._pack, [np.array(array) for array in _arrays_in(self._filters)]

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._file, self._pack, arrays = state
        self._allocate(None)
        for own, stored in zip(_arrays_in(self._filters), arrays, strict=True):
            own[...] = stored

    def _allocate(self, initial_soc: Floats | None) -> None:
        pack = self._pack
        cell = scaled_cell(self._file, pack.parallel, pack.cell_capacity_ah, pack.cell_resistance_ohm, pack.cell_ocv)
        self._filters = Filters.allocate(cell, pack.series, initial_soc)
        ends = (bounded_soc_at_rest(cell.tables, volts) for volts in self._filters.window_v)
        self._step = bind(_step, self._filters, *ends, example=(0.0, 0.0))


def _arrays_in(part: object) -> Iterator[np.ndarray]:
    if isinstance(part, tuple):
        for each in part:
            yield from _arrays_in(each)
    elif isinstance(part, np.void):
        yield part.base  # type: ignore[misc]
    elif isinstance(part, np.ndarray):
        yield part


@kernel
def _step(filters: Filters, empty_soc: float, full_soc: float, time_s: float, reading_a: float) -> tuple[float, ...]:
    current_a = take_row(filters, time_s, reading_a)
    usable, sigma = pack_soc(filters.bank.estimates, empty_soc, full_soc)[:2]
    return (usable, sigma, *window_limits_a(filters.limiter, filters.window_v, current_a), filters.bank.pack.bias_a)
