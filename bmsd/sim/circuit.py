"""The high-voltage circuit: fuse, three relays and their driver, precharge resistor and link capacitor."""

import math
from typing import Final

from bmsd.config.root import Config
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.sim.hardware import Circuit
from bmsd.sim.orders import CLOSE_NEGATIVE, Orders, ordered

RELAYS: Final = ("negative", "precharge", "positive")
NEGATIVE, PRECHARGE, POSITIVE = range(len(RELAYS))
HEALTHY_SUPPLY_V: Final = 13.5

_FUSE_OVER_RATING: Final = 1.25
_FUSE_MELTS_S: Final = 10.0  # its I²t over the square of its rating: 3.3 s at twice the rating, 0.1 s at ten times
_WELDS_MAKING: Final = 0.25  # of the highest pack voltage
_WELDS_BREAKING: Final = 1.5  # of the current that the contactors are rated to break
_INSTANT_S: Final = 1e-6


def build_circuit(settings: Circuit, config: Config) -> Record:
    ratings = config.ratings
    return record(
        weld_making_v=settings.weld_making_v or _WELDS_MAKING * config.pack.series * ratings.cell_voltage_max_v,
        weld_breaking_a=settings.weld_breaking_a or _WELDS_BREAKING * config.contactors.breaking_a(ratings),
        close_delay_s=settings.close_delay_s,
        open_delay_s=settings.open_delay_s,
        precharge_ohm=settings.precharge_ohm,
        link_discharge_s=settings.link_discharge_s,
        fuse_a=settings.fuse_a or _FUSE_OVER_RATING * ratings.highest_current_a,
        fuse_heat_a2s=0.0,
        fuse_blown=False,
        link_v=0.0,
        worst_closing_v=0.0,  # across the main contacts as they made
        worst_breaking_a=0.0,  # through them as they parted
        **healthy_circuit(settings),
    )


def healthy_circuit(settings: Circuit) -> dict[str, float]:
    """The fields that faults change."""
    return {
        "link_capacitance_f": settings.link_capacitance_f,
        "link_siemens": 0.0,
        "stray_a": 0.0,
        "positive_isolation_ohm": settings.isolation_ohm,
        "negative_isolation_ohm": settings.isolation_ohm,
        "monitor_ok": True,
        "test_switches_work": True,
        "interlock_closed": True,
        "crashed": False,
        "supply_v": HEALTHY_SUPPLY_V,
    }


def build_relays() -> Records:
    """`welded` is an injected fault, and `fused` a weld by bad switching, which nothing heals."""
    flags = dict.fromkeys(("energised", "closed", "welded", "fused", "stuck_open"), False)
    return records(len(RELAYS), moves_s=math.inf, **flags)


@inline
def is_connected(circuit: Record, relays: Records) -> bool:
    return relays[NEGATIVE].closed and relays[POSITIVE].closed and not circuit.fuse_blown


@inline
def is_precharging(circuit: Record, relays: Records) -> bool:
    return relays[NEGATIVE].closed and relays[PRECHARGE].closed and not circuit.fuse_blown


@kernel
def _move(circuit: Record, relays: Records, index: int, closed: bool, pack: Record) -> None:
    """The contact that completes or breaks the circuit takes the arc."""
    relay, was_connected = relays[index], is_connected(circuit, relays)
    relay.closed = closed
    if is_connected(circuit, relays) and not was_connected:
        across_v = abs(pack.voltage_v - circuit.link_v)
        circuit.worst_closing_v = max(circuit.worst_closing_v, across_v)
        relay.fused = across_v > circuit.weld_making_v
    elif was_connected and not is_connected(circuit, relays):
        circuit.worst_breaking_a = max(circuit.worst_breaking_a, abs(pack.current_a))
        relay.closed = relay.fused = abs(pack.current_a) > circuit.weld_breaking_a


@kernel
def switch_relays(circuit: Record, relays: Records, orders: Orders, now_s: float, pack: Record) -> float:
    """Follow the driver's orders, after each relay's delay. Returns when something is next due to move."""
    next_s = math.inf
    for index in range(len(relays)):
        relay, slot = relays[index], CLOSE_NEGATIVE + index
        energised = ordered(orders, slot, now_s + _INSTANT_S) > 0.0
        if energised != relay.energised:
            relay.energised = energised
            relay.moves_s = now_s + (circuit.close_delay_s if energised else circuit.open_delay_s)
        if relay.moves_s <= now_s + _INSTANT_S:
            relay.moves_s = math.inf
        at_rest = relay.moves_s == math.inf
        closed = relay.welded or relay.fused or (not relay.stuck_open and (energised if at_rest else relay.closed))
        if closed != relay.closed:
            _move(circuit, relays, index, closed, pack)
        next_s = min(next_s, relay.moves_s, orders.time_s[slot] + orders.timeout_s[slot] if energised else math.inf)
    return next_s


@kernel
def precharge(circuit: Record, pack_v: float, duration_s: float) -> float:
    """Charge the link through the resistor, exactly for any duration. Returns the current at the end."""
    divider = 1.0 + circuit.precharge_ohm * circuit.link_siemens
    tau_s = circuit.precharge_ohm * circuit.link_capacitance_f / divider
    steady_v, decay = pack_v - pack_v / divider, math.exp(-duration_s / tau_s)
    passing_v = pack_v - circuit.link_v - steady_v
    across_v = steady_v + passing_v * decay
    circuit.link_v = pack_v - across_v
    return across_v / circuit.precharge_ohm


@kernel
def discharge_link(circuit: Record, duration_s: float) -> None:
    """The inverter empties its capacitor once the pack is gone."""
    per_s = 1.0 / circuit.link_discharge_s + circuit.link_siemens / circuit.link_capacitance_f
    circuit.link_v *= math.exp(-duration_s * per_s)


@kernel
def heat_fuse(circuit: Record, current_a: float, duration_s: float) -> None:
    circuit.fuse_heat_a2s = max(circuit.fuse_heat_a2s + (current_a**2 - circuit.fuse_a**2) * duration_s, 0.0)
    if circuit.fuse_heat_a2s > _FUSE_MELTS_S * circuit.fuse_a**2:
        circuit.fuse_blown = True
