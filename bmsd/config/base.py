"""Reading a TOML file into a model, with errors that say where, what and how to mend it."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo
from pydantic_core import ErrorDetails

from bmsd.errors import InputError, suggestion
from bmsd.files.paths import with_home
from bmsd.files.text import read_text

MAX_TOML_MEGABYTES = 8


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def beside_file(path: Path, info: ValidationInfo) -> Path:
    """A relative path starts at the folder of the file that names it. Windows separators work too."""
    folder = (info.context or {}).get("folder", Path())
    # Absolute, so that it names the same file in another working directory, as on a cluster's worker.
    return (folder / with_home(str(path).replace("\\", "/"))).absolute()


Model = TypeVar("Model", bound=BaseModel)
FilePath = Annotated[Path, AfterValidator(beside_file)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_MEGABYTES)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_syntax_hint(text, str(error))}") from None


def validated(model: type[Model], content: dict[str, Any], path: Path) -> Model:
    """Check what was read from `path` against the model."""
    try:
        return model.model_validate(content, context={"folder": path.parent})
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_describe(model, content, first)}") from None


def load_toml(model: type[Model], path: Path) -> Model:
    return validated(model, read_toml(path), path)


def readable_version(newest: int) -> AfterValidator:
    def check(version: int) -> int:
        if not 1 <= version <= newest:
            raise ValueError(f"this bmsd reads versions up to {newest}, not {version}. A newer bmsd may read it")
        return version

    return AfterValidator(check)


def _syntax_hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if "\\" in line:
        return " Write a path with forward slashes, or in single quotes."
    if re.search(r"=\s*-?\d+,\d", line):
        return " Write numbers with a decimal point."
    if re.search("[“”‘’]", line):
        return " Use straight quotes."
    if "\N{NO-BREAK SPACE}" in line:
        return " The line has a no-break space, as text from a web page may. Type it again."
    return ""


def _describe(model: type[BaseModel], content: dict[str, Any], problem: ErrorDetails) -> str:
    place, kind = _place(content, problem), problem["type"]
    if kind == "extra_forbidden":
        return f"unknown key `{place}`.{suggestion(str(problem['loc'][-1]), _keys_at(model, problem['loc'][:-1]))}"
    if kind == "missing":
        return f"`{place}` is missing."
    cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if cause.startswith("Input should"):
        cause = f"{cause.removeprefix('Input ')}, not {problem['input']!r:.60}"
    ending = "" if cause.endswith("?") else "."
    return f"{place}: {cause}{ending}" if place else f"{cause}{ending}"


def _place(content: Any, problem: ErrorDetails) -> str:
    """The dotted key, without the names that pydantic inserts for the members of a union."""
    place = ""
    for depth, part in enumerate(problem["loc"], start=1):
        if isinstance(part, int) and isinstance(content, list) and part < len(content):
            place, content = f"{place}[{part + 1}]", content[part]
        elif isinstance(content, dict) and part in content:
            place, content = f"{place}.{part}", content[part]
        elif problem["type"] == "missing" and depth == len(problem["loc"]):
            place = f"{place}.{part}"
    return place.removeprefix(".")


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    models = [model]
    for part in location:
        if fields := [each.model_fields[str(part)] for each in models if part in each.model_fields]:
            models = [inner for field in fields for inner in _models_in(field.annotation)]
    return [key for each in models for key in each.model_fields]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
