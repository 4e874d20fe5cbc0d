"""The decision stage: limits, energy, balancing, charging and heat."""

import math
from typing import Final

from bmsd.cell.anode import sei_stress
from bmsd.cell.equations import DIFFUSION_PAIR
from bmsd.cell.model import PackCell
from bmsd.config.root import Config
from bmsd.control.balancing import Balancer
from bmsd.control.charging import ChargeControl
from bmsd.control.inputs import Tick
from bmsd.control.limits import LimitControl, anode_of
from bmsd.control.remaining_energy import RecentLoad, remaining_wh
from bmsd.control.thermal_management import ThermalControl
from bmsd.kernels.jit import bind
from bmsd.pacing import Every
from bmsd.records.believed import Believed
from bmsd.records.commands import CHARGING, DISCHARGING, Commands, Horizon
from bmsd.records.contactors import Contactors
from bmsd.records.estimates import Estimates
from bmsd.records.events import EventLog
from bmsd.records.faults import Faults
from bmsd.records.health import Health
from bmsd.records.host import Host
from bmsd.records.measurements import Measurements, Request
from bmsd.records.stored import Saved

_PARKED_S: Final = 60.0


class Controller:
    def __init__(
        self,
        config: Config,
        cell: PackCell,
        measured: Measurements,
        believed: Believed,
        estimated: Estimates,
        health: Health,
        *,
        out: Commands,
        log: EventLog,
    ) -> None:
        self._config, self._out = config, out
        self.limits = LimitControl(config, cell, measured, believed, estimated, health, out)
        self.balancer = Balancer(config, cell, measured, believed, estimated, health, out)
        self.charging = ChargeControl(config, cell, out, log)
        self.thermal = ThermalControl(config, cell.tables.capacity_ah, self.charging.current, out)
        cells = estimated.cells, health.cells
        self._recent = RecentLoad(cell.tables.capacity_ah)
        self._remaining_wh = bind(
            remaining_wh, cell.tables, *cells, config.ratings.cell_voltage_min_v, example=(self._recent.load,)
        )
        self._cells_per_channel = config.pack.series / config.cell_channels
        anode = anode_of(cell)
        self._sei_stress = None if anode is None else bind(sei_stress, anode, example=(0.0,) * 4)
        self._due = Every(config.rates.health_s)
        self._time_s = math.nan
        self._was_barred = False

    def decide(
        self,
        now_s: float,
        measured: Measurements,
        believed: Believed,
        estimated: Estimates,
        health: Health,
        faults: Faults,
        contactors: Contactors,
        host: Host,
    ) -> Commands:
        out, tick = self._out, Tick(now_s, measured, believed, estimated, health, faults, contactors, host)
        self.limits.update(tick)
        if self._due.take(now_s):
            self._decide_slowly(tick, 0.0 if math.isnan(self._time_s) else now_s - self._time_s)
            self._time_s = now_s
        if out.charger_on:
            self.charging.command(tick)
        if faults.drive_bar.stops and not self._was_barred:
            self.balancer.switch_off()
        self._was_barred = faults.drive_bar.stops
        out.heating = out.heating and self.thermal.may_heat(tick)
        self._allow(tick)
        return out

    def save(self) -> Saved:
        return self.limits.save() | self.balancer.save() | self.charging.save()

    def restore(self, saved: Saved, off_s: float) -> None:
        self.limits.restore(saved, off_s)
        self.balancer.restore(saved)
        self.charging.restore(saved)

    def _allow(self, tick: Tick) -> None:
        """On a plug the vehicle may not move, but its heater and converters may draw what the pack can give."""
        out = self._out
        purpose, allowed_a = tick.contactors.purpose, out.allowed_a
        if purpose is Request.DRIVE:
            allowed_a[DISCHARGING], allowed_a[CHARGING] = out.discharge.current_a.item(0), out.charge.current_a.item(0)
        else:
            share = tick.faults.discharge_share if purpose else 1.0
            allowed_a[DISCHARGING] = share * self.limits.own_discharge_a(Horizon.PULSE_2S)
            allowed_a[CHARGING] = self.charging.current.allowed_a

    def _decide_slowly(self, tick: Tick, duration_s: float) -> None:
        estimated, out = tick.estimated, self._out
        if not tick.measured.extremes_only:
            self.balancer.update(tick, duration_s)
        if self._config.in_control:
            self.charging.update(tick, duration_s, self.balancer.busy)
            self.thermal.update(tick, duration_s, self.limits.own_discharge_a(Horizon.PULSE_30S))
            self.charging.command(tick)
        if estimated.rested_s < _PARKED_S and not out.charger_on:
            self._recent.add(duration_s, estimated.current_a)
        out.energy_wh, out.energy_available_wh, out.energy_available_sigma_wh = (
            self._cells_per_channel * energy_wh for energy_wh in self._remaining_wh(self._recent.load)
        )
        if self._sei_stress is not None:
            lagged_a = -estimated.cells.polarisation_a.item(DIFFUSION_PAIR, 0)
            temperature_c = tick.health.core_temperature_max_c
            out.sei_stress = self._sei_stress(estimated.soc_max, temperature_c, -estimated.current_a, lagged_a)
