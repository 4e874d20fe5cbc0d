"""Which of the DBC's signals bmsd reads, and what each means. docs/configuration.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from bmsd.config.base import Positive, Section
from bmsd.config.templates import expand


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _expandable(templates: tuple[str, ...]) -> tuple[str, ...]:
    expand(templates)
    return templates


Templates = Annotated[tuple[str, ...], BeforeValidator(listed), AfterValidator(_expandable)]
RawValues = Annotated[tuple[Annotated[int, Field(ge=-(2**63), lt=2**64)], ...], BeforeValidator(listed)]
Byte = Annotated[int, Field(ge=0, le=0xFF)]


class Source(Section):
    """Without a name, the reference frames' signal."""

    name: Templates = ()
    bus: str | None = None
    source_address: Byte | None = None  # J1939: the sender's, where the DBC has another
    timeout_s: Positive | None = None
    invalid: RawValues | None = None
    valid_when: Templates = ()

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: Any) -> Any:
        return {} if value is True else {"name": value} if isinstance(value, str | list) else value


class Analogue(Source):
    unit: str | None = None
    scale: float | None = None
    offset: float | None = None
    signed: bool | None = None  # two's complement or not, whatever the DBC says
    range: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _can_vary(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range must be [lowest, highest]")
        return self


class Current(Analogue):
    positive: Literal["discharge", "charge"] | None = None
    negative_when: str | None = None  # a condition such as `Direction=1`, for a magnitude with a direction
    minus: str | None = None  # the signal of the other direction, where each has its own

    @model_validator(mode="after")
    def _one_way_to_its_sign(self) -> Self:
        if self.minus is not None and (self.negative_when is not None or not self.name):
            raise ValueError("`minus` needs a `name`, and stands in place of `negative_when`")
        return self


class Cells(Analogue):
    skip: Templates = ()


class CellVoltages(Cells):
    lag_s: Annotated[float, Field(ge=-0.5, le=4.0)] | None = None


class Temperatures(Cells):
    covers: Literal["all", "evenly"] | tuple[tuple[int, ...], ...] | None = None

    @field_validator("covers", mode="before")
    @classmethod
    def _cell_numbers(cls, covers: Any) -> Any:
        if not isinstance(covers, list):
            return covers
        try:
            return [each if isinstance(each, list) else [*map(int, expand([f"{{{each},}}"])[:-1])] for each in covers]
        except ValueError:
            raise ValueError('give each sensor\'s cells as a number or as a range such as "1..4"') from None


class Switch(Source):
    on: RawValues = ()
    off: RawValues = ()

    def meanings(self) -> tuple[RawValues, ...]:
        """The raw values that stand for 0, 1 and so on."""
        return self.off, self.on

    @model_validator(mode="after")
    def _unambiguous(self) -> Self:
        _one_meaning_each(self.meanings())
        return self


class RequestSource(Source):
    off: RawValues = ()
    drive: RawValues = ()
    charge: RawValues = ()

    def meanings(self) -> tuple[RawValues, ...]:
        return self.off, self.drive, self.charge

    @model_validator(mode="after")
    def _unambiguous(self) -> Self:
        _one_meaning_each(self.meanings())
        if self.off and not (self.drive or self.charge):
            raise ValueError("list the raw values for `drive` or `charge` too")
        return self


def _one_meaning_each(meanings: tuple[RawValues, ...]) -> None:
    values = [value for values in meanings for value in set(values)]
    if twice := [value for value in values if values.count(value) > 1]:
        raise ValueError(f"the raw value {twice[0]} has two meanings")


class Protection(Section):
    """A message's rolling counter and checksum."""

    counter: str | None = None
    checksum: str | None = None
    algorithm: Literal["autosar_p2", "autosar_p5", "crc8", "sum", "nibble_sum", "xor"] | None = None
    data_id: Annotated[tuple[Annotated[int, Field(ge=0, le=0xFFFF)], ...], BeforeValidator(listed)] = ()
    polynomial: Byte | None = None
    initial: Annotated[int, Field(ge=0, le=0xFFFF)] = 0
    final_xor: Byte = 0
    subtract: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.counter is None and self.checksum is None:
            raise ValueError("name a `counter`, a `checksum` or both")
        if (self.checksum is None) != (self.algorithm is None):
            raise ValueError("`checksum` and `algorithm` go together")
        if (self.algorithm == "crc8") != (self.polynomial is not None):
            raise ValueError("crc8 needs a `polynomial`, and no other algorithm takes one")
        if self.algorithm == "autosar_p2" and (len(self.data_id) not in (1, 16) or max(self.data_id) > 0xFF):
            raise ValueError("autosar_p2 needs a `data_id` of one byte, or a list of 16")
        if self.algorithm == "autosar_p5" and len(self.data_id) != 1:
            raise ValueError("autosar_p5 needs one `data_id`")
        return self


def _groups(value: Any) -> Any:
    """Several tables are several groups; anything else is one."""
    several = isinstance(value, list | tuple) and value and not isinstance(value[0], str)
    return () if value is False else value if several else [value]


def _one(value: Any) -> Any:
    return None if value is False else value


_Optional = BeforeValidator(_one)


class Signals(Section):
    """`false` leaves a signal unmapped. So does leaving it out, unless the DBC is the reference one."""

    cell_voltage: Annotated[tuple[CellVoltages, ...], BeforeValidator(_groups)] = ()
    # In place of cell_voltage, for a pack that sends only its extremes.
    cell_voltage_min: Annotated[Analogue | None, _Optional] = None
    cell_voltage_max: Annotated[Analogue | None, _Optional] = None
    temperature: Annotated[tuple[Temperatures, ...], BeforeValidator(_groups)] = ()
    current: Annotated[Current | None, _Optional] = None
    second_current: Annotated[Current | None, _Optional] = None
    pack_voltage: Annotated[Analogue | None, _Optional] = None
    link_voltage: Annotated[Analogue | None, _Optional] = None
    request: Annotated[RequestSource | None, _Optional] = None
    clear_faults: Annotated[Switch | None, _Optional] = None
    negative_closed: Annotated[Switch | None, _Optional] = None
    precharge_closed: Annotated[Switch | None, _Optional] = None
    positive_closed: Annotated[Switch | None, _Optional] = None
    interlock_closed: Annotated[Switch | None, _Optional] = None
    crash: Annotated[Switch | None, _Optional] = None
    supply_voltage: Annotated[Analogue | None, _Optional] = None
    isolation_resistance: Annotated[Analogue | None, _Optional] = None
    isolation_monitor_ok: Annotated[Switch | None, _Optional] = None
    chassis_positive_voltage: Annotated[Analogue | None, _Optional] = None
    chassis_negative_voltage: Annotated[Analogue | None, _Optional] = None
    isolation_switches: Annotated[Source | None, _Optional] = None
    charger_plugged: Annotated[Switch | None, _Optional] = None
    charger_voltage: Annotated[Analogue | None, _Optional] = None
    charger_current: Annotated[Current | None, _Optional] = None
    charger_fault: Annotated[Switch | None, _Optional] = None
    ambient_temperature: Annotated[Analogue | None, _Optional] = None
    protected: dict[str, Protection] = Field(default_factory=dict)  # by message

    @property
    def extremes_only(self) -> bool:
        """The pack sends its lowest and its highest cell, and no other."""
        return self.cell_voltage_min is not None

    @model_validator(mode="after")
    def _cells_or_their_extremes(self) -> Self:
        ends = self.cell_voltage_min, self.cell_voltage_max
        if any(ends) and not all(end and end.name for end in ends):
            raise ValueError("`cell_voltage_min` and `cell_voltage_max` go together, and each needs a signal's name")
        if any(ends) and self.cell_voltage:
            raise ValueError("`cell_voltage_min` and `cell_voltage_max` stand in place of `cell_voltage`. Remove them")
        return self
