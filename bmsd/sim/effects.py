"""What each injected fault does to the plant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.config.root import Config
from bmsd.records.measurements import Input
from bmsd.sim.cells import read_tables
from bmsd.sim.circuit import RELAYS, healthy_circuit
from bmsd.sim.injected_faults import KINDS, Injection
from bmsd.sim.instruments import Instruments
from bmsd.sim.physics import World
from bmsd.sim.scenario import Scenario
from bmsd.sim.transmit import Transmitters
from bmsd.sim.true_pack import healthy_cells, total_branches

_RUNAWAY_SHORT_PER_HOUR: Final = 5.0
_STRAY_CAPACITANCE_F: Final = 1e-7
_LAST_STRAND: Final = 1e-6  # of a branch that is lost, so that its equations still hold


@dataclass(slots=True)
class Surroundings:
    """Faults that lie between the plant and bmsd, or in bmsd's computer."""

    commands_lost: bool = False
    commands_corrupt: bool = False
    bus_off: bool = False
    overrun_s: float = 0.0


class Effects:
    """Whenever the set of faults changes, the plant is made healthy and each fault applied anew, so any can overlap."""

    def __init__(
        self, config: Config, scenario: Scenario, world: World, instruments: Instruments, transmitters: Transmitters
    ) -> None:
        self._world, self._instruments, self._transmitters = world, instruments, transmitters
        self._healthy_cells, self._healthy_circuit = healthy_cells(config), healthy_circuit(scenario.circuit)
        self._healthy_branches = world.pack.branches.copy()
        self._healthy_channels = instruments.channels.copy()
        self.surroundings = Surroundings()

    def check(self, fault: Injection) -> None:
        counts = len(self._world.pack.cells), len(self._instruments.weights)
        for name, index, count in zip(("cell", "sensor"), (fault.cell, fault.sensor), counts, strict=True):
            if index is not None and not 0 <= index < count:
                raise ValueError(f"there is no {name} {index + 1}: the pack has {count}")

    def strike_once(self, fault: Injection) -> None:
        if fault.kind == "soc_step":
            self._world.pack.branches["soc"][fault.cell] += fault.size

    def apply(self, faults: Sequence[Injection]) -> None:
        self._heal()
        by_target = {
            "cell": self._strike_cell,
            "relay": self._strike_relay,
            "signal": self._strike_reading,
            "frames": self._strike_frames,
            "nothing": self._strike_system,
        }
        for fault in faults:
            by_target[KINDS[fault.kind].target](fault)
        total_branches(self._world.pack)
        read_tables(self._world.pack)

    def _heal(self) -> None:
        world = self._world
        for name, value in self._healthy_cells.items():
            world.pack.cells[name] = value
        for name, value in self._healthy_circuit.items():
            world.circuit[name] = value
        for name in ("capacity_ah", "resistance"):
            world.pack.branches[name] = self._healthy_branches[name]
        self._instruments.channels[:] = self._healthy_channels
        world.relays["welded"] = world.relays["stuck_open"] = False
        for name in ("silent", "corrupt", "repeated"):
            self._transmitters.schedule[name] = False
        world.controls.forced_a = world.charger.forced_a = math.nan
        world.charger.failed = False
        world.pack.whole.cooling_works = True
        self.surroundings = Surroundings()

    def _strike_cell(self, fault: Injection) -> None:
        pack = self._world.pack
        assert fault.cell is not None
        cell, branches = pack.cells[fault.cell], pack.branches[fault.cell]
        match fault.kind:
            case "leak":
                cell.short_a += fault.size
            case "lost_capacity":  # from the first branch on
                left = np.clip(np.arange(1, len(branches) + 1) - fault.size * len(branches), _LAST_STRAND, 1)
                branches["capacity_ah"] *= left
                branches["resistance"] /= left
            case "resistance_step":
                branches["resistance"] *= fault.size
            case "loose_joint":
                cell.joint_ohm += fault.size
            case "hot_cell":
                cell.extra_heat_w += fault.size
            case "thermal_runaway":
                cell.runaway_k_per_s += fault.size
                cell.short_a += _RUNAWAY_SHORT_PER_HOUR * cell.capacity_ah
            case "open_sense_wire":
                cell.sense_error_v += fault.size
                neighbour = fault.cell + 1 if fault.cell + 1 < len(pack.cells) else fault.cell - 1
                pack.cells[neighbour].sense_error_v -= fault.size
            case "bleed_stuck" | "bleed_open":
                cell[fault.kind] = True

    def _strike_relay(self, fault: Injection) -> None:
        self._world.relays[RELAYS.index(str(fault.relay))][fault.kind.removeprefix("relay_")] = True

    def _slot(self, fault: Injection) -> int:
        if fault.cell is not None:
            return FIRST_CELL + fault.cell
        if fault.sensor is not None:
            return FIRST_CELL + len(self._world.pack.cells) + fault.sensor
        return Input[str(fault.signal).upper()].value

    def _strike_reading(self, fault: Injection) -> None:
        slot = self._slot(fault)
        channel = self._instruments.channels[slot]
        match fault.kind:
            case "reading_offset":
                channel.offset += fault.size
            case "reading_gain":
                channel.gain *= fault.size
            case "reading_stuck":
                channel.held = True
            case "reading_fixed" | "reading_invalid":  # the size of the latter is NaN
                channel.held = True
                self._instruments.readings[slot] = fault.size

    def _strike_frames(self, fault: Injection) -> None:
        struck = self._transmitters.schedule[fault.kind.removeprefix("frames_")]
        struck |= True if fault.signal is None else (self._transmitters.slots == self._slot(fault)).any(axis=1)

    def _strike_system(self, fault: Injection) -> None:
        world, circuit = self._world, self._world.circuit
        match fault.kind:
            case "link_load" | "short_circuit":
                circuit.link_siemens += 1 / fault.size
            case "link_capacitor_open":
                circuit.link_capacitance_f = _STRAY_CAPACITANCE_F
            case "stray_current":
                circuit.stray_a += fault.size
            case "isolation_positive":
                circuit.positive_isolation_ohm = fault.size
            case "isolation_negative":
                circuit.negative_isolation_ohm = fault.size
            case "isolation_monitor_failed":
                circuit.monitor_ok = False
            case "isolation_switch_stuck":
                circuit.test_switches_work = False
            case "interlock_open":
                circuit.interlock_closed = False
            case "crash":
                circuit.crashed = True
            case "low_supply":
                circuit.supply_v = fault.size
            case "load_ignores_limits":
                world.controls.forced_a = fault.size
            case "charger_ignores_limits":
                world.charger.forced_a = fault.size
            case "charger_failed":
                world.charger.failed = True
            case "cooling_failed":
                world.pack.whole.cooling_works = False
            case "commands_lost" | "commands_corrupt" | "bus_off":
                setattr(self.surroundings, fault.kind, True)
            case "loop_overrun":
                self.surroundings.overrun_s += fault.size
