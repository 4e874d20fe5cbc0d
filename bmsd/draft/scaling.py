"""From a signal's raw values to volts, amperes or degrees, where the unit may be missing or the values raw counts."""

import functools
import math
import re
from collections.abc import Iterable
from typing import Any, Final, NamedTuple

from cantools.database.can import Signal

from bmsd.canbus.fields import field_of, raw_range
from bmsd.canbus.units import AMPERE, CELSIUS, VOLT, conversion
from bmsd.draft.words import NO_WORD, Word, words_in

_UNITS: Final = {Word.VOLTAGE: VOLT, Word.CURRENT: AMPERE, Word.TEMPERATURE: CELSIUS}
_SPELT: Final = {Word.VOLTAGE: "V", Word.CURRENT: "A", Word.TEMPERATURE: "degC"}
_MILLIDEGREES: Final = re.compile(r"m\W*(deg)?\W*c", re.IGNORECASE)
# Nothing, a word for nothing, or a remark on the scale such as "0.1 V/bit".
_NO_UNIT: Final = re.compile(
    r"[^\w%]*(none|raw|n/?a|counts?|lsb|bits?|unit(s|less)?)?[^\w%]*|[^%]*(\d|/bit)[^%]*", re.IGNORECASE
)


class Scaling(NamedTuple):
    """value = (raw · scale + offset of the signal) · factor + shift"""

    quantity: Word
    factor: float
    shift: float = 0.0

    def of(self, signal: Signal, raw: Any) -> Any:
        return (raw * signal.scale + signal.offset) * self.factor + self.shift

    def step(self, signal: Signal) -> float:
        return 0.0 if signal.is_float else abs(signal.scale * self.factor)

    def span(self, signal: Signal) -> tuple[float, float]:
        if signal.is_float:
            return -math.inf, math.inf
        low, high = sorted(self.of(signal, raw) for raw in raw_range(field_of(signal)))
        return low, high

    def options(self, signal: Signal, siblings: Iterable[Signal]) -> dict[str, Any]:
        """The keys that make the mapping read these signals this way."""
        unit, spelt = _UNITS[self.quantity], _SPELT[self.quantity]
        if conversion(signal.unit, unit) == self[1:] and all(conversion(each.unit, unit) for each in siblings):
            return {}
        for spelling in (spelt, f"m{spelt}", "K", "degF"):
            if conversion(spelling, unit) == (self.factor, self.shift):
                return {"unit": spelling}
        scale, offset = (float(f"{each * self.factor:.12g}") for each in (signal.scale, signal.offset))
        return {"unit": spelt, "scale": scale} | ({"offset": offset + self.shift} if offset or self.shift else {})

    def doubt(self, signal: Signal) -> str:
        """Empty where the database or the name says so."""
        if self == stated_scaling(signal, self.quantity):
            return ""
        said = (
            f"is said to be in {signal.unit}, which its values cannot be"
            if declared_quantity(signal)
            else "has no unit"
        )
        shifted = {-273.15: "K", -160 / 9: "°F", -40.0: "°C plus 40"}.get(self.shift)
        unit = shifted or f"{self.factor:g} {_UNITS[self.quantity]}".removeprefix("1 ")
        return f"{signal.name} {said}, and is read in {'units of ' * unit[0].isdigit()}{unit}: check that scale."


def declared_quantity(signal: Signal) -> Word:
    return next((quantity for quantity in _UNITS if _declared(signal.unit, quantity)), NO_WORD)


def is_unitless(signal: Signal) -> bool:
    return bool(_NO_UNIT.fullmatch(signal.unit or ""))


def is_raw(signal: Signal) -> bool:
    """Counts as they were sent, which a database may call volts all the same."""
    return signal.scale == 1 and not signal.is_float


def stated_scaling(signal: Signal, quantity: Word) -> Scaling | None:
    """By the unit, or by the end of a name such as `current_mA`."""
    if declared := _declared(signal.unit, quantity):
        return declared
    *others, last = words_in(signal.name) or [""]
    change = conversion(last, _UNITS[quantity]) if others and last in ("mv", "ma", "a", "c", "degc") else None
    return change and Scaling(quantity, *change)


def scalings(signal: Signal, quantity: Word, factors: tuple[float, ...]) -> list[Scaling]:
    """The stated one first."""
    stated = stated_scaling(signal, quantity)
    return list(dict.fromkeys([*([stated] if stated else []), *(Scaling(quantity, factor) for factor in factors)]))


@functools.lru_cache(maxsize=1024)
def _declared(unit: str | None, quantity: Word) -> Scaling | None:
    spelling = (unit or "").rpartition(":")[2]  # as in "voltage:V"
    if quantity is Word.TEMPERATURE and _MILLIDEGREES.fullmatch(spelling):
        return Scaling(quantity, 1e-3)
    change = conversion(spelling, _UNITS[quantity])
    return change and Scaling(quantity, *change)
