"""Write the generic cell files: `make cells`. They rest on published curves, and on no test that bmsd is scored by."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bmsd.cell.anode import KELVIN
from bmsd.cell.energy import Load, reachable_soc
from bmsd.cell.parameter_tables import build_tables
from bmsd.config.cell_file import FORMAT_VERSION, CellFile
from bmsd.files import shipped
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.assembly import write_cell_file
from tools import published_curves
from tools.published_curves import Electrode, cell_curve, of_pybamm

CAPACITY_AH = 3.0
CURVE_SOC = np.round(np.r_[0:0.02:0.005, 0.02:0.095:0.01, 0.1:0.95:0.02, 0.96, 0.97, 0.98, 0.99, 0.995, 1], 3)
TABLE_SOC = np.array([0.0, 0.05, 0.1, 0.2, 0.4, 1.0])
TEMPERATURES_C = np.array([-20.0, 0.0, 25.0, 45.0])
_LEAST_SLOPE_V = 0.005


class Trend(NamedTuple):
    """Round figures from the middle of the three measured cells that bmsd ships."""

    typical: float  # half full at 25 °C. Resistances are in Ω·Ah
    activation_k: float = 0.0
    at_empty: float = 1.0  # times the typical figure

    def table(self, scale: float = 1.0) -> Floats:
        arrhenius = np.exp(self.activation_k * (1 / (TEMPERATURES_C + KELVIN) - 1 / (25 + KELVIN)))
        return scale * self.typical * np.outer(arrhenius, 1 + (self.at_empty - 1) * np.exp(-TABLE_SOC / 0.08))


TIME_CONSTANTS_S = (1.0, 10.0, 100.0, 1000.0)
OHMIC, KINETIC = Trend(0.05, 2000, 1.3), Trend(0.003, 7500, 2)
PAIRS = (Trend(0.002, 7000, 5), Trend(0.02, 2200, 5), Trend(0.03, 2500, 2), Trend(0.03, 3000, 3))
SURFACE_LAG_H = Trend(0.005, 6000)
ERROR_REST_V, ERROR_LOAD = Trend(0.007, 0, 6), Trend(0.004, 2500, 6)


class Family(NamedTuple):
    name: str
    electrodes: Callable[[], tuple[Electrode, Electrode]]
    source: str
    min_v: float
    max_v: float = 4.2
    rested_v: float = 4.185  # after a full charge
    hysteresis_v: float = 0.01
    hysteresis_rate: float = 80.0
    resistance: float = 1.0  # times the typical figures
    slowest_pair: float = 1.0  # likewise, on top of that


_MOHTAT = "Mohtat et al. (2020), as PyBaMM's Mohtat2020"
FAMILIES = {
    "generic-nmc-high-nickel": Family(
        "Generic NMC, high in nickel",
        partial(of_pybamm, "Chen2020"),
        "NMC811 and graphite with silicon: Chen et al. (2020), as PyBaMM's Chen2020",
        2.5,
    ),
    "generic-nmc-low-nickel": Family(
        "Generic NMC, low in nickel", partial(of_pybamm, "Mohtat2020"), f"NMC532 and graphite: {_MOHTAT}", 2.8
    ),
    "generic-nca": Family(
        "Generic NCA",
        partial(of_pybamm, "NCA_Kim2011"),
        "NCA and graphite: Kim et al. (2011), as PyBaMM's NCA_Kim2011",
        2.7,
    ),
    "generic-lmo-blend": Family(
        "Generic LMO blend",
        partial(published_curves.lmo_blend, 0.6),  # 70% by mass, at 105 mAh/g beside 160
        f"LMO, for 60% of the charge: Doyle, Newman et al. (1996). NMC532 and graphite: {_MOHTAT}",
        2.8,
    ),
    "generic-lco": Family(
        "Generic LCO",
        partial(of_pybamm, "Ai2020"),
        "LCO and graphite: Ai et al. (2020) and Rieger et al. (2016), as PyBaMM's Ai2020",
        3.0,
    ),
    "generic-lfp": Family(
        "Generic LFP",
        published_curves.lfp,
        "LFP and graphite: Safari and Delacourt (2011). Their balance: Prada et al. (2013), as PyBaMM's Prada2013",
        2.5,
        max_v=3.65,
        rested_v=3.45,
        hysteresis_v=0.015,
        hysteresis_rate=15.0,
        resistance=0.8,
        slowest_pair=2.0,
    ),
    "generic-lto": Family(
        "Generic LTO",
        published_curves.lto,
        f"LTO at 1.55 V: Vasileiadis et al. (2017), as MPET gives it. NMC532: {_MOHTAT}",
        1.5,
        max_v=2.7,
        rested_v=2.685,
        hysteresis_v=0.005,
        resistance=0.5,
    ),
}


def generic_cell(family: Family) -> CellFile:
    # The file's curve lies midway between charge and discharge, and a cell that has just been charged rests above it.
    full_v = family.rested_v - family.hysteresis_v
    curve_v = cell_curve(*family.electrodes(), CURVE_SOC, family.min_v, full_v)
    floor_v = _LEAST_SLOPE_V * CURVE_SOC
    curve_v = np.maximum.accumulate(curve_v - floor_v) + floor_v
    to_ohm, each = family.resistance / CAPACITY_AH, np.ones(len(TEMPERATURES_C))
    content: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "name": family.name,
        "capacity_ah": CAPACITY_AH,
        "voltage_min_v": family.min_v,
        "voltage_max_v": family.max_v,
        "provenance": {
            "source": family.source,
            "method": "tools/generic_cells.py",
            "notes": "No cell was tested. The capacity is a placeholder; dynamics and coverage are typical figures.",
        },
        "coverage": {
            "temperature_c": TEMPERATURES_C.tolist(),
            "soc_min": [0.2, 0.1, 0.05, 0.05],
            "discharge_current_a": _rounded(CAPACITY_AH * np.array([1, 2, 3, 3])),
            "charge_current_a": _rounded(CAPACITY_AH * np.array([0.1, 0.5, 1, 1])),
            "available_capacity_ah": _rounded(CAPACITY_AH * each),
        },
        "open_circuit": {"soc": CURVE_SOC.tolist(), "voltage_v": curve_v.round(5).tolist()},
        "dynamics": {
            "time_constants_s": TIME_CONSTANTS_S,
            "kinetic_v": 0.15,
            "hysteresis_rate": family.hysteresis_rate,
            "soc": TABLE_SOC.tolist(),
            "temperature_c": TEMPERATURES_C.tolist(),
            "surface_lag_h": _rounded(SURFACE_LAG_H.table()[:, 0]),
            "hysteresis_v": _rounded(Trend(family.hysteresis_v).table()),
            "ohmic_ohm": _rounded(OHMIC.table(to_ohm)),
            "kinetic_ohm": _rounded(KINETIC.table(to_ohm)),
            "polarisation_ohm": [
                _rounded(pair.table(to_ohm * scale))
                for pair, scale in zip(PAIRS, (1, 1, 1, family.slowest_pair), strict=True)
            ],
            "error_rest_v": _rounded(ERROR_REST_V.table()),
            "error_load_ohm": _rounded(ERROR_LOAD.table(to_ohm)),
        },
        "doubt": {"basis": "generic"},
    }
    tables, steady = build_tables(CellFile.model_validate(content)), Load(CAPACITY_AH, CAPACITY_AH, CAPACITY_AH)
    left = np.array([reachable_soc(tables, float(celsius), 1.0, steady, family.min_v) for celsius in TEMPERATURES_C])
    content["coverage"]["available_capacity_ah"] = _rounded(CAPACITY_AH * (1 - left))
    return CellFile.model_validate(content)


def _rounded(values: Floats) -> Any:
    return np.vectorize(lambda value: float(f"{value:.3g}"))(values).tolist()


def main() -> None:
    for stem, family in FAMILIES.items():
        write_cell_file(generic_cell(family), shipped.CELLS / f"{stem}.toml")


if __name__ == "__main__":
    main()
