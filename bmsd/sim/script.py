"""The driver: takes the vehicle through a scenario's phases, with key and plug."""

import itertools
import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.files.speed_trace import read_trace
from bmsd.files.tables.units import MPS_PER_KMH
from bmsd.kernels.arrays import Floats
from bmsd.records.commands import ChargeState
from bmsd.records.measurements import Request
from bmsd.sim.circuit import is_connected
from bmsd.sim.orders import CHARGE_STATE
from bmsd.sim.physics import World
from bmsd.sim.scenario import Phase, Scenario
from bmsd.sim.true_pack import stored_wh

_REQUESTS: Final = {"drive": Request.DRIVE, "load": Request.DRIVE, "charge": Request.CHARGE, "rest": Request.OFF}
# Times, and the least number of steps that each is stretched to.
_KEY_OFF_S, _KEY_OFF_STEPS = 1.0, 4
_KEY_ON_S, _KEY_ON_STEPS = 4.0, 16
_PATIENCE_S, _PATIENCE_STEPS = 300.0, 60
_TRICKLE_PER_HOUR: Final = 0.001  # a phase that moves less SOC than this is getting nowhere
_LONGEST_OPEN_ENDED_S: Final = 100 * 3600.0
_INSTANT_S: Final = 1e-6


class Totals(NamedTuple):
    """Running totals. The difference of two is what a phase did."""

    time_s: float
    distance_m: float
    wanted_m: float
    discharged_wh: float  # at the terminals
    stored_wh: float  # in the cells


class Outcome(NamedTuple):
    phase: Phase
    start: Totals
    end: Totals
    ended_by: str


def build_route(scenario: Scenario) -> tuple[Floats, dict[Phase, range], list[str]]:
    """Every speed trace in one array, the rows of each drive phase, and what was left out of the traces."""
    traces, rows = [np.zeros((0, 2))], {}
    notes: list[str] = []
    for phase in dict.fromkeys(each for each in scenario.phases if each.kind == "drive"):
        steady = np.column_stack([[0.0, 1.0], [(phase.speed_kmh or 0.0) * MPS_PER_KMH] * 2])
        trace, left_out = read_trace(phase.trace, phase.speed_unit) if phase.trace else (steady, ())
        notes += [note for note in left_out if note not in notes]
        first = sum(map(len, traces))
        rows[phase] = range(first, first + len(trace))
        traces.append(trace)
    return np.concatenate(traces), rows, notes


class Script:
    def __init__(self, world: World, scenario: Scenario, rows: dict[Phase, range], step_s: float) -> None:
        self._world, self._rows = world, rows
        self._phases = itertools.chain.from_iterable(itertools.repeat(scenario.phases, scenario.repeat))
        self._key_off_s = max(_KEY_OFF_S, _KEY_OFF_STEPS * step_s)
        self._key_on_s = max(_KEY_ON_S, _KEY_ON_STEPS * step_s)
        self._patience_s = max(_PATIENCE_S, _PATIENCE_STEPS * step_s)
        self._turn_key_s = self._key_off_s
        self.outcomes: list[Outcome] = []
        self.phase: Phase | None = None
        if scenario.phases:
            self._begin_next(0.0)

    def follow(self, now_s: float) -> None:
        if self.phase is None:
            return
        connected = is_connected(self._world.circuit, self._world.relays)
        self._work_key(_REQUESTS[self.phase.kind], connected, now_s)
        if connected and self._world.controls.request != Request.OFF and self._under_way_s == math.inf:
            self._get_under_way(self.phase, now_s)
        if ended_by := self._ending(self.phase, now_s):
            self.outcomes.append(Outcome(self.phase, self._start, self._totals(now_s), ended_by))
            self._begin_next(now_s)

    def _begin_next(self, now_s: float) -> None:
        world, self.phase = self._world, next(self._phases, None)
        kind = self.phase.kind if self.phase else "rest"
        world.vehicle.driving = False
        world.controls.load_a = 0.0
        world.charger.plugged = kind == "charge"
        if world.controls.request not in (Request.OFF, _REQUESTS[kind]):
            world.controls.request = Request.OFF
            self._turn_key_s = now_s + self._key_off_s
        if self.phase and self.phase.ambient_c is not None:
            world.pack.whole.ambient_c = self.phase.ambient_c
        self._start = self._totals(now_s)
        self._under_way_s = now_s if kind == "rest" else math.inf
        self._progress_s, self._progress_ah = now_s, world.pack.whole.discharged_ah

    def _work_key(self, wanted: Request, connected: bool, now_s: float) -> None:
        """Like a person, turn the key off and on again for as long as the contactors stay open and nothing clicks."""
        controls = self._world.controls
        if (connected or self._world.relays["energised"].any()) and controls.request == wanted != Request.OFF:
            self._turn_key_s = now_s + self._key_on_s
        elif wanted != Request.OFF and now_s + _INSTANT_S >= self._turn_key_s:
            turning_on = controls.request == Request.OFF
            controls.request = wanted if turning_on else Request.OFF
            self._turn_key_s = now_s + (self._key_on_s if turning_on else self._key_off_s)

    def _get_under_way(self, phase: Phase, now_s: float) -> None:
        self._under_way_s = now_s
        self._world.controls.load_a = phase.current_a or 0.0
        if phase.kind == "drive":
            vehicle, rows = self._world.vehicle, self._rows[phase]
            vehicle.first, vehicle.row, vehicle.last = rows[0], rows[0], rows[-1]
            vehicle.speed_mps = vehicle.target_mps = self._world.route[rows[0], 1]  # a flying start, if it has one
            vehicle.trace_s = 0.0
            vehicle.driving = True

    def _ending(self, phase: Phase, now_s: float) -> str:
        """Why the phase is over, or nothing."""
        if self._under_way_s == math.inf:
            waited = now_s - self._start.time_s >= self._patience_s
            return "contactors never closed" if waited else ""
        if phase.until_soc is not None and self._has_reached(phase, phase.until_soc):
            return "soc"
        elapsed_s = now_s - self._under_way_s + _INSTANT_S
        if phase.duration_s is not None:
            return "duration" if elapsed_s >= phase.duration_s else ""
        if phase.trace and phase.until_soc is None:
            return "trace" if elapsed_s >= self._world.route[self._rows[phase][-1], 0] else ""
        return self._open_ending(phase, now_s, elapsed_s)

    def _has_reached(self, phase: Phase, soc: float) -> bool:
        cells_soc = self._world.pack.cells["soc"]
        rising = phase.kind == "charge" or (phase.current_a or 0.0) < 0
        return cells_soc.max() >= soc if rising else cells_soc.min() <= soc

    def _open_ending(self, phase: Phase, now_s: float, elapsed_s: float) -> str:
        """A phase with no duration must still end, whatever bmsd does."""
        world, busy = self._world, False
        if phase.kind == "charge":
            state = world.orders.value[CHARGE_STATE]
            if state in (ChargeState.COMPLETE, ChargeState.ABORTED):
                return f"charge {ChargeState(int(state)).name.lower()}"
            busy = state in (ChargeState.WAITING, ChargeState.PREHEATING, ChargeState.BALANCING)
            busy = busy and is_connected(world.circuit, world.relays)
        if now_s - self._progress_s >= self._patience_s:
            trickle_ah = _TRICKLE_PER_HOUR * world.pack.cells["capacity_ah"].mean() * self._patience_s / 3600
            if abs(world.pack.whole.discharged_ah - self._progress_ah) < trickle_ah and not busy:
                return "no current"
            self._progress_s, self._progress_ah = now_s, world.pack.whole.discharged_ah
        return "too long" if elapsed_s >= _LONGEST_OPEN_ENDED_S else ""

    def _totals(self, now_s: float) -> Totals:
        pack, vehicle = self._world.pack, self._world.vehicle
        held_wh = stored_wh(pack, pack.cells["soc"])
        return Totals(
            now_s, float(vehicle.distance_m), float(vehicle.wanted_m), float(pack.whole.discharged_wh), held_wh
        )
