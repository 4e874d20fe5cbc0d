"""`bmsd sample`"""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer


def command(out: Annotated[Path, typer.Option(help="The folder for the files.")] = Path("sample")) -> None:
    from bmsd.sim.sample import STORY, write_sample

    log, dbc, table = map(str, write_sample(out, progress=sys.stderr.isatty()))
    print(f"{STORY} Try either of:")
    print(f"  {shlex.join(['bmsd', 'replay', log, '--dbc', dbc])}\n  {shlex.join(['bmsd', 'replay', table])}")
