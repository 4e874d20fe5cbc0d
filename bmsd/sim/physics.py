"""One step of the whole physical system: switchgear, loads, charger and cells."""

import math
from typing import Final, NamedTuple

from bmsd.cell.equations import SECONDS_PER_HOUR, hold_for
from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records
from bmsd.sim.cells import Pack, advance_cells, linearise, read_tables, share_current
from bmsd.sim.charger import regulate
from bmsd.sim.circuit import discharge_link, heat_fuse, is_connected, is_precharging, precharge, switch_relays
from bmsd.sim.oracle import watch_cells
from bmsd.sim.orders import CHARGE_LIMIT_A, COOLING, DISCHARGE_LIMIT_A, FIRST_BLEED, HEATING, Orders, ordered
from bmsd.sim.thermal import exchange_heat
from bmsd.sim.vehicle import drive

LONGEST_STEP_S: Final = 1.0  # speed traces come in seconds
_LONGEST_IDLE_STEP_S: Final = 10.0
_SLOW_PERIOD_S: Final = 0.2  # of heat flow and table look-ups
_SETTLED: Final = 0.1  # a change of current, in kinetic currents, over which the tangent is good to 0.2%
_MOST_PASSES: Final = 6
_INSTANT_S: Final = 1e-6


class World(NamedTuple):
    pack: Pack
    circuit: Record
    relays: Records
    vehicle: Record
    route: Floats  # [row, (time, speed)]: the scenario's speed traces, one after another
    controls: Record
    charger: Record
    orders: Orders
    oracle: Record


@kernel
def _obey_switches(pack: Pack, orders: Orders, connected: bool, now_s: float) -> None:
    pack.whole.cooling = ordered(orders, COOLING, now_s) > 0.0 and pack.whole.cooling_works
    pack.whole.heating = connected and ordered(orders, HEATING, now_s) > 0.0  # it is fed from the link
    for index in range(len(pack.cells)):
        cell = pack.cells[index]
        cell.bleeding = cell.bleed_stuck or (ordered(orders, FIRST_BLEED + index, now_s) > 0.0 and not cell.bleed_open)
        cell.bleed_a = max(cell.voltage_v, 0.0) / pack.whole.bleed_ohm if cell.bleeding else 0.0


@kernel
def _allowed_a(world: World, now_s: float) -> tuple[float, float]:
    """The discharge and charge currents that the loads keep within. No load draws past the point of most power."""
    most_a = max(world.pack.whole.source_v, 0.0) / (2 * world.pack.whole.ohm)
    if not world.controls.obeys_limits:
        return most_a, most_a
    discharge_a = ordered(world.orders, DISCHARGE_LIMIT_A, now_s)
    return min(discharge_a, most_a), ordered(world.orders, CHARGE_LIMIT_A, now_s)


@kernel
def _connected_a(world: World, drawn_w: float, discharge_a: float, charge_a: float) -> float:
    """The current with the contactors closed: i = (e - √(e² - 4 r p)) / 2r for the motor, plus the other loads."""
    source_v, ohm, controls = world.pack.whole.source_v, world.pack.whole.ohm, world.controls
    motor_a = (source_v - math.sqrt(max(source_v**2 - 4 * ohm * drawn_w, 0.0))) / (2 * ohm) if drawn_w else 0.0
    loads_a = min(max(motor_a + controls.load_a, -charge_a), discharge_a)
    if not math.isnan(controls.forced_a):
        loads_a = controls.forced_a
    if world.pack.whole.heating:
        loads_a += world.pack.whole.heater_w / max(world.pack.whole.voltage_v, world.pack.whole.empty_v)
    siemens = world.circuit.link_siemens
    return (loads_a - world.charger.current_a + siemens * source_v) / (1.0 + siemens * ohm)


@kernel
def _flow(world: World, now_s: float, duration_s: float) -> None:
    pack, circuit, whole = world.pack, world.circuit, world.pack.whole
    connected = is_connected(circuit, world.relays)
    hold = hold_for(pack.tables, duration_s)
    linearise(pack, hold)

    discharge_a, charge_a = _allowed_a(world, now_s) if connected else (0.0, 0.0)
    discharge_w = discharge_a * (whole.source_v - whole.ohm * discharge_a)
    charge_w = charge_a * (whole.source_v + whole.ohm * charge_a)
    drawn_w = drive(world.vehicle, world.route, duration_s, discharge_w, charge_w)
    # The charger holds its voltage on a link that the other loads pull down.
    loads_a = _connected_a(world, drawn_w, discharge_a, charge_a) + world.charger.current_a if connected else 0.0
    loaded_v = whole.source_v - whole.ohm * loads_a if connected else 0.0
    regulate(world.charger, world.orders, now_s, duration_s, loaded_v, whole.ohm)

    link_a = 0.0
    if not connected:
        if is_precharging(circuit, world.relays):
            link_a = precharge(circuit, whole.voltage_v, duration_s)
        else:
            discharge_link(circuit, duration_s)
    for _ in range(_MOST_PASSES):
        if connected:
            link_a = _connected_a(world, drawn_w, discharge_a, charge_a)
        if share_current(pack, link_a + circuit.stray_a) < _SETTLED:
            break
        linearise(pack, hold)
    advance_cells(pack, hold)
    if connected:
        circuit.link_v = whole.voltage_v
    heat_fuse(circuit, link_a, duration_s)


@kernel
def _keep_totals(world: World, duration_s: float) -> None:
    whole, hours = world.pack.whole, duration_s / SECONDS_PER_HOUR
    whole.discharged_ah += whole.current_a * hours
    whole.discharged_wh += whole.current_a * whole.voltage_v * hours
    for cell in world.pack.cells:
        whole.lowest_v = min(whole.lowest_v, cell.voltage_v)
        whole.highest_v = max(whole.highest_v, cell.voltage_v)
        whole.hottest_c = max(whole.hottest_c, cell.core_c)


@kernel
def advance_world(world: World, now_s: float, until_s: float) -> float:
    """Take one step toward `until_s`, ending early where a relay moves. Returns the time reached."""
    pack = world.pack
    next_move_s = switch_relays(world.circuit, world.relays, world.orders, now_s, pack.whole)
    connected = is_connected(world.circuit, world.relays)
    longest_s = LONGEST_STEP_S if connected else _LONGEST_IDLE_STEP_S
    end_s = min(next_move_s, now_s + longest_s)
    if end_s > until_s - _INSTANT_S:
        end_s = until_s
    _obey_switches(pack, world.orders, connected, now_s)
    _flow(world, now_s, end_s - now_s)
    _keep_totals(world, end_s - now_s)
    watch_cells(world.oracle, pack, end_s - now_s)
    if end_s - pack.whole.slow_s >= _SLOW_PERIOD_S - _INSTANT_S:
        exchange_heat(pack, end_s - pack.whole.slow_s)
        read_tables(pack)
        pack.whole.slow_s = end_s
    return end_s
