"""Symptoms in the relays' feedback and the link voltage."""

import math
from typing import Final

from bmsd.kernels.arrays import Bools
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records
from bmsd.protection.readings import Readings
from bmsd.protection.symptoms import RELAYS, Symptom, dispute, note
from bmsd.records.freshness import fresh
from bmsd.records.measurements import Input

_LINK: Final = Input.LINK_VOLTAGE.value
_TIED: Final = 0.5  # %: a link that is tied to the pack keeps its share, and the slowest bleeder moves it further


@kernel
def _link_share(readings: Readings, pack: Record) -> float:
    """In %, of the pack voltage or of the sum of the cells, whichever the link is nearer to."""
    link_v = fresh(readings.inputs, _LINK, pack.now_s)
    pack_v = fresh(readings.inputs, Input.PACK_VOLTAGE.value, pack.now_s)
    by_sum = math.isnan(pack_v) or abs(link_v - pack.believed_sum_v) < abs(link_v - pack_v)
    return 100.0 * link_v / (pack.believed_sum_v if by_sum else pack_v)


@kernel
def _observe_link(readings: Readings, pack: Record, energised: bool, symptoms: Records) -> None:
    inputs, share = readings.inputs, _link_share(readings, pack)
    if energised or math.isnan(pack.share_at_opening):
        pack.share_at_opening, pack.link_moved = math.nan if energised else share, False
    pack.link_moved |= abs(share - pack.share_at_opening) > _TIED
    # Two contacts that close by themselves later bring the link back.
    if pack.link_moved and share > 100.0 - _TIED > pack.share_before + _TIED:
        pack.share_at_opening, pack.link_moved = share, False
    pack.share_before = share
    note(symptoms, Symptom.LINK_SHARE, 0, 0.0 if pack.link_moved else share, inputs.samples[_LINK])
    note(symptoms, Symptom.LINK_GAP, 0, 100.0 - share, inputs.samples[_LINK])
    # Counted by the slower signal, or a sag could be paired with a current from before the load.
    idle_gap = 100.0 - share if abs(pack.current_a) <= pack.idle_a else 0.0
    note(symptoms, Symptom.IDLE_LINK_GAP, 0, idle_gap, min(inputs.samples[_LINK], inputs.samples[pack.signal]))
    dispute(symptoms, Symptom.LINK_GAP, 0, readings.contradicted[_LINK])
    dispute(symptoms, Symptom.IDLE_LINK_GAP, 0, readings.contradicted[_LINK])


@kernel
def observe_switchgear(readings: Readings, pack: Record, commanded: Bools, symptoms: Records) -> None:
    inputs, energised = readings.inputs, False
    for relay in range(len(RELAYS)):
        closed, sample = fresh(inputs, RELAYS[relay], pack.now_s), inputs.samples[RELAYS[relay]]
        note(symptoms, Symptom.RELAY_CLOSED, relay, 0.0 if commanded[relay] else closed, sample)
        note(symptoms, Symptom.RELAY_OPEN, relay, 1.0 - closed if commanded[relay] else 0.0, sample)
        dispute(symptoms, Symptom.RELAY_CLOSED, relay, readings.contradicted[RELAYS[relay]])
        dispute(symptoms, Symptom.RELAY_OPEN, relay, readings.contradicted[RELAYS[relay]])
        energised |= commanded[relay]
    note(symptoms, Symptom.TICK_GAP, 0, pack.elapsed_s if energised else 0.0, pack.ticks)
    _observe_link(readings, pack, energised, symptoms)
