"""`bmsd demo`"""

import math
from typing import Annotated

import typer

from bmsd.service.library_settings import limit_library_footprint


def command(
    duration: Annotated[float | None, typer.Option(min=0, metavar="S", help="By default, until Ctrl-C.")] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free one.")] = None,
) -> None:
    limit_library_footprint()
    from bmsd.sim.demo import run_demo

    run_demo(math.inf if duration is None else duration, port)
