"""Paths as Python callers give them."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias, TypeGuard

from bmsd.errors import InputError, wrong_kind

PathLike: TypeAlias = str | os.PathLike[str]


def is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def path_of(value: object, argument: str, wanted: str = "a path") -> Path:
    """No shell stands in front of a notebook, so `~` is expanded here."""
    if not is_path(value) or "\0" in (text := os.fsdecode(value)) or not text:
        raise wrong_kind(argument, value, wanted)
    return with_home(text)


def with_home(text: str) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111, since pathlib raises where a name only begins with ~


def paths_of(value: object, argument: str) -> list[Path]:
    """One, or several."""
    several = value if isinstance(value, Iterable) and not isinstance(value, str | bytes) else [value]
    return [path_of(each, argument) for each in several]


def refuse_to_overwrite(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    existing = [path for path in outputs if path.exists()]
    for source in inputs:
        if source.exists() and any(source.samefile(path) for path in existing):
            raise InputError(f"{source}: this input would be overwritten. Give another --out.")
