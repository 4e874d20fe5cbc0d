"""Plett's bar-delta filter (section 3.16): one full filter for the mean cell, and a small one for each cell."""

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR, estimated_state, surface_soc
from bmsd.cell.model import PackCell
from bmsd.config.estimator import EstimatorSettings
from bmsd.estimation.soc.bank import Bank, allocate_bank
from bmsd.estimation.soc.filtering import update_filters
from bmsd.estimation.soc.tuning import tuning_for
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import bind, kernel
from bmsd.lab.literature import delta_filter
from bmsd.lab.literature.delta_filter import Peers
from bmsd.records.estimates import Estimates


class BarDelta:
    def __init__(self, cell: PackCell, cells: int) -> None:
        self._bar = allocate_bank(cell.tables, tuning_for(EstimatorSettings(), cell), Estimates.allocate(1).cells)
        self._deltas = Peers.allocate(cells)
        self.update = bind(_update, self._bar, self._deltas, example=(0.0, 0.0, 0.0, np.zeros(cells)))

    @property
    def soc(self) -> Floats:
        return self._bar.estimates.soc[0] + self._deltas.mean[:, delta_filter.SOC]


@kernel
def _update(
    bar: Bank, deltas: Peers, step_s: float, current_a: float, temperature_c: float, voltages_v: Floats
) -> None:
    tables, mean_v, hours = bar.tables, voltages_v.mean(), step_s / SECONDS_PER_HOUR
    bar.samples.voltage_v[0], bar.samples.current_a[0], bar.samples.temperature_c[0] = mean_v, current_a, temperature_c
    update_filters(bar, step_s, current_a, True)
    soc, drop_v = surface_soc(tables, estimated_state(bar.estimates, 0)), bar.estimates.sample_drop_v[0]
    for cell in range(len(voltages_v)):
        delta_filter.drift(deltas, cell, hours, current_a * hours / tables.capacity_ah)
        delta_filter.correct(deltas, tables, cell, soc, voltages_v[cell] - mean_v, drop_v, step_s)
