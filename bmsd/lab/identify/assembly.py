"""From a fitted model to a cell file, with the model's own error and the range that the tests covered."""

from pathlib import Path
from typing import Any, Final

import numpy as np
import tomli_w
from scipy.optimize import nnls

from bmsd.cell.energy import Load, reachable_soc
from bmsd.cell.parameter_tables import build_tables
from bmsd.config.cell_file import FORMAT_VERSION, CellFile
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.fit_rows import Memory, Rows
from bmsd.lab.identify.soc_placement import Placement
from bmsd.lab.identify.surfaces import (
    FIRST_PAIR,
    HYSTERESIS,
    KINETIC,
    OCV_SOC,
    OHMIC,
    Model,
    predict_v,
    surface_soc,
)
from bmsd.lab.identify.undetermined import doubt_of, steady_share, unseen_load_error_ohm

_LEAST_ERROR_V: Final = 0.002
_LEAST_ERROR_OF_RESISTANCE: Final = 0.03
_CALM_C, _UNSEEN_OCV_V = 0.1, 0.01
_FINE_KEYS: Final = ("voltage_v", "capacity_ah")
_NEAR_K: Final = 7.0
_PRIOR_ROWS: Final = 20.0  # of the overall error, so that a corner without data does not look exact


def assemble(name: str, placement: Placement, model: Model, memory: Memory, rows: Rows, **extras: Any) -> CellFile:
    tables = np.exp(model.logs)
    rest_v, load_ohm = _errors(model, rows)
    content = {
        "format_version": FORMAT_VERSION,
        "name": name,
        "capacity_ah": placement.capacity_ah,
        "coulombic_efficiency": placement.coulombic_efficiency,
        "voltage_min_v": placement.voltage_min_v,
        "voltage_max_v": placement.voltage_max_v,
        "coverage": _coverage(model, rows),
        "open_circuit": {"soc": OCV_SOC, "voltage_v": model.ocv_v},
        "dynamics": {
            **memory._asdict(),
            "pair_doubt": steady_share(placement),
            "kinetic_v": np.exp(model.log_kinetic_v),
            "soc": model.soc,
            "temperature_c": model.temperature_c,
            "surface_lag_h": np.exp(model.log_lag_h),
            "hysteresis_v": tables[HYSTERESIS],
            "ohmic_ohm": tables[OHMIC],
            "kinetic_ohm": tables[KINETIC],
            "polarisation_ohm": tables[FIRST_PAIR:],
            "error_rest_v": rest_v,
            "error_load_ohm": np.hypot(load_ohm, unseen_load_error_ohm(placement, model, rows)),
        },
        "doubt": doubt_of(placement, model, rows).model_dump(),
    }
    cell = CellFile.model_validate(rounded(content | extras, _FINE_KEYS))
    cell_tables, size_ah = build_tables(cell), cell.capacity_ah
    steady = Load(size_ah, size_ah, size_ah)
    content["coverage"]["available_capacity_ah"] = [  # type: ignore[index]
        size_ah * max(1 - reachable_soc(cell_tables, float(temperature_c), 1.0, steady, cell.voltage_min_v), 0.01)
        for temperature_c in cell.coverage.temperature_c
    ]
    return CellFile.model_validate(rounded(content | extras, _FINE_KEYS))


def write_cell_file(cell: CellFile, path: Path) -> None:
    """One line for each row of a table, where tomli-w would give each number its own."""
    lines = []
    content = cell.model_dump(exclude_none=True)
    sections = {name: value for name, value in content.items() if isinstance(value, dict)}
    for name, section in {"": {key: content[key] for key in content if key not in sections}, **sections}.items():
        lines += [f"\n[{name}]"] * bool(name)
        for key, value in section.items():
            is_numbers = isinstance(value, tuple) and value and not isinstance(value[0], str)
            lines.append(f"{key} = {_array(value)}" if is_numbers else tomli_w.dumps({key: value}).rstrip())
    # A file's name need not be valid UTF-8, and is encoded before the old file is emptied.
    path.write_bytes(("\n".join(lines) + "\n").encode(errors="replace"))


def _array(values: tuple[Any, ...], indent: str = "") -> str:
    if not isinstance(values[0], tuple):
        return str(list(values))
    return "[\n" + "".join(f"{indent}    {_array(row, indent + '    ')},\n" for row in values) + f"{indent}]"


def rounded(value: Any, fine: tuple[str, ...] = ("voltage_v",), digits: int = 4) -> Any:
    """Plain lists and numbers, to four digits, or six under the keys in `fine`."""
    if isinstance(value, dict):
        return {key: rounded(each, fine, 6 if key in fine else 4) for key, each in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        return [rounded(each, fine, digits) for each in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _errors(model: Model, rows: Rows) -> tuple[Floats, Floats]:
    """Around each knot, the residuals' variance as a² + (b · load)²."""
    squared = (rows.voltage_v - predict_v(model, rows)) ** 2
    soc, load_a2 = surface_soc(model, rows), (rows.current_a**2 + rows.load_a**2) / 2
    # Weighted so that light loads are not drowned by heavy ones.
    scale = 1 / (1 + load_a2 / (0.5 * model.capacity_ah) ** 2)
    basis, target = np.column_stack([scale, load_a2 * scale]), squared * scale
    reach = np.maximum(np.gradient(model.soc), 0.02)
    found = np.zeros((2, *model.logs.shape[1:]))
    for line, temperature_c in enumerate(model.temperature_c):
        warm = np.exp(-(((rows.temperature_c - temperature_c) / _NEAR_K) ** 2)) + 1e-4
        for column, knot in enumerate(model.soc):
            weights = warm * (np.exp(-(((soc - knot) / reach[column]) ** 2)) + _PRIOR_ROWS / warm.sum())
            root = np.sqrt(weights)
            found[:, line, column] = np.sqrt(nnls(basis * root[:, None], target * root)[0])
    ohmic_ohm, kinetic_ohm, first_ohm, second_ohm = np.exp(model.logs[OHMIC : FIRST_PAIR + 2])
    bend_ohm = np.exp(model.log_kinetic_v) / model.capacity_ah
    at_1c_ohm = ohmic_ohm + bend_ohm * np.arcsinh((kinetic_ohm + first_ohm) / bend_ohm) + second_ohm
    least_ohm = _LEAST_ERROR_OF_RESISTANCE * at_1c_ohm
    # Where no test was slow or rested, a small residual does not show that OCV and resistance were told apart.
    calm_soc = rows.soc[np.maximum(rows.load_a, np.abs(rows.current_a)) < _CALM_C * model.capacity_ah]
    unseen = 1 - len(np.unique((10 * calm_soc).astype(int).clip(0, 9))) / 10
    return np.maximum(found[0], _LEAST_ERROR_V + _UNSEEN_OCV_V * unseen), np.maximum(found[1], least_ohm)


def _coverage(model: Model, rows: Rows) -> dict[str, Any]:
    nearest = np.abs(rows.temperature_c[:, None] - model.temperature_c).argmin(axis=1)
    lines = np.unique(nearest)
    near = [rows.where(nearest == line) for line in lines]
    return {
        "temperature_c": model.temperature_c[lines],
        "soc_min": [max(float(each.soc.min()), 0.0) for each in near],
        "discharge_current_a": [max(float(each.current_a.max()), 0.0) for each in near],
        "charge_current_a": [max(float(-each.current_a.min()), 0.0) for each in near],
        "available_capacity_ah": [model.capacity_ah] * len(lines),
    }
