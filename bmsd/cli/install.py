"""`bmsd install`"""

from pathlib import Path
from typing import Annotated

import typer


def command(
    root: Annotated[Path | None, typer.Option(help="Only write the files, under this folder, as for an image.")] = None,
) -> None:
    from bmsd.service.install import install, write_files

    for line in install() if root is None else write_files(root):
        print(line)
