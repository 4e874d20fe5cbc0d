"""What a cycler's headings say: each column's quantity and its unit."""

import re
from typing import Final

from bmsd.errors import InputError, suggestion
from bmsd.files.tables.options import ReadOptions
from bmsd.files.tables.table import Column, Schema
from bmsd.files.tables.units import UNITS, folded, unit_names, units_of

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
SERIES: Final = ("time", "current", "voltage")
SWEEP: Final = ("frequency", "real", "imaginary")
QUANTITIES: Final = ("time", "current", "voltage", "temperature", "state", "frequency", "real", "imaginary")
# Headings that are their own unit, or whose maker always uses one.
_IMPLIED_UNITS: Final = {
    "seconds": "s", "secs": "s", "sec": "s", "minutes": "min", "hours": "h", "amps": "a", "volts": "v",
    "zreal1": "mohm", "zimg1": "mohm",
}  # fmt: skip
_BRACKETED: Final = re.compile(r"(.+?)[(\[{]([^()\[\]{}]*)[)\]}]\W*")
_SUFFIXED: Final = re.compile(r"(.+?)(?: in |[/_,\s-]+)((?:deg[ _]?)?[^/_,\s-]+)")
_FULL_WIDTH: Final = str.maketrans("（）［］【】／", "()[][]/")
_LONGEST_HEADING: Final = 80


def check_options(options: ReadOptions) -> None:
    with_units = tuple(quantity for quantity in QUANTITIES if quantity in UNITS)
    for option, given, known in (("--column", options.columns, QUANTITIES), ("--unit", options.units, with_units)):
        for quantity in given.keys() - set(known):
            hint = suggestion(quantity, known) or f" Give one of {', '.join(known)}."
            raise InputError(f"{option}: there is no quantity `{quantity}`.{hint}")
    for quantity, unit in options.units.items():
        if folded(unit) not in UNITS[quantity]:
            raise InputError(f"--unit {quantity}={unit}: give one of {unit_names(quantity)}.")


def cycler_schema(options: ReadOptions) -> Schema:
    return Schema(
        kinds=(SERIES, SWEEP),
        recognise=lambda headings: _recognise(headings, options),
        example="time_s,current_a,voltage_v,temperature_c",
        remedy="Name it with `--column {quantity}=HEADING`.",
        named=options.columns,
    )


def _recognise(headings: list[str], options: ReadOptions) -> dict[str, list[Column]]:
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
    if "time" not in found and "date" in found and "time" not in options.columns:
        found["time"] = found["date"]
    return found


_Readings = list[tuple[int, str, list[tuple[str, str]]]]


def _readings(heading: str) -> list[tuple[str, str]]:
    """The ways of splitting a heading into a name and a unit."""
    heading = heading.translate(_FULL_WIDTH)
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
