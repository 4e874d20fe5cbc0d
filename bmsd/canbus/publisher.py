"""The last stage: the snapshot becomes frames."""

import functools
import struct
from collections.abc import Iterator
from operator import attrgetter
from typing import Final, NamedTuple

import numpy as np

from bmsd.canbus import reference_frames
from bmsd.canbus.dbc import Catalogue, Located
from bmsd.canbus.encoder import Schedule, Writing, schedule_for, take_due, write_frame
from bmsd.canbus.guards import ABSENT, declared_protection
from bmsd.canbus.mapping import blaming, bus_index, resolve_protections
from bmsd.canbus.quantities import (
    CELL_COLUMNS,
    DIRECTIONS,
    FAULT_SIGNALS,
    FAULT_WORD_BITS,
    FAULT_WORDS,
    HORIZON_NAMES,
    SCALARS,
    UNITS_BY_SUFFIX,
    limit_message,
    limit_name,
)
from bmsd.canbus.units import conversion
from bmsd.config.output import OutputMessage, Quantity
from bmsd.config.root import Config
from bmsd.errors import suggestion
from bmsd.kernels.arrays import NO_CELL, Bools, Floats, Ints, unknown
from bmsd.kernels.jit import bind, inline, kernel
from bmsd.records.commands import ChargeState
from bmsd.records.contactors import Circuit, ContactorState
from bmsd.records.events import Severity
from bmsd.records.faults import STOPPED_CODE, Fault
from bmsd.records.frames import Frames, empty_frames
from bmsd.records.obstacles import Obstacle
from bmsd.records.snapshot import Snapshot

_CELL_FRAMES_PER_S: Final = 50.0
_LIMIT_SIGNALS: Final = {"a": "Current", "w": "Power", "constraint": "Constraint", "cell": "Cell"}
_LIMITS: Final = [
    (direction, horizon, part) for direction in DIRECTIONS for part in _LIMIT_SIGNALS for horizon in HORIZON_NAMES
]
# The slots: these, then the fault words, each cell's bleed switch, and the cell columns.
NAMES: Final = (*SCALARS, *FAULT_SIGNALS, *(limit_name(*limit) for limit in _LIMITS))
_SLOTS: Final = {name: slot for slot, name in enumerate(NAMES)}
_FIRST_FAULT: Final = len(SCALARS)
_FIRST_LIMIT: Final = _FIRST_FAULT + len(FAULT_SIGNALS)
_FIRST_WORD: Final = len(NAMES)
_FIRST_BLEED: Final = _FIRST_WORD + FAULT_WORDS
_SWITCHED_OFF: Final = [
    _SLOTS[name]
    for name in NAMES
    if name.startswith(("close_", "charger_", "cooling", "heating", "discharge_limit", "charge_limit"))
]

# What a receiver must be left with. Zero would read as "no fault".
_STOPPED: Final = {
    "contactor_state": ContactorState.FAULT,
    "fatal": 1,
    "fault_count": 1,
    "fault_code": STOPPED_CODE,
    "fault_severity": Severity.FATAL,
    "fault_cell": NO_CELL,
    "closing_obstacle": Obstacle.SHUTTING_DOWN,
    "closing_fault_code": 0,
    "closing_cell": NO_CELL,
    "charge_state": ChargeState.ABORTED,
    "charge_obstacle": Obstacle.SHUTTING_DOWN,
    "charge_fault_code": 0,
    "circuit": Circuit.UNKNOWN,
}
_LAST_WORDS: Final = ("BmsStatus", "BmsFaults", "BmsObstacles")


class _Columns(NamedTuple):
    limits: tuple[tuple[Floats, Floats, Ints, Ints], ...]
    bleed: Bools
    cells: tuple[Floats, ...]
    final: Bools  # [frame]: sent when bmsd stops


class Publisher:
    def __init__(self, config: Config, snapshot: Snapshot) -> None:
        catalogue, commands = Catalogue(config.dbc), snapshot.commands
        with blaming(config, "output"):
            self.writings = _writings(config, catalogue)
            self.schedule = schedule_for(self.writings, resolve_protections(config, catalogue))
        self._scalars = attrgetter(*(scalar.path for scalar in SCALARS.values()))
        self._pack_scalars = struct.Struct(f"{len(SCALARS)}d").pack_into
        self._values = unknown(_FIRST_BLEED + config.cell_channels * (1 + len(CELL_COLUMNS)))
        self._buffer = self._values.data
        self._standing: tuple[Fault, ...] | None = None
        self._frames = frames = empty_frames(len(self.schedule.rows))
        last_words = [catalogue.message(name).frame_id for name in _LAST_WORDS if config.in_control]
        columns = _Columns(
            tuple(
                (each.current_a, each.power_w, each.constraint, each.cell)
                for each in (commands.discharge, commands.charge)
            ),
            commands.bleed,
            tuple(attrgetter(column.path)(snapshot) for column in CELL_COLUMNS),
            self.schedule.rows["commands"] | np.isin(self.schedule.rows["can_id"], last_words),
        )
        self._publish = bind(_publish, self.schedule, columns, self._values, frames, example=(0.0, False))

    @property
    def relay_buses(self) -> int:
        """Bit n is set if bus n carries a relay command."""
        relays = [
            each for each in self.writings if 0 <= each.slot < len(NAMES) and NAMES[each.slot].startswith("close_")
        ]
        return sum({1 << each.bus for each in relays})

    def due(self, now_s: float, snapshot: Snapshot) -> Frames:
        self._pack_scalars(self._buffer, 0, *self._scalars(snapshot))
        if snapshot.faults.standing is not self._standing:
            self._note_faults(snapshot.faults.standing)
        return self._frames[: self._publish(now_s, False)]

    def all_off(self, now_s: float) -> Frames:
        """Every command frame at once, with everything switched off, every limit zero, and a fatal fault shown."""
        values = self._values
        values[:] = np.nan
        values[_SWITCHED_OFF] = 0.0
        values[[_SLOTS[name] for name in _STOPPED]] = list(_STOPPED.values())
        self._standing = None
        return self._frames[: self._publish(now_s, True)]

    def _note_faults(self, standing: tuple[Fault, ...]) -> None:
        self._standing = standing
        worst = (
            (standing[0].diagnosis.code, standing[0].diagnosis.severity, standing[0].cell) if standing else (0, 0, -1)
        )
        self._values[_FIRST_FAULT:_FIRST_LIMIT] = len(standing), *worst
        bits = sum({1 << fault.diagnosis.code for fault in standing})
        words = [bits >> FAULT_WORD_BITS * word & (2**FAULT_WORD_BITS - 1) for word in range(FAULT_WORDS)]
        self._values[_FIRST_WORD:_FIRST_BLEED] = words


def _writings(config: Config, catalogue: Catalogue) -> list[Writing]:
    """Most urgent first: the commands, each in the order in which the bus would arbitrate, and then the results."""
    if config.output.bus is None and not config.in_control:
        return []
    bus = 0 if config.output.bus is None else bus_index(config, config.output.bus)
    cells, writings = 0 if config.signals.extremes_only else config.pack.series, []
    is_sealed = functools.cache(lambda message: declared_protection(message) is not None)
    for name, slot, factor, offset in _reference_signals(cells):
        target = catalogue.locate(name)
        period_s = (target.message.cycle_time or 100) / 1000
        if target.message.name == "BmsCell":
            period_s = max(period_s, cells / _CELL_FRAMES_PER_S)
        commands = is_sealed(target.message)
        is_limit = slot < len(NAMES) and _is_limit(NAMES[slot])
        writings.append(Writing(target, slot, period_s, bus, factor, offset, commands, is_limit))
    if not config.in_control:
        writings = [writing for writing in writings if not writing.commands]
    else:
        default = (reference_frames.ELCON_COMMAND,) if reference_frames.uses_reference(config) else ()
        for number, message in enumerate(default if config.output.messages is None else config.output.messages, 1):
            with blaming(config, f"output.messages[{number}]"):
                writings += _mapped(message, catalogue, bus if message.bus is None else bus_index(config, message.bus))
    return sorted(writings, key=lambda writing: (not writing.commands, writing.target.message.frame_id))


def _is_limit(name: str) -> bool:
    return name.startswith(("discharge_limit", "charge_limit", "charger_")) and name.endswith(("_a", "_w", "_v"))


def _is_cell_number(name: str) -> bool:
    return name.endswith("_cell")


def _reference_signals(cells: int) -> Iterator[tuple[str, int, float, float]]:
    for name, scalar in SCALARS.items():
        if scalar.signal:
            yield scalar.signal, _SLOTS[name], scalar.factor, scalar.offset
    for name, signal in FAULT_SIGNALS.items():
        yield signal, _SLOTS[name], 1.0, _is_cell_number(name)
    for direction, horizon, part in _LIMITS:
        name = limit_name(direction, horizon, part)
        yield f"{limit_message(direction, horizon)}.{_LIMIT_SIGNALS[part]}", _SLOTS[name], 1.0, _is_cell_number(name)
        if horizon == "10s" and _is_limit(name):
            yield f"BmsCapability.{direction.title()}{_LIMIT_SIGNALS[part]}", _SLOTS[name], 1.0, 0.0
    for word in range(FAULT_WORDS):
        yield f"Group={word}:BmsFaultSet.Standing", _FIRST_WORD + word, 1.0, 0.0
    for cell, name in enumerate(reference_frames.bleed_names(cells)):
        yield name, _FIRST_BLEED + cell, 1.0, 0.0
        for position, column in enumerate(CELL_COLUMNS, start=1):
            yield f"Cell={cell + 1}:BmsCell.{column.signal}", _FIRST_BLEED + position * cells + cell, column.factor, 0.0


def _mapped(message: OutputMessage, catalogue: Catalogue, bus: int) -> Iterator[Writing]:
    for name, given in message.signals.items():
        *indices, signal = name.split(":")
        target = catalogue.locate(":".join([*indices, f"{message.name}.{signal}"]))
        if isinstance(given, float):
            yield Writing(target, ABSENT, message.period_s, bus, 0.0, given, commands=True)
            continue
        source = Quantity(quantity=given) if isinstance(given, str) else given
        if source.quantity not in _SLOTS:
            hint = suggestion(source.quantity, NAMES) or " docs/can.md lists them"
            raise ValueError(f"no quantity is called `{source.quantity}`.{hint}")
        factor, offset = _into_unit(source.quantity, target)
        factor, offset = factor * source.factor, offset * source.factor + source.offset
        slot, is_limit = _SLOTS[source.quantity], _is_limit(source.quantity)
        yield Writing(target, slot, message.period_s, bus, factor, offset, commands=True, rounds_down=is_limit)


def _into_unit(quantity: str, target: Located) -> tuple[float, float]:
    """The factor and offset to the unit that the DBC gives the signal."""
    if _is_cell_number(quantity):
        return 1.0, 1.0
    if quantity.startswith(("soc", "soh")) and "%" in (target.signal.unit or ""):
        return 100.0, 0.0
    unit = UNITS_BY_SUFFIX.get(quantity.rpartition("_")[2])
    factor, offset = (conversion(target.signal.unit, unit) if unit else None) or (1.0, 0.0)
    return 1 / factor, -offset / factor


@inline
def _copy(column: Floats | Ints | Bools, values: Floats, first: int) -> int:
    for index in range(len(column)):
        values[first + index] = column[index]
    return first + len(column)


@inline
def _gather(columns: _Columns, values: Floats) -> None:
    slot = _FIRST_LIMIT
    for current_a, power_w, constraint, cell in columns.limits:
        slot = _copy(power_w, values, _copy(current_a, values, slot))
        slot = _copy(cell, values, _copy(constraint, values, slot))
    slot = _copy(columns.bleed, values, _FIRST_BLEED)
    for column in columns.cells:
        slot = _copy(column, values, slot)


@kernel
def _publish(schedule: Schedule, columns: _Columns, values: Floats, frames: Frames, now_s: float, off: bool) -> int:
    if not off:
        _gather(columns, values)
    count = 0
    for index in range(len(schedule.rows)):
        row = schedule.rows[index]
        due = take_due(schedule, row, values, now_s)
        if columns.final[index] if off else due:
            write_frame(schedule, row, values, now_s, frames[count])
            count += 1
    return count
