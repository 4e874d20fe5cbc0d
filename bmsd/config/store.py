"""Settings of the stored state and log book."""

import os
from pathlib import Path
from typing import Annotated, Final

from pydantic import Field

from bmsd.config.base import FilePath, Section

SYSTEM_DIRECTORY: Final = Path("/var/lib/bmsd")


def default_directory() -> Path:
    """The one that systemd names, else the installed service's, else the user's own."""
    if named := os.environ.get("STATE_DIRECTORY"):
        return Path(named.split(":")[0])
    # Unlike pathlib's, this `expanduser` does not raise for a user who has no home.
    user_state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return SYSTEM_DIRECTORY if SYSTEM_DIRECTORY.is_dir() else Path(user_state) / "bmsd"


class StoreSettings(Section):
    """Where and how much is stored."""

    directory: FilePath = Field(default_factory=default_directory)
    save_interval_s: Annotated[float, Field(ge=0.1, le=3600)] = 10.0
    max_megabytes: Annotated[float, Field(ge=8)] = 256.0
