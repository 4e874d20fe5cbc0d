"""The pack's condition on the tick that raised a fault."""

from typing import Final

from bmsd.kernels.arrays import NO_CELL
from bmsd.link.odometer import pack_voltage_v
from bmsd.records.commands import Horizon
from bmsd.records.measurements import Input
from bmsd.records.snapshot import Snapshot

FreezeFrame = dict[str, float | str]

# Each key with its caption and unit. The keys are part of the stored format.
CAPTIONS: Final = {
    "contactors": ("Contactors", ""),
    "current_a": ("Current", "A"),
    "pack_voltage_v": ("Pack voltage", "V"),
    "link_voltage_v": ("Link voltage", "V"),
    "soc": ("SOC", "%"),
    "cell_voltage_min_v": ("Lowest cell", "V"),
    "cell_voltage_max_v": ("Highest cell", "V"),
    "temperature_min_c": ("Coldest", "°C"),
    "temperature_max_c": ("Hottest", "°C"),
    "discharge_limit_a": ("Discharge limit", "A"),
    "charge_limit_a": ("Charge limit", "A"),
    "isolation_ohm": ("Isolation", "Ω"),
    "cell_voltage_v": ("Its voltage", "V"),
    "cell_temperature_c": ("Its temperature", "°C"),
    "cell_soc": ("Its SOC", "%"),
}


def freeze_frame(snapshot: Snapshot, cell: int) -> FreezeFrame:
    measured, commands = snapshot.measured, snapshot.commands
    frame: FreezeFrame = {
        "contactors": snapshot.contactors.state.name.lower(),
        "current_a": snapshot.believed.current_a,
        "pack_voltage_v": pack_voltage_v(snapshot),
        "link_voltage_v": measured.fresh(Input.LINK_VOLTAGE, snapshot.time_s),
        "soc": snapshot.estimated.soc,
        "cell_voltage_min_v": measured.cell_voltage_min_v,
        "cell_voltage_max_v": measured.cell_voltage_max_v,
        "temperature_min_c": snapshot.believed.temperature_min_c,
        "temperature_max_c": snapshot.believed.temperature_max_c,
        "discharge_limit_a": commands.discharge.current_a.item(Horizon.PULSE_10S),
        "charge_limit_a": commands.charge.current_a.item(Horizon.PULSE_10S),
        "isolation_ohm": snapshot.faults.isolation_ohm,
    }
    if NO_CELL < cell < len(snapshot.believed.cells.temperature_c):
        frame["cell_voltage_v"] = measured.cell_voltage.value.item(cell)
        frame["cell_temperature_c"] = snapshot.believed.cells.temperature_c.item(cell)
        frame["cell_soc"] = snapshot.estimated.cells.soc.item(cell)
    return frame


def described(frame: FreezeFrame) -> list[tuple[str, str]]:
    """Captions and values in words. What was unknown is left out."""
    return [(caption, _worded(frame[key], unit)) for key, (caption, unit) in CAPTIONS.items() if key in frame]


def _worded(value: float | str, unit: str) -> str:
    if isinstance(value, str):
        return value.replace("_", " ")
    if unit == "%":
        return f"{100 * value:.1f} %"
    if unit == "Ω":
        return f"{value / 1000:.0f} kΩ"
    return f"{value:.{3 if unit == 'V' and abs(value) < 10 else 1}f} {unit}"
