"""Plots of x against y, described here and drawn by plots.js. A colour is the name of a variable of style.css."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, Final

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

SERIES: Final = ("blue", "orange", "green", "purple", "red", "teal")
LOGARITHMIC: Final = {"type": "log"}

Trace = dict[str, Any]
_FIGURE: Final = Markup(
    '<figure class="{size}"><figcaption>{title}</figcaption><div class="plot" role="img" aria-label="{title} over '
    '{x_title}" data-plot="{plot}"><noscript class="note">This plot needs JavaScript.</noscript></div></figure>'
)


def line(x: ArrayLike, y: ArrayLike, colour: str = "blue", name: str = "", dash: str = "solid") -> Trace:
    return _trace("line", x, y, colour, name) | {"dash": dash}


def dots(x: ArrayLike, y: ArrayLike, colour: str = "blue", name: str = "", size: int = 3) -> Trace:
    return _trace("dots", x, y, colour, name) | {"size": size}


def band(x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str = "blue", name: str = "") -> Trace:
    return _trace("band", np.r_[x, np.flip(x)], np.r_[low, np.flip(high)], colour, name)


def plot(
    title: str,
    x_title: str,
    traces: Iterable[Trace],
    *,
    x: Mapping[str, Any] | None = None,
    y: Mapping[str, Any] | None = None,
    link: str = "",
) -> Markup:
    """`x` and `y` are plotly's settings of an axis. Plots with the same `link` stand one above the other, on one x."""
    described = {"traces": list(traces), "x_title": x_title, "xaxis": x or {}, "yaxis": y or {}, "link": link}
    text = json.dumps(described, separators=(",", ":"))
    return _FIGURE.format(size="wide" if link else "half", title=title, x_title=x_title, plot=text)


def side_by_side(*plots: Markup) -> Markup:
    return Markup('<div class="plots">{}</div>').format(Markup().join(plots))


def _trace(kind: str, x: ArrayLike, y: ArrayLike, colour: str, name: str) -> Trace:
    return {"kind": kind, "x": _short(x), "y": _short(y), "tone": colour, "name": name}


def _short(values: ArrayLike) -> list[float | None]:
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in np.asarray(values, float).tolist()]
