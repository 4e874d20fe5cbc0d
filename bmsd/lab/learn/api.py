"""`bmsd.learn`"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

import tomli_w

from bmsd.config.cell_file import CellFile
from bmsd.config.cell_knowledge import BORROWING_KEYS
from bmsd.config.root import Config, ConfigLike, config_of
from bmsd.errors import InputError, naming_files, wrong_kind
from bmsd.files.paths import PathLike, path_of, paths_of, refuse_to_overwrite
from bmsd.lab.identify.assembly import write_cell_file
from bmsd.lab.learn.decoding import read_logs
from bmsd.lab.learn.learning import STEPS, learn_from
from bmsd.records.stretch import Stretch
from bmsd.results.progress import progress_bar
from bmsd.store.running_record import read_running_record

_READING_STEPS: Final = STEPS  # reading takes about as long as the rest
_BAR: Final = "{l_bar}{bar}| {elapsed}"


@dataclass(frozen=True, eq=False)
class LearnResult:
    cell: CellFile = field(repr=False)  # its `doubt` says what the logs did not show, and what to record next
    left_out: str  # what a trial fit did not see
    error_rms_v: float  # of that fit, there
    prior_error_rms_v: float  # of the configured cell, there
    how_to_use: str  # the keys to change
    notes: tuple[str, ...]  # what was assumed or left out


def learn(
    logs: PathLike | Iterable[PathLike] | None = None,
    config: ConfigLike | None = None,
    dbc: PathLike | Iterable[PathLike] | None = None,
    *,
    name: str | None = None,
    out: PathLike | None = None,
    progress: bool = False,
) -> LearnResult:
    """Make a cell file from a pack's own CAN logs, in any order, or without `logs` from the service's record.

    Learning starts from the cell of `config`, and keeps it where the logs say nothing. `dbc` replaces the
    configuration's DBC. With `out`, the cell file is written there, and its report beside it.
    """
    target = None if out is None else path_of(out, "out")
    if target is not None and target.suffix.lower() != ".toml":
        raise InputError(f"--out {target}: a cell file's name ends in .toml.")
    if not isinstance(name, str | None):
        raise wrong_kind("name", name, "text")
    if config is None:
        raise wrong_kind("config", config, "a path, a Config or a dict")
    paths = list({path.resolve(): path for path in ([] if logs is None else paths_of(logs, "logs"))}.values())
    if logs is not None and not paths:
        raise InputError("logs: there are none.")
    notes: list[str] = []
    with (
        naming_files(),
        progress_bar(progress, total=_READING_STEPS + STEPS + 1, desc="reading", bar_format=_BAR) as bar,
    ):
        pack = config_of(config, dbc)
        if target is not None:
            _make_room(target, paths, pack)
        stretches = (
            read_logs(paths, pack, notes, lambda share: bar.update(share * _READING_STEPS))
            if paths
            else _recorded(pack)
        )
        name = name or ("cell" if target is None else target.stem)
        learned = learn_from(stretches, pack, name, notes, lambda step: (bar.set_description(step), bar.update()))
        how_to_use = _how_to_use(pack, target)
        if target is not None:
            from bmsd.lab.learn.report import write_report  # only a report needs jinja2

            write_cell_file(learned.cell, target)
            write_report(learned, pack.pack.parallel, how_to_use, notes, target.with_suffix(".html"))
    trial = learned.validation
    return LearnResult(learned.cell, trial.left_out, trial.after_rms_v, trial.before_rms_v, how_to_use, tuple(notes))


def _make_room(target: Path, logs: list[Path], config: Config) -> None:
    if target.exists() and config.pack.cell.exists() and target.samefile(config.pack.cell):
        raise InputError(
            f"--out {target}: this is the cell file that {config.source} uses. "
            "Give another name, read the report, and then point pack.cell at the new file."
        )
    refuse_to_overwrite([*logs, config.source, *config.dbc], (target, target.with_suffix(".html")))
    if target.is_file() and target.stat().st_size and b"[open_circuit]" not in target.read_bytes():
        raise InputError(f"--out {target}: this file is there already, and is no cell file. Give another name.")
    target.parent.mkdir(parents=True, exist_ok=True)  # now, and not after the fit


def _recorded(config: Config) -> list[Stretch]:
    if not (stretches := read_running_record(config.store.directory, config)):
        raise InputError(
            f"{config.store.directory}: the service has recorded nothing of this pack here. "
            "Name some logs, check store.directory, or let the service run through a drive and a charge."
        )
    return stretches


def _how_to_use(config: Config, target: Path | None) -> str:
    path = "the file's path" if target is None else _beside(target, config.source)
    setting = tomli_w.dumps({"cell": path}).strip()
    stale = [key for key in BORROWING_KEYS if getattr(config.pack, key) is not None]
    removal = f" and remove {' and '.join(stale)}, which would override what was learnt" if stale else ""
    return f"To use it, in [pack] of {config.source} set {setting}{removal}."


def _beside(target: Path, source: Path) -> str:
    """A configuration's paths start at its own folder."""
    relative = os.path.relpath(target.resolve(), source.resolve().parent)
    return str(target.resolve()) if relative.startswith("..") or not source.is_file() else relative
