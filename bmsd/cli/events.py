"""`bmsd events`"""

import json
import sqlite3
from contextlib import closing
from datetime import datetime
from typing import Annotated

import typer

from bmsd.cli.store_options import ConfigOption, store_directory
from bmsd.errors import InputError
from bmsd.link.freeze_frame import described
from bmsd.store.database import FILE_NAME, Entry, Store


def command(
    config: ConfigOption = None,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="How many of the latest to show.")] = 50,
    faults: Annotated[bool, typer.Option("--faults", help="Only faults, with their freeze frames.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object for each line.")] = False,
) -> None:
    path = store_directory(config) / FILE_NAME
    if not path.exists():
        raise InputError(f"{path}: there is no log book here. Run the service first, or name its --config.")
    try:
        with closing(Store(path.parent, read_only=True)) as store:
            entries = store.entries(limit, faults_only=faults)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None
    for entry in reversed(entries):
        print(json.dumps(entry._asdict()) if as_json else _line(entry))
        if faults and not as_json:
            print("    " + ", ".join(f"{caption} {value}" for caption, value in described(entry.freeze_frame)))


def _line(entry: Entry) -> str:
    facts = (
        entry.cell and f"cell {entry.cell}",
        entry.value is not None and f"value {entry.value:.4g}",
        entry.peak is not None and f"peak {entry.peak:.4g}",
        entry.duration_s is not None and f"for {entry.duration_s:.1f} s",
        "".join(filter(str.isprintable, entry.detail)),
        entry.black_box and f"black box {entry.black_box}",
    )
    when = datetime.fromtimestamp(entry.time).isoformat(" ", "seconds")
    return (
        f"{when}  {entry.severity:<7} {entry.kind:<10} {entry.name}  {', '.join(str(fact) for fact in facts if fact)}"
    )
