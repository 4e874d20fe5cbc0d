"""`bmsd estimate`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.cli import lab_options as lab
from bmsd.errors import InputError


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Time series of one cell each.")],
    cell: Annotated[Path, typer.Option(help="The cell file, or the name of a shipped cell.")],
    out: Annotated[Path, typer.Option(help="The folder for the results, which take the files' names.")],
    initial_soc: Annotated[float | None, typer.Option(min=0, max=1, help="A stored SOC, which may be wrong.")] = None,
    method: Annotated[str, typer.Option("--filter", metavar="NAME", help="A reference estimator to run.")] = "srukf",
    column: lab.ColumnOption = None,
    unit: lab.UnitOption = None,
    positive: lab.PositiveOption = None,
    temperature: lab.TemperatureOption = None,
    decimal_mark: lab.DecimalMarkOption = None,
) -> None:
    from tqdm import tqdm

    from bmsd.lab.api import estimate

    reading = lab.reader_arguments(column, unit, positive, temperature, decimal_mark)
    for target, file in tqdm(_targets(files, out).items(), leave=False, disable=None):
        for note in estimate(file, cell, initial_soc=initial_soc, filter=method, out=target, **reading).notes:
            print(note, file=sys.stderr)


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
