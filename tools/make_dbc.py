"""Write dbc/bmsd.dbc: `python -m tools.make_dbc`. Signals are little-endian and follow each other without gaps."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from bmsd.canbus.guards import DATA_ID_ATTRIBUTE
from bmsd.canbus.quantities import DIRECTIONS, FAULT_WORD_BITS, HORIZON_NAMES, limit_message
from bmsd.canbus.reference_frames import SWITCHES_PER_FRAME
from bmsd.files import shipped
from bmsd.protection.fault_table import DIAGNOSES
from bmsd.records.commands import ChargeState, Constraint
from bmsd.records.contactors import Circuit, ContactorState
from bmsd.records.events import Severity
from bmsd.records.faults import STOPPED_CODE
from bmsd.records.measurements import Request
from bmsd.records.obstacles import Obstacle

VERSION = 1
BMSD = "bmsd"


class Signal(NamedTuple):
    name: str
    bits: int = 1
    scale: float = 1
    unit: str = ""
    offset: float = 0
    signed: bool = False
    values: dict[int, str] | None = None
    comment: str = ""

    @property
    def highest(self) -> int:
        return 2 ** (self.bits - self.signed) - 1


class Message(NamedTuple):
    can_id: int
    name: str
    sender: str
    period_ms: int
    comment: str
    signals: list[Signal]
    protected: bool = True


def measure(name: str, bits: int, scale: float, unit: str, offset: float = 0, signed: bool = False) -> Signal:
    signal = Signal(name, bits, scale, unit, offset, signed)
    return signal._replace(values={signal.highest: "NotAvailable"})


def switch(name: str) -> Signal:
    return measure(name, 2, 1, "")


def choice(name: str, bits: int, kind: type[IntEnum]) -> Signal:
    return Signal(name, bits, values={member.value: member.name.title().replace("_", "") for member in kind})


def cell_number(name: str) -> Signal:
    return Signal(name, 11, values={0: "None"})


def temperature(name: str) -> Signal:
    return measure(name, 14, 0.05, "degC", -60)


def high_voltage(name: str) -> Signal:
    return measure(name, 20, 0.01, "V", signed=True)


def bound(name: str, bits: int, scale: float) -> Signal:
    return measure(name, bits, scale, "%")._replace(comment="Three standard deviations.")


def sensor_messages() -> list[Message]:
    current = measure("Current", 32, 0.001, "A", signed=True)._replace(comment="Positive on discharge.")
    voltages = [measure(f"Voltage{letter}", 14, 0.0005, "V") for letter in "ABC"]
    temperatures = [temperature(f"Temperature{letter}") for letter in "ABC"]
    request = choice("Request", 2, Request)
    switches = Signal("Switches", 3, values={0: "None", 1: "Positive", 2: "Negative", 3: "Both"})
    return [
        Message(0x0A1, "SafetyLoop", "Sensors", 10, "", [switch("Crash"), switch("InterlockClosed")]),
        Message(0x0A2, "PackCurrent", "Sensors", 10, "", [current]),
        Message(0x0A3, "HighVoltage", "Sensors", 10, "The link is the vehicle's side of the contactors.",
                [high_voltage("PackVoltage"), high_voltage("LinkVoltage")]),
        Message(0x0A4, "RelayFeedback", "Sensors", 10, "From the auxiliary contacts.",
                [switch("NegativeClosed"), switch("PrechargeClosed"), switch("PositiveClosed")]),
        Message(0x0A5, "VehicleRequest", "Vehicle", 20, "Contactors close only on a change from Off.",
                [request, switch("ClearFaults"), switch("ChargerPlugged")]),
        Message(0x0A6, "SecondCurrent", "Sensors", 20, "From an independent sensor.", [current]),
        Message(0x1C0, "CellVoltages", "Sensors", 100, "Cells 3 Group + 1 to 3 Group + 3. The cycle is each group's.",
                [Signal("Group", 10), *voltages]),
        Message(0x1C1, "Temperatures", "Sensors", 500, "Sensors 3 Group + 1 to 3 Group + 3. The cycle is each group's.",
                [Signal("Group", 10), *temperatures]),
        Message(0x1C2, "IsolationMonitor", "Sensors", 100, "",
                [measure("Resistance", 20, 0.1, "kOhm"), switch("SelfTestOk")]),
        Message(0x1C3, "ChassisVoltages", "Sensors", 100, "Each pole against the chassis, and the test resistors.",
                [high_voltage("PositiveVoltage"), high_voltage("NegativeVoltage"), switches]),
        Message(0x1C4, "Surroundings", "Vehicle", 100, "",
                [measure("SupplyVoltage", 14, 0.01, "V"), temperature("AmbientTemperature")]),
    ]  # fmt: skip


def limit_messages() -> Iterator[Message]:
    signals = [Signal("Current", 16, 0.1, "A"), Signal("Power", 20, 5, "W")]
    signals += [choice("Constraint", 5, Constraint), cell_number("Cell")]
    for row, horizon in enumerate(sorted(HORIZON_NAMES, key=lambda name: name != "10s")):
        for column, direction in enumerate(DIRECTIONS):
            name, period_ms = limit_message(direction, horizon), 20 if horizon == "10s" else 100
            yield Message(0x0B0 + 2 * row + column, name, BMSD, period_ms, "Zero after 0.3 s of silence.", signals)


def command_messages() -> list[Message]:
    bleeds = [Signal(f"Bleed{number:02}") for number in range(1, SWITCHES_PER_FRAME + 1)]
    return [
        Message(0x0A0, "BmsContactors", BMSD, 10, "The driver must open every relay after 0.1 s of silence.",
                [Signal("CloseNegative"), Signal("ClosePrecharge"), Signal("ClosePositive")]),
        *limit_messages(),
        Message(0x1D0, "BmsCharger", BMSD, 100, "Off after 1 s of silence.",
                [Signal("On"), Signal("Voltage", 16, 0.1, "V"), Signal("Current", 16, 0.1, "A")]),
        Message(0x1D1, "BmsThermal", BMSD, 500, "Off after 2 s of silence.", [Signal("Cooling"), Signal("Heating")]),
        Message(0x1D2, "BmsBalancing", BMSD, 500,
                f"BleedNN is cell {SWITCHES_PER_FRAME} Group + NN. Off after 2 s of silence.",
                [Signal("Group", 5), *bleeds]),
    ]  # fmt: skip


def result_messages() -> list[Message]:
    faults = {0: "None"} | fault_names() | {STOPPED_CODE: "bmsd_stopped"}
    socs = [measure(name, 14, 0.01, "%", -20) for name in ("Soc", "SocDisplay")]
    capability = [
        signal
        for way in DIRECTIONS
        for signal in (Signal(f"{way.title()}Current", 16, 0.1, "A"), Signal(f"{way.title()}Power", 16, 50, "W"))
    ]
    rows = [
        ("BmsStatus", 100, "", [
            choice("State", 4, ContactorState), choice("Circuit", 2, Circuit), choice("ChargeState", 4, ChargeState),
            Signal("Fatal"), Signal("EstimatesTrusted"), Signal("LimitsFromFallback")]),
        ("BmsFaults", 100, "The most severe standing fault, and how many stand.", [
            Signal("Code", 8, values=faults), Signal("Count", 8), choice("Severity", 2, Severity),
            cell_number("Cell")]),
        ("BmsFaultSet", 500, f"Bit n of Standing is the fault of code {FAULT_WORD_BITS} Group + n.", [
            Signal("Group", 8), Signal("Standing", FAULT_WORD_BITS)]),
        ("BmsSoc", 100, "", [
            *socs, bound("SocBound", 12, 0.05),
            measure("CellSocMin", 12, 0.05, "%", -20), measure("CellSocMax", 12, 0.05, "%", -20)]),
        ("BmsPack", 100, "Current is positive on discharge. Voltage is the sum of the cells.", [
            measure("Current", 24, 0.01, "A", signed=True), measure("Voltage", 20, 0.01, "V"),
            measure("Isolation", 20, 0.1, "kOhm")]),
        ("BmsCellExtremes", 100, "", [
            measure("VoltageMin", 16, 0.0001, "V"), measure("VoltageMax", 16, 0.0001, "V"),
            cell_number("LowestCell"), cell_number("HighestCell")]),
        ("BmsCapability", 100, "The 10 s limits, for display. They are sent in observe mode too.", capability),
        ("BmsTemperatures", 500, "", [
            temperature("TemperatureMin"), temperature("TemperatureMax"), temperature("CoreTemperatureMax")]),
        ("BmsEnergy", 1000, "", [
            measure("Energy", 24, 1, "Wh"), measure("EnergyAvailable", 24, 1, "Wh"),
            measure("TimeToFull", 16, 10, "s")]),
        ("BmsHealth", 1000, "Of the weakest and of the most resistive cell.", [
            measure("SohCapacity", 14, 0.02, "%"), bound("SohCapacityBound", 12, 0.05),
            measure("SohResistance", 14, 0.1, "%"), Signal("ResistanceValid"), measure("SeiStress", 16, 0.01, "")]),
        ("BmsLife", 1000, "Equivalent full cycles until end of life, with an interval.", [
            measure(name, 16, 1, "") for name in ("CyclesLeft", "CyclesLeftLow", "CyclesLeftHigh")]),
        ("BmsOutliers", 1000, "Cells that stand out from their peers.", [
            cell_number(name) for name in ("LeakingCell", "CapacityStepCell", "ResistanceOutlierCell", "HotCell")]),
        ("BmsCell", 1000, "One cell at a time, at most 50 a second.", [
            Signal("Cell", 11), measure("Soc", 11, 0.1, "%", -20), bound("SocBound", 7, 0.25),
            measure("SohCapacity", 11, 0.1, "%"), bound("SohCapacityBound", 7, 0.25),
            measure("SohResistance", 9, 2, "%"), measure("CoreTemperature", 8, 1, "degC", -60)]),
        ("BmsObstacles", 500, "Why bmsd is not closing, and why it is not charging, each with the fault in the way.", [
            choice("Closing", 8, Obstacle), Signal("ClosingFault", 8, values=faults), choice("Charging", 8, Obstacle),
            Signal("ChargingFault", 8, values=faults), cell_number("ClosingCell")]),
    ]  # fmt: skip
    return [Message(0x6E0 + row, name, BMSD, *rest, protected=False) for row, (name, *rest) in enumerate(rows)]


def fault_names() -> dict[int, str]:
    return {row.code: row.name for row in DIAGNOSES}


def _signals(message: Message) -> list[Signal]:
    return [Signal("Crc", 8), Signal("Counter", 4), *message.signals] if message.protected else message.signals


def _definition(message: Message) -> Iterator[str]:
    start, receiver = 0, "Vehicle" if message.sender == BMSD else BMSD
    length = (sum(signal.bits for signal in _signals(message)) + 7) // 8
    yield f"\nBO_ {message.can_id} {message.name}: {length} {message.sender}"
    for signal in _signals(message):
        raws = -(signal.highest + 1) * signal.signed, signal.highest
        low, high = (f"{raw * signal.scale + signal.offset:.10g}" for raw in raws)
        layout = f"{start}|{signal.bits}@1{'-' if signal.signed else '+'}"
        scaling = f"({signal.scale:g},{signal.offset:g})"
        yield f' SG_ {signal.name} : {layout} {scaling} [{low}|{high}] "{signal.unit}" {receiver}'
        start += signal.bits


def dbc_text() -> str:
    messages = sorted([*sensor_messages(), *command_messages(), *result_messages()])
    lines = [f'VERSION "{VERSION}"', "", "NS_ :", "", "BS_:", "", f"BU_: {BMSD} Sensors Vehicle"]
    lines += [line for message in messages for line in _definition(message)]
    lines += [
        "",
        'CM_ "The reference frames of bmsd, written by tools/make_dbc.py. Crc and Counter are AUTOSAR E2E profile 2.";',
    ]
    for message in messages:
        lines += [f'CM_ BO_ {message.can_id} "{message.comment}";'] if message.comment else []
        lines += [f'CM_ SG_ {message.can_id} {each.name} "{each.comment}";' for each in message.signals if each.comment]
    lines += ['BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;', f'BA_DEF_ BO_ "{DATA_ID_ATTRIBUTE}" INT 0 255;']
    lines += ['BA_DEF_DEF_ "GenMsgCycleTime" 0;', f'BA_DEF_DEF_ "{DATA_ID_ATTRIBUTE}" 0;']
    for message in messages:
        lines.append(f'BA_ "GenMsgCycleTime" BO_ {message.can_id} {message.period_ms};')
        if message.protected:
            lines.append(f'BA_ "{DATA_ID_ATTRIBUTE}" BO_ {message.can_id} {message.can_id & 0xFF};')
    for message in messages:
        for signal in message.signals:
            if signal.values:
                names = " ".join(f'{raw} "{name}"' for raw, name in sorted(signal.values.items()))
                lines.append(f"VAL_ {message.can_id} {signal.name} {names} ;")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    shipped.REFERENCE_DBC.write_text(dbc_text())
