"""The quantities that the fault table watches. Each has one channel, or one for each cell, sensor or signal."""

from enum import Enum, IntEnum, auto
from typing import Final, NamedTuple

from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Records
from bmsd.records.measurements import Input


class Symptom(IntEnum):
    CELL_VOLTAGE = 0
    CELL_HIGH = auto()
    CELL_LOW = auto()
    CELL_OVERDUE = auto()
    CELL_INVALID = auto()
    CELL_FROZEN = auto()
    CELL_MISREAD = auto()
    CELL_SPLIT = auto()
    SUM_MISMATCH = auto()
    TEMPERATURE = auto()
    TEMPERATURE_OVERDUE = auto()
    TEMPERATURE_FROZEN = auto()
    TEMPERATURE_SUSPECT = auto()
    OTHER_TEMPERATURE = auto()
    TEMPERATURES_LOST = auto()
    TEMPERATURE_RATE = auto()
    RUNAWAY_RATE = auto()
    DISCHARGE_CURRENT = auto()
    CHARGE_CURRENT = auto()
    ANY_CURRENT = auto()
    DISCHARGE_LOAD = auto()
    CHARGE_LOAD = auto()
    DISCHARGE_EXCESS = auto()
    CHARGE_EXCESS = auto()
    UNWANTED_DISCHARGE = auto()
    UNWANTED_CHARGE = auto()
    UNMEASURED_CURRENT = auto()
    CURRENT_OVERDUE = auto()
    CURRENT_INVALID = auto()
    CURRENT_FROZEN = auto()
    CURRENT_REVERSED = auto()
    CURRENT_MISMATCH = auto()
    ISOLATION = auto()
    ISOLATION_TEST = auto()
    INTERLOCK = auto()
    CRASH = auto()
    SUPPLY = auto()
    CHARGER_FAULT = auto()
    REQUEST_OVERDUE = auto()
    VITAL_OVERDUE = auto()
    OTHER_OVERDUE = auto()
    CONTRADICTED = auto()
    RELAY_CLOSED = auto()
    RELAY_OPEN = auto()
    LINK_GAP = auto()
    IDLE_LINK_GAP = auto()
    LINK_SHARE = auto()
    COUNTER_ERRORS = auto()
    CHECKSUM_ERRORS = auto()
    OVERRUNS = auto()
    DROPS = auto()
    TICK_GAP = auto()
    # Reports of the host and of other stages.
    BUS_DOWN = auto()
    RELAY_BUS_DOWN = auto()
    STORE_FAILING = auto()
    STORE_UNACKNOWLEDGED = auto()
    DIVERGED = auto()
    COUNT_MISMATCH = auto()
    LEAK = auto()
    CAPACITY_STEP = auto()
    RESISTANCE_OUTLIER = auto()
    HOT_CELL = auto()
    BLEED_STUCK = auto()
    BLEED_OPEN = auto()
    CHARGE_TIMEOUT = auto()
    DRAINED_ON_PLUG = auto()
    PRECHARGE_TOO_SLOW = auto()
    PRECHARGE_TOO_FAST = auto()
    LINK_ROSE_EARLY = auto()
    LINK_NOT_HELD = auto()


class Gate(IntEnum):
    """When a row applies. At other times its symptom counts as healthy."""

    ALWAYS = 0
    CHARGING = auto()
    DISCHARGING = auto()
    UNLOADED = auto()
    OPEN = auto()
    CLOSED = auto()
    NOT_CHARGING = auto()
    DRIVING = auto()
    IN_USE = auto()
    CHARGE_BARRED = auto()
    DISCHARGE_BARRED = auto()


GATE_WORDS: Final = {gate: gate.name.lower().replace("_", " ") for gate in Gate} | {
    Gate.DISCHARGING: "discharging off the plug",
    Gate.IN_USE: "discharging or closed for a drive",
    Gate.CHARGE_BARRED: "a fatal fault bars charge",
    Gate.DISCHARGE_BARRED: "a fatal fault bars discharge",
}

CURRENTS: Final = (Input.CURRENT.value, Input.SECOND_CURRENT.value)
RELAYS: Final = (Input.NEGATIVE_CLOSED.value, Input.PRECHARGE_CLOSED.value, Input.POSITIVE_CLOSED.value)
# Nothing stands behind these, so a drive cannot go on without them.
UNBACKED: Final = (Input.INTERLOCK_CLOSED.value, Input.CRASH.value)
# Without these the pack may not be connected.
VITAL: Final = (
    *RELAYS,
    Input.LINK_VOLTAGE.value,
    *UNBACKED,
    Input.ISOLATION_RESISTANCE.value,
    Input.ISOLATION_MONITOR_OK.value,
    Input.CHASSIS_POSITIVE_VOLTAGE.value,
    Input.CHASSIS_NEGATIVE_VOLTAGE.value,
    Input.ISOLATION_SWITCHES.value,
)
OTHERS: Final = (
    Input.SECOND_CURRENT.value,
    Input.PACK_VOLTAGE.value,
    Input.SUPPLY_VOLTAGE.value,
    Input.CHARGER_PLUGGED.value,
    Input.AMBIENT_TEMPERATURE.value,
)
CONTRADICTABLE: Final = (
    *CURRENTS,
    *RELAYS,
    Input.PACK_VOLTAGE.value,
    Input.LINK_VOLTAGE.value,
    Input.SUPPLY_VOLTAGE.value,
    Input.CHARGER_PLUGGED.value,
)
_METHODS: Final = (Input.ISOLATION_RESISTANCE.value, Input.ISOLATION_SWITCHES.value)


class Each(Enum):
    PACK = auto()
    CELL = auto()
    SENSOR = auto()


class Meaning(NamedTuple):
    text: str
    unit: str = ""  # none for a symptom that is either there or not
    channels: Each | tuple[int, ...] = Each.PACK  # or the Inputs that they stand for


MEANINGS: Final = {
    Symptom.CELL_VOLTAGE: Meaning("cell voltage, as far as the other readings bear it out,", "V", Each.CELL),
    Symptom.CELL_HIGH: Meaning("cell voltage", "V", Each.CELL),
    Symptom.CELL_LOW: Meaning("cell voltage", "V", Each.CELL),
    Symptom.CELL_OVERDUE: Meaning("cell voltage overdue", "s", Each.CELL),
    Symptom.CELL_INVALID: Meaning("invalid cell voltages in a row", "samples", Each.CELL),
    Symptom.CELL_FROZEN: Meaning("move of the other cells while one reading stands still", "V", Each.CELL),
    Symptom.CELL_MISREAD: Meaning("step of one cell's reading that the pack voltage did not make", "V", Each.CELL),
    Symptom.CELL_SPLIT: Meaning("step of one cell up and of its neighbour as far down", "V", Each.CELL),
    Symptom.SUM_MISMATCH: Meaning("sum of cells against pack voltage", "%"),
    Symptom.TEMPERATURE: Meaning("temperature", "°C", Each.SENSOR),
    Symptom.TEMPERATURE_OVERDUE: Meaning("temperature overdue", "s", Each.SENSOR),
    Symptom.TEMPERATURE_FROZEN: Meaning("move of the mean temperature while one stands still", "K", Each.SENSOR),
    Symptom.TEMPERATURE_SUSPECT: Meaning("one thermistor far colder than the others", "", Each.SENSOR),
    Symptom.OTHER_TEMPERATURE: Meaning("temperature of a sensor that covers no cell", "°C", Each.SENSOR),
    Symptom.TEMPERATURES_LOST: Meaning("temperature sensors overdue, if more than one or all,", "%"),
    Symptom.TEMPERATURE_RATE: Meaning("temperature rise", "K/s", Each.SENSOR),
    Symptom.RUNAWAY_RATE: Meaning("temperature rise at a cell that has dropped 50 mV", "K/s", Each.SENSOR),
    Symptom.DISCHARGE_CURRENT: Meaning("discharge current", "A", CURRENTS),
    Symptom.CHARGE_CURRENT: Meaning("charge current", "A", CURRENTS),
    Symptom.ANY_CURRENT: Meaning("current either way", "A", CURRENTS),
    Symptom.DISCHARGE_LOAD: Meaning("recent RMS discharge current", "A"),
    Symptom.CHARGE_LOAD: Meaning("recent RMS charge current", "A"),
    Symptom.DISCHARGE_EXCESS: Meaning("discharge beyond 110% of the 2 s limit", "A"),
    Symptom.CHARGE_EXCESS: Meaning("charge beyond 110% of the 2 s limit", "A"),
    Symptom.UNWANTED_DISCHARGE: Meaning("charge drawn beyond what is allowed, over the capacity,", "%"),
    Symptom.UNWANTED_CHARGE: Meaning("charge put in beyond what is allowed, over the capacity,", "%"),
    Symptom.UNMEASURED_CURRENT: Meaning("current that the cells' sag shows and the sensor does not", "A"),
    Symptom.CURRENT_OVERDUE: Meaning("current overdue", "s"),
    Symptom.CURRENT_INVALID: Meaning("invalid currents in a row", "samples"),
    Symptom.CURRENT_FROZEN: Meaning("swing of the mean cell, up and down, while the current stands still", "V"),
    Symptom.CURRENT_REVERSED: Meaning("weighed steps of load or charge that moved the voltage the wrong way", "steps"),
    Symptom.CURRENT_MISMATCH: Meaning("difference of the current sensors beyond 5%", "A"),
    Symptom.ISOLATION: Meaning("isolation over the highest pack voltage", "Ω/V", _METHODS),
    Symptom.ISOLATION_TEST: Meaning("isolation self-test fails", "", _METHODS),
    Symptom.INTERLOCK: Meaning("interlock loop open"),
    Symptom.CRASH: Meaning("crash signal set"),
    Symptom.SUPPLY: Meaning("supply voltage", "V"),
    Symptom.CHARGER_FAULT: Meaning("charger reports a fault"),
    Symptom.REQUEST_OVERDUE: Meaning("request overdue", "s"),
    Symptom.VITAL_OVERDUE: Meaning("relay, link, interlock, crash or isolation signal overdue", "s", VITAL),
    Symptom.OTHER_OVERDUE: Meaning("another signal overdue", "s", OTHERS),
    Symptom.CONTRADICTED: Meaning("other readings contradict a signal", "", CONTRADICTABLE),
    Symptom.RELAY_CLOSED: Meaning("feedback closed against the command", "", RELAYS),
    Symptom.RELAY_OPEN: Meaning("feedback open against the command", "", RELAYS),
    Symptom.LINK_GAP: Meaning("link voltage short of the pack's", "%"),
    Symptom.IDLE_LINK_GAP: Meaning("with no current, link voltage short of the pack's", "%"),
    Symptom.LINK_SHARE: Meaning("link voltage over the pack's, and not falling,", "%"),
    Symptom.COUNTER_ERRORS: Meaning("recent frames with a wrong counter", "%"),
    Symptom.CHECKSUM_ERRORS: Meaning("recent frames with a wrong checksum", "%"),
    Symptom.OVERRUNS: Meaning("recent ticks that overran", "%"),
    Symptom.DROPS: Meaning("frames that could not be sent", "frames/s"),
    Symptom.TICK_GAP: Meaning("pause of the loop with a relay closed", "s"),
    Symptom.BUS_DOWN: Meaning("an interface down or bus-off"),
    Symptom.RELAY_BUS_DOWN: Meaning("the bus of the relay commands, or every bus, down or bus-off"),
    Symptom.STORE_FAILING: Meaning("store damaged or not writable"),
    Symptom.STORE_UNACKNOWLEDGED: Meaning("store has failed, and nobody has acknowledged it"),
    Symptom.DIVERGED: Meaning("a cell's filter has diverged"),
    Symptom.COUNT_MISMATCH: Meaning("SOC disagrees with the charge counter"),
    Symptom.LEAK: Meaning("a cell loses charge faster than its peers"),
    Symptom.CAPACITY_STEP: Meaning("a cell's capacity has dropped"),
    Symptom.RESISTANCE_OUTLIER: Meaning("a cell's resistance stands out"),
    Symptom.HOT_CELL: Meaning("a cell is hotter than its load explains"),
    Symptom.BLEED_STUCK: Meaning("a cell drains with its bleed switch off"),
    Symptom.BLEED_OPEN: Meaning("a bleed switch has no effect"),
    Symptom.CHARGE_TIMEOUT: Meaning("a charge outlasts `charging.timeout_s`"),
    Symptom.DRAINED_ON_PLUG: Meaning("the pack drains while it is meant to charge"),
    Symptom.PRECHARGE_TOO_SLOW: Meaning("every precharge attempt timed out"),
    Symptom.PRECHARGE_TOO_FAST: Meaning("precharge done before `precharge_min_s`"),
    Symptom.LINK_ROSE_EARLY: Meaning("link charges with one relay closed"),
    Symptom.LINK_NOT_HELD: Meaning("link falls once the precharge relay opens"),
}


@kernel
def note(symptoms: Records, symptom: Symptom, channel: int, value: float, sample: int) -> None:
    """Set a symptom. NaN is unknown. `sample` changes whenever the value rests on a new measurement."""
    entry = symptoms[symptom.value, channel]
    entry.value = value
    entry.sample = sample


@kernel
def dispute(symptoms: Records, symptom: Symptom, channel: int, disputed: bool) -> None:
    """Other readings contradict this one, or stand in for it. It then stops no drive."""
    symptoms[symptom.value, channel].disputed = disputed
