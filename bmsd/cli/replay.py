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
    from tqdm import tqdm

    from bmsd.config.root import load_config
    from bmsd.logs.reader import Log
    from bmsd.replay.session import within

    pack, window_s = load_config(config, dbc or ()) if config else None, (start, math.inf if end is None else end)
    if to_bus is not None:
        from bmsd.replay.player import play, target_bus

        bus = target_bus(to_bus, pack, real_bus)
        print(f"{play(within(Log(logs), *window_s), bus)} frames sent on {bus.channel}.")
        return
    if pack is None or out is None:
        raise InputError("bmsd replay needs --config and --out, or else --to-bus.")

    from bmsd.replay.api import replay
    from bmsd.replay.report import verdict, write_report

    log = Log(logs, pack.buses)
    with tqdm(total=log.size, unit="B", unit_scale=True, leave=False, disable=None) as bar:
        replayed = replay(log, pack, out, window_s, lambda position: bar.update(position - bar.n))
    write_report(replayed, log.paths, out / "report.html")
    for note in replayed.summary["notes"]:
        print(note, file=sys.stderr)
    print(f"{verdict(replayed.summary)[1]}\nReport: {out / 'report.html'}")
