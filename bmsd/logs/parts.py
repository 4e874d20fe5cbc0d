"""The files of a recording that is given as folders."""

import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Final, NamedTuple

# A replay writes a log and tables of its own, which a second run must not take for parts.
_REPORT_MARK: Final = "summary.json"
_REPORT_FILES: Final = ("published.log", "pack.csv", "cells.csv")
_MOST_NAMED: Final = 5


class Parts(NamedTuple):
    paths: list[Path]
    notes: list[str]


def parts_of(paths: Iterable[Path], accepts: Callable[[Path], bool], kind: str = "CAN log") -> Parts:
    """A file stands for itself. A folder stands for the files under it that `accepts`, which may be none."""
    parts, notes = [], []
    for path in paths:
        if not path.is_dir():
            parts.append(path)
            continue
        others = []
        for file in files_under(path):
            if not _is_of_a_report(file) and accepts(file):
                parts.append(file)
            else:
                others.append(str(file.relative_to(path)))
        if others:
            more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
            notes.append(f"{path}: passed over, as no {kind} of the pack: {', '.join(others[:_MOST_NAMED])}{more}.")
    return Parts(list({part.resolve(): part for part in parts}.values()), notes)


def files_under(folder: Path) -> Iterator[Path]:
    """In natural order, so 2 before 10. What is hidden is left out, and links to folders, which may form a loop."""
    for path in sorted(folder.iterdir(), key=_natural):
        if path.name.startswith(".") or path.name == "System Volume Information":
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from files_under(path)


def _natural(path: Path) -> tuple[list[str | int], str]:
    name = path.name.casefold()
    # Loggers that count in eight hexadecimal digits pad them, so that the text's order is the right one.
    pieces = [name] if re.fullmatch(r"[0-9a-f]{8}(\..*)?", name) else re.split(r"(\d+)", name)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], path.name


def _is_of_a_report(file: Path) -> bool:
    return file.name in _REPORT_FILES and file.with_name(_REPORT_MARK).exists()
