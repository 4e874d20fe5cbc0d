"""What the sensors say of the high-voltage circuit."""

import math
from typing import Final

import numpy as np

from bmsd.config.root import Config
from bmsd.control.contactors.inputs import Tick
from bmsd.kernels.arrays import NO_CELL
from bmsd.records.contactors import Circuit, Contactors
from bmsd.records.measurements import Input, Measurements

_FEEDBACK: Final = (Input.NEGATIVE_CLOSED, Input.PRECHARGE_CLOSED, Input.POSITIVE_CLOSED)
_NEGATIVE, _PRECHARGE, _POSITIVE = (signal.value for signal in _FEEDBACK)
CONVINCING: Final = 2  # samples in a row
NEEDED: Final = (Input.REQUEST, Input.CURRENT, Input.LINK_VOLTAGE)
_AWAITED: Final = (
    *NEEDED,
    *_FEEDBACK,
    *(Input.INTERLOCK_CLOSED, Input.CRASH, Input.ISOLATION_RESISTANCE, Input.ISOLATION_MONITOR_OK),
)
_SAG_UNDER_LOAD: Final = 0.2  # the link and the cells are not sampled at one moment


class Streak:
    """Counts the samples in a row of one input for which something held."""

    def __init__(self, measured: Measurements, signal: Input) -> None:
        self._samples, self._signal = measured.inputs.samples, signal.value
        self._seen = self.length = 0

    def restart(self) -> None:
        self._seen, self.length = self._samples.item(self._signal), 0

    def count(self, holds: bool) -> int:
        sample = self._samples.item(self._signal)
        if sample != self._seen:
            self._seen, self.length = sample, self.length + 1 if holds else 0
        return self.length


class Switchgear:
    def __init__(self, config: Config, measured: Measurements, contactors: Contactors) -> None:
        self._contactors = contactors
        self._has_thermistors = bool(measured.sensor_covers.any())
        self._in_control, self._gap = config.in_control, config.contactors.precharge_gap
        self._reporting = [(relay, signal) for relay, signal in enumerate(_FEEDBACK) if measured.is_mapped(signal)]
        self.reports_negative = measured.is_mapped(Input.NEGATIVE_CLOSED)
        self.reports_all = len(self._reporting) == len(_FEEDBACK)
        self.unmapped = [signal for signal in NEEDED if not measured.is_mapped(signal)]
        self._awaited = [signal for signal in _AWAITED if measured.is_mapped(signal) or signal in NEEDED]

    def link_share(self, tick: Tick) -> float:
        """The link's voltage over the sum of the cells."""
        sum_v = tick.believed.cell_sum_v
        return tick.measured.fresh(Input.LINK_VOLTAGE, tick.now_s) / sum_v if sum_v > 0 else math.nan

    def link_sampled_s(self, tick: Tick) -> float:
        return tick.measured.inputs.time_s.item(Input.LINK_VOLTAGE)

    def obeys(self, tick: Tick) -> bool:
        """Every relay that has feedback stands as commanded."""
        contactors = self._contactors
        commanded = contactors.close_negative, contactors.close_precharge, contactors.close_positive
        return all(tick.measured.fresh(signal, tick.now_s) == commanded[relay] for relay, signal in self._reporting)

    def is_open(self, tick: Tick) -> bool:
        return self._contactors.circuit is Circuit.OPEN and self.obeys(tick)

    def circuit(self, tick: Tick) -> Circuit:
        now_s, fresh, contradicted = tick.now_s, tick.measured.fresh, tick.believed.contradicted.item
        if contradicted(_NEGATIVE) or contradicted(_POSITIVE):
            return Circuit.CLOSED
        negative = fresh(_NEGATIVE, now_s)  # type: ignore[arg-type]
        if negative == 0:
            return Circuit.OPEN
        positive = fresh(_POSITIVE, now_s)  # type: ignore[arg-type]
        if negative == positive == 1:
            return Circuit.CLOSED
        precharge = fresh(Input.PRECHARGE_CLOSED, now_s)
        if negative == precharge == 1:
            return Circuit.CLOSED
        if positive == precharge == 0:
            return Circuit.OPEN
        return self._circuit_by_link(tick) if self._in_control else Circuit.UNKNOWN

    def _circuit_by_link(self, tick: Tick) -> Circuit:
        """A charged link proves nothing while the relays should be open: its capacitor may still be emptying."""
        contactors, share = self._contactors, self.link_share(tick)
        if contactors.close_positive:
            return Circuit.CLOSED if share > 1 - _SAG_UNDER_LOAD else Circuit.UNKNOWN
        idle = not (contactors.close_negative or contactors.close_precharge)
        return Circuit.OPEN if idle and share < 1 - 2 * self._gap else Circuit.UNKNOWN

    def missing(self, tick: Tick) -> tuple[str, int]:
        """The first measurement that closing cannot do without and does not have, with its cell."""
        measured = tick.measured
        if math.isnan(measured.cell_sum_v):
            cells = measured.cell_voltage
            cell = int(np.argmin(tick.now_s - cells.time_s <= cells.timeout_s))
            return f"cell {cell + 1} has no voltage", cell
        if math.isnan(tick.believed.cell_sum_v):
            cell = int(np.argmax(tick.believed.cells.withheld))
            return f"cell {cell + 1} reads a start-up value", cell
        if self._has_thermistors and math.isnan(tick.believed.temperature_min_c):
            return "no temperature is known", NO_CELL
        for signal in self._awaited:
            if math.isnan(measured.fresh(signal, tick.now_s)):
                return f"{signal.name.lower()} is {'unknown' if measured.is_mapped(signal) else 'not mapped'}", NO_CELL
        return "", NO_CELL
