"""One cell's test, as a time series or an impedance sweep. docs/cells.md says what is understood."""

import math
from pathlib import Path
from typing import Final

import numpy as np

from bmsd.errors import InputError
from bmsd.files.cycler.contents import LabRun, Sweep
from bmsd.files.cycler.direction import by_response, by_states, state_signs
from bmsd.files.cycler.headings import SERIES, SWEEP, check_options, cycler_schema
from bmsd.files.paths import path_of
from bmsd.files.tables.chunks import TableFile, held_whole
from bmsd.files.tables.header import find_table
from bmsd.files.tables.numbers import Numbers
from bmsd.files.tables.options import Positive, ReadOptions
from bmsd.files.tables.rows import Flaw
from bmsd.files.tables.sheets import Columns, is_table, sheet_of_columns, sheets_of
from bmsd.files.tables.times import in_order, read_time_s
from bmsd.files.tables.units import Unit
from bmsd.kernels.arrays import Floats

__all__ = ["LabRun", "ReadOptions", "Sweep", "read_lab_file", "read_test", "source_of"]

ROOM_TEMPERATURE_C: Final = 25.0
_PLAIN_HEADINGS: Final = ("time_s", "current_a", "voltage_v", "temperature_c")
VOLTAGE_RANGE_V: Final = (-1.0, 6.0)
TEMPERATURE_RANGE_C: Final = (-80.0, 150.0)
_MOST_GLITCHES: Final = 0.01  # of the rows; more impossible voltages are a wrong unit or column
_MOST_UNMARKED_A: Final = 100.0  # above this, a current without a unit may well be in mA


def source_of(test: object, argument: str) -> Path | Columns:
    return test if is_table(test) else path_of(test, argument, "a path, a DataFrame or a dict of columns")


def read_test(source: Path | Columns, options: ReadOptions, name: str = "table") -> LabRun | Sweep:
    """Columns in memory go by `name` in messages."""
    check_options(options)
    if isinstance(source, Path):
        path, file = source, held_whole(source)
        if plain := _read_plain(file, options):
            return plain
        sheets = sheets_of(file)
    else:
        path, sheets = Path(name), [sheet_of_columns(name, source)]
    numbers = Numbers(find_table(str(path), sheets, cycler_schema(options)), options)
    table = numbers.table
    # Some cyclers write the columns of a sweep into every export.
    if table.has(SWEEP) and (not table.has(SERIES) or np.mean(numbers.raw("frequency") > 0) > 0.5):
        return _sweep(path, numbers)
    return _run(path, numbers)


def read_lab_file(source: Path | Columns, options: ReadOptions) -> LabRun:
    test = read_test(source, options)
    if isinstance(test, Sweep):
        raise InputError(f"{test.path}: this is an impedance sweep, not a time series. `bmsd identify` takes it.")
    return test


def _read_plain(file: TableFile, options: ReadOptions) -> LabRun | None:
    """bmsd's own form, ten times as fast. A file with any flaw goes the long way, which finds the place."""
    path, header = file.path, file.head[:1000].partition(b"\n")[0].decode("latin-1").rstrip().split(",")
    if tuple(header[:4]) != _PLAIN_HEADINGS or options.columns or options.units or options.decimal_mark:
        return None
    texts = (
        str(chunk.content).partition("\n")[2] if chunk.first == 0 else str(chunk.content) for chunk in file.chunks()
    )
    try:
        values = np.concatenate(
            [np.loadtxt(text.split("\n"), delimiter=",", ndmin=2, comments=None) for text in texts if text.strip()]
        )
    except ValueError:
        return None
    if values.shape[1] != len(header) or not np.isfinite(values[:, :4]).all():
        return None
    time_s, current_a, voltage_v, temperature_c = values[:, :4].T.copy()
    in_range = _within(voltage_v, VOLTAGE_RANGE_V) & _within(temperature_c, TEMPERATURE_RANGE_C)
    if (np.diff(time_s) < 0).any() or not in_range.all():
        return None
    current_a, notes = _plain_current(path, current_a, voltage_v, options)
    return LabRun(path, time_s, current_a, voltage_v, temperature_c, bool(np.ptp(temperature_c) > 0), notes)


def _plain_current(
    path: Path, current_a: Floats, voltage_v: Floats, options: ReadOptions
) -> tuple[Floats, tuple[str, ...]]:
    if options.positive is Positive.CHARGE:
        return -current_a, ()
    if options.positive is None and by_response(current_a, voltage_v) < 0:
        doubt = "`current_a` is positive on discharge, but the voltage rises with it. `--positive charge` reverses it."
        return current_a, (f"{path}: {doubt}",)
    return current_a, ()


def _run(path: Path, numbers: Numbers) -> LabRun:
    table = numbers.table
    plain = tuple(table.columns[quantity].heading for quantity in SERIES) == _PLAIN_HEADINGS[:3]
    series = dict(zip(SERIES, (read_time_s(numbers), _current_a(numbers), _voltage_v(numbers)), strict=True))
    rows = numbers.complete_rows(series)
    steps_s = np.diff(series["time"][rows])
    if not plain and (steps_s <= 0).all() and steps_s.any():  # newest first
        rows = rows[::-1]
    time_s, current_a, voltage_v = (values[rows] for values in series.values())
    time_s = in_order(time_s, numbers, rows)
    if plain:
        current_a, notes = _plain_current(path, current_a, voltage_v, numbers.options)
        table.notes += notes
    else:
        current_a = _discharge_positive(numbers, current_a, voltage_v, rows)
    temperature_c, measured = _temperature_c(numbers, rows)
    return LabRun(path, time_s, current_a, voltage_v, temperature_c, measured, table.all_notes)


def _current_a(numbers: Numbers) -> Floats:
    current_a = numbers.converted("current", assumed=Unit(1))
    if numbers.unit("current") is None:
        table, largest = numbers.table, np.nanmax(np.abs(current_a), initial=0)
        if largest > _MOST_UNMARKED_A:
            raise numbers.unit_needed("current", f"has no unit, and reaches {largest:g}")
        heading = table.columns["current"].heading
        table.notes.append(
            f"{table.place}: `{heading}` has no unit, and is taken as A. `--unit current=` sets another."
        )
    return current_a


def _voltage_v(numbers: Numbers) -> Floats:
    in_millivolts = numbers.unit("voltage") is None and np.nanmax(numbers.raw("voltage"), initial=0) > 1000
    voltage_v = numbers.converted("voltage", assumed=Unit(1e-3 if in_millivolts else 1))
    impossible = np.isfinite(voltage_v) & ~_within(voltage_v, VOLTAGE_RANGE_V)
    if impossible.sum() > max(1, _MOST_GLITCHES * len(voltage_v)):
        row = np.argmax(impossible)
        raise InputError(
            f"{numbers.table.at(row)}: {voltage_v[row]:g} V is not the voltage of one cell. "
            "Give its unit with `--unit voltage=mV`, or name a cell's column with `--column voltage=HEADING`."
        )
    return np.where(impossible, np.nan, voltage_v)


def _discharge_positive(numbers: Numbers, current_a: Floats, voltage_v: Floats, rows: np.ndarray) -> Floats:
    table, positive = numbers.table, numbers.options.positive
    if positive is not None or not current_a.any():
        return -current_a if positive is Positive.CHARGE else current_a
    if (
        "state" in table.texts
        and (stated := by_states(current_a, state_signs(table.texts["state"].tolist())[rows])) is not None
    ):
        return stated
    if sign := by_response(current_a, voltage_v):
        return sign * current_a
    raise InputError(
        f"{table.place}: the voltage does not show which way `{table.columns['current'].heading}` flows. "
        "Settle it with `--positive discharge` or `--positive charge`; "
        "if the current has no sign, name the column that tells charge from discharge with `--column state=HEADING`."
    )


def _temperature_c(numbers: Numbers, rows: np.ndarray) -> tuple[Floats, bool]:
    """The cell's, else the one given, else the chamber's, else a room's. A gap takes the last value before it."""
    table, given_c = numbers.table, numbers.options.temperature_c
    for quantity in ("temperature", "ambient") if given_c is None else ("temperature",):
        if quantity not in table.columns:
            continue
        in_kelvin = numbers.unit(quantity) is None and np.nanmin(numbers.raw(quantity), initial=np.inf) > 200
        values = numbers.converted(quantity, assumed=Unit(1, -273.15 if in_kelvin else 0))[rows]
        known = _within(values, TEMPERATURE_RANGE_C)
        if not known.all():
            place, heading = table.at(rows[np.argmin(known)]), table.columns[quantity].heading
            table.notes.append(f"{place} has no possible temperature under `{heading}`. Such rows: {np.sum(~known)}.")
        if known.any():
            values = values[np.maximum.accumulate(np.where(known, np.arange(len(rows)), np.argmax(known)))]
            return values, quantity == "temperature" and bool(np.ptp(values) > 0)
    if given_c is None:
        table.notes.append(
            f"{table.place}: no temperature, so {ROOM_TEMPERATURE_C:g} °C is assumed. See `--temperature`."
        )
    return np.full(len(rows), ROOM_TEMPERATURE_C if given_c is None else given_c), False


def _sweep(path: Path, numbers: Numbers) -> Sweep:
    table = numbers.table
    frequency_hz = numbers.converted("frequency", assumed=Unit(1))
    real_ohm = numbers.converted("real", assumed=numbers.unit("imaginary"))
    imaginary_ohm = numbers.converted("imaginary", assumed=numbers.unit("real"))
    rows = numbers.complete_rows(dict(zip(SWEEP, (frequency_hz, real_ohm, imaginary_ohm), strict=True)))
    # Rows of no frequency are the cycler's own, from before and after the sweep.
    for row in rows[(frequency_hz[rows] > 0) & (real_ohm[rows] <= 0)]:
        table.bad.add(Flaw.NO_VALUE, table.at(row), "the real impedance is not above zero")
    rows = rows[(frequency_hz[rows] > 0) & (real_ohm[rows] > 0)]
    if not len(rows):
        raise InputError(f"{table.place}: no row has a frequency and a real impedance above zero.")
    voltage_v = _voltage_v(numbers)[rows[0]] if "voltage" in table.columns else math.nan
    temperature_c = np.median(_temperature_c(numbers, rows)[0])
    rows = rows[np.argsort(frequency_hz[rows], kind="stable")]
    # Files give the imaginary part with either sign, and every cell is capacitive at low frequencies.
    sign = -1 if np.median(imaginary_ohm[rows[: len(rows) // 2 + 1]]) > 0 else 1
    impedance_ohm = real_ohm[rows] + 1j * sign * imaginary_ohm[rows]
    return Sweep(path, frequency_hz[rows], impedance_ohm, float(voltage_v), float(temperature_c), table.all_notes)


def _within(values: Floats, span: tuple[float, float]) -> np.ndarray:
    return (span[0] <= values) & (values <= span[1])
