"""Signals that may be cell voltages, temperatures, current or pack voltage, by name, unit, range and structure."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Final, NamedTuple

from cantools.database.can import Message, Signal

from bmsd.canbus.dbc import Catalogue, Located, fits
from bmsd.canbus.fields import field_of, raw_range
from bmsd.canbus.units import AMPERE, CELSIUS, VOLT, conversion, unit_kind

_NOT_A_READING: Final = re.compile(
    r"min|max|avg|aver|mean|delta|diff|lim|target|thres|req|high|low|cmd|command|set|flag|error|fault|warn|stat|count"
    r"|num|allow|avail|offset|debug|dbg|balanc|open|ocv|resist|pct|percent"
)
_OTHER_DEVICE: Final = re.compile(
    r"12v|(^|[_.])lv|aux|coil|motor|phase|inv|charger|dcdc|pump|fan|hvac|suppl|ref|ambient|cabin|tire|tyre|brake|pcb|board|die"
)
_OF_CELLS: Final = re.compile(r"cell|brick|zell|volt|^[uv]$|cmu|cmc|bat|module")
_OF_PACK: Final = re.compile(r"pack|batt|bms|bmu|hv|ivt|lb_|total|string|shunt|sum")
_BY_NAME: Final = {
    VOLT: re.compile(r"volt|cell|brick|vbat|(^|_)u\d?$"),
    AMPERE: re.compile(r"curr|amps?\b|(^|_)i$"),
    CELSIUS: re.compile("temp|therm|ntc"),
}
_INDEX: Final = re.compile(
    r"(module|mod|cell|group|bank|page|frame|board|slave|cmu)_?(id|no|nr|num|number)?$|index|idx|mux"
)
_CELL_SPANS_V: Final = ((3.0, 4.0), (3.0, 3.5), (2.0, 2.6))


class Candidate(NamedTuple):
    located: Located
    unit: str | None = None  # assumed, where the DBC has none


def natural(name: str) -> list[tuple[str, int]]:
    return [(word.lower().rstrip("s_"), int(number or 0)) for word, number in re.findall(r"(\D*)(\d*)", name)]


def _stem(name: str) -> str:
    return re.sub(r"[\d_]", "", re.sub(r"(?<=[a-z_])[A-Z]$", "", name)).lower().rstrip("s")


def _span(signal: Signal) -> tuple[float, float]:
    low, high = sorted(raw * signal.scale + signal.offset for raw in raw_range(field_of(signal)))
    return (-1e9, 1e9) if signal.is_float else (low, high)


def _readings(catalogue: Catalogue, unit: str, low: float, high: float, step: float) -> Iterator[Candidate]:
    """Signals in this unit that can hold `low` to `high` in steps no coarser than `step`."""
    for message in catalogue.messages:
        names = [signal.name for signal in message.signals]
        for signal in message.signals:
            name, (least, most) = signal.name.lower(), _span(signal) if fits(message, signal) else (0.0, 0.0)
            if _NOT_A_READING.search(name) or signal.is_multiplexer or names.count(signal.name) > 1:
                continue
            assumed = None
            if not re.sub(r"none|raw|\W", "", (signal.unit or "").lower()) and _BY_NAME[unit].search(name):
                in_thousandths = unit != CELSIUS and abs(signal.scale) > step
                assumed = "degC" if unit == CELSIUS else "m" * in_thousandths + unit
            if assumed or unit_kind(signal.unit) == unit:
                factor, offset = conversion(assumed or signal.unit, unit) or (1.0, 0.0)
                fine = signal.is_float or abs(signal.scale * factor) <= step
                if fine and least * factor + offset <= low and most * factor + offset >= high:
                    yield Candidate(Located(message, signal), assumed)


def index_of(message: Message) -> Signal | None:
    """A signal that may say which cells a frame is about, though the DBC does not call it a multiplexer."""
    if message.is_multiplexed():
        return None
    return next((s for s in message.signals if s.length <= 16 and not s.unit and _INDEX.search(s.name.lower())), None)


def _families(candidates: Iterator[Candidate]) -> list[list[Candidate]]:
    """Signals whose names differ only in their numbers, the largest family first."""
    by_stem: dict[str, list[Candidate]] = defaultdict(list)
    for candidate in candidates:
        if not _OTHER_DEVICE.search(candidate.located.signal.name.lower()):
            by_stem[_stem(candidate.located.signal.name)].append(candidate)
    families = []
    for members in by_stem.values():
        repeated = len({each.located.signal.name for each in members}) < len(members)
        by_message: dict[str, list[Candidate]] = defaultdict(list)
        for each in members:
            by_message[_stem(each.located.message.name) * repeated].append(each)
        for family in by_message.values():
            again = len({each.located.signal.name for each in family}) < len(family)
            families.append(sorted(family, key=lambda each: _place(each.located, again)))
    return sorted(families, key=_rank)


def _place(located: Located, by_message: bool) -> tuple[list[tuple[str, int]], ...]:
    return natural(located.message.name) * by_message, natural(located.signal.name)


def _rank(family: list[Candidate]) -> tuple[object, ...]:
    first = family[0].located
    of_cells = bool(_OF_CELLS.search(first.signal.name.lower()) or _OF_CELLS.search(first.message.name.lower()))
    return not of_cells, -len(family), len(first.signal.name)


def cell_families(catalogue: Catalogue) -> list[list[Candidate]]:
    """Those that can hold any cell's voltage, or failing that LFP's, or LTO's."""
    for low_v, high_v in _CELL_SPANS_V:
        families = _families(_readings(catalogue, VOLT, low_v, high_v, 0.025))
        if found := [family for family in families if len(family) > 2 or index_of(family[0].located.message)]:
            return found
    return []


def declared_max_v(candidate: Candidate) -> float:
    """The most that the signal can hold, or less if the DBC says so. Many DBCs leave the range at 0 or 1."""
    signal = candidate.located.signal
    factor, _ = conversion(candidate.unit or signal.unit, VOLT) or (1.0, 0.0)
    most_v, stated_v = _span(signal)[1] * factor, (signal.maximum or 0.0) * factor
    return min(most_v, stated_v) if stated_v >= _CELL_SPANS_V[-1][1] else most_v


def temperature_families(catalogue: Catalogue) -> list[list[Candidate]]:
    named = ((family, family[0].located) for family in _families(_readings(catalogue, CELSIUS, 5.0, 25.0, 2.0)))
    return [
        family
        for family, first in named
        if first.signal.name.lower().startswith("temp")
        or re.search("cell|batt|module|pack|bm[su]|cm[uc]", first.name.lower())
    ]


def _of_pack(candidates: Iterator[Candidate]) -> list[Candidate]:
    def rank(candidate: Candidate) -> tuple[object, ...]:
        name, message = candidate.located.signal.name.lower(), candidate.located.message.name.lower()
        return (
            not _OF_PACK.search(name),
            not _OF_PACK.search(message),
            bool(candidate.located.signal.multiplexer_ids),
            len(name),
        )

    ours = (each for each in candidates if not _OTHER_DEVICE.search(each.located.name.lower()))
    return sorted(ours, key=rank)


def currents(catalogue: Catalogue) -> list[Candidate]:
    return _of_pack(_readings(catalogue, AMPERE, 0.0, 30.0, 2.0))


def pack_voltages(catalogue: Catalogue, cells: int, cell_v: float) -> list[Candidate]:
    """`cell_v` is a voltage that the cells are known to have, or to stay below."""
    low_v, high_v = (2.1, 2.5) if cell_v < 3.15 else (3.2, 3.7)
    return _of_pack(_readings(catalogue, VOLT, low_v * cells, high_v * cells, 2.0))
