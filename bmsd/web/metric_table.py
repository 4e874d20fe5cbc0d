"""The metrics that are one field of a record each. Names take the prefix `bmsd_`, and values are in base units."""

from typing import Final, NamedTuple

from bmsd.records.measurements import Input

HOUR_S: Final = 3600.0


class Row(NamedTuple):
    name: str
    field: str  # a dotted path
    help: str
    scale: float = 1.0


# fmt: off
GAUGES: Final = (
    Row("current_amperes", "believed.current_a", "Pack current, positive on discharge."),
    Row("cell_voltage_min_volts", "measured.cell_voltage_min_v", "Lowest fresh cell voltage."),
    Row("cell_voltage_max_volts", "measured.cell_voltage_max_v", "Highest fresh cell voltage."),
    Row("cell_sum_volts", "measured.cell_sum_v", "Sum of the cell voltages, while all are fresh."),
    Row("cell_voltage_lag_seconds", "measured.cell_voltage_lag_s", "How far the cell voltages lag the current."),
    Row("temperature_min_celsius", "believed.temperature_min_c", "Coldest fresh sensor."),
    Row("temperature_max_celsius", "believed.temperature_max_c", "Hottest fresh sensor."),
    Row("soc_ratio", "estimated.soc", "Usable state of charge of the pack."),
    Row("soc_sigma_ratio", "estimated.soc_sigma", "Standard deviation of the pack's SOC."),
    Row("soc_min_ratio", "estimated.soc_min", "SOC of the emptiest cell."),
    Row("soc_max_ratio", "estimated.soc_max", "SOC of the fullest cell."),
    Row("soc_display_ratio", "estimated.soc_display", "SOC for the driver, which never jumps."),
    Row("soc_counted_ratio", "estimated.soc_counted", "SOC of the mean cell by the independent charge counter."),
    Row("soc_check_failed", "estimated.counter_disagrees", "1 if the charge counter contradicts the filter."),
    Row("estimator_trusted", "estimated.trusted", "1 if every cell is tracked, on a fresh current."),
    Row("corrected_current_amperes", "estimated.current_a", "Mean current of the latest update, less the bias."),
    Row("current_bias_amperes", "estimated.current_bias_a", "Estimated offset of the current sensor."),
    Row("net_discharge_coulombs", "estimated.discharged_ah", "Net charge given since start, less the bias.", HOUR_S),
    Row("rested_seconds", "estimated.rested_s", "Time since the current was above a trickle."),
    Row("soh_capacity_ratio", "health.soh_capacity", "Capacity of the weakest cell, over a new one's."),
    Row("soh_capacity_sigma_ratio", "health.soh_capacity_sigma", "Standard deviation of the weakest cell's capacity."),
    Row("soh_resistance_ratio", "health.soh_resistance", "Highest cell resistance, over a new cell's."),
    Row("soh_resistance_valid", "health.resistance_valid", "1 if the load has been rich enough to show resistance."),
    Row("resistance_detectable_ratio", "health.resistance_detectable", "Least resistance outlier that would be named."),
    Row("core_temperature_max_celsius", "health.core_temperature_max_c", "Hottest estimated cell core."),
    Row("cycles_left", "health.cycles_left", "Equivalent full cycles until end of life."),
    Row("cycles_left_low", "health.cycles_left_low", "Lower end of the interval of the cycles left."),
    Row("cycles_left_high", "health.cycles_left_high", "Upper end of the interval of the cycles left."),
    Row("fatal", "faults.fatal", "1 while a fatal fault stands."),
    Row("fault_discharge_share_ratio", "faults.discharge_share", "Share of the discharge limit that faults leave."),
    Row("fault_charge_share_ratio", "faults.charge_share", "Share of the charge limit that faults leave."),
    Row("isolation_ohms", "faults.isolation_ohm", "Isolation resistance between pack and chassis."),
    Row("contactor_share_ratio", "contactors.limit_share", "Share of the limits that the contactors' state leaves."),
    Row("limits_from_fallback", "commands.limits_from_fallback", "1 while the HPPC formula gives the limits."),
    Row("energy_joules", "commands.energy_wh", "Energy until the weakest cell is empty.", HOUR_S),
    Row("energy_available_joules", "commands.energy_available_wh", "Energy to be had at this temperature.", HOUR_S),
    Row("energy_available_sigma_joules", "commands.energy_available_sigma_wh", "Its standard deviation.", HOUR_S),
    Row("time_to_full_seconds", "commands.time_to_full_s", "Time until charging ends."),
    Row("charger_command_on", "commands.charger_on", "1 while the charger is told to run."),
    Row("charger_command_volts", "commands.charger_voltage_v", "Voltage that the charger is allowed."),
    Row("charger_command_amperes", "commands.charger_current_a", "Current that the charger is allowed."),
    Row("charge_timed_out", "commands.charge_timed_out", "1 if a charge took too long."),
    Row("cooling_requested", "commands.cooling", "1 while cooling is requested."),
    Row("heating_requested", "commands.heating", "1 while heating is requested."),
    Row("sei_stress_ratio", "commands.sei_stress", "SEI growth over that of a cell resting half full at 25 °C."),
    Row("bus_down", "host.bus_down", "1 while a CAN interface is down or bus-off."),
    Row("store_failed", "host.store_failed", "1 while the state and log book cannot be stored."),
)

# The value is a cell's number.
CELL_NUMBERS: Final = (
    Row("lowest_cell", "measured.lowest_cell", "The cell with the lowest voltage."),
    Row("highest_cell", "measured.highest_cell", "The cell with the highest voltage."),
    Row("leaking_cell", "health.leaking_cell", "The cell that loses charge faster than its peers."),
    Row("capacity_step_cell", "health.capacity_step_cell", "The cell that has suddenly lost capacity."),
    Row("resistance_outlier_cell", "health.resistance_outlier_cell", "The cell whose resistance stands out."),
    Row("hot_cell", "health.hot_cell", "The cell that runs hotter than its peers."),
    Row("refusal_cell", "contactors.refusal_cell", "The cell that keeps the contactors from closing."),
    Row("bleed_stuck_cell", "commands.bleed_stuck_cell", "The cell whose bleed switch is stuck on."),
    Row("bleed_open_cell", "commands.bleed_open_cell", "The cell whose bleed switch does not conduct."),
)

# With the label `cell`.
CELL_GAUGES: Final = (
    Row("cell_temperature_celsius", "believed.cells.temperature_c", "Mean of the sensors that cover the cell."),
    Row("cell_soc_ratio", "estimated.cells.soc", "State of charge."),
    Row("cell_soc_sigma_ratio", "estimated.cells.soc_sigma", "Standard deviation of the cell's SOC."),
    Row("cell_hysteresis_ratio", "estimated.cells.hysteresis", "Hysteresis: -1 after discharge, 1 after charge."),
    Row("cell_model_volts", "estimated.cells.voltage_model_v", "Voltage that the model predicted."),
    Row("cell_model_offset_volts", "estimated.cells.voltage_offset_v", "Estimated slow error of the model."),
    Row("cell_filter_status", "estimated.cells.status", "0 no voltage yet, 1 tracking, 2 gated, 3 diverged."),
    Row("cell_soh_capacity_ratio", "health.cells.soh_capacity", "Capacity over a new cell's."),
    Row("cell_soh_capacity_sigma_ratio", "health.cells.soh_capacity_sigma", "Standard deviation of the capacity."),
    Row("cell_soh_resistance_ratio", "health.cells.soh_resistance", "Resistance over a new cell's."),
    Row("cell_soh_resistance_sigma_ratio", "health.cells.soh_resistance_sigma", "Standard deviation of resistance."),
    Row("cell_core_temperature_celsius", "health.cells.core_temperature_c", "Estimated core temperature."),
    Row("cell_surface_temperature_celsius", "health.cells.surface_temperature_c", "Estimated surface temperature."),
    Row("cell_bleeding", "commands.bleed", "1 while the bleed switch is told to conduct."),
    Row("cell_bleed_amperes", "commands.bleed_a", "Expected bleed current."),
    Row("cell_bleed_plan_coulombs", "commands.bleed_plan_ah", "Charge that balancing has still to remove.", HOUR_S),
)
CELL_COUNTERS: Final = (
    Row("cell_filter_resets_total", "estimated.cells.resets", "Times that the cell's filter was reset."),
)

COUNTERS: Final = (
    Row("frames_received_total", "measured.frames", "CAN frames received."),
    Row("frames_rejected_total", "measured.frames_rejected", "Frames that could not be used."),
    Row("frame_sequence_errors_total", "measured.counter_errors", "Frames with a wrong rolling counter."),
    Row("frame_checksum_errors_total", "measured.checksum_errors", "Frames with a wrong checksum."),
    Row("frames_dropped_total", "host.frames_dropped", "Frames that could not be sent."),
    Row("current_gaps_total", "estimated.gaps", "Times that charge may have flowed uncounted."),
    Row("full_charges_total", "commands.charges_to_full", "Charges that ended at the top voltage."),
    Row("loop_overruns_total", "host.overruns", "Periods that the control loop missed."),
    Row("clear_requests_total", "host.clear_requests", "Times that `bmsd clear-faults` was run."),
)

# Fields of a Lifetime.
LIFETIME_COUNTERS: Final = (
    Row("discharged_coulombs_total", "discharged_ah", "Charge given, over the pack's life.", HOUR_S),
    Row("charged_coulombs_total", "charged_ah", "Charge taken, over the pack's life.", HOUR_S),
    Row("discharged_joules_total", "discharged_wh", "Energy given, over the pack's life.", HOUR_S),
    Row("charged_joules_total", "charged_wh", "Energy taken, over the pack's life.", HOUR_S),
    Row("cycles_total", "cycles", "Equivalent full cycles, over the pack's life."),
    Row("contactor_operations_total", "contactor_operations", "Closings of the contactors, over the pack's life."),
)

# The name that holds each input, under the label `input`. Any other is `input_state`.
INPUT_UNITS: Final = {
    "input_amperes": (Input.CURRENT, Input.SECOND_CURRENT, Input.CHARGER_CURRENT),
    "input_volts": (
        Input.PACK_VOLTAGE, Input.LINK_VOLTAGE, Input.SUPPLY_VOLTAGE, Input.CHARGER_VOLTAGE,
        Input.CHASSIS_POSITIVE_VOLTAGE, Input.CHASSIS_NEGATIVE_VOLTAGE,
    ),
    "input_ohms": (Input.ISOLATION_RESISTANCE,),
    "input_celsius": (Input.AMBIENT_TEMPERATURE,),
}
# fmt: on
