"""A replay with no configuration drafts one, and keeps it beside the report. Its guesses go with it."""

import re
import tomllib
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Final, NamedTuple

from bmsd.config.base import MAX_TOML_MEGABYTES
from bmsd.config.root import Config, config_from
from bmsd.errors import InputError
from bmsd.files.paths import is_path, path_of, paths_of
from bmsd.files.text import read_text
from bmsd.replay.blind_spots import BlindSpot
from bmsd.replay.wording import clause, listed

if TYPE_CHECKING:
    from bmsd.draft.configuration import Draft

_DATABASES: Final = (".dbc", ".sym", ".kcd", ".arxml")
_LINE: Final = re.compile(r"^\[([^]]*)]|^(\w+) *=[^#\n]*# CHECK", re.MULTILINE)


class Guesses(NamedTuple):
    sentences: Sequence[str] = ()
    keys: Sequence[str] = ()  # the figures that faults are judged against, as `section.key`
    draft: Path | None = None  # where a new one was kept
    spots: Sequence[BlindSpot] = ()  # what a doubt about the mapping leaves unjudged


def guesses_left_in(config: object) -> Guesses:
    """A draft that comes back as the configuration is no truer for that."""
    if not is_path(config) or not (path := path_of(config, "config")).is_file():
        return Guesses()
    keys = _marked_keys(read_text(path, MAX_TOML_MEGABYTES))
    marked = f"Still marked CHECK in {path.name}: {listed([f'`{key}`' for key in keys])}." if keys else ""
    return Guesses([f"{marked} Remove each mark once the figure is the datasheet's."] * bool(keys), keys)


def drafted(log: object, dbc: object, out: Path | None) -> tuple[Config, Guesses]:
    from bmsd.draft.configuration import draft  # a replay that has its configuration starts sooner without it

    if not (is_path(log) or (isinstance(log, list | tuple) and log and all(map(is_path, log)))):
        raise InputError("config: there is none, and one can be drafted only from a path or a list of paths.")
    logs, dbcs = paths_of(log, "log"), [] if dbc is None else paths_of(dbc, "dbc")
    for path in logs:
        if path.suffix.lower() in _DATABASES:
            raise InputError(f"{path}: this is a CAN database, and no recording. Run `bmsd replay LOG --dbc {path}`.")
    folder = out or Path()
    result = draft(dbcs, logs, folder)
    kept = None if out is None else _keep(result.text, out)
    if result.lacking:
        rest = f" Complete {kept}, and run this again with `--config {kept}`." if kept else ""
        raise InputError(f"{', '.join(map(str, dbcs or logs))}: {result.lacking}{rest}")
    config = config_from(tomllib.loads(result.text), kept or folder / "draft")
    return config, Guesses(result.guesses, _marked_keys(result.text), kept, _spots(result))


def _spots(draft: "Draft") -> list[BlindSpot]:
    from bmsd.draft.finding import Stake

    why, _, rest = draft.guesses[0].rstrip(".").partition(". ")
    why = clause(why) if re.match(r"(The|All|By) ", why) else why  # it may begin with a signal's name
    remedy = f"{rest}." if rest else "Settle that in the draft."
    spots = {
        Stake.EVERY_READING: BlindSpot("bad", "the pack", why, remedy, explains=("",)),
        Stake.CELLS: BlindSpot("warning", "the pack as a whole", why, remedy),
        Stake.LOAD: BlindSpot("warning", "load, SOC and cell health", why, remedy),
    }
    return [spots[draft.weightiest]] if draft.weightiest in spots else []


def _marked_keys(text: str) -> list[str]:
    keys, section = [], ""
    for heading, key in _LINE.findall(text):
        section = heading or section
        if key and (section == "ratings" or key == "cell_capacity_ah"):
            keys.append(f"{section}.{key}")
    return keys


def _keep(text: str, folder: Path) -> Path:
    """An earlier draft may hold the user's changes, so it stays."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = (folder / ("pack.toml" if number == 1 else f"pack-{number}.toml") for number in count(1))
    path = next(path for path in paths if not path.exists() or (path.is_file() and path.read_bytes() == text.encode()))
    path.write_bytes(text.encode())
    return path
