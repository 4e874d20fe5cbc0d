"""`bmsd.estimate`"""

import gzip
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bmsd.cell.model import scaled_cell
from bmsd.config.cell_file import CellLike, cell_file_of
from bmsd.errors import InputError, naming_files, suggestion
from bmsd.files.cycler.reader import read_lab_file, source_of
from bmsd.files.paths import PathLike, is_path, path_of, refuse_to_overwrite
from bmsd.files.tables.options import read_options
from bmsd.files.tables.sheets import Columns
from bmsd.kernels.arrays import Floats
from bmsd.lab.checked_numbers import doubts_about_units, initial_soc_of
from bmsd.lab.literature.catalogue import ESTIMATORS


@dataclass(frozen=True, eq=False)
class EstimateResult:
    table: dict[str, Floats] = field(repr=False)  # the columns that `bmsd estimate` writes
    notes: tuple[str, ...]  # what the reader assumed or left out


def estimate(
    test: PathLike | Columns,
    cell: CellLike,
    *,
    initial_soc: float | None = None,
    filter: str = "srukf",
    out: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    positive: str | None = None,
    temperature_c: float | None = None,
    decimal_mark: str | None = None,
) -> EstimateResult:
    """Run the estimator over one cell's time series: a cycler's file, a DataFrame or a dict of columns.

    `cell` is a cell file, its path, or the name of a shipped cell. `initial_soc` is a stored value that may be wrong.
    With `out`, the table is written to that CSV file. The arguments after it settle what is ambiguous in `test`.
    """
    if not isinstance(filter, str) or filter not in ESTIMATORS:
        hint = suggestion(str(filter), ESTIMATORS) or f" Give one of {', '.join(ESTIMATORS)}."
        raise InputError(f"--filter: no estimator is called `{filter}`.{hint}")
    options = read_options(columns, units, positive, temperature_c, decimal_mark)
    soc = None if initial_soc is None else initial_soc_of(initial_soc, 1).item()
    source, target = source_of(test, "test"), None if out is None else path_of(out, "out")
    with naming_files():
        model, run = scaled_cell(cell_file_of(cell)), read_lab_file(source, options)
        table = {"time_s": run.time_s, **ESTIMATORS[filter](run, model, soc)._asdict()}
        if target is not None:
            refuse_to_overwrite((path_of(each, "test") for each in (test, cell) if is_path(each)), [target])
            _write(table, target)
    return EstimateResult(table, run.notes + doubts_about_units(run, model.tables.capacity_ah))


def _write(table: dict[str, Floats], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    line = "%.4f" + ",%.6g" * (len(table) - 1) + "\n"
    with gzip.open(path, "wt", 3) if path.suffix == ".gz" else path.open("w") as file:
        file.write(",".join(table) + "\n")
        file.writelines(line % tuple(row) for row in np.column_stack(list(table.values())).tolist())
