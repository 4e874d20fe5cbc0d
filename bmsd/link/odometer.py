"""The pack's lifetime totals. The control process counts them, so that a restart of the monitor loses none."""

from math import isfinite, nan
from typing import NamedTuple

from bmsd.records.measurements import Input
from bmsd.records.snapshot import Snapshot

_LIVE_V = 0.1  # less is a placeholder, or a sensor behind open contactors


class Lifetime(NamedTuple):
    """Totals over every run with this pack."""

    discharged_ah: float = 0.0
    charged_ah: float = 0.0
    discharged_wh: float = 0.0
    charged_wh: float = 0.0
    cycles: float = 0.0  # charge given over the pack's nominal capacity
    contactor_operations: int = 0


class Odometer:
    """Adds this run's totals to those of earlier runs."""

    def __init__(self, before: Lifetime, capacity_ah: float) -> None:
        self._before, self._capacity_ah = before, capacity_ah
        self._discharged_ah = self._charged_ah = self._discharged_wh = self._charged_wh = 0.0
        self._voltage_v = nan

    def read(self, snapshot: Snapshot) -> tuple[float, float, float, float, float, int]:
        """The fields of a Lifetime. Charge since the last reading is valued at the latest known voltage."""
        measured, before = snapshot.measured, self._before
        if isfinite(voltage_v := pack_voltage_v(snapshot)):
            self._voltage_v = voltage_v
        if self._voltage_v > 0:
            self._discharged_wh += (measured.discharged_ah - self._discharged_ah) * self._voltage_v
            self._charged_wh += (measured.charged_ah - self._charged_ah) * self._voltage_v
            self._discharged_ah, self._charged_ah = measured.discharged_ah, measured.charged_ah
        return (
            before.discharged_ah + measured.discharged_ah,
            before.charged_ah + measured.charged_ah,
            before.discharged_wh + self._discharged_wh,
            before.charged_wh + self._charged_wh,
            before.cycles + measured.discharged_ah / self._capacity_ah,
            before.contactor_operations + snapshot.contactors.operations,
        )


def pack_voltage_v(snapshot: Snapshot) -> float:
    """As measured, or else the sum of the cells."""
    measured_v = snapshot.measured.fresh(Input.PACK_VOLTAGE, snapshot.time_s)
    return measured_v if measured_v >= _LIVE_V else snapshot.measured.cell_sum_v
