"""`bmsd identify`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.cli import lab_options as lab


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
    from bmsd.lab.identify.api import identify

    reading = lab.reader_arguments(column, unit, positive, temperature, decimal_mark)
    result = identify(files, name=name, out=out, progress=sys.stderr.isatty(), **reading)
    for note in result.notes:
        print(note, file=sys.stderr)
    print(f"{out}: {result.cell.capacity_ah:.3f} Ah, {1e3 * result.error_rms_v:.1f} mV RMS on data left out.")
    print(f"Best next test: {result.next_test}.\nReport: {out.with_suffix('.html')}")
