"""`bmsd init`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from bmsd.errors import InputError


def command(
    out: Annotated[Path, typer.Option(help="The configuration to write.")],
    dbc: Annotated[list[Path] | None, typer.Option(help="A DBC, SYM, KCD or ARXML file. Repeatable.")] = None,
    log: Annotated[
        list[Path] | None, typer.Option(help="A log of this pack, or with no --dbc a decoded table. Repeatable.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that is already there.")] = False,
) -> None:
    from bmsd.draft.configuration import draft
    from bmsd.files.paths import refuse_to_overwrite

    if out.is_file() and out.stat().st_size and not force:
        raise InputError(f"{out}: this file exists, and may hold your changes. Add --force to replace it.")
    refuse_to_overwrite([*(dbc or ()), *(log or ())], [out])
    drafted = draft(dbc or (), log or (), out.parent)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(drafted.text, encoding="utf-8")
    replay = shlex.join(["bmsd", "replay", *map(str, log or [Path("LOG")]), "--config", str(out), "--out", "report"])
    print(*drafted.remarks, f"Wrote {out}." + f" Next: {replay}" * (not drafted.lacking), sep="\n")
