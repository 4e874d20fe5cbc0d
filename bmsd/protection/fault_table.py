"""The fault table. The documentation, the DBC's value names and the metric labels all come from these rows."""

from functools import partial
from typing import Any, Final

from bmsd.protection.rows import Reaction, Release, Row, Threshold, above, below
from bmsd.protection.symptoms import Gate, Symptom
from bmsd.records.events import Severity


def _row(
    severity: Severity, code: int, name: str, symptom: Symptom, threshold: Threshold, advice: str, **rest: Any
) -> Row:
    return Row(code, name, severity, symptom, advice, threshold, **rest)


_warning = partial(_row, Severity.WARNING)
_derate = partial(_row, Severity.DERATE)
# A fatal fault latches, unless it is only the loss of a signal.
_fatal = partial(
    _row, Severity.FATAL, reaction=Reaction.STOP, discharge_share=0.0, charge_share=0.0, release=Release.OPERATOR
)
_late = partial(_derate, reaction=Reaction.BLOCK, discharge_share=0.5, charge_share=0.5, clear_s=0.2)
_lost = partial(_fatal, release=Release.ITSELF)
# Other readings stand in for a suspect one well enough to drive home, and not well enough to charge.
_doubted = partial(_derate, discharge_share=0.5, charge_share=0.0)
_BARS_CHARGE: Final[dict[str, Any]] = {"discharge_share": 1.0}
_BARS_DISCHARGE: Final[dict[str, Any]] = {"charge_share": 1.0}
_PASSES: Final[dict[str, Any]] = {"release": Release.ITSELF}
_PRESENT: Final = Threshold()


def _ladder(
    code: int,
    name: str,
    symptom: Symptom,
    rule: Threshold,
    margins: tuple[float, float, float],
    advice: str,
    shares: tuple[float, float],
    fatal: dict[str, Any],
    **timing: Any,
) -> tuple[Row, Row, Row]:
    """A warning, a derate and a fatal row, at margins beyond one rating. `shares` is for discharge and charge."""
    warn, derate, trip = (rule._replace(offset=-margin if rule.below else margin) for margin in margins)
    derated: dict[str, Any] = {"discharge_share": shares[0], "charge_share": shares[1]}
    # A pack too cold to give any current must still say why it gives none.
    told = timing | {"gate": Gate.IN_USE} if timing.get("gate") is Gate.DISCHARGING else timing
    return (
        _warning(code, f"{name}_warning", symptom, warn, advice, min_samples=2, **told),
        _derate(code + 1, f"{name}_derate", symptom, derate, advice, min_samples=2, **timing, **derated),
        _fatal(code + 2, name, symptom, trip, advice, min_samples=2, **timing, **fatal),
    )


# fmt: off
_WINDOW: Final = (
    *_ladder(1, "cell_overvoltage", Symptom.CELL_HIGH, above(figure="cell_voltage_max_v", hysteresis=0.015),
             (0.015, 0.03, 0.05), "Stop charging. Check the charger's voltage limit and this cell's sense wire.",
             shares=(1, 0), fatal=_BARS_CHARGE | {"release": Release.CURE}, confirm_s=0.5),
    _fatal(90, "cell_overcharged", Symptom.CELL_VOLTAGE, above(0.3, "cell_voltage_max_v", hysteresis=0.05),
           "Have this cell inspected before any use.", confirm_s=10.0, min_samples=2, gate=Gate.NOT_CHARGING,
           release=Release.INSPECTION),
    *_ladder(4, "cell_undervoltage", Symptom.CELL_LOW, below(figure="cell_voltage_min_v", hysteresis=0.05),
             (0.03, 0.1, 0.2), "Take the load off and charge. If one cell sags alone, check its joints.",
             shares=(0.25, 1), fatal=_BARS_DISCHARGE | {"release": Release.CURE}, confirm_s=0.5),
    *_ladder(7, "deep_discharge", Symptom.CELL_VOLTAGE, below(figure="cell_voltage_min_v", hysteresis=0.05),
             (0.05, 0.1, 0.5), "Charge gently, soon. After the fatal level, have the cell inspected before any charge.",
             shares=(0, 0.1), fatal={"release": Release.INSPECTION}, confirm_s=10.0, gate=Gate.UNLOADED),
    *_ladder(10, "discharge_overtemperature", Symptom.TEMPERATURE,
             above(figure="discharge_temperature_max_c", hysteresis=2), (-3, 0, 5),
             "Let the pack cool. Check the cooling, and the joints near this sensor.", shares=(0.25, 0), fatal={},
             confirm_s=1.0),
    # These three end with the current that raised them, so that the pack can be warmed or cooled on the plug.
    *_ladder(13, "discharge_undertemperature", Symptom.TEMPERATURE,
             below(figure="discharge_temperature_min_c", hysteresis=2), (0, 2, 5),
             "Warm the pack before loading it: plug it in.", shares=(0.25, 0), fatal=_BARS_DISCHARGE | _PASSES,
             confirm_s=1.0, gate=Gate.DISCHARGING),
    *_ladder(16, "charge_overtemperature", Symptom.TEMPERATURE,
             above(figure="charge_temperature_max_c", hysteresis=2), (0, 2, 5),
             "Let the pack cool before charging.", shares=(1, 0), fatal=_BARS_CHARGE | _PASSES, confirm_s=1.0,
             gate=Gate.CHARGING),
    *_ladder(19, "charge_undertemperature", Symptom.TEMPERATURE,
             below(figure="charge_temperature_min_c", hysteresis=2), (0, 2, 5),
             "Warm the pack first: charging in the cold plates lithium.", shares=(1, 0), fatal=_BARS_CHARGE | _PASSES,
             confirm_s=1.0, gate=Gate.CHARGING),
    _warning(91, "component_hot", Symptom.OTHER_TEMPERATURE, above(100, hysteresis=5),
             "Check the part that this sensor is on, and its joints.", confirm_s=1.0, min_samples=2),
    _derate(22, "temperature_rising", Symptom.TEMPERATURE_RATE, above(1.0, hysteresis=0.5),
            "Stop and look for the source of heat.", confirm_s=1.0, discharge_share=0.25, charge_share=0.0),
    _fatal(23, "thermal_runaway", Symptom.RUNAWAY_RATE, above(1.0, hysteresis=0.5),
           "Get everyone away from the pack, and call the fire service.", confirm_s=1.0, release=Release.INSPECTION),
)

_OBEY: Final = "Check that every load and the inverter obey a limit of zero."
_CURRENT: Final = (
    _derate(24, "discharge_overload_derate", Symptom.DISCHARGE_LOAD, above(0, "discharge_current_a", 1.1),
            "Reduce the load.", confirm_s=2.0, min_samples=2, discharge_share=0.5),
    _fatal(25, "discharge_overload", Symptom.DISCHARGE_LOAD, above(0, "discharge_current_a", 1.25),
           "The load stayed above the continuous rating. Check that it follows the limits.", confirm_s=2.0,
           min_samples=2, **_BARS_DISCHARGE),
    _fatal(26, "discharge_overcurrent", Symptom.DISCHARGE_CURRENT, above(0, "peak_discharge_current_a", 1.2),
           "The load passed the peak rating. Check the inverter's current limit.", confirm_s=0.3, min_samples=2),
    _derate(27, "charge_overload_derate", Symptom.CHARGE_LOAD, above(0, "charge_current_a", 1.1),
            "Reduce the charge current.", confirm_s=2.0, min_samples=2, charge_share=0.5),
    _fatal(28, "charge_overload", Symptom.CHARGE_LOAD, above(0, "charge_current_a", 1.25),
           "Charging stayed above the continuous rating. Check the charger.", confirm_s=2.0, min_samples=2,
           **_BARS_CHARGE),
    _fatal(29, "charge_overcurrent", Symptom.CHARGE_CURRENT, above(0, "peak_charge_current_a", 1.2),
           "Charging passed the peak rating. Check regeneration and the charger.", confirm_s=0.3, min_samples=2,
           **_BARS_CHARGE),
    _fatal(30, "short_circuit", Symptom.ANY_CURRENT, above(0, "highest_current_a", 4.0),
           "Find the short, then inspect the contactors and the fuse.", min_samples=2, trusts_checksum=True,
           reaction=Reaction.OPEN),
    _fatal(92, "short_circuit_unmeasured", Symptom.UNMEASURED_CURRENT, above(0, "peak_discharge_current_a", 1.2),
           "Find the short, then inspect the contactors, the fuse and the current sensor.", min_samples=2,
           gate=Gate.CLOSED),
    _fatal(31, "current_while_open", Symptom.ANY_CURRENT, above(0, "idle_current_a", 2.0),
           "Treat the vehicle as live. Look for a weld, a bypass or an offset in the sensor.", confirm_s=1.0,
           min_samples=3, gate=Gate.OPEN),
    _fatal(32, "discharge_limit_ignored", Symptom.DISCHARGE_EXCESS, above(0, "idle_current_a", 4.0),
           "Check that every load receives the limits and obeys them.", confirm_s=5.0, min_samples=3, gate=Gate.CLOSED,
           **_BARS_DISCHARGE),
    _fatal(33, "charge_limit_ignored", Symptom.CHARGE_EXCESS, above(0, "idle_current_a"),
           "Check that the charger and the inverter obey the limits.", confirm_s=15.0, min_samples=3, gate=Gate.CLOSED,
           **_BARS_CHARGE),
    _lost(93, "discharge_not_allowed", Symptom.UNWANTED_DISCHARGE, above(0.3, hysteresis=0.25),
          "A small load ignores the limits. This ends once the pack may be discharged again: charge or warm it.",
          clear_s=0.0, **_BARS_DISCHARGE),
    _lost(94, "charge_not_allowed", Symptom.UNWANTED_CHARGE, above(0.3, hysteresis=0.25),
          "The charger ignores its commands. Check it. This ends with a drive, or when the plug is pulled.",
          clear_s=0.0, **_BARS_CHARGE),
    # The contactors stay closed for the way that a fault allows, unless the current goes the other way.
    _fatal(95, "charge_while_barred", Symptom.CHARGE_CURRENT, above(0, "idle_current_a"), _OBEY, confirm_s=0.5,
           min_samples=2, gate=Gate.CHARGE_BARRED),
    _fatal(96, "trickle_while_barred", Symptom.UNWANTED_CHARGE, above(0.5), _OBEY, gate=Gate.CHARGE_BARRED),
    _fatal(97, "discharge_while_barred", Symptom.DISCHARGE_CURRENT, above(0, "idle_current_a", 4.0), _OBEY,
           confirm_s=0.5, min_samples=2, gate=Gate.DISCHARGE_BARRED),
)

_SENSORS: Final = (
    _late(34, "cell_voltage_late", Symptom.CELL_OVERDUE, above(0), "Check this cell's board and its bus."),
    _lost(35, "cell_voltage_stale", Symptom.CELL_OVERDUE, above(3), "Check this cell's board and its bus."),
    _warning(36, "cell_voltage_out_of_range", Symptom.CELL_INVALID, above(2),
             "The board sends no usable value. Check this cell's sense wires."),
    _doubted(37, "cell_voltage_stuck", Symptom.CELL_FROZEN, above(0.02),
             "Check this cell's board. Charging is barred until the reading moves.", confirm_s=2.0, min_samples=3),
    _doubted(98, "cell_voltage_misread", Symptom.CELL_MISREAD, above(0.05),
             "Charging is barred until the reading is back. If a meter shows it to be right, run "
             "`bmsd clear-faults --inspected`.",
             confirm_s=1.0, min_samples=3),
    _fatal(38, "open_sense_wire", Symptom.CELL_SPLIT, above(0.25, hysteresis=0.1),
           "Check the sense wire between this cell and the next.", confirm_s=0.3, min_samples=3),
    _doubted(39, "cell_sum_mismatch", Symptom.SUM_MISMATCH, above(3, hysteresis=1),
             "Check `pack.series`, the DBC's scaling and the pack voltage sensor. "
             "Map one that sits behind the contactors as `link_voltage`.", confirm_s=2.0, min_samples=3),
    _late(40, "current_late", Symptom.CURRENT_OVERDUE, above(0), "Check the current sensor and its bus."),
    _lost(41, "current_stale", Symptom.CURRENT_OVERDUE, above(1), "Check the current sensor and its bus."),
    _warning(42, "current_out_of_range", Symptom.CURRENT_INVALID, above(2),
             "The sensor sends no usable value. Check its supply and its range."),
    _derate(43, "current_stuck", Symptom.CURRENT_FROZEN, above(0.05),
            "The reading does not follow the load. Check the sensor.", confirm_s=1.0, min_samples=3,
            discharge_share=0.5, charge_share=0.0),
    _derate(44, "current_sign_reversed", Symptom.CURRENT_REVERSED, above(3.5, hysteresis=3),
            "Current must be positive on discharge. Reverse the sign of its mapping.", discharge_share=0.5,
            charge_share=0.0),
    _doubted(45, "current_sensors_disagree", Symptom.CURRENT_MISMATCH, above(0, "idle_current_a", 2.0),
             "Compare both sensors with a clamp meter.", confirm_s=2.0, min_samples=3),
    _warning(46, "thermistor_dead", Symptom.TEMPERATURE_OVERDUE, above(0), "Check this sensor and its wiring."),
    _warning(47, "thermistor_stuck", Symptom.TEMPERATURE_FROZEN, above(10),
             "This reading does not follow the others. Check the sensor.", confirm_s=5.0, min_samples=3),
    _warning(99, "thermistor_implausible", Symptom.TEMPERATURE_SUSPECT, _PRESENT,
             "The other sensors stand in for this one. Check it and its wiring.", confirm_s=5.0, min_samples=3),
    _late(48, "temperature_late", Symptom.TEMPERATURES_LOST, above(25), "Too few thermistors work. Check the boards."),
    _lost(49, "temperature_stale", Symptom.TEMPERATURES_LOST, above(25), "Too few thermistors work. Check the boards.",
          confirm_s=10.0),
    _late(50, "signal_late", Symptom.VITAL_OVERDUE, above(0), "Check the device that sends this signal."),
    _lost(51, "signal_stale", Symptom.VITAL_OVERDUE, above(2), "Check the device that sends this signal."),
    _warning(52, "signal_missing", Symptom.OTHER_OVERDUE, above(0), "Check the device that sends this signal."),
    _warning(100, "signal_contradicted", Symptom.CONTRADICTED, _PRESENT,
             "The other readings stand in for this one. Check its sensor: the next start may be refused.",
             confirm_s=0.5, min_samples=3),
)

_VEHICLE: Final = (
    _warning(53, "isolation_low_warning", Symptom.ISOLATION, below(1000, hysteresis=100),
             "Look for damp, coolant or a chafed cable.", confirm_s=2.0, min_samples=3),
    _fatal(54, "isolation_low", Symptom.ISOLATION, below(500, hysteresis=100),
           "Treat the chassis as live. Find the leak before anyone touches the pack.", confirm_s=2.0, min_samples=3),
    _warning(55, "isolation_test_failed", Symptom.ISOLATION_TEST, _PRESENT,
             "Isolation is not being measured. Check the monitor or the test switches.", confirm_s=2.0, min_samples=3,
             reaction=Reaction.BLOCK),
    _fatal(56, "interlock_open", Symptom.INTERLOCK, _PRESENT, "Check the high-voltage connectors and covers.",
           confirm_s=0.04, min_samples=2, reaction=Reaction.OPEN),
    _fatal(57, "crash", Symptom.CRASH, _PRESENT, "Have the pack inspected before it is used again.", min_samples=2,
           trusts_checksum=True, reaction=Reaction.OPEN),
    _warning(58, "supply_low_warning", Symptom.SUPPLY, below(11, hysteresis=0.5),
             "Check the 12 V battery and its converter.", confirm_s=2.0, min_samples=2),
    _lost(59, "supply_low", Symptom.SUPPLY, below(9, hysteresis=1),
          "Contactors may chatter and weld. Charge the 12 V battery.", confirm_s=0.3, min_samples=2),
    _late(60, "request_late", Symptom.REQUEST_OVERDUE, above(0), "Check the vehicle controller and its bus."),
    _lost(61, "request_lost", Symptom.REQUEST_OVERDUE, above(1), "Check the vehicle controller and its bus."),
    _warning(62, "charger_fault", Symptom.CHARGER_FAULT, _PRESENT, "Read the charger's own status.", confirm_s=0.5,
             min_samples=2),
    _warning(63, "charge_timeout", Symptom.CHARGE_TIMEOUT, _PRESENT, "Check the charger's output, then plug in anew."),
    _lost(101, "drained_on_plug", Symptom.DRAINED_ON_PLUG, _PRESENT,
          "The charger gives less than the loads take. Check it, then plug in anew or wait for the next try.",
          clear_s=0.0, **_BARS_CHARGE),
)

_WELDED: Final = "Treat the vehicle as live. Pull the service plug and replace the relay."
_SWITCHGEAR: Final = (
    _fatal(64, "contactor_welded", Symptom.RELAY_CLOSED, _PRESENT, _WELDED, confirm_s=0.3, min_samples=3),
    _fatal(65, "contactor_stuck_open", Symptom.RELAY_OPEN, _PRESENT, "Check this relay's coil, driver and feedback.",
           confirm_s=0.3, min_samples=3, reaction=Reaction.OPEN),
    _lost(66, "contactor_dropped", Symptom.RELAY_OPEN, _PRESENT,
          "Check the driver's supply, and that bmsd's frames reach it.", min_samples=2, gate=Gate.CLOSED,
          reaction=Reaction.OPEN),
    _lost(67, "link_lost", Symptom.LINK_GAP, above(20), "Check the fuse, the contactors and the link voltage sensor.",
          confirm_s=0.2, min_samples=3, gate=Gate.CLOSED),
    # A contact that has parted would weld if it made again on the empty link, and no load explains this gap.
    _lost(89, "link_dropped", Symptom.IDLE_LINK_GAP, above(20), "Check the fuse, and the contactors' coils and driver.",
          min_samples=3, gate=Gate.CLOSED, reaction=Reaction.OPEN),
    _fatal(68, "link_stays_live", Symptom.LINK_SHARE, above(90, hysteresis=10), _WELDED, confirm_s=10.0, min_samples=3,
           gate=Gate.OPEN),
    _fatal(69, "link_rose_early", Symptom.LINK_ROSE_EARLY, _PRESENT, _WELDED),
    _fatal(70, "link_not_held", Symptom.LINK_NOT_HELD, _PRESENT, "Check the positive contactor's coil and driver."),
    _fatal(71, "precharge_too_slow", Symptom.PRECHARGE_TOO_SLOW, _PRESENT,
           "Look for a load on the link, a blown fuse, or an open resistor or relay."),
    _fatal(72, "precharge_too_fast", Symptom.PRECHARGE_TOO_FAST, _PRESENT,
           "Check that the inverter is connected and the resistor is not bridged."),
)

_BUS: Final = "Check the interface, its bit rate and the wiring."
_COMPUTER: Final = (
    _warning(73, "counter_errors", Symptom.COUNTER_ERRORS, above(3, hysteresis=1),
             "Frames are lost or repeated. Check the bus load, and for a frozen sender.", confirm_s=1.0),
    _warning(74, "checksum_errors", Symptom.CHECKSUM_ERRORS, above(3, hysteresis=1),
             "Check the bus's termination and shielding, and the checksum's settings.", confirm_s=1.0),
    _lost(75, "bus_off", Symptom.RELAY_BUS_DOWN, _PRESENT, _BUS, confirm_s=0.1),
    _warning(102, "bus_down", Symptom.BUS_DOWN, _PRESENT, _BUS, confirm_s=0.1),
    _warning(76, "frames_dropped", Symptom.DROPS, above(1, hysteresis=0.5),
             "The transmit queue is full. Check the bus load, and that another node acknowledges."),
    _warning(77, "loop_overrun", Symptom.OVERRUNS, above(5, hysteresis=3),
             "Run `bmsd check`, and give the loop a core of its own."),
    _lost(78, "loop_stalled", Symptom.TICK_GAP, above(0, "driver_timeout_s"),
          "The driver has opened the contactors. Find what held up the computer.", reaction=Reaction.OPEN),
    _warning(79, "store_failed", Symptom.STORE_UNACKNOWLEDGED, _PRESENT,
             "A latched fault may have been lost. Check the pack and the disk.",
             clear_s=0.0, reaction=Reaction.BLOCK, release=Release.OPERATOR),
    _warning(80, "store_unavailable", Symptom.STORE_FAILING, _PRESENT, "Nothing is being stored. Check the disk."),
)

_ESTIMATES: Final = (
    _derate(81, "estimator_diverged", Symptom.DIVERGED, _PRESENT,
            "Check this cell's reading, and that the cell file suits the pack.", confirm_s=1.0, discharge_share=0.75,
            charge_share=0.75),
    _warning(82, "soc_implausible", Symptom.COUNT_MISMATCH, _PRESENT,
             "Check the pack's capacity and the current sensor's scale."),
    _warning(83, "cell_leaking", Symptom.LEAK, _PRESENT, "This may be an internal short. Have the cell inspected."),
    _warning(84, "cell_capacity_step", Symptom.CAPACITY_STEP, _PRESENT, "Look for a parallel cell that came loose."),
    _warning(85, "cell_resistance_high", Symptom.RESISTANCE_OUTLIER, _PRESENT, "Check this cell's joints."),
    _warning(86, "cell_hot", Symptom.HOT_CELL, _PRESENT, "Check this cell's joints and its cooling."),
    _warning(87, "bleed_switch_stuck", Symptom.BLEED_STUCK, _PRESENT,
             "Check the switch soon: it will drain this cell flat."),
    _warning(88, "bleed_switch_open", Symptom.BLEED_OPEN, _PRESENT, "Check this cell's bleed switch and resistor."),
)
# fmt: on

TABLE: Final = (*_WINDOW, *_CURRENT, *_SENSORS, *_VEHICLE, *_SWITCHGEAR, *_COMPUTER, *_ESTIMATES)
DIAGNOSES: Final = tuple(row.diagnosis for row in TABLE)
