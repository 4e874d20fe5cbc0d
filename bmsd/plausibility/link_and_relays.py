"""With the contactors closed, the link, the pack voltage, the relays' feedback and the current tell one story."""

from typing import Final

from bmsd.kernels.jit import kernel
from bmsd.plausibility.start_up_values import booted_s
from bmsd.plausibility.state import State
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input

_LINK, _PACK = Input.LINK_VOLTAGE.value, Input.PACK_VOLTAGE.value
_NEGATIVE, _PRECHARGE, _POSITIVE = (
    Input.NEGATIVE_CLOSED.value,
    Input.PRECHARGE_CLOSED.value,
    Input.POSITIVE_CLOSED.value,
)
_PLUG: Final = Input.CHARGER_PLUGGED.value
_FLOWING: Final = 0.25  # of the idle current
_LINK_OFF, _LINK_HELD, _PACK_OFF = 0.1, 0.05, 0.03  # shares of the pack's voltage
_DISPROVED_S: Final = 0.5  # of current across a gap, after which the link's reading stays suspect without any
_COASTING_S: Final = 10.0  # a blown fuse looks like a dead link sensor, until the vehicle next draws current
_DEAD_SUPPLY_V: Final = 6.0  # no coil holds below this, and no sensor reports


@kernel
def _judge_voltages(state: State, flowing: bool, feedback_closed: bool) -> float:
    """Returns the link's distance from the nearer of the two pack voltages, as a share."""
    pack, inputs = state.memory.pack, state.seen.inputs
    link_v, pack_v = fresh(inputs, _LINK, pack.now_s), fresh(inputs, _PACK, pack.now_s)
    from_sum, from_pack = abs(link_v / pack.sum_v - 1.0), abs(link_v - pack_v) / pack.sum_v
    gap = from_pack if from_pack < from_sum else from_sum
    if pack.closed and gap > _LINK_OFF:
        pack.gap_s += pack.elapsed_s
        pack.disproved_s += pack.elapsed_s * flowing
    else:
        pack.gap_s = pack.disproved_s = 0.0
    coasting = feedback_closed and pack.gap_s < _COASTING_S
    state.contradicted[_LINK] = pack.gap_s > 0.0 and (flowing or coasting or pack.disproved_s > _DISPROVED_S)
    state.contradicted[_PACK] = pack.closed and from_pack > _PACK_OFF and from_sum < from_pack / 3
    if pack.reads_zero and not pack.in_control:
        state.contradicted[_PACK] = abs(pack.current_a) > pack.idle_a and pack.now_s > booted_s(pack, 0.0)
    return gap


@kernel
def _judge_plug(state: State) -> None:
    """Nobody plugs in a vehicle within seconds of driving it. If the charger sees the pack, somebody has."""
    pack, inputs = state.memory.pack, state.seen.inputs
    read = fresh(inputs, _PLUG, pack.now_s) > 0.0
    if pack.driving and abs(pack.zeroed_a) > pack.idle_a:
        pack.loaded_s = pack.now_s
    doubted = state.contradicted[_PLUG] if pack.plug_read else pack.now_s - pack.loaded_s < _COASTING_S
    confirmed = fresh(inputs, Input.CHARGER_VOLTAGE.value, pack.now_s) > pack.sum_v / 2
    state.contradicted[_PLUG], pack.plug_read = pack.driving and read and doubted and not confirmed, read


@kernel
def judge_circuit(state: State) -> None:
    pack, inputs, contradicted = state.memory.pack, state.seen.inputs, state.contradicted
    negative, positive = fresh(inputs, _NEGATIVE, pack.now_s), fresh(inputs, _POSITIVE, pack.now_s)
    flowing = abs(pack.zeroed_a) > _FLOWING * pack.idle_a
    gap = _judge_voltages(state, flowing, negative == positive == 1.0)
    conducts = pack.closed and (flowing or gap < _LINK_HELD)
    contradicted[_NEGATIVE] = conducts and negative == 0.0 and positive != 0.0
    contradicted[_POSITIVE] = conducts and positive == 0.0 and negative != 0.0
    # It was seen to open while closing, and has not been switched since.
    contradicted[_PRECHARGE] = conducts and fresh(inputs, _PRECHARGE, pack.now_s) == 1.0
    supply = Input.SUPPLY_VOLTAGE.value
    contradicted[supply] = conducts and fresh(inputs, supply, pack.now_s) < _DEAD_SUPPLY_V
    _judge_plug(state)
