"""`bmsd replay`"""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.errors import InputError


def command(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="One log, in one file or several.")],
    config: Annotated[Path | None, typer.Option(help="The pack's configuration.")] = None,
    dbc: Annotated[list[Path] | None, typer.Option(help="Replaces the configuration's DBC. Repeatable.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the results.")] = None,
    start: Annotated[float, typer.Option(min=0, help="Seconds into the log at which to begin.")] = 0.0,
    end: Annotated[float | None, typer.Option(min=0, help="Seconds into the log at which to end.")] = None,
    to_bus: Annotated[str | None, typer.Option(metavar="CHANNEL", help="Play the log in real time instead.")] = None,
    real_bus: Annotated[bool, typer.Option("--real-bus", help="Allow --to-bus on a bus that is not vcan.")] = False,
) -> None:
    if to_bus is not None:
        _play(logs, config, dbc, (start, math.inf if end is None else end), to_bus, real_bus)
        return
    if config is None or out is None:
        raise InputError("bmsd replay needs --config and --out, or else --to-bus.")

    from bmsd.replay.api import REPORT_FILE, replay

    result = replay(
        logs, config, dbc, out=out, start_s=start, end_s=end, keep_tables=False, progress=sys.stderr.isatty()
    )
    for note in result.summary["notes"]:
        print(note, file=sys.stderr)
    known = result.summary["cell_knowledge"]
    for warning in [f"{known['headline']}. {known['advice']}"] * (known["level"] == "generic") + known["warnings"]:
        print(warning, file=sys.stderr)
    print(f"{result.summary['verdict']['text']}\nReport: {out / REPORT_FILE}")


def _play(
    logs: list[Path],
    config: Path | None,
    dbc: list[Path] | None,
    window_s: tuple[float, float],
    to_bus: str,
    real_bus: bool,
) -> None:
    from bmsd.config.root import load_config
    from bmsd.logs.reader import Log
    from bmsd.replay.player import play, target_bus
    from bmsd.replay.session import within

    bus = target_bus(to_bus, load_config(config, dbc) if config else None, real_bus)
    print(f"{play(within(Log(logs), *window_s), bus)} frames sent on {bus.channel}.")
