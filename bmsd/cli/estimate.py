"""`bmsd estimate`"""

import gzip
import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.cli import lab_options as lab
from bmsd.errors import InputError, suggestion


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Time series of one cell each.")],
    cell: Annotated[Path, typer.Option(help="The cell file.")],
    out: Annotated[Path, typer.Option(help="The folder for the results, which take the files' names.")],
    initial_soc: Annotated[float | None, typer.Option(min=0, max=1, help="A stored SOC, which may be wrong.")] = None,
    method: Annotated[str, typer.Option("--filter", metavar="NAME", help="A reference estimator to run.")] = "srukf",
    column: lab.ColumnOption = None,
    unit: lab.UnitOption = None,
    positive: lab.PositiveOption = None,
    temperature: lab.TemperatureOption = None,
    decimal_mark: lab.DecimalMarkOption = None,
) -> None:
    import numpy as np
    from tqdm import tqdm

    from bmsd.cell.model import scaled_cell
    from bmsd.config.cell_file import load_cell_file
    from bmsd.files.cycler.reader import read_lab_file
    from bmsd.lab.literature.catalogue import ESTIMATORS

    if method not in ESTIMATORS:
        hint = suggestion(method, ESTIMATORS) or f" Give one of {', '.join(ESTIMATORS)}."
        raise InputError(f"--filter: no estimator is called `{method}`.{hint}")
    targets = _targets(files, out)
    model, options = (
        scaled_cell(load_cell_file(cell)),
        lab.read_options(column, unit, positive, temperature, decimal_mark),
    )
    out.mkdir(parents=True, exist_ok=True)
    for target, file in tqdm(targets.items(), leave=False, disable=None):
        run = read_lab_file(file, options)
        for note in run.notes:
            print(note, file=sys.stderr)
        results = ESTIMATORS[method](run, model, initial_soc)
        line = "%.4f" + ",%.6g" * len(results) + "\n"
        with gzip.open(target, "wt", 3) if target.suffix == ".gz" else target.open("w") as table:
            table.write(",".join(("time_s", *results._fields)) + "\n")
            table.writelines(line % tuple(row) for row in np.column_stack([run.time_s, *results]).tolist())


def _targets(files: list[Path], out: Path) -> dict[Path, Path]:
    targets: dict[Path, Path] = {}
    for file in files:
        is_workbook = file.suffix.lower() in (".xlsx", ".xls", ".xlsm", ".ods")
        target = out / (f"{file.stem}.csv" if is_workbook else file.name)
        if target.resolve() in (each.resolve() for each in files):
            raise InputError(f"{file}: its results would overwrite an input. Give another --out.")
        if targets.setdefault(target, file) != file:
            raise InputError(f"{file} and {targets[target]} would both be written to {target}. Rename one.")
    return targets
