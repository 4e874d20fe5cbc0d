"""Where the files that come with bmsd are: inside the installed package, or beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent

REFERENCE_DBC = ROOT / "dbc" / "bmsd.dbc"
CONFIG = ROOT / "config"
CELLS = CONFIG / "cells"
SYSTEMD = ROOT / "systemd"
