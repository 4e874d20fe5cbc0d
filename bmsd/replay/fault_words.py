"""Each fault that a replay can raise, in words. The steps of one ladder share theirs."""

from enum import IntEnum
from typing import Final


class Concern(IntEnum):
    """What a fault is about, the gravest first."""

    PACK = 0
    READING = 1
    LATE_DATA = 2


# {cell} is "cell 7", and {source} the sensor or signal.
_OF_THE_PACK: Final = {
    "cell_overvoltage": "{cell} rose above its maximum voltage",
    "cell_overcharged": "{cell} stayed far above its maximum voltage",
    "cell_undervoltage": "{cell} fell below its minimum voltage",
    "deep_discharge": "{cell} stayed below its minimum voltage with no load",
    "discharge_overtemperature": "{source} showed the pack running hot",
    "discharge_undertemperature": "{source} showed the pack too cold for its load",
    "charge_overtemperature": "{source} showed the pack too hot while it charged",
    "charge_undertemperature": "{source} showed the pack too cold while it charged",
    "component_hot": "{source} showed a component too hot",
    "temperature_rising": "{source} rose fast",
    "thermal_runaway": "{source} and a falling cell voltage showed a thermal runaway",
    "discharge_overload": "the load stayed above the continuous rating",
    "discharge_overcurrent": "the load passed the peak rating",
    "charge_overload": "the charge current stayed above the continuous rating",
    "charge_overcurrent": "the charge current passed the peak rating",
    "short_circuit": "the current was as high as in a short circuit",
    "isolation_low": "the isolation from the chassis was low",
    "interlock_open": "the interlock loop opened",
    "crash": "the crash signal was set",
    "supply_low": "the low-voltage supply sagged",
    "charger_fault": "the charger reported a fault",
    "cell_leaking": "{cell} lost charge faster than the others",
    "cell_capacity_step": "{cell} lost a part of its capacity",
    "cell_resistance_high": "{cell} showed a higher resistance than its neighbours",
    "cell_hot": "{cell} ran hotter than its load explains",
}
_OF_A_READING: Final = {
    "cell_voltage_out_of_range": "{cell} had no usable reading",
    "cell_voltage_stuck": "the reading of {cell} froze",
    "cell_voltage_misread": "the reading of {cell} made a step that the pack voltage did not",
    "open_sense_wire": "a sense wire of {cell} came open",
    "cell_sum_mismatch": "the cells did not add up to the pack voltage",
    "current_out_of_range": "the current had no usable reading",
    "current_stuck": "the current's reading froze",
    "current_sign_reversed": "the current showed the wrong sign",
    "current_sensors_disagree": "the two current sensors disagreed",
    "thermistor_stuck": "{source} froze at one value",
    "thermistor_implausible": "{source} read far colder than the others",
    "signal_contradicted": "other readings contradicted {source}",
    "isolation_test_failed": "the isolation monitor failed its self-test",
    "estimator_diverged": "{cell} did not follow the cell model",
    "soc_implausible": "the SOC disagreed with the counted charge",
}
_OF_LATE_DATA: Final = {
    "cell_voltage_late": "cell voltages came late",
    "cell_voltage_stale": "cell voltages stopped coming",
    "current_late": "the current came late",
    "current_stale": "the current stopped coming",
    "thermistor_dead": "a temperature sensor fell silent",
    "temperature_late": "temperatures came late",
    "temperature_stale": "temperatures stopped coming",
    "signal_late": "{source} came late",
    "signal_stale": "{source} stopped coming",
    "signal_missing": "{source} fell silent",
    "counter_errors": "frames were lost or repeated",
    "checksum_errors": "frames had wrong checksums",
}
WORDS: Final = {
    stem: (concern, words)
    for concern, phrases in zip(Concern, (_OF_THE_PACK, _OF_A_READING, _OF_LATE_DATA), strict=True)
    for stem, words in phrases.items()
}


def stem_of(name: str) -> str:
    return name.removesuffix("_warning").removesuffix("_derate")


def words_for(name: str) -> tuple[Concern, str]:
    return WORDS.get(stem_of(name), (Concern.PACK, f"bmsd found “{stem_of(name).replace('_', ' ')}”"))
