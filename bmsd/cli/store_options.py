"""Finding the store, for the commands that talk to one."""

from pathlib import Path
from typing import Annotated

import typer

ConfigOption = Annotated[Path | None, typer.Option(help="The configuration, if it moves the store.")]


def store_directory(config: Path | None) -> Path:
    from bmsd.config.root import load_config
    from bmsd.config.store import default_directory

    return load_config(config).store.directory if config else default_directory()
