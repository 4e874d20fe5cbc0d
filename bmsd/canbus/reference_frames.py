"""The reference set-up: what each signal of dbc/bmsd.dbc means, and an Elcon charger beside it."""

from typing import Final

from bmsd.config.output import OutputMessage, Quantity
from bmsd.config.root import Config
from bmsd.files import shipped

CELLS_PER_SENSOR: Final = 4
SWITCHES_PER_FRAME: Final = 40

# The signal and its timeout, for each key under [signals].
INPUTS: Final = {
    "cell_voltage": ("CellVoltages.Voltage", 1.0),
    "temperature": ("Temperatures.Temperature", 5.0),
    "current": ("PackCurrent.Current", 0.1),
    "second_current": ("SecondCurrent.Current", 0.2),
    "pack_voltage": ("HighVoltage.PackVoltage", 0.2),
    "link_voltage": ("HighVoltage.LinkVoltage", 0.2),
    "request": ("VehicleRequest.Request", 0.2),
    "clear_faults": ("VehicleRequest.ClearFaults", 0.2),
    "charger_plugged": ("VehicleRequest.ChargerPlugged", 0.2),
    "negative_closed": ("RelayFeedback.NegativeClosed", 0.2),
    "precharge_closed": ("RelayFeedback.PrechargeClosed", 0.2),
    "positive_closed": ("RelayFeedback.PositiveClosed", 0.2),
    "interlock_closed": ("SafetyLoop.InterlockClosed", 0.2),
    "crash": ("SafetyLoop.Crash", 0.2),
    "supply_voltage": ("Surroundings.SupplyVoltage", 1.0),
    "ambient_temperature": ("Surroundings.AmbientTemperature", 1.0),
    "isolation_resistance": ("IsolationMonitor.Resistance", 1.0),
    "isolation_monitor_ok": ("IsolationMonitor.SelfTestOk", 1.0),
    "chassis_positive_voltage": ("ChassisVoltages.PositiveVoltage", 1.0),
    "chassis_negative_voltage": ("ChassisVoltages.NegativeVoltage", 1.0),
    "isolation_switches": ("ChassisVoltages.Switches", 1.0),
    "charger_voltage": ("ElconStatus.OutputVoltage", 5.0),
    "charger_current": ("ElconStatus.OutputCurrent", 5.0),
    "charger_fault": ("ElconStatus.HardwareFailure", 5.0),
}

ELCON_COMMAND: Final = OutputMessage(
    name="ElconCommand",
    period_s=0.25,
    signals={
        "MaxVoltage": "charger_voltage_v",
        "MaxCurrent": "charger_current_a",
        "Stop": Quantity(quantity="charger_on", factor=-1, offset=1),
    },
)


def uses_reference(config: Config) -> bool:
    return config.table is None and shipped.REFERENCE_DBC.resolve() in (path.resolve() for path in config.dbc)


def grouped_names(stem: str, count: int) -> list[str]:
    """Cell voltages and temperatures come three to a frame."""
    return [f"Group={index // 3}:{stem}{'ABC'[index % 3]}" for index in range(count)]


def bleed_names(cells: int) -> list[str]:
    groups = (divmod(cell, SWITCHES_PER_FRAME) for cell in range(cells))
    return [f"Group={group}:BmsBalancing.Bleed{switch + 1:02}" for group, switch in groups]
