"""Filling in a report's template."""

import base64
import math
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from bmsd import __version__
from bmsd.web.chart_library import chart_library, packed_chart_library

_SHELL = Path(__file__).parent


def render(template: Path, scripts: Sequence[Path] = (_SHELL / "plots.js",), **values: Any) -> str:
    """The page for a template that extends `shell.html`. Every value is escaped unless it is `Markup`.

    `scripts` are joined into one module, after `library.js`. The page's policy lets no other script run.
    """
    environment = Environment(
        loader=FileSystemLoader([template.parent, _SHELL]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "with_code": with_code}
    script = "\n".join(path.read_text(encoding="utf-8") for path in (_SHELL / "library.js", *scripts))
    page = environment.get_template(template.name).render(
        version=__version__,
        script=Markup(script),
        library=base64.b64encode(packed_chart_library()).decode(),
        hashes=[base64.b64encode(sha256(code).digest()).decode() for code in (script.encode(), chart_library())],
        **values,
    )
    return page.encode(errors="replace").decode()  # a file's name need not be valid UTF-8


def with_code(text: str) -> Markup:
    """What stands between backticks becomes code."""
    parts = enumerate(text.split("`"))
    return Markup().join(Markup("<code>{}</code>").format(part) if at % 2 else part for at, part in parts)


def number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    """A figure with its unit, or a dash where it is unknown."""
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:z,.{decimals}f}\u00a0{unit}".rstrip().replace("-", "−")
