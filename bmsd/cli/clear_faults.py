"""`bmsd clear-faults`"""

import typer

from bmsd.cli.store_options import ConfigOption, store_directory
from bmsd.monitor.clearing import request_clearing


def command(config: ConfigOption = None) -> None:
    answer = request_clearing(store_directory(config))
    print(f"Released: {', '.join(answer['released']) or 'nothing'}.")
    for fault in answer["standing"]:
        cell = f", cell {fault['cell']}" if fault["cell"] else ""
        print(f"Still standing: {fault['name']} ({fault['severity']}{cell}). {fault['advice']}")
    if any(fault["severity"] == "fatal" for fault in answer["standing"]):
        raise typer.Exit(1)
