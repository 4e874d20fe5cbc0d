"""`bmsd identify`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.cli import lab_options as lab
from bmsd.errors import InputError


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Tests of one cell, of any kind.")],
    out: Annotated[Path, typer.Option(help="The cell file to write. Its report goes beside it.")],
    name: Annotated[str | None, typer.Option(help="The cell's name.")] = None,
    column: lab.ColumnOption = None,
    unit: lab.UnitOption = None,
    positive: lab.PositiveOption = None,
    temperature: lab.TemperatureOption = None,
    decimal_mark: lab.DecimalMarkOption = None,
) -> None:
    from tqdm import tqdm

    from bmsd.files.cycler.reader import read_test
    from bmsd.lab.identify.assembly import write_cell_file
    from bmsd.lab.identify.procedure import STEPS, identify
    from bmsd.lab.identify.report import next_test, write_report

    if out.suffix.lower() != ".toml":
        raise InputError(f"--out {out}: a cell file's name ends in .toml.")
    options = lab.read_options(column, unit, positive, temperature, decimal_mark)
    out.parent.mkdir(parents=True, exist_ok=True)
    tests = [read_test(file, options) for file in tqdm(files, "reading", leave=False, disable=None)]
    with tqdm(total=STEPS, leave=False, disable=None) as bar:
        identified = identify(tests, name or out.stem, lambda step: (bar.set_description(step), bar.update()))
    notes = [*(note for test in tests for note in test.notes), *identified.placement.notes]
    write_cell_file(identified.cell, out)
    write_report(identified, notes, out.with_suffix(".html"))
    for note in notes:
        print(note, file=sys.stderr)
    print(
        f"{out}: {identified.cell.capacity_ah:.3f} Ah, {1e3 * identified.validation.rms_v:.1f} mV RMS on data left out."
    )
    print(f"Best next test: {next_test(identified)}.\nReport: {out.with_suffix('.html')}")
