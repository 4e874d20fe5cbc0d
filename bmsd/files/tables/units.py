"""Units as tables spell them, and what turns each into the one that bmsd uses."""

import re
import unicodedata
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
        ("s sec secs second seconds hms hhmmss hminsms hmins", Unit(1)),
        ("ms msec millis milliseconds", Unit(1e-3)),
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
    "speed": _units(
        ("ms mps msec meterspersecond metrespersecond", Unit(1)),
        ("kmh kmhr kph kmph kmperhour", Unit(MPS_PER_KMH)),
        ("mph mih mihr milesperhour", Unit(0.44704)),
    ),
    "frequency": _units(("hz", Unit(1)), ("khz", Unit(1e3))),
    "real": _OHMS,
    "imaginary": _OHMS,
}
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
