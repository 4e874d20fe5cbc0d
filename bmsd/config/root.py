"""The configuration file."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Final, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from bmsd.config.base import FilePath, Section, read_toml, readable_version, validated
from bmsd.config.buses import Bus
from bmsd.config.control import BalancingSettings, ChargingSettings, LimitSettings, ThermalSettings
from bmsd.config.estimator import EstimatorSettings
from bmsd.config.health import HealthSettings
from bmsd.config.monitor import MonitorSettings
from bmsd.config.output import Output
from bmsd.config.pack import Pack, Rates, Ratings
from bmsd.config.protection import ContactorSettings, ProtectionSettings
from bmsd.config.rest_voltages import check_against_ratings
from bmsd.config.service import ServiceSettings
from bmsd.config.signals import Signals
from bmsd.config.store import StoreSettings
from bmsd.config.table import TableSettings
from bmsd.files import shipped
from bmsd.files.paths import PathLike, path_of, paths_of

FORMAT_VERSION: Final = 1


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Path) else value


class Config(Section):
    format_version: Annotated[int, readable_version(FORMAT_VERSION)] = FORMAT_VERSION
    mode: Literal["observe", "control"] = "observe"
    dbc: Annotated[tuple[FilePath, ...], BeforeValidator(_listed), Field(min_length=1)] = (shipped.REFERENCE_DBC,)
    table: TableSettings | None = None
    pack: Pack
    ratings: Ratings
    rates: Rates = Field(default_factory=Rates)
    buses: Annotated[dict[str, Bus], Field(min_length=1, max_length=16)] = Field(
        default_factory=lambda: {"main": Bus()}
    )
    signals: Signals = Field(default_factory=Signals)
    output: Output = Field(default_factory=Output)
    estimator: EstimatorSettings = Field(default_factory=EstimatorSettings)
    health: HealthSettings = Field(default_factory=HealthSettings)
    protection: ProtectionSettings = Field(default_factory=ProtectionSettings)
    contactors: ContactorSettings = Field(default_factory=ContactorSettings)
    limits: LimitSettings = Field(default_factory=LimitSettings)
    balancing: BalancingSettings = Field(default_factory=BalancingSettings)
    charging: ChargingSettings = Field(default_factory=ChargingSettings)
    thermal: ThermalSettings = Field(default_factory=ThermalSettings)
    service: ServiceSettings = Field(default_factory=ServiceSettings)
    monitor: MonitorSettings = Field(default_factory=MonitorSettings)
    store: StoreSettings = Field(default_factory=StoreSettings)

    _source: Path = PrivateAttr(default=Path("configuration"))

    @property
    def source(self) -> Path:
        """The file to name in an error that shows only once the DBC or the cell file is read."""
        return self._source

    @property
    def in_control(self) -> bool:
        return self.mode == "control"

    @property
    def cell_channels(self) -> int:
        """How many cell voltages are read. Each has a column in the stages' records."""
        return 2 if self.signals.extremes_only else self.pack.series

    @model_validator(mode="after")
    def _extremes_suffice(self) -> Self:
        if self.signals.extremes_only and self.in_control:
            raise ValueError(
                'mode = "control" needs every cell\'s voltage, since nothing could check signals.cell_voltage_min and '
                'cell_voltage_max. Map signals.cell_voltage, or set mode = "observe"'
            )
        if self.signals.extremes_only and isinstance(self.pack.busbar_resistance_ohm, tuple):
            raise ValueError("pack.busbar_resistance_ohm must be one figure, since the extremes name no cell")
        return self

    @model_validator(mode="after")
    def _curve_suits_the_ratings(self) -> Self:
        if self.pack.cell_ocv is not None:
            check_against_ratings(self.pack.cell_ocv, self.ratings.cell_voltage_min_v, self.ratings.cell_voltage_max_v)
        return self


ConfigLike: TypeAlias = PathLike | Config | Mapping[str, Any]


def config_from(content: dict[str, Any], source: Path) -> Config:
    config = validated(Config, content, source)
    config._source = source
    return config


def load_config(path: PathLike, dbc: PathLike | Iterable[PathLike] | None = ()) -> Config:
    """Read a configuration. DBC files given here replace the ones that it names."""
    path = path_of(path, "config")
    return config_from(read_toml(path) | _replaced_dbc(dbc), path)


def config_of(config: ConfigLike, dbc: PathLike | Iterable[PathLike] | None = None) -> Config:
    if isinstance(config, Config):
        return config.model_copy(update=_replaced_dbc(dbc))
    if isinstance(config, Mapping):
        return config_from({**config, **_replaced_dbc(dbc)}, Path("config"))
    return load_config(path_of(config, "config", "a path, a Config or a dict"), dbc)


def _replaced_dbc(dbc: PathLike | Iterable[PathLike] | None) -> dict[str, tuple[Path, ...]]:
    files = [] if dbc is None else paths_of(dbc, "dbc")
    return {"dbc": tuple(file.absolute() for file in files)} if files else {}
