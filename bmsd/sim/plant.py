"""The simulated vehicle as bmsd meets it: frames in, frames out."""

import math
from typing import Any, Final

import numpy as np

from bmsd.canbus.decode_plan import Plan
from bmsd.canbus.decoder import decode_frames
from bmsd.canbus.mapping import resolve_mapping
from bmsd.config.root import Config
from bmsd.errors import InputError
from bmsd.kernels.jit import bind, kernel
from bmsd.kernels.structs import record
from bmsd.pacing import Every
from bmsd.records.frames import Frames, empty_frames
from bmsd.records.measurements import Channels, Request
from bmsd.sim import incumbent
from bmsd.sim.charger import build_charger
from bmsd.sim.circuit import build_circuit, build_relays, is_connected
from bmsd.sim.dropouts import Dropouts
from bmsd.sim.effects import Effects, Surroundings
from bmsd.sim.injected_faults import Injection
from bmsd.sim.instruments import Instruments, boards_of, build_instruments, sense_cells, sense_inputs
from bmsd.sim.oracle import build_oracle, harms
from bmsd.sim.orders import Orders
from bmsd.sim.physics import World, advance_world
from bmsd.sim.receive import build_receivers
from bmsd.sim.scenario import Scenario
from bmsd.sim.script import Script, build_route
from bmsd.sim.transmit import Transmitters, build_transmitters, corrupt, transmit
from bmsd.sim.true_pack import TrueCells, build_pack
from bmsd.sim.vehicle import build_vehicle

_NO_FRAMES: Final = empty_frames(0)
_DRIVER_S: Final = 0.1  # how often the driver, and the vehicle's own BMS, act
_INSTANT_S: Final = 1e-6


class _Control:
    """A field of one of the world's records, as an attribute of the plant."""

    def __init__(self, part: str) -> None:
        self._part = part

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, plant: "Plant", owner: type) -> Any:
        return getattr(plant.world, self._part)[self._name].item()

    def __set__(self, plant: "Plant", value: Any) -> None:
        getattr(plant.world, self._part)[self._name] = value


class Plant:
    """A scenario's phases work the controls. Without phases, they are left to the caller."""

    request = _Control("controls")
    clear_faults = _Control("controls")
    load_a = _Control("controls")  # drawn within the published limits; negative charges
    obeys_limits = _Control("controls")
    plugged = _Control("charger")

    def __init__(self, config: Config, scenario: Scenario) -> None:
        self._config = config
        named = [(f"cells.odd[{number}]", odd.cell) for number, odd in enumerate(scenario.cells.odd, start=1)]
        for place, cell in named + [("sensors.voltage_offsets_v", cell) for cell in scenario.sensors.voltage_offsets_v]:
            if cell > config.pack.series:
                cause = f"there is no cell {cell}: the pack has {config.pack.series}"
                raise InputError(f"{scenario.source}: {place}: {cause}.")
        # Separate streams, so that changing the sensors leaves the cells as they were.
        of_cells, of_instruments, of_wire, of_dropouts = np.random.default_rng(scenario.seed).spawn(4)
        route, rows, self.notes = build_route(scenario)
        plan, heard = build_receivers(config, scenario)
        self.world = world = World(
            pack=build_pack(config, scenario, of_cells),
            circuit=build_circuit(scenario.circuit, config),
            relays=build_relays(),
            vehicle=build_vehicle(scenario.vehicle),
            route=route,
            controls=record(
                request=Request.OFF.value, clear_faults=False, load_a=0.0, forced_a=math.nan, obeys_limits=True
            ),
            charger=build_charger(scenario.charger, config.ratings),
            orders=Orders(heard.value, heard.time_s, heard.timeout_s),
            oracle=build_oracle(config.ratings),
        )
        self.cells = TrueCells.of(world.pack)
        covers = resolve_mapping(config).covers
        self.instruments = build_instruments(config, scenario, covers, of_instruments)
        self.transmitters = build_transmitters(scenario.sensors, config.pack.series, len(covers), of_wire)
        self._dropouts = Dropouts(scenario.sensors, self.transmitters, boards_of(config, covers), of_dropouts)
        self._effects = Effects(config, scenario, world, self.instruments, self.transmitters)
        self.faults: list[Injection] = []
        self._apply_faults()
        self._timetable = self._plan_faults(scenario)

        parts = world, plan, heard, self.instruments, self.transmitters
        self._step = bind(_step, *parts, example=(0.0, 0.0, _NO_FRAMES))
        self._is_connected = bind(is_connected, world.circuit, world.relays)
        self.now_s = 0.0
        self._settle()
        self.script = Script(world, scenario, rows, config.rates.loop_s)
        self._driver = Every(_DRIVER_S)
        self._scripted = bool(scenario.phases)

    @property
    def connected(self) -> bool:
        return self._is_connected()

    @property
    def current_a(self) -> float:
        return float(self.world.pack.whole.current_a)

    @property
    def harms(self) -> list[str]:
        return harms(self.world.oracle, self.world.relays)

    @property
    def finished(self) -> bool:
        """The scenario has phases, and the last is over."""
        return self._scripted and self.script.phase is None

    def inject(self, kind: str | Injection, value: float | None = None, **target: Any) -> Injection:
        """Start a fault, as in `inject("leak", 0.5, cell=3)`. It lasts until it is removed."""
        fault = kind if isinstance(kind, Injection) else Injection(kind, value, **target)
        self._effects.check(fault)
        self._effects.strike_once(fault)
        self.faults.append(fault)
        self._apply_faults()
        return fault

    def remove(self, fault: Injection) -> None:
        self.faults.remove(fault)
        self._apply_faults()

    def restart_boards(self) -> None:
        """Their supply comes back, and they start up again."""
        self.instruments.settings.powered_s = self.now_s

    def step(self, now_s: float, heard: Frames) -> Frames:
        """Obey bmsd's frames, run on to `now_s`, and return the sensors' frames. They last until the next step."""
        while self._timetable and self._timetable[-1][0] <= self.now_s + _INSTANT_S:
            _, starts, fault = self._timetable.pop()
            (self.inject if starts else self.remove)(fault)
        if self._driver.take(now_s):
            self.script.follow(self.now_s)
        while self.now_s >= self._dropouts.next_s:
            self._dropouts.strike()
        around = self.surroundings
        if not self._config.in_control:
            incumbent.command(self.world, self._config.ratings)
            heard = _NO_FRAMES
        elif around.commands_lost or around.bus_off:
            heard = _NO_FRAMES
        elif around.commands_corrupt:
            corrupt(heard := heard.copy(), self.transmitters.rng)
        count = self._step(self.now_s, now_s, heard)
        self.now_s = max(now_s, self.now_s)
        return _NO_FRAMES if around.bus_off else self.transmitters.sent[:count]

    def _apply_faults(self) -> None:
        self._effects.apply(self.faults)
        self.surroundings: Surroundings = self._effects.surroundings

    def _plan_faults(self, scenario: Scenario) -> list[tuple[float, bool, Injection]]:
        """When each of the scenario's faults starts and ends, latest first."""
        timetable = []
        for number, entry in enumerate(scenario.faults, start=1):
            fault = entry.injection()
            try:
                self._effects.check(fault)
            except ValueError as error:
                raise InputError(f"{scenario.source}: faults[{number}]: {error}.") from None
            timetable.append((entry.at_s, True, fault))
            if entry.duration_s is not None:
                timetable.append((entry.at_s + entry.duration_s, False, fault))
        return sorted(timetable, key=lambda event: event[0])[::-1]

    def _settle(self) -> None:
        """An instant before time starts, so that voltages and readings exist from the first."""
        self._step(-10 * _INSTANT_S, 0.0, _NO_FRAMES)
        self.transmitters.plan.rows["next_s"] = math.nan


@kernel
def _step(
    world: World,
    plan: Plan,
    heard: Channels,
    instruments: Instruments,
    transmitters: Transmitters,
    from_s: float,
    now_s: float,
    frames: Frames,
) -> int:
    decode_frames(plan, heard, frames)
    while from_s < now_s:
        from_s = advance_world(world, from_s, now_s)
    sense_inputs(instruments, world, now_s)
    sense_cells(instruments, world.pack.cells, now_s)
    return transmit(transmitters, instruments, world.pack.cells, now_s)
