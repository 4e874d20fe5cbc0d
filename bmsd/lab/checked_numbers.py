"""Numbers from a caller, checked for shape and for a unit that cannot be the right one."""

from numbers import Real
from typing import Final

import numpy as np

from bmsd.errors import InputError, wrong_kind
from bmsd.files.cycler.contents import LabRun
from bmsd.files.cycler.reader import TEMPERATURE_RANGE_C, VOLTAGE_RANGE_V
from bmsd.kernels.arrays import Floats

_LATEST_S: Final = 1e11  # Unix time passes this only in a smaller unit
_MOST_C: Final = 100.0
_LARGEST_CELL_AH: Final = 2000.0
_MOST_DROP_V: Final = 2.0  # at 1C


def time_s_of(value: object, after_s: float) -> float:
    time_s = _numbers(value, "time_s", 1).item()
    if not abs(time_s) < _LATEST_S:
        raise InputError(f"time_s: {time_s:g} is no time in seconds.")
    if time_s < after_s:
        raise InputError(f"time_s: the time goes back from {after_s} to {time_s}.")
    return time_s


def current_a_of(value: object, capacity_ah: float) -> float:
    most_a = _MOST_C * capacity_ah
    advice = f"is over {_MOST_C:g}C for {capacity_ah:.3g} Ah. Give amperes, and check `parallel` and the capacity"
    return _within(_numbers(value, "current_a", 1), "current_a", (-most_a, most_a), advice).item()


def voltages_v_of(value: object, cells: int) -> Floats:
    advice = "is not the voltage of one cell. Give volts, or NaN where it is unknown"
    return _within(_numbers(value, "voltage_v", cells), "voltage_v", VOLTAGE_RANGE_V, advice)


def temperatures_c_of(value: object, cells: int) -> Floats:
    advice = "is no temperature of a cell. Give °C, or NaN where it is unknown"
    return _within(_numbers(value, "temperature_c", cells, shared=True), "temperature_c", TEMPERATURE_RANGE_C, advice)


def initial_soc_of(value: object, cells: int) -> Floats:
    return _within(
        _numbers(value, "initial_soc", cells, shared=True), "initial_soc", (0, 1), "is no fraction from 0 to 1"
    )


def check_datasheet(capacity_ah: float, resistance_ohm: float | None) -> None:
    if capacity_ah > _LARGEST_CELL_AH:
        raise InputError(f"cell_capacity_ah: {capacity_ah:g} is too much for one cell. Give Ah.")
    if resistance_ohm is not None and (drop_v := capacity_ah * resistance_ohm) > _MOST_DROP_V:
        raise InputError(f"cell_resistance_ohm: {resistance_ohm:g} would drop {drop_v:.3g} V at 1C. Give ohms.")


def doubts_about_units(run: LabRun, capacity_ah: float) -> tuple[str, ...]:
    """What `step` would refuse. A file's headings state its units, so there it earns a note."""
    latest_s, most_c = np.abs(run.time_s).max(), np.abs(run.current_a).max() / capacity_ah
    doubts = (
        (latest_s >= _LATEST_S, f"{latest_s:g} is no time in seconds. See `--unit time=ms`."),
        (most_c > _MOST_C, f"the current reaches {most_c:.0f}C for this cell. See `--unit current=mA`."),
    )
    return tuple(f"{run.path}: {doubt}" for holds, doubt in doubts if holds)


def _numbers(value: object, argument: str, count: int, shared: bool = False) -> Floats:
    """`count` of them, or with `shared` also one for all."""
    wanted = "one number" if count == 1 else f"{'one number, or ' * shared}{count} numbers, one for each cell"
    # numpy would drop the unit of a pint or astropy quantity, and keep its number.
    if hasattr(value, "units") or hasattr(value, "unit"):
        raise wrong_kind(argument, value, f"{wanted}, plain and in the unit that the name gives")
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError):
        raise wrong_kind(argument, value, wanted) from None
    # A row of a DataFrame that also has text holds its numbers as objects.
    if array.dtype.kind not in "fiu" and not (array.dtype == object and all(isinstance(v, Real) for v in array.flat)):
        raise wrong_kind(argument, value, wanted)
    if array.ndim > 1 or not (array.size == count or (shared and array.size == 1)):
        raise InputError(f"{argument}: should be {wanted}, but its shape is {array.shape}.")
    return np.ma.filled(array.astype(np.float64), np.nan).reshape(-1)


def _within(values: Floats, argument: str, span: tuple[float, float], advice: str) -> Floats:
    outside = (values < span[0]) | (values > span[1])
    if outside.any():
        index = int(outside.argmax())
        raise InputError(f"{argument}{f'[{index}]' * (len(values) > 1)}: {values[index]:g} {advice}.")
    return values
