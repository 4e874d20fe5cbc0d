"""plotly.js, which draws for the dashboard and the reports alike."""

import functools
import gzip
from importlib.util import find_spec
from pathlib import Path


@functools.cache
def chart_library() -> bytes:
    """The browser's half of the plotly package, found without importing the other half."""
    spec = find_spec("plotly")
    assert spec is not None
    return (Path(str(spec.origin)).parent / "package_data" / "plotly.min.js").read_bytes()


@functools.cache
def packed_chart_library() -> bytes:
    return gzip.compress(chart_library(), 4, mtime=0)
