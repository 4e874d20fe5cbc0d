"""The decision stage: limits, energy, balancing, charging and heat."""

import math
from typing import Final

from bmsd.cell.anode import sei_stress
from bmsd.cell.equations import DIFFUSION_PAIR
from bmsd.cell.model import PackCell
from bmsd.config.root import Config
from bmsd.control.balancing import Balancer
from bmsd.control.charging import ChargeControl
from bmsd.control.limits import LimitControl, anode_of
from bmsd.control.remaining_energy import RecentLoad, remaining_wh
from bmsd.control.thermal_management import ThermalControl
from bmsd.kernels.jit import bind
from bmsd.pacing import Every
from bmsd.records.commands import CHARGING, DISCHARGING, Horizon
from bmsd.records.measurements import Request
from bmsd.records.snapshot import Snapshot
from bmsd.records.stored import Saved

_PARKED_S: Final = 60.0


class Controller:
    def __init__(self, config: Config, cell: PackCell, snapshot: Snapshot) -> None:
        self._config, self._snapshot = config, snapshot
        self.limits = LimitControl(config, cell, snapshot)
        self.balancer = Balancer(config, cell, snapshot)
        self.charging = ChargeControl(config, cell, snapshot)
        self.thermal = ThermalControl(config, cell.tables.capacity_ah, self.charging.current, snapshot)
        cells = snapshot.estimated.cells, snapshot.health.cells
        self._recent = RecentLoad(cell.tables.capacity_ah)
        self._remaining_wh = bind(
            remaining_wh, cell.tables, *cells, config.ratings.cell_voltage_min_v, example=(self._recent.load,)
        )
        anode = anode_of(cell)
        self._sei_stress = None if anode is None else bind(sei_stress, anode, example=(0.0,) * 4)
        self._due = Every(config.rates.health_s)
        self._time_s = math.nan
        self._was_barred = False

    def decide(self, now_s: float) -> None:
        snapshot, out = self._snapshot, self._snapshot.commands
        self.limits.update(now_s)
        if self._due.take(now_s):
            self._decide_slowly(now_s, 0.0 if math.isnan(self._time_s) else now_s - self._time_s)
            self._time_s = now_s
        if out.charger_on:
            self.charging.command()
        if snapshot.faults.drive_bar.stops and not self._was_barred:
            self.balancer.switch_off()
        self._was_barred = snapshot.faults.drive_bar.stops
        out.heating = out.heating and self.thermal.may_heat()
        self._allow()

    def save(self) -> Saved:
        return self.limits.save() | self.balancer.save() | self.charging.save()

    def restore(self, saved: Saved, off_s: float) -> None:
        self.limits.restore(saved, off_s)
        self.balancer.restore(saved)
        self.charging.restore(saved)

    def _allow(self) -> None:
        """On a plug the vehicle may not move, but its heater and converters may draw what the pack can give."""
        snapshot, out = self._snapshot, self._snapshot.commands
        purpose, allowed_a = snapshot.contactors.purpose, out.allowed_a
        if purpose is Request.DRIVE:
            allowed_a[DISCHARGING], allowed_a[CHARGING] = out.discharge.current_a.item(0), out.charge.current_a.item(0)
        else:
            share = snapshot.faults.discharge_share if purpose else 1.0
            allowed_a[DISCHARGING] = share * self.limits.own_discharge_a(Horizon.PULSE_2S)
            allowed_a[CHARGING] = self.charging.current.allowed_a

    def _decide_slowly(self, now_s: float, duration_s: float) -> None:
        estimated, out = self._snapshot.estimated, self._snapshot.commands
        self.balancer.update(now_s, duration_s)
        if self._config.in_control:
            self.charging.update(now_s, duration_s, self.balancer.busy)
            self.thermal.update(now_s, duration_s, self.limits.own_discharge_a(Horizon.PULSE_30S))
            self.charging.command()
        if estimated.rested_s < _PARKED_S and not out.charger_on:
            self._recent.add(duration_s, estimated.current_a)
        out.energy_wh, out.energy_available_wh = self._remaining_wh(self._recent.load)
        if self._sei_stress is not None:
            lagged_a = -estimated.cells.polarisation_a.item(DIFFUSION_PAIR, 0)
            temperature_c = self._snapshot.health.core_temperature_max_c
            out.sei_stress = self._sei_stress(estimated.soc_max, temperature_c, -estimated.current_a, lagged_a)
