"""Small packs for tests."""

from pathlib import Path

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.config.root import config_from
from bmsd.control.inputs import Tick
from bmsd.records.events import EventKind
from bmsd.records.measurements import Input
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from

# 12S20P of the default cell: about 60 Ah.
SMALL_PACK = {
    "mode": "control",
    "pack": {"series": 12, "parallel": 20},
    "ratings": {
        "cell_voltage_min_v": 2.8,
        "cell_voltage_max_v": 4.2,
        "discharge_current_a": 120,
        "peak_discharge_current_a": 200,
        "charge_current_a": 40,
        "peak_charge_current_a": 80,
    },
}
LFP = {
    "pack": {"cell": "a123-lfp", "parallel": 29},
    "ratings": {"cell_voltage_min_v": 2.5, "cell_voltage_max_v": 3.6},
}
NO_FEEDBACK = {"negative_closed": False, "precharge_closed": False, "positive_closed": False}


def merged(base, changes):
    return base | {
        key: merged(base[key], value) if isinstance(value, dict) and isinstance(base.get(key), dict) else value
        for key, value in changes.items()
    }


def small_pack(**changes):
    """The small pack's configuration, with keys replaced: `small_pack(pack={"series": 4})`."""
    return config_from(merged(SMALL_PACK, changes), Path("small-pack.toml"))


def rig_for(scenario=None, **changes):
    return Rig(small_pack(**changes), scenario_from(scenario or {}))


def closed_rig(scenario=None, **changes):
    rig = rig_for(scenario, **changes)
    assert rig.close()
    return rig


def raised(rig):
    return [event.name for event in rig.events if event.kind is EventKind.RAISED]


def standing(rig):
    return {fault.diagnosis.name: fault for fault in rig.snapshot.faults.standing}


def run_phases(rig, each_tick=lambda: None):
    while not rig.plant.finished:
        rig.tick()
        each_tick()


class Stand:
    """Puts one outside cell's measurements on the rig's sensors, as every cell of the pack."""

    def __init__(self, rig, current_a, voltage_v, temperature_c):
        self._rig, self._instruments, self._cells = rig, rig.plant.instruments, rig.config.pack.series
        self._instruments.channels["held"][FIRST_CELL:] = True
        self._instruments.channels["held"][[Input.CURRENT, Input.SECOND_CURRENT]] = True
        self.show(current_a, voltage_v, temperature_c)

    def show(self, current_a, voltage_v, temperature_c):
        readings = self._instruments.readings
        readings[[Input.CURRENT, Input.SECOND_CURRENT]] = current_a * self._rig.config.pack.parallel
        readings[FIRST_CELL : FIRST_CELL + self._cells] = voltage_v
        readings[FIRST_CELL + self._cells :] = temperature_c


def control_inputs(now_s, snapshot):
    records = ("measured", "believed", "estimated", "health", "faults", "contactors", "host")
    return Tick(now_s, *(getattr(snapshot, name) for name in records))
