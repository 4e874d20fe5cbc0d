"""`bmsd clear-faults`"""

from typing import Annotated

import typer

from bmsd.cli.store_options import ConfigOption, store_directory
from bmsd.service.clearing import request_clearing

_INSPECTED = "State that a person has inspected the cells that were far outside their window. The log book records it."


def command(
    config: ConfigOption = None, inspected: Annotated[bool, typer.Option("--inspected", help=_INSPECTED)] = False
) -> None:
    answer = request_clearing(store_directory(config), inspected)
    print(f"Released: {', '.join(answer['released']) or 'nothing'}.")
    for fault in answer["standing"]:
        cell = f", cell {fault['cell']}" if fault["cell"] else ""
        print(f"Still standing: {fault['name']} ({fault['severity']}{cell}). {fault['advice']}")
    if any(fault["severity"] == "fatal" for fault in answer["standing"]):
        raise typer.Exit(1)
