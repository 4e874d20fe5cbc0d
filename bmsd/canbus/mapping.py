"""From `[signals]` and the DBC to the readings that the decoder takes.

The slots are the Inputs, then the cell voltages, then the temperatures.
"""

import copy
import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final, NamedTuple

import numpy as np
from cantools.database.can import Message, Signal

from bmsd.canbus import reference_frames
from bmsd.canbus.columns import catalogue_of
from bmsd.canbus.dbc import Catalogue, Condition, Located, condition_in, signal_in
from bmsd.canbus.decode_plan import ANY_BUS, Direction, Reading
from bmsd.canbus.fields import field_of, raw_range
from bmsd.canbus.guards import build_guard
from bmsd.canbus.j1939 import pattern_of
from bmsd.canbus.units import AMPERE, CELSIUS, EXAMPLES, OHM, VOLT, conversion
from bmsd.config.root import Config
from bmsd.config.signals import (
    Analogue,
    Cells,
    CellVoltages,
    Current,
    Protection,
    RequestSource,
    Signals,
    Source,
    Switch,
    Temperatures,
)
from bmsd.config.templates import expand
from bmsd.errors import InputError, suggestion
from bmsd.kernels.arrays import Bools, Floats, unknown
from bmsd.records.measurements import Input

FIRST_CELL: Final = len(Input)
MAX_SENSORS: Final = 2048
_TIMEOUT_LOOPS: Final = 5  # no timeout is shorter by default, so that a slow loop does not starve its own inputs
_PLACEHOLDER_BITS: Final = 8  # a narrower signal needs all of its values


class Kind(NamedTuple):
    """What a quantity can be. A reading outside the range is a sensor's placeholder or failure."""

    unit: str = ""
    low: float = 0.0
    high: float = 1.0
    timeout_s: float = 1.0


_CURRENT: Final = Kind(AMPERE, -30e3, 30e3, 0.5)
_HIGH_VOLTAGE: Final = Kind(VOLT, -6e3, 6e3)
_TEMPERATURE: Final = Kind(CELSIUS, -39.9, 200.0, 10.0)
EXTREMES: Final = ("cell_voltage_min", "cell_voltage_max")
KINDS: Final = {
    **dict.fromkeys(("cell_voltage", *EXTREMES), Kind(VOLT, 0.1, 5.5, 3.0)),
    "temperature": _TEMPERATURE,
    "ambient_temperature": _TEMPERATURE,
    "current": _CURRENT,
    "second_current": _CURRENT,
    "charger_current": _CURRENT._replace(timeout_s=5.0),
    "pack_voltage": _HIGH_VOLTAGE._replace(low=0.1),
    "link_voltage": _HIGH_VOLTAGE,
    "chassis_positive_voltage": _HIGH_VOLTAGE,
    "chassis_negative_voltage": _HIGH_VOLTAGE,
    "charger_voltage": _HIGH_VOLTAGE._replace(timeout_s=5.0),
    "charger_fault": Kind(timeout_s=5.0),
    "supply_voltage": Kind(VOLT, 0.1, 100.0, 3.0),
    "isolation_resistance": Kind(OHM, 0.0, math.inf, 5.0),
    "isolation_monitor_ok": Kind(timeout_s=5.0),
    "isolation_switches": Kind(high=3.0),
    "request": Kind(high=2.0, timeout_s=0.5),
}


class Mapping(NamedTuple):
    catalogue: Catalogue
    readings: list[Reading]
    timeouts_s: Floats  # [slot]
    covers: Bools  # [sensor, cell]
    protections: dict[Message, Protection]
    cell_sources: list[tuple[int, float | None]]  # for each table of cell voltages: how many, and their configured lag


@contextmanager
def blaming(config: Config, place: str) -> Iterator[None]:
    """Turn a ValueError into the error that names the file and the key."""
    try:
        yield
    except ValueError as error:
        cause = str(error).rstrip(".")
        raise InputError(f"{config.source}: {place}: {cause}{'' if cause.endswith('?') else '.'}") from None


def bus_index(config: Config, name: str) -> int:
    if name not in config.buses:
        raise ValueError(f"there is no [buses.{name}].{suggestion(name, config.buses)}")
    return list(config.buses).index(name)


def resolve_protections(config: Config, catalogue: Catalogue) -> dict[Message, Protection]:
    protections = {}
    for template, protection in config.signals.protected.items():
        with blaming(config, f"signals.protected.{template}"):
            for message in map(catalogue.message, expand([template])):
                build_guard(message, protection, [])
                protections[message] = protection
    return protections


def resolve_mapping(config: Config) -> Mapping:
    catalogue, cells = catalogue_of(config), config.pack.series
    readings: list[Reading] = []
    timeouts_s: dict[int, float] = {}
    covers: list[Bools] = [np.zeros((0, config.cell_channels), np.bool_)]

    def take(key: str, source: Source, first_slot: int) -> int:
        found = _readings(config, catalogue, key, source, first_slot)
        readings.extend(found)
        timeouts_s.update(dict.fromkeys((reading.slot for reading in found), _timeout_s(config, key, source)))
        return len(found)

    def take_one(key: str, slot: int) -> None:
        with blaming(config, f"signals.{key}"):
            for source in _sources(config, key):
                if (count := take(key, source, slot)) != 1:
                    raise ValueError(f"names {count} signals, where one is wanted")

    slot = FIRST_CELL
    cell_sources: list[tuple[int, float | None]] = []
    if config.signals.extremes_only:
        for key in EXTREMES:
            take_one(key, slot)
            slot += 1
        cell_sources.append((len(EXTREMES), None))
    else:
        with blaming(config, "signals.cell_voltage"):
            for source in _sources(config, "cell_voltage"):
                assert isinstance(source, CellVoltages)
                cell_sources.append((take("cell_voltage", source, slot), source.lag_s))
                slot += cell_sources[-1][0]
            _require_every_cell(slot - FIRST_CELL, cells)
    with blaming(config, "signals.temperature"):
        for source in _sources(config, "temperature"):
            assert isinstance(source, Temperatures)
            count = take("temperature", source, slot)
            slot += count
            if slot - FIRST_CELL - config.cell_channels > MAX_SENSORS:
                raise ValueError(f"more than the {MAX_SENSORS} sensors that bmsd reads")
            covers.append(_covers(source, count, cells))
            if config.signals.extremes_only:  # they may be anywhere in the pack
                covers[-1] = np.tile(covers[-1].any(axis=1, keepdims=True), len(EXTREMES))
    for signal in Input:
        take_one(signal.name.lower(), signal.value)

    by_slot = unknown(slot)
    by_slot[list(timeouts_s)] = list(timeouts_s.values())
    protections = resolve_protections(config, catalogue)
    return Mapping(catalogue, readings, by_slot, np.concatenate(covers), protections, cell_sources)


def _sources(config: Config, key: str) -> tuple[Source, ...]:
    signals = config.signals
    if key not in signals.model_fields_set and reference_frames.uses_reference(config):
        signals = Signals.model_validate({key: True})
    given = getattr(signals, key)
    return given if isinstance(given, tuple) else () if given is None else (given,)


def _require_every_cell(count: int, cells: int) -> None:
    if count == 0:
        raise ValueError("names no signal. Map the cell voltages, or let `bmsd init` draft the mapping")
    if count != cells:
        hint = "List the unused ones under `skip`, or run `bmsd init --log` to find them"
        if count < cells:
            keys = " and ".join(f"signals.{key}" for key in EXTREMES)
            hint = f"If they are the lowest and the highest cell, map them as {keys}" * (count == len(EXTREMES))
        raise ValueError(f"matches {count} signals, but pack.series is {cells}. {hint}".strip())


def _timeout_s(config: Config, key: str, source: Source) -> float:
    default_s = KINDS.get(key, Kind()).timeout_s if source.name else reference_frames.INPUTS[key][1]
    return source.timeout_s or max(default_s, _TIMEOUT_LOOPS * config.rates.loop_s)


def _names(config: Config, key: str, source: Source) -> list[str]:
    if source.name:
        return expand(source.name)
    stem, cells = reference_frames.INPUTS[key][0], config.pack.series
    if isinstance(source, Temperatures):
        count = (
            len(source.covers)
            if isinstance(source.covers, tuple)
            else math.ceil(cells / reference_frames.CELLS_PER_SENSOR)
        )
        return reference_frames.grouped_names(stem, count)
    return (
        reference_frames.grouped_names(stem, cells + len(expand(source.skip))) if isinstance(source, Cells) else [stem]
    )


def _readings(config: Config, catalogue: Catalogue, key: str, source: Source, first_slot: int) -> list[Reading]:
    located = [catalogue.locate(name) for name in _names(config, key, source)]
    flags = _validity_flags(source, located)
    skipped = [catalogue.locate(name).name for name in expand(source.skip)] if isinstance(source, Cells) else []
    names = dict.fromkeys(skipped, 0)
    for each in located:
        names[each.name] = names.get(each.name, 0) + 1
    for name, count in names.items():
        if count != 1:
            raise ValueError(f"names {name} twice" if count else f"`skip` lists {name}, which `name` does not")
    bus = ANY_BUS if source.bus is None else bus_index(config, source.bus)
    kept = [(each, valid_when) for each, valid_when in zip(located, flags, strict=True) if each.name not in skipped]
    if key == "pack_voltage" and isinstance(source, Analogue) and not (source.range or config.in_control):
        # Beside another BMS the sensor may sit behind open contactors, where 0 V is a reading.
        source = source.model_copy(update={"range": (_HIGH_VOLTAGE.low, _HIGH_VOLTAGE.high)})

    @functools.cache
    def pattern(message: Message) -> int:
        # A stranger's frames must not close contactors.
        return pattern_of(message, source.source_address, catalogue.messages, may_guess=not config.in_control)

    readings = []
    for slot, (each, valid_when) in enumerate(kept, start=first_slot):
        reading = reading_of(key, source, each, slot)
        if isinstance(source, Current) and source.negative_when is not None:
            where, raw = _direction(catalogue, each, source.negative_when)
            reading = reading._replace(direction=Direction(where, raw, pattern(where.message)))
        if isinstance(source, Current) and source.minus is not None:
            if (other := catalogue.locate(source.minus)).name == each.name:
                raise ValueError(f"`minus` names {other.name}, as `name` does")
            minus = reading_of(key, source, other, slot)._replace(bus=bus, pattern=pattern(other.message))
            reading = reading._replace(minus=minus)
        readings.append(reading._replace(bus=bus, valid_when=valid_when, pattern=pattern(each.message)))
    return readings


def _direction(catalogue: Catalogue, magnitude: Located, condition: str) -> tuple[Located, int]:
    """It is looked for in the magnitude's own message first."""
    name, equals, raw = (part.strip() for part in condition.rpartition("="))
    if not equals:
        raise ValueError(f"`negative_when` is `{condition}`, and not a condition such as `Direction=1`")
    if any(signal.name == name for signal in magnitude.message.signals):
        where = magnitude._replace(signal=signal_in(magnitude.message, name))
    else:
        where = catalogue.locate(name)
    return where, condition_in(where.message, f"{where.signal.name}={raw}").raw


def _validity_flags(source: Source, located: list[Located]) -> list[tuple[Condition, ...]]:
    """A template stands for one condition on all signals, or for one on each. `*` is the signal's own name."""
    flags: list[tuple[Condition, ...]] = [()] * len(located)
    for template in source.valid_when:
        texts = expand([template])
        if len(texts) not in (1, len(located)):
            raise ValueError(f"`{template}` makes {len(texts)} conditions for {len(located)} signals")
        for index, each in enumerate(located):
            flags[index] += (condition_in(each.message, texts[index % len(texts)].replace("*", each.signal.name)),)
    return flags


def reading_of(key: str, source: Source, located: Located, slot: int) -> Reading:
    if isinstance(source, Analogue) and source.signed is not None:
        located = located._replace(signal=_with_sign(located.signal, source.signed))
    kind, signal = KINDS.get(key, Kind()), located.signal
    invalid = _placeholders(key, source, signal) if source.invalid is None else source.invalid
    codes = [(raw, math.nan) for raw in invalid]
    reading = Reading(located, slot, 1.0, 0.0, low=kind.low, high=kind.high)
    if isinstance(source, Analogue):
        scale, offset = _scaling(key, source, signal)
        low, high = source.range or (kind.low, kind.high)
        reading = reading._replace(scale=scale, offset=offset, low=low, high=high)
    elif isinstance(source, Switch | RequestSource) and any(meanings := source.meanings()):
        codes += [(raw, float(meaning)) for meaning, values in enumerate(meanings) for raw in values]
        only_off = isinstance(source, Switch) and not source.on
        reading = reading._replace(otherwise=1.0 if only_off else math.nan if meanings[0] else 0.0)
    for raw, _ in codes:
        if not raw_range(field_of(signal))[0] <= raw < 2**signal.length:
            raise ValueError(f"the {signal.length} bits of {signal.name} never hold the raw value {raw}")
    return reading._replace(codes=tuple(codes))


def _with_sign(signal: Signal, signed: bool) -> Signal:
    if signal.is_float and not signed:
        raise ValueError(f"{signal.name} is a floating-point number, which always has a sign. Remove `signed`")
    changed = copy.copy(signal)
    changed.is_signed = signed
    return changed


def _placeholders(key: str, source: Source, signal: Signal) -> tuple[int, ...]:
    """The largest raw value stands for "not available", but an isolation monitor's stands for "very good"."""
    saturates = key == "isolation_resistance" and bool(source.name)
    return default_placeholders(signal) if isinstance(source, Analogue) and not saturates else ()


def default_placeholders(signal: Signal) -> tuple[int, ...]:
    return () if signal.is_float or signal.length < _PLACEHOLDER_BITS else (raw_range(field_of(signal))[1],)


def _scaling(key: str, source: Analogue, signal: Signal) -> tuple[float, float]:
    unit, spelt = KINDS[key].unit, source.unit or signal.unit
    change = conversion(spelt, unit)
    if change is None:
        cause = f"is in `{spelt}`, which is no unit of this quantity" if spelt else "has no unit in the DBC"
        raise ValueError(f"{signal.name} {cause}. Set `unit` to {EXAMPLES[unit]}")
    factor, shift = change
    if isinstance(source, Current) and source.positive == ("discharge" if key == "charger_current" else "charge"):
        factor = -factor
    scale = signal.scale if source.scale is None else source.scale
    offset = signal.offset if source.offset is None else source.offset
    return scale * factor, offset * factor + shift


def _covers(source: Temperatures, sensors: int, cells: int) -> Bools:
    how = source.covers or ("all" if source.name else "evenly")
    covers = np.full((sensors, cells), how == "all")
    if how == "evenly":
        for sensor in range(sensors):
            first = sensor * cells // sensors
            covers[sensor, first : max((sensor + 1) * cells // sensors, first + 1)] = True
    elif isinstance(how, tuple):
        if len(how) != sensors:
            raise ValueError(f"`covers` has {len(how)} entries for {sensors} sensors")
        for sensor, numbers in enumerate(how):
            if wrong := [number for number in numbers if not 1 <= number <= cells]:
                raise ValueError(f"`covers` names cell {wrong[0]}, but cells count from 1 to {cells}")
            covers[sensor, [number - 1 for number in numbers]] = True
    return covers
