"""`bmsd init`"""

from pathlib import Path
from typing import Annotated

import typer

from bmsd.errors import InputError


def command(
    dbc: Annotated[list[Path], typer.Option(help="The DBC file. Repeatable.")],
    out: Annotated[Path, typer.Option(help="The configuration to write.")],
    log: Annotated[list[Path] | None, typer.Option(help="A log of this pack. Repeatable.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that is already there.")] = False,
) -> None:
    from bmsd.draft.configuration import draft
    from bmsd.logs.reader import Log

    if out.is_file() and out.stat().st_size and not force:
        raise InputError(f"{out}: this file exists, and may hold your changes. Add --force to replace it.")
    text, remarks = draft(dbc, Log(log) if log else None, out.parent)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    print(*remarks, f"Wrote {out}. Next: bmsd replay {log[0] if log else 'LOG'} --config {out} --out report", sep="\n")
