"""The faults that can be injected, and how a scenario file asks for one."""

import math
from dataclasses import dataclass
from typing import Final, Literal, NamedTuple, Self

from pydantic import PositiveInt, model_validator

from bmsd.config.base import NotNegative, Positive, Section
from bmsd.errors import suggestion
from bmsd.records.measurements import Input
from bmsd.sim.circuit import RELAYS

SIGNALS: Final = ("cell_voltage", "temperature", *(signal.name.lower() for signal in Input))
_HUGE: Final = 1e9
_TINY: Final = 1e-6


class Value(NamedTuple):
    meaning: str
    default: float | None = None
    low: float = 0.0
    high: float = _HUGE


class Kind(NamedTuple):
    target: Literal["cell", "relay", "signal", "frames", "nothing"]
    effect: str
    value: Value | None = None


_ISOLATION = Value("Ω", 20e3, low=_TINY)

KINDS: Final = {
    "leak": Kind("cell", "A soft short circuit inside the cell", Value("A")),
    "lost_capacity": Kind("cell", "Parallel cells come loose", Value("share lost", 0.05, high=0.99)),
    "resistance_step": Kind("cell", "Every resistance of the cell grows", Value("factor", 1.3, 0.05, 1000)),
    "loose_joint": Kind("cell", "A resistance in series, inside the voltage measurement", Value("Ω", high=1000)),
    "hot_cell": Kind("cell", "Extra heat in the core", Value("W")),
    "thermal_runaway": Kind("cell", "The cell heats itself and shorts at 5C", Value("K/s", 2.0)),
    "soc_step": Kind("cell", "The true SOC jumps, once", Value("change", low=-1, high=1)),
    "open_sense_wire": Kind("cell", "The cell reads high and the next one as much too low", Value("V", 0.8, -5, 5)),
    "bleed_stuck": Kind("cell", "The bleed switch stays on"),
    "bleed_open": Kind("cell", "The bleed switch stays off"),
    "reading_offset": Kind("signal", "Added to the reading", Value("in the signal's unit", low=-_HUGE)),
    "reading_gain": Kind("signal", "The reading is multiplied", Value("factor", low=-_HUGE)),
    "reading_fixed": Kind("signal", "The reading is exactly this", Value("in the signal's unit", low=-_HUGE)),
    "reading_stuck": Kind("signal", "The reading stays as it last was"),
    "reading_invalid": Kind("signal", "The sensor sends its code for no value"),
    "frames_silent": Kind("frames", "The frames are not sent"),
    "frames_corrupt": Kind("frames", "One bit of each frame is flipped"),
    "frames_repeated": Kind("frames", "The last frame is sent over and over, counter and all"),
    "relay_welded": Kind("relay", "The contacts are closed"),
    "relay_stuck_open": Kind("relay", "The contacts are open"),
    "link_load": Kind("nothing", "A resistor across the link slows the precharge", Value("Ω", 100.0, low=_TINY)),
    "link_capacitor_open": Kind("nothing", "The link loses its capacitor, so the precharge is instant"),
    "short_circuit": Kind("nothing", "A short circuit across the link", Value("Ω", 0.005, low=_TINY)),
    "stray_current": Kind("nothing", "Current that passes the sensor but not the relays", Value("A", 20.0, -_HUGE)),
    "isolation_positive": Kind("nothing", "From the positive pole to the chassis", _ISOLATION),
    "isolation_negative": Kind("nothing", "From the negative pole to the chassis", _ISOLATION),
    "isolation_monitor_failed": Kind("nothing", "The monitor fails its self-test"),
    "isolation_switch_stuck": Kind("nothing", "The test resistors never connect"),
    "interlock_open": Kind("nothing", "The interlock loop opens"),
    "crash": Kind("nothing", "The crash signal is set"),
    "low_supply": Kind("nothing", "The 12 V supply sags", Value("V", 8.0)),
    "load_ignores_limits": Kind("nothing", "The vehicle draws this whatever the limits", Value("A", low=-_HUGE)),
    "charger_ignores_limits": Kind("nothing", "The charger gives this whatever it is told", Value("A")),
    "charger_failed": Kind("nothing", "The charger stops and reports a fault"),
    "cooling_failed": Kind("nothing", "Cooling has no effect"),
    "commands_lost": Kind("nothing", "bmsd's frames reach nobody"),
    "commands_corrupt": Kind("nothing", "One bit of each of bmsd's frames is flipped"),
    "bus_off": Kind("nothing", "No frame passes either way, and bmsd is told so"),
    "loop_overrun": Kind("nothing", "Each of bmsd's ticks takes this much too long", Value("s", 0.03, _TINY)),
}


@dataclass(frozen=True, eq=False)
class Injection:
    """One fault. Cells and sensors count from 0. A `frames_` fault without a signal strikes every frame."""

    kind: str
    value: float | None = None
    cell: int | None = None
    sensor: int | None = None
    signal: str | None = None
    relay: str | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            hint = suggestion(self.kind, KINDS) or " docs/simulator.md lists them"
            raise ValueError(f"no fault is called `{self.kind}`.{hint}")
        self._check_target()
        self._check_value()

    @property
    def size(self) -> float:
        """The value, or the kind's default."""
        allowed = KINDS[self.kind].value
        size = allowed.default if allowed and self.value is None else self.value
        return math.nan if size is None else float(size)

    def _check_target(self) -> None:
        for name, given, known in (("signal", self.signal, SIGNALS), ("relay", self.relay, RELAYS)):
            if given is not None and given not in known:
                hint = suggestion(given, known) or f" Give one of {', '.join(known)}"
                raise ValueError(f"no {name} is called `{given}`.{hint}")
        target = KINDS[self.kind].target
        of_signal = target == "signal" or (target == "frames" and self.signal is not None)
        needed = {
            "signal": of_signal,
            "relay": target == "relay",
            "cell": target == "cell" or (of_signal and self.signal == "cell_voltage"),
            "sensor": of_signal and self.signal == "temperature",
        }
        for name, is_needed in needed.items():
            if is_needed != (getattr(self, name) is not None):
                raise ValueError(f"{self.kind} {'needs a' if is_needed else 'takes no'} `{name}` here")

    def _check_value(self) -> None:
        allowed = KINDS[self.kind].value
        if allowed is None:
            if self.value is not None:
                raise ValueError(f"{self.kind} takes no `value`")
        elif math.isnan(self.size):
            raise ValueError(f"{self.kind} needs a `value` ({allowed.meaning})")
        elif not allowed.low <= self.size <= allowed.high:
            raise ValueError(f"the value of {self.kind} must be from {allowed.low:g} to {allowed.high:g}")


class Fault(Section):
    """An injection as a scenario file gives it: at a time, with cells and sensors counted from 1."""

    kind: str
    at_s: NotNegative = 0.0
    duration_s: Positive | None = None
    value: float | None = None
    cell: PositiveInt | None = None
    sensor: PositiveInt | None = None
    signal: str | None = None
    relay: str | None = None

    def injection(self) -> Injection:
        cell, sensor = (None if number is None else number - 1 for number in (self.cell, self.sensor))
        return Injection(self.kind, self.value, cell, sensor, self.signal, self.relay)

    @model_validator(mode="after")
    def _can_be_injected(self) -> Self:
        self.injection()
        return self
