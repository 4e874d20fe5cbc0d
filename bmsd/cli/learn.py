"""`bmsd learn`"""

import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    config: Annotated[Path, typer.Option(help="The pack's configuration. Its cell is where learning starts.")],
    out: Annotated[Path, typer.Option(help="The cell file to write. Its report goes beside it.")],
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG]...", help="Drives, charges and rests. Without any, the service's own record."),
    ] = None,
    dbc: Annotated[list[Path] | None, typer.Option(help="Replaces the configuration's DBC. Repeatable.")] = None,
    name: Annotated[str | None, typer.Option(help="The cell's name.")] = None,
) -> None:
    from bmsd.lab.learn.api import learn

    result = learn(logs or None, config=config, dbc=dbc, name=name, out=out, progress=sys.stderr.isatty())
    for note in result.notes:
        print(note, file=sys.stderr)
    cell = result.cell
    print(f"{out}: {cell.capacity_ah:.4g} Ah ± {cell.doubt.capacity:.1%} for one cell.")
    print(f"On {result.left_out}, left out of a trial fit: ", end="")
    print(f"{1e3 * result.prior_error_rms_v:.1f} mV RMS before, {1e3 * result.error_rms_v:.1f} mV after.")
    if cell.doubt.undetermined:
        print(f"Not shown by the logs: {'; '.join(cell.doubt.undetermined)}.")
    print(f"Record next: {cell.doubt.advice}.\n{result.how_to_use}\nReport: {out.with_suffix('.html')}")
