"""What the core carries over a power-off."""

from math import nan
from typing import Any, NamedTuple

# Plain JSON values. A stage ignores keys that it does not know, and starts afresh for those that are missing.
Saved = dict[str, Any]


class StoredState(NamedTuple):
    stages: dict[str, Saved]
    off_s: float = nan  # how long ago it was saved
