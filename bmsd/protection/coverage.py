"""Which rows can be monitored, given the signals that are mapped and who is in command."""

from typing import Final

from bmsd.protection.rows import Row
from bmsd.protection.symptoms import MEANINGS, RELAYS, Each, Gate, Symptom
from bmsd.records.measurements import Input, Measurements

_BY_CURRENT: Final = [symptom for symptom in Symptom if Symptom.DISCHARGE_LOAD <= symptom <= Symptom.CURRENT_REVERSED]
_BY_SEQUENCE: Final = [symptom for symptom in Symptom if symptom >= Symptom.PRECHARGE_TOO_SLOW]
_BY_HOST: Final = [
    *(Symptom.OVERRUNS, Symptom.DROPS, Symptom.TICK_GAP),
    *(Symptom.BUS_DOWN, Symptom.RELAY_BUS_DOWN, Symptom.STORE_FAILING, Symptom.STORE_UNACKNOWLEDGED),
]
_IN_COMMAND: Final = [
    *_BY_SEQUENCE,
    *(Symptom.RELAY_CLOSED, Symptom.RELAY_OPEN, Symptom.REQUEST_OVERDUE, Symptom.TICK_GAP),
    *(Symptom.BLEED_STUCK, Symptom.BLEED_OPEN, Symptom.CHARGE_TIMEOUT, Symptom.DRAINED_ON_PLUG),
    *(Symptom.UNWANTED_DISCHARGE, Symptom.UNWANTED_CHARGE),
]
_NEEDS: Final[dict[Symptom, tuple[Input, ...]]] = {
    **dict.fromkeys([*_BY_CURRENT, Symptom.DIVERGED, Symptom.COUNT_MISMATCH], (Input.CURRENT,)),
    **dict.fromkeys([Symptom.LEAK, Symptom.CAPACITY_STEP, Symptom.RESISTANCE_OUTLIER], (Input.CURRENT,)),
    **dict.fromkeys([*_BY_SEQUENCE, Symptom.LINK_GAP, Symptom.LINK_SHARE], (Input.LINK_VOLTAGE,)),
    Symptom.IDLE_LINK_GAP: (Input.LINK_VOLTAGE, Input.CURRENT),
    Symptom.SUM_MISMATCH: (Input.PACK_VOLTAGE,),
    Symptom.CURRENT_MISMATCH: (Input.CURRENT, Input.SECOND_CURRENT),
    Symptom.INTERLOCK: (Input.INTERLOCK_CLOSED,),
    Symptom.CRASH: (Input.CRASH,),
    Symptom.SUPPLY: (Input.SUPPLY_VOLTAGE,),
    Symptom.CHARGER_FAULT: (Input.CHARGER_FAULT,),
    Symptom.REQUEST_OVERDUE: (Input.REQUEST,),
}
_BY_PEERS: Final = [
    *(Symptom.CELL_FROZEN, Symptom.CELL_MISREAD, Symptom.CELL_SPLIT),
    *(Symptom.LEAK, Symptom.CAPACITY_STEP, Symptom.RESISTANCE_OUTLIER, Symptom.HOT_CELL),
]
_BY_CURRENT_GATES: Final = (Gate.CHARGING, Gate.DISCHARGING, Gate.IN_USE)
_IN_COMMAND_GATES: Final = (Gate.OPEN, Gate.CLOSED, Gate.CHARGE_BARRED, Gate.DISCHARGE_BARRED)


def is_monitored(row: Row, measured: Measurements, in_control: bool, live: bool) -> bool:
    symptom = row.symptom
    channels = MEANINGS[symptom].channels
    if symptom == Symptom.ISOLATION_TEST:
        channels = (Input.ISOLATION_MONITOR_OK, Input.ISOLATION_SWITCHES)
    by_thermistor = channels == Each.SENSOR or symptom in (Symptom.TEMPERATURES_LOST, Symptom.HOT_CELL)
    on_cells = measured.on_cells
    sensors = {Symptom.OTHER_TEMPERATURE: ~on_cells, Symptom.TEMPERATURE_OVERDUE: on_cells | True}.get(
        symptom, on_cells
    )
    negative, precharge, positive = (measured.is_mapped(Input(relay)) for relay in RELAYS)
    obstacles = (
        not all(map(measured.is_mapped, _NEEDS.get(symptom, ()))),
        isinstance(channels, tuple) and not any(measured.is_mapped(Input(signal)) for signal in channels),
        by_thermistor and not sensors.any(),
        symptom == Symptom.TEMPERATURE_SUSPECT and sensors.sum() < 2,
        # The link tells of a weld only where the feedback cannot.
        symptom == Symptom.LINK_ROSE_EARLY and negative and precharge and positive,
        symptom == Symptom.LINK_SHARE and (negative or (precharge and positive)),
        row.gate in _BY_CURRENT_GATES and not measured.is_mapped(Input.CURRENT),
        (symptom in _IN_COMMAND or row.gate in _IN_COMMAND_GATES) and not in_control,
        symptom in _BY_PEERS and measured.extremes_only,
        symptom in _BY_HOST and not live,
        symptom == Symptom.CHECKSUM_ERRORS and not measured.checks_checksums,
        symptom == Symptom.COUNTER_ERRORS and not measured.checks_counters,
    )
    return not any(obstacles)
