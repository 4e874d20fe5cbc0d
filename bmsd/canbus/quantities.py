"""What can be published, and where the reference frames carry it."""

from typing import Final, NamedTuple

from bmsd.canbus.units import AMPERE, CELSIUS, OHM, VOLT, WATT

PERCENT: Final = 100.0
HORIZON_NAMES: Final = ("2s", "10s", "30s", "Continuous")
DIRECTIONS: Final = ("discharge", "charge")
FAULT_WORDS: Final = 4
FAULT_WORD_BITS: Final = 32


class Scalar(NamedTuple):
    path: str  # in the snapshot
    signal: str  # of dbc/bmsd.dbc; empty where only a mapping sends it
    factor: float = 1.0
    offset: float = 0.0


def _cell_number(path: str, signal: str) -> Scalar:
    """On the bus, cells count from 1 and 0 is none."""
    return Scalar(path, signal, offset=1.0)


# By the names that an output mapping uses.
SCALARS: Final = {
    "close_negative": Scalar("contactors.close_negative", "BmsContactors.CloseNegative"),
    "close_precharge": Scalar("contactors.close_precharge", "BmsContactors.ClosePrecharge"),
    "close_positive": Scalar("contactors.close_positive", "BmsContactors.ClosePositive"),
    "charger_on": Scalar("commands.charger_on", "BmsCharger.On"),
    "charger_voltage_v": Scalar("commands.charger_voltage_v", "BmsCharger.Voltage"),
    "charger_current_a": Scalar("commands.charger_current_a", "BmsCharger.Current"),
    "cooling": Scalar("commands.cooling", "BmsThermal.Cooling"),
    "heating": Scalar("commands.heating", "BmsThermal.Heating"),
    "contactor_state": Scalar("contactors.state", "BmsStatus.State"),
    "circuit": Scalar("contactors.circuit", "BmsStatus.Circuit"),
    "charge_state": Scalar("commands.charge_state", "BmsStatus.ChargeState"),
    "fatal": Scalar("faults.fatal", "BmsStatus.Fatal"),
    "trusted": Scalar("estimated.trusted", "BmsStatus.EstimatesTrusted"),
    "limits_from_fallback": Scalar("commands.limits_from_fallback", "BmsStatus.LimitsFromFallback"),
    "closing_obstacle": Scalar("contactors.obstacle", "BmsObstacles.Closing"),
    "closing_fault_code": Scalar("contactors.refusal_code", "BmsObstacles.ClosingFault"),
    "closing_cell": _cell_number("contactors.refusal_cell", "BmsObstacles.ClosingCell"),
    "charge_obstacle": Scalar("commands.charge_obstacle", "BmsObstacles.Charging"),
    "charge_fault_code": Scalar("faults.charge_current_bar.code", "BmsObstacles.ChargingFault"),
    "soc": Scalar("estimated.soc", "BmsSoc.Soc", PERCENT),
    "soc_sigma": Scalar("estimated.soc_sigma", "BmsSoc.SocBound", 3 * PERCENT),
    "soc_display": Scalar("estimated.soc_display", "BmsSoc.SocDisplay", PERCENT),
    "soc_min": Scalar("estimated.soc_min", "BmsSoc.CellSocMin", PERCENT),
    "soc_max": Scalar("estimated.soc_max", "BmsSoc.CellSocMax", PERCENT),
    "current_a": Scalar("believed.current_a", "BmsPack.Current"),
    "voltage_v": Scalar("measured.cell_sum_v", "BmsPack.Voltage"),
    "isolation_ohm": Scalar("faults.isolation_ohm", "BmsPack.Isolation", 1e-3),
    "cell_voltage_min_v": Scalar("measured.cell_voltage_min_v", "BmsCellExtremes.VoltageMin"),
    "cell_voltage_max_v": Scalar("measured.cell_voltage_max_v", "BmsCellExtremes.VoltageMax"),
    "lowest_cell": _cell_number("measured.lowest_cell", "BmsCellExtremes.LowestCell"),
    "highest_cell": _cell_number("measured.highest_cell", "BmsCellExtremes.HighestCell"),
    "temperature_min_c": Scalar("believed.temperature_min_c", "BmsTemperatures.TemperatureMin"),
    "temperature_max_c": Scalar("believed.temperature_max_c", "BmsTemperatures.TemperatureMax"),
    "core_temperature_max_c": Scalar("health.core_temperature_max_c", "BmsTemperatures.CoreTemperatureMax"),
    "energy_wh": Scalar("commands.energy_wh", "BmsEnergy.Energy"),
    "energy_available_wh": Scalar("commands.energy_available_wh", "BmsEnergy.EnergyAvailable"),
    "energy_available_sigma_wh": Scalar("commands.energy_available_sigma_wh", ""),
    "time_to_full_s": Scalar("commands.time_to_full_s", "BmsEnergy.TimeToFull"),
    "soh_capacity": Scalar("health.soh_capacity", "BmsHealth.SohCapacity", PERCENT),
    "soh_capacity_sigma": Scalar("health.soh_capacity_sigma", "BmsHealth.SohCapacityBound", 3 * PERCENT),
    "soh_resistance": Scalar("health.soh_resistance", "BmsHealth.SohResistance", PERCENT),
    "resistance_valid": Scalar("health.resistance_valid", "BmsHealth.ResistanceValid"),
    "sei_stress": Scalar("commands.sei_stress", "BmsHealth.SeiStress"),
    "cycles_left": Scalar("health.cycles_left", "BmsLife.CyclesLeft"),
    "cycles_left_low": Scalar("health.cycles_left_low", "BmsLife.CyclesLeftLow"),
    "cycles_left_high": Scalar("health.cycles_left_high", "BmsLife.CyclesLeftHigh"),
    "leaking_cell": _cell_number("health.leaking_cell", "BmsOutliers.LeakingCell"),
    "capacity_step_cell": _cell_number("health.capacity_step_cell", "BmsOutliers.CapacityStepCell"),
    "resistance_outlier_cell": _cell_number("health.resistance_outlier_cell", "BmsOutliers.ResistanceOutlierCell"),
    "hot_cell": _cell_number("health.hot_cell", "BmsOutliers.HotCell"),
}

# The most severe standing fault, and how many stand.
FAULT_SIGNALS: Final = {
    "fault_count": "BmsFaults.Count",
    "fault_code": "BmsFaults.Code",
    "fault_severity": "BmsFaults.Severity",
    "fault_cell": "BmsFaults.Cell",
}

# A column of the snapshot for each signal of BmsCell.
CELL_COLUMNS: Final = (
    Scalar("estimated.cells.soc", "Soc", PERCENT),
    Scalar("estimated.cells.soc_sigma", "SocBound", 3 * PERCENT),
    Scalar("health.cells.soh_capacity", "SohCapacity", PERCENT),
    Scalar("health.cells.soh_capacity_sigma", "SohCapacityBound", 3 * PERCENT),
    Scalar("health.cells.soh_resistance", "SohResistance", PERCENT),
    Scalar("health.cells.core_temperature_c", "CoreTemperature"),
)

UNITS_BY_SUFFIX: Final = {"v": VOLT, "a": AMPERE, "c": CELSIUS, "ohm": OHM, "w": WATT}


def limit_name(direction: str, horizon: str, unit: str) -> str:
    return f"{direction}_limit_{horizon.lower()}_{unit}"


def limit_message(direction: str, horizon: str) -> str:
    return f"Bms{direction.title()}Limit{horizon}"
