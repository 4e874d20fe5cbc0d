"""The simulated sensors' frames, and what can befall them on the wire."""

import math
from typing import Any, NamedTuple

import numpy as np

from bmsd.canbus import reference_frames
from bmsd.canbus.dbc import Catalogue
from bmsd.canbus.encoder import Schedule, Writing, schedule_for, take_due, write_frame
from bmsd.canbus.guards import ABSENT
from bmsd.canbus.units import OHM, conversion
from bmsd.files import shipped
from bmsd.kernels.arrays import Ints
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.frames import Frames, empty_frames
from bmsd.records.measurements import Input
from bmsd.sim.hardware import Sensors
from bmsd.sim.instruments import Instruments, take_reading
from bmsd.sim.random_numbers import RandomStream, uniform


class Transmitters(NamedTuple):
    plan: Schedule
    schedule: Records  # [frame]: what is wrong with each
    slots: Ints  # [frame, signal]: the readings that each carries
    latest: Frames  # [message]
    wire: Record
    sent: Frames
    rng: RandomStream


def build_transmitters(settings: Sensors, cells: int, sensors: int, random: np.random.Generator) -> Transmitters:
    catalogue = Catalogue([shipped.REFERENCE_DBC])
    names = [reference_frames.INPUTS[signal.name.lower()][0] for signal in Input]
    names += reference_frames.grouped_names(reference_frames.INPUTS["cell_voltage"][0], cells)
    names += reference_frames.grouped_names(reference_frames.INPUTS["temperature"][0], sensors)
    periods_s = {"CellVoltages": settings.cell_period_s, "Temperatures": settings.temperature_period_s}
    writings = []
    for slot, target in enumerate(map(catalogue.locate, names)):
        period_s = periods_s.get(target.message.name) or (target.message.cycle_time or 0) / 1000
        per_unit, _ = conversion(target.signal.unit, OHM) or (1.0, 0.0)
        writings.append(Writing(target, slot, period_s, factor=1 / per_unit))
    plan = schedule_for(sorted(writings, key=lambda writing: writing.target.message.frame_id))

    count = len(plan.rows)
    slots = np.full((count, max(plan.rows["last"] - plan.rows["first"])), ABSENT)
    for index, row in enumerate(plan.rows):
        slots[index, : row.last - row.first] = plan.parts["slot"][row.first : row.last]
    return Transmitters(
        plan=plan,
        schedule=records(count, silent=False, corrupt=False, repeated=False, quiet_until_s=-math.inf),
        slots=slots,
        latest=empty_frames(len(plan.guards)),
        wire=record(lost_share=settings.lost_share, corrupt_share=settings.corrupt_share),
        sent=empty_frames(count),
        rng=RandomStream.seeded(random),
    )


@inline
def _flip_a_bit(frame: Any, rng: RandomStream) -> None:
    bit = int(uniform(rng) * 8 * frame["length"])
    frame["data"][bit // 8] ^= 1 << bit % 8


@kernel
def corrupt(frames: Frames, rng: RandomStream) -> None:
    for index in range(len(frames)):
        _flip_a_bit(frames[index], rng)


@kernel
def transmit(transmitters: Transmitters, instruments: Instruments, cells: Records, now_s: float) -> int:
    """Put the frames that are due into `sent`, and return their number."""
    plan, rng, sent, count = transmitters.plan, transmitters.rng, transmitters.sent, 0
    for index in range(len(plan.rows)):
        row, trouble = plan.rows[index], transmitters.schedule[index]
        if not take_due(plan, row, instruments.readings, now_s) or trouble.silent or now_s < trouble.quiet_until_s:
            continue
        if not (trouble.repeated and transmitters.latest[row.guard]["length"]):
            for position in range(transmitters.slots.shape[1]):
                if transmitters.slots[index, position] != ABSENT:
                    take_reading(instruments, cells, transmitters.slots[index, position], now_s)
            write_frame(plan, row, instruments.readings, now_s, transmitters.latest[row.guard])
        sent[count] = transmitters.latest[row.guard]
        sent[count]["time_s"] = now_s
        if trouble.corrupt or uniform(rng) < transmitters.wire.corrupt_share:
            _flip_a_bit(sent[count], rng)
        if uniform(rng) >= transmitters.wire.lost_share:
            count += 1
    return count
