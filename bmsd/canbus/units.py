"""Units as DBC files spell them."""

import re
from typing import Final

VOLT, AMPERE, CELSIUS, OHM, WATT = "V", "A", "°C", "Ω", "W"

# For each of bmsd's units: a spelling, and the factor and offset that lead from it.
_SPELLINGS: Final = {
    VOLT: {"v|volts?|vdc|voltage": (1.0, 0.0), "mv|millivolts?": (1e-3, 0.0), "[uµμ]v": (1e-6, 0.0), "kv": (1e3, 0.0)},
    AMPERE: {"a|amps?|amperes?|adc": (1.0, 0.0), "ma|milliamp(ere)?s?": (1e-3, 0.0), "ka": (1e3, 0.0)},
    CELSIUS: {
        "(deg|degrees?|grad|d|o)?(c|cel|celsius|celcius)|deg|degrees?|℃": (1.0, 0.0),
        "k|kelvin": (1.0, -273.15),
        "(deg|degrees?)?(f|fahrenheit)": (5 / 9, -160 / 9),
    },
    OHM: {"ohms?|ω": (1.0, 0.0), "k(ilo)?(ohms?|ω)": (1e3, 0.0), "m(ega?)?(ohms?|ω)": (1e6, 0.0)},
    WATT: {"w|watts?": (1.0, 0.0), "kw": (1e3, 0.0)},
}
EXAMPLES: Final = {VOLT: "V or mV", AMPERE: "A or mA", CELSIUS: "degC, K or degF", OHM: "Ohm, kOhm or MOhm"}
# Brackets, underscores, and a degree sign in whatever state its encodings have left it.
_DECORATION: Final = re.compile(r"[^a-z0-9/%ωµμ℃]")


def conversion(spelling: str | None, unit: str) -> tuple[float, float] | None:
    """The factor and offset from the spelt unit to `unit`, if it is of the same kind."""
    word = _DECORATION.sub("", (spelling or "").lower())
    return next((change for pattern, change in _SPELLINGS[unit].items() if re.fullmatch(pattern, word)), None)


def unit_kind(spelling: str | None) -> str | None:
    return next((unit for unit in _SPELLINGS if conversion(spelling, unit)), None)
