"""The scenario file: the true hardware, what is done with it, and what goes wrong."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Final, Literal, Self, TypeAlias

from pydantic import Field, PrivateAttr, model_validator

from bmsd.canbus import reference_frames
from bmsd.config.base import FilePath, Fraction, NotNegative, Positive, Section, read_toml, readable_version, validated
from bmsd.config.pack import Temperature
from bmsd.config.root import Config, ConfigLike, config_of
from bmsd.config.signals import Signals
from bmsd.files import shipped
from bmsd.files.paths import PathLike, path_of
from bmsd.sim.hardware import Cells, Charger, Circuit, Sensors, Thermal, Vehicle
from bmsd.sim.injected_faults import Fault

FORMAT_VERSION: Final = 1
DEMO_CONFIG: Final = shipped.CONFIG / "demo.toml"

_TIMEOUT_TURNS: Final = 5  # of a slow sensor, or of the loop
_TURNS_AROUND_DROPOUT: Final = 3

_KEYS_OF: Final = {
    "drive": {"trace", "speed_unit", "speed_kmh", "until_soc"},
    "load": {"current_a", "until_soc"},
    "charge": {"until_soc"},
    "rest": set(),
}


class Phase(Section):
    """It ends at `duration_s` or `until_soc`, whichever comes first; given neither, with its trace or its charge."""

    kind: Literal["drive", "load", "rest", "charge"]
    duration_s: Positive | None = None
    until_soc: Fraction | None = None
    trace: FilePath | None = None
    speed_unit: Literal["m/s", "km/h", "mph"] | None = None  # of a trace that does not say
    speed_kmh: NotNegative | None = None
    current_a: float | None = None
    ambient_c: Temperature | None = None

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        for key in ("trace", "speed_unit", "speed_kmh", "current_a", "until_soc"):
            if getattr(self, key) is not None and key not in _KEYS_OF[self.kind]:
                raise ValueError(f"a {self.kind} phase takes no `{key}`")
        if self.kind == "drive" and (self.trace is None) == (self.speed_kmh is None):
            raise ValueError("a drive phase needs either a `trace` or a `speed_kmh`")
        if self.kind == "load" and self.current_a is None:
            raise ValueError("a load phase needs a `current_a`")
        if self.duration_s is None and self.kind != "charge" and self.trace is None:
            if not (self.speed_kmh or self.current_a):
                raise ValueError("this phase would never end: give it a `duration_s`")
            if self.until_soc is None:
                raise ValueError("this phase would never end: give it a `duration_s` or an `until_soc`")
        return self


class Scenario(Section):
    format_version: Annotated[int, readable_version(FORMAT_VERSION)] = FORMAT_VERSION
    config: FilePath = DEMO_CONFIG
    seed: Annotated[int, Field(ge=0)] = 0
    step_s: Annotated[float, Field(ge=0.001, le=60)] | None = None  # replaces the configuration's rates.loop_s
    record_s: Positive = 1.0
    ambient_c: Temperature = 25.0
    repeat: Annotated[int, Field(ge=1)] = 1
    cells: Cells = Field(default_factory=Cells)
    thermal: Thermal = Field(default_factory=Thermal)
    vehicle: Vehicle = Field(default_factory=Vehicle)
    sensors: Sensors = Field(default_factory=Sensors)
    circuit: Circuit = Field(default_factory=Circuit)
    charger: Charger = Field(default_factory=Charger)
    phases: tuple[Phase, ...] = ()
    faults: tuple[Fault, ...] = ()

    _source: Path = PrivateAttr(default=Path("scenario"))

    @property
    def source(self) -> Path:
        """The file to name in an error that shows only beside the configuration."""
        return self._source


def scenario_from(content: dict[str, Any], source: Path = Path("scenario")) -> Scenario:
    scenario = validated(Scenario, content, source)
    scenario._source = source
    return scenario


ScenarioLike: TypeAlias = PathLike | Scenario | Mapping[str, Any]


def load_scenario(scenario: ScenarioLike, config: ConfigLike | None = None) -> tuple[Config, Scenario]:
    """Read a scenario and its configuration, or the one given here in its place."""
    if isinstance(scenario, Mapping):
        scenario = scenario_from(dict(scenario))
    elif not isinstance(scenario, Scenario):
        path = path_of(scenario, "scenario", "a path or a dict")
        scenario = scenario_from(read_toml(path), path)
    return simulated_config(config_of(scenario.config if config is None else config), scenario), scenario


def simulated_config(config: Config, scenario: Scenario) -> Config:
    """The configuration at the scenario's step, with the reference frames in place of a real vehicle's."""
    changes: dict[str, Any] = {}
    if scenario.step_s is not None:
        changes["rates"] = config.rates.model_copy(update={"loop_s": scenario.step_s})
    if shipped.REFERENCE_DBC not in config.dbc or config.signals.extremes_only or config.table:
        for name in ("dbc", "table", "signals", "output"):
            changes[name] = Config.model_fields[name].get_default(call_default_factory=True)
    config = config.model_copy(update=changes)
    return config.model_copy(update={"signals": _suited_signals(config, scenario.sensors)})


def _suited_signals(config: Config, sensors: Sensors) -> Signals:
    """What a user would set for such sensors, wherever the configuration does not."""

    def given(key: str) -> Any:
        is_set = key in config.signals.model_fields_set
        return getattr(config.signals if is_set else Signals.model_validate({key: True}), key)

    changes: dict[str, Any] = {}
    for key, period_s in (("cell_voltage", sensors.cell_period_s), ("temperature", sensors.temperature_period_s)):
        usual_s, turn_s = reference_frames.INPUTS[key][1], max(period_s or 0, config.rates.loop_s)
        timeout_s = _TIMEOUT_TURNS * turn_s
        if sensors.dropouts_per_hour:
            timeout_s = max(timeout_s, sensors.dropout_s + max(usual_s, _TURNS_AROUND_DROPOUT * turn_s))
        if timeout_s > max(usual_s, _TIMEOUT_TURNS * config.rates.loop_s):
            changes[key] = tuple(
                each.model_copy(update={"timeout_s": each.timeout_s or timeout_s}) for each in given(key)
            )
    return config.signals.model_copy(update=changes)
