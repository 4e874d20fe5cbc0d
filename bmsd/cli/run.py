"""`bmsd run`"""

from pathlib import Path
from typing import Annotated

import typer

from bmsd.service.library_settings import keep_libraries_lean


def command(config: Annotated[Path, typer.Option(help="The pack's configuration.")]) -> None:
    keep_libraries_lean()
    from bmsd.config.root import load_config
    from bmsd.service.daemon import ready_loop

    with ready_loop(load_config(config)) as loop:
        loop.run()
