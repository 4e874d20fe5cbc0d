"""Matplotlib plots as inline SVG. Drawn in the colours named here, they follow the page from light to dark."""

import io
import re
import threading
from collections.abc import Callable
from typing import Any, Final

import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

INK: Final = "#1a2029"
MUTED: Final = "#5c6675"
RULE: Final = "#dfe3e9"
CARD: Final = "#fffffe"
BLUE: Final = "#1f6fd0"
ORANGE: Final = "#c96a00"
GREEN: Final = "#17855a"
PURPLE: Final = "#8a4fd0"
RED: Final = "#cc2f3c"
TEAL: Final = "#0b8a9e"
SERIES: Final = (BLUE, ORANGE, GREEN, PURPLE, RED, TEAL)

# The style sheet's variable for each colour.
_VARIABLES = {
    INK: "ink", MUTED: "muted", RULE: "rule", CARD: "card",
    BLUE: "blue", ORANGE: "orange", GREEN: "green", PURPLE: "purple", RED: "red", TEAL: "teal",
}  # fmt: skip
_STYLE: dict[Any, Any] = {
    "axes.edgecolor": RULE,
    "axes.facecolor": "none",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": MUTED,
    "axes.prop_cycle": cycler(color=SERIES),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.xmargin": 0.01,
    "font.size": 9,
    "grid.color": RULE,
    "grid.linewidth": 0.6,
    "legend.edgecolor": "none",
    "legend.facecolor": CARD,
    "lines.linewidth": 1.2,
    "svg.fonttype": "none",
    "svg.hashsalt": "bmsd",  # the same plot gives the same bytes
    "text.color": INK,
    "xtick.color": RULE,
    "xtick.labelcolor": MUTED,
    "ytick.color": RULE,
    "ytick.labelcolor": MUTED,
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_DRAWING: Final = threading.Lock()  # the style is global, and calls may come from several threads
WIDTH_INCHES: Final = 9.5


def plot(draw: Callable[[Figure], object], description: str, height_inches: float = 2.8) -> Markup:
    """What `draw` puts on a figure as wide as the page. `description` is for readers who cannot see it."""
    svg = io.StringIO()
    with _DRAWING, matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(WIDTH_INCHES, height_inches), layout="constrained")
        draw(figure)
        figure.savefig(svg, format="svg", transparent=True, metadata=_NO_METADATA)
    return Markup('<div class="plot" role="img" aria-label="{}">{}</div>').format(description, _inline(svg.getvalue()))


def _inline(document: str) -> Markup:
    svg = document[document.index("<svg") :]
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)  # they would repeat from plot to plot
    svg = re.sub(r"(?<=: )#[0-9a-f]{6}", lambda found: _themed(found[0]), svg)
    return Markup(re.sub(r"\n\s*(?=<)", "", svg))


def _themed(colour: str) -> str:
    return f"var(--{_VARIABLES[colour]})" if colour in _VARIABLES else colour
