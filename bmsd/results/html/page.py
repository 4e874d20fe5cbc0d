"""Filling in a report's template."""

import math
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from bmsd import __version__

_SHELL = Path(__file__).parent


def render(template: Path, **values: Any) -> str:
    """The page for a template that extends `shell.html`. Every value is escaped unless it came from `plot`."""
    environment = Environment(
        loader=FileSystemLoader([template.parent, _SHELL]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    page = environment.get_template(template.name).render(version=__version__, **values)
    return page.encode(errors="replace").decode()  # a file's name need not be valid UTF-8


def number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    """A figure with its unit, or a dash where it is unknown."""
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:z,.{decimals}f}\u00a0{unit}".rstrip().replace("-", "−")
