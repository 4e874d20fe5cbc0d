"""`bmsd replay`"""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="A CAN log or a decoded table: a file, its parts, or their folder."),
    ],
    config: Annotated[Path | None, typer.Option(help="The pack's configuration. Without it, one is drafted.")] = None,
    dbc: Annotated[
        list[Path] | None, typer.Option(help="The DBC, in place of the configuration's. Repeatable.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the results. [default: LOG-report]")] = None,
    start: Annotated[float, typer.Option(min=0, help="Seconds into the log at which to begin.")] = 0.0,
    end: Annotated[float | None, typer.Option(min=0, help="Seconds into the log at which to end.")] = None,
    to_bus: Annotated[str | None, typer.Option(metavar="CHANNEL", help="Play the log in real time instead.")] = None,
    real_bus: Annotated[bool, typer.Option("--real-bus", help="Allow --to-bus on a bus that is not vcan.")] = False,
) -> None:
    if to_bus is not None:
        _play(logs, config, dbc, (start, math.inf if end is None else end), to_bus, real_bus)
        return

    from bmsd.replay.api import REPORT_FILE, replay

    out = out or _report_folder(logs[0])
    result = replay(
        logs, config, dbc, out=out, start_s=start, end_s=end, keep_tables=False, progress=sys.stderr.isatty()
    )
    for note in result.summary["notes"]:
        print(note, file=sys.stderr)
    for guess in result.summary["guesses"]:
        print(f"CHECK: {guess}", file=sys.stderr)
    known = result.summary["cell_knowledge"]
    for warning in [f"{known['headline']}. {known['advice']}"] * (known["level"] == "generic") + known["warnings"]:
        print(warning, file=sys.stderr)
    print(f"{result.summary['verdict']['text']}\nReport: {out / REPORT_FILE}")
    if drafted := result.summary["config_drafted"]:
        print(f"Settle the lines marked CHECK in {out / drafted}, and give it with --config from now on.")


def _report_folder(log: Path) -> Path:
    """In the working folder, since a log may lie where nothing can be written."""
    name = log.absolute().name if log.name != ".." else log.resolve().name
    return Path(f"{Path(name.removesuffix('.gz')).stem}-report")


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
