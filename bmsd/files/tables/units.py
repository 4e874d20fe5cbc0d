"""Units as tables spell them, and what turns each into the one that bmsd uses."""

import math
import re
import unicodedata
from fractions import Fraction
from typing import Final, NamedTuple

MPS_PER_KMH: Final = 1 / 3.6


class Unit(NamedTuple):
    scale: float
    offset: float = 0.0


def _units(*rows: tuple[str, Unit]) -> dict[str, Unit]:
    return {name: unit for names, unit in rows for name in names.split()}


_OHMS: Final = _units(("ohm ohms ω", Unit(1)), ("mohm mohms milliohm mω", Unit(1e-3)), ("uohm μohm μω", Unit(1e-6)))
UNITS: Final = {
    "time": _units(
        ("s sec secs second seconds sek sekunden hms hhmmss hminsms hmins 秒 с сек", Unit(1)),
        ("ms msec msecs millis millisecond milliseconds 毫秒 мс", Unit(1e-3)),
        ("us μs usec micros microseconds", Unit(1e-6)),
        ("ns nsec nanos nanoseconds", Unit(1e-9)),
        ("min mins minute minutes", Unit(60)),
        ("h hr hrs hour hours", Unit(3600)),
        ("d day days", Unit(86400)),
    ),
    "current": _units(
        ("a amp amps ampere amperes а", Unit(1)),
        ("ma milliamps ма", Unit(1e-3)),
        ("ua μa", Unit(1e-6)),
        ("ka", Unit(1e3)),
    ),
    "voltage": _units(("v volt volts vdc в", Unit(1)), ("mv millivolts мв", Unit(1e-3))),
    "temperature": _units(
        ("c c1 degc oc celsius degreec degreesc degreescelsius", Unit(1)),
        ("k kelvin", Unit(1, -273.15)),
        ("f degf fahrenheit", Unit(5 / 9, -160 / 9)),
    ),
    "speed": _units(
        ("ms mps msec meterspersecond metrespersecond", Unit(1)),
        ("kmh kmhr kph kmph kmperhour", Unit(MPS_PER_KMH)),
        ("mph mih mihr milesperhour", Unit(0.44704)),
    ),
    "frequency": _units(("hz", Unit(1)), ("khz", Unit(1e3))),
    "real": _OHMS,
    "imaginary": _OHMS,
}
_OTHER_UNITS: Final = "w kw mw wh kwh ah mah kv kohm pct percent"
# `cell_min` and `module_d` end in no unit, so these count only in brackets or apart from a name.
_NAME_LIKE: Final = {*UNITS["time"], *UNITS["speed"], "c1", "oc", "m", "km", "rpm", "nm", "bar", "kpa", "в", "а", "мв"}
_KNOWN: Final = {name for units in UNITS.values() for name in units} | {*_OTHER_UNITS.split()} | _NAME_LIKE
_IN_BRACKETS: Final = re.compile(r"[(\[{【]([^()\[\]{}]*)[)\]}】]")
_LAST_WORD: Final = re.compile(r"(?:[/_,.\s-]|(?=[°%]))((?:deg[ _]?|° ?)?[^/_,.\s-]+)$", re.IGNORECASE)
_MULTIPLE: Final = re.compile(
    r"[x×*]? ?(?P<times>0[.,]\d*[1-9]|1/10+|10+) ?(?P<unit>[^\d/]{1,12})(?:/ ?(?:bit|lsb))?", re.IGNORECASE
)
_MEASURED_LIKE: Final = {"ambient": "temperature"}


def folded(text: str) -> str:
    """Without case, accents, spaces and punctuation. A degree sign goes too, however it was mangled."""
    text = re.sub(r"Â(?=[°µ])|ï¿½|[º˚]", "", text).replace("″", "''").replace("′", "'")
    return re.sub(r"[^\w']|_", "", unicodedata.normalize("NFKD", text).casefold())


def unit_names(quantity: str) -> str:
    names = {"time": "s, ms, min, h, d", "current": "A, mA, uA", "voltage": "V, mV", "temperature": "C, K, F"}
    return (names | {"frequency": "Hz, kHz"}).get(quantity, "ohm, mohm, uohm")


def units_of(quantity: str) -> dict[str, Unit]:
    return UNITS.get(_MEASURED_LIKE.get(quantity, quantity), {})


def unit_named(quantity: str, spelling: str) -> Unit | None:
    """`mV`, or a multiple such as `0.1 A`, `10mA` or `1/10 °C`."""
    if not (found := _MULTIPLE.fullmatch(spelling)):
        return units_of(quantity).get(folded(spelling))
    unit = units_of(quantity).get(folded(found["unit"]))
    unit = unit and unit._replace(scale=unit.scale * float(Fraction(found["times"].replace(",", "."))))
    return unit if unit and unit.scale < 1 else None  # `100 A` is a sensor's range


def is_multiple(text: str) -> bool:
    measured = ("voltage", "current", "temperature")
    return bool(_MULTIPLE.fullmatch(text)) and any(unit_named(quantity, text) for quantity in measured)


def in_other_unit(value: float, written: str, wanted: str) -> float:
    """NaN unless both are of one quantity. Dashboards write `500 mA` amid `1.2 A`."""
    for quantity in ("voltage", "current"):
        if (own := unit_named(quantity, written)) and (other := unit_named(quantity, wanted)):
            return value * own.scale / other.scale
    return math.nan


def is_unit(text: str) -> bool:
    return len(text) < 24 and (folded(text) in _KNOWN or text.strip("()[] ") == "%")


def unit_in(heading: str) -> str:
    """As it is spelt in `Cell 1 (mV)`, `current_a`, `T1 [°C]` or `U/V`. Empty if there is none."""
    heading = unicodedata.normalize("NFKC", heading.replace("º", "°").replace("Â°", "°")).strip()
    for inside in reversed(_IN_BRACKETS.findall(heading)):
        if is_unit(inside) or is_multiple(inside.strip()):
            return inside.replace(" ", "")
    # Without brackets, only a fraction: `Cell 10 V` is the tenth cell.
    if is_multiple(fraction := re.split(r"[ _]", heading)[-1]) and fraction.startswith("0"):
        return fraction
    if (last := re.search(r", ?(м?[ав])$", heading, re.IGNORECASE)) is not None:  # as Russian sets a unit apart
        return last[1]
    last = _LAST_WORD.search(heading)
    return last[1] if last and is_unit(last[1]) and folded(last[1]) not in _NAME_LIKE else ""


def without_brackets(heading: str) -> str:
    return _IN_BRACKETS.sub("", unicodedata.normalize("NFKC", heading)).strip()


def is_row_of_units(row: list[str]) -> bool:
    cells = [cell for cell in map(str.strip, row) if cell]
    if any(cell.lstrip("-+")[:1].isdigit() and "/" not in cell and not is_multiple(cell) for cell in cells):
        return False
    units = sum(is_unit(cell) or is_multiple(cell) or not cell.strip("-–") or cell[0] in "[(" for cell in cells)
    return 2 * units >= max(len(cells), 1)
