"""What a column's heading says: its quantity and its unit."""

import re
import unicodedata
from typing import Final, NamedTuple

from bmsd.errors import InputError, suggestion
from bmsd.files.tables.options import ReadOptions


class Unit(NamedTuple):
    scale: float
    offset: float = 0.0


def _units(*rows: tuple[str, Unit]) -> dict[str, Unit]:
    return {name: unit for names, unit in rows for name in names.split()}


_OHMS: Final = _units(("ohm ohms ω", Unit(1)), ("mohm mohms milliohm mω", Unit(1e-3)), ("uohm μohm μω", Unit(1e-6)))
UNITS: Final = {
    "time": _units(
        ("s sec secs second seconds hms hhmmss hminsms hmins", Unit(1)),
        ("ms msec millis", Unit(1e-3)),
        ("min mins minute minutes", Unit(60)),
        ("h hr hrs hour hours", Unit(3600)),
        ("d day days", Unit(86400)),
    ),
    "current": _units(("a amp amps ampere amperes", Unit(1)), ("ma", Unit(1e-3)), ("ua μa", Unit(1e-6))),
    "voltage": _units(("v volt volts", Unit(1)), ("mv", Unit(1e-3))),
    "temperature": _units(
        ("c c1 degc oc celsius", Unit(1)),
        ("k kelvin", Unit(1, -273.15)),
        ("f degf fahrenheit", Unit(5 / 9, -160 / 9)),
    ),
    "frequency": _units(("hz", Unit(1)), ("khz", Unit(1e3))),
    "real": _OHMS,
    "imaginary": _OHMS,
}
# For each quantity, patterns for a heading without its unit, spaces and punctuation. An earlier one is preferred.
_NAMES: Final = {
    "time": (
        "(test|total|cumulative|prog|program|elapsed|run)time|timeelapsed|elapsed|testzeit|gesamtzeit",
        "time|t|zeit|temps|tiempo|relativetime|seconds|secs?|minutes|hours|timestamp|时间",
    ),
    "date": ("date(and)?time|timestamp|dpttime|(absolute|real|system)time|date|datum",),
    "current": (
        "(cell|battery|batt?|measured)?current(measured)?|i(cell|batt?)?|curr?|amps|strom|courant|corriente|电流",
        r"(current|i)\d+",
    ),
    "voltage": (
        "(cell|battery|batt?|measured|terminal)?voltage(measured)?|[uv](cell|batt?)?|ecell|volts?|spannung|tension|电压",
        "ewe|potential|voltaje",
        r"(aux|cell)?(voltage|u|v)\d+",
    ),
    "temperature": (
        r"(cell|battery|batt?|surface|can)temp(eratur[ea]?)?\d*|t(cell|batt?|surf|surface)",
        r"(aux|log)?temp(eratur[ea]?)?(measured|cell)?\d*|(aux)?t\d*|温度",
    ),
    "ambient": (r"(ambient|chamber|env|environment)(temp(erature)?|t)\d*|tamb(ient)?",),
    "state": ("md|mode|steptype|stepname|command", "status|state"),
    "frequency": ("actfreq|freq(uency|uenz)?|f",),
    "real": (r"zre(al)?\d*|re(al)?z|real(part)?|z'",),
    "imaginary": (r"zim(a?g)?\d*|im(ag)?z|imag(inary)?(part)?|z''",),
}
QUANTITIES: Final = ("time", "current", "voltage", "temperature", "state", "frequency", "real", "imaginary")
_MEASURED_LIKE: Final = {"ambient": "temperature"}
# Headings that are their own unit, or whose maker always uses one.
_IMPLIED_UNITS: Final = {
    "seconds": "s", "secs": "s", "sec": "s", "minutes": "min", "hours": "h", "amps": "a", "volts": "v",
    "zreal1": "mohm", "zimg1": "mohm",
}  # fmt: skip
_BRACKETED: Final = re.compile(r"(.+?)[(\[{]([^()\[\]{}]*)[)\]}]\W*")
_SUFFIXED: Final = re.compile(r"(.+?)(?: in |[/_,\s-]+)((?:deg[ _]?)?[^/_,\s-]+)")
_LONGEST_HEADING: Final = 80


class Column(NamedTuple):
    position: int
    heading: str
    unit: str  # folded; empty if the file gives none


def folded(text: str) -> str:
    """Without case, accents, spaces and punctuation. A degree sign goes too, however it was mangled."""
    text = re.sub(r"Â(?=[°µ])|ï¿½|[º˚]", "", text).replace("″", "''").replace("′", "'")
    return re.sub(r"[^\w']|_", "", unicodedata.normalize("NFKD", text).casefold())


def check_options(options: ReadOptions) -> None:
    for option, given, known in (("--column", options.columns, QUANTITIES), ("--unit", options.units, tuple(UNITS))):
        for quantity in given.keys() - set(known):
            hint = suggestion(quantity, known) or f" Give one of {', '.join(known)}."
            raise InputError(f"{option}: there is no quantity `{quantity}`.{hint}")
    for quantity, unit in options.units.items():
        if folded(unit) not in UNITS[quantity]:
            raise InputError(f"--unit {quantity}={unit}: give one of {unit_names(quantity)}.")


def unit_names(quantity: str) -> str:
    names = {"time": "s, ms, min, h, d", "current": "A, mA, uA", "voltage": "V, mV", "temperature": "C, K, F"}
    return (names | {"frequency": "Hz, kHz"}).get(quantity, "ohm, mohm, uohm")


def units_of(quantity: str) -> dict[str, Unit]:
    return UNITS.get(_MEASURED_LIKE.get(quantity, quantity), {})


def recognise(headings: list[str], options: ReadOptions) -> dict[str, list[Column]]:
    """For each quantity, the columns that are most likely to hold it."""
    readings = [
        (position, heading.strip(), _readings(heading.strip()))
        for position, heading in enumerate(headings)
        if 0 < len(heading.strip()) <= _LONGEST_HEADING
    ]
    found = {}
    for quantity, patterns in _NAMES.items():
        if wanted := options.columns.get(quantity):
            columns = _named(quantity, wanted, readings)
        else:
            columns = next(filter(None, (_matching(quantity, pattern, readings) for pattern in patterns)), [])
        if columns:
            found[quantity] = columns
    return found


_Readings = list[tuple[int, str, list[tuple[str, str]]]]


def _readings(heading: str) -> list[tuple[str, str]]:
    """The ways of splitting a heading into a name and a unit."""
    splits = [found for pattern in (_BRACKETED, _SUFFIXED) if (found := pattern.fullmatch(heading))]
    whole = folded(heading)
    return [*((folded(found[1]), folded(found[2])) for found in splits), (whole, _IMPLIED_UNITS.get(whole, ""))]


def _matching(quantity: str, pattern: str, readings: _Readings) -> list[Column]:
    units, columns = units_of(quantity), []
    for position, heading, ways in readings:
        fitting = [unit for name, unit in ways if re.fullmatch(pattern, name) and (not unit or unit in units)]
        # A bare `t` is a time, and a bare `T` a temperature.
        if fitting and (quantity, heading) not in (("temperature", "t"), ("time", "T")):
            columns.append(Column(position, heading, fitting[0]))
    return columns


def _named(quantity: str, wanted: str, readings: _Readings) -> list[Column]:
    """The heading as it stands, else without its unit."""
    exact = [each for each in readings if each[1].casefold() == wanted.casefold()]
    close = [each for each in readings if any(name == folded(wanted) for name, _ in each[2])]
    return [
        Column(position, heading, next((unit for _, unit in ways if unit in units_of(quantity)), ""))
        for position, heading, ways in (exact or close)[:1]
    ]
