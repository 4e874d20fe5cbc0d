"""`bmsd run`"""

from pathlib import Path
from typing import Annotated

import typer

from bmsd.service.library_settings import limit_library_footprint


def command(config: Annotated[Path, typer.Option(help="The pack's configuration.")]) -> None:
    limit_library_footprint()
    from bmsd.config.root import load_config
    from bmsd.service.daemon import ready_loop

    with ready_loop(load_config(config)) as loop:
        loop.run()
