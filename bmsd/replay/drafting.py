"""A replay with no configuration drafts one, and keeps it beside the report."""

import tomllib
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import NamedTuple

from bmsd.config.root import Config, config_from
from bmsd.errors import InputError
from bmsd.files.paths import is_path, paths_of
from bmsd.logs.reader import is_can_log


class Drafted(NamedTuple):
    config: Config
    guesses: list[str]
    kept: Path | None


def drafted(log: object, dbc: object, out: Path | None) -> Drafted:
    from bmsd.draft.configuration import draft  # a replay that has its configuration starts sooner without it

    if not (is_path(log) or (isinstance(log, list | tuple) and log and all(map(is_path, log)))):
        raise InputError("config: there is none, and one can be drafted only from a path or a list of paths.")
    logs, dbcs = paths_of(log, "log"), [] if dbc is None else paths_of(dbc, "dbc")
    if not dbcs and is_can_log(logs[0]):
        raise InputError(f"{logs[0]}: these are CAN frames, which only a DBC can decode. Add `--dbc FILE`.")
    folder = out or Path()
    result = draft(dbcs, logs, folder)
    kept = None if out is None else _keep(result.text, out)
    if result.lacking:
        rest = f" Complete {kept}, and run this again with `--config {kept}`." if kept else ""
        raise InputError(f"{_names(dbcs or logs)}: {result.lacking}{rest}")
    return Drafted(config_from(tomllib.loads(result.text), kept or folder / "draft"), result.guesses, kept)


def _keep(text: str, folder: Path) -> Path:
    """An earlier draft may hold the user's changes, so it stays."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = (folder / ("pack.toml" if number == 1 else f"pack-{number}.toml") for number in count(1))
    path = next(path for path in paths if not path.exists() or (path.is_file() and path.read_bytes() == text.encode()))
    path.write_bytes(text.encode())
    return path


def _names(paths: Iterable[Path]) -> str:
    return ", ".join(map(str, paths))
