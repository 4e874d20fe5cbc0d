"""Installing the systemd service. An upgrade replaces the unit, and leaves configuration and state alone."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from bmsd.config.root import load_config
from bmsd.errors import InputError
from bmsd.files import shipped

CONFIG: Final = Path("/etc/bmsd/bmsd.toml")
_UNIT_PYTHON: Final = "/opt/bmsd/bin/python"


def write_files(root: Path) -> Iterator[str]:
    """Yields what was done."""
    python = sys.executable.replace("%", "%%")
    unit = (
        (shipped.SYSTEMD / "bmsd.service").read_text().replace(_UNIT_PYTHON, f'"{python}"' if " " in python else python)
    )
    for path, text, replaces in (
        (Path("/etc/systemd/system/bmsd.service"), unit, True),
        (Path("/etc/sysusers.d/bmsd.conf"), (shipped.SYSTEMD / "sysusers.conf").read_text(), True),
        (CONFIG, (shipped.CONFIG / "service.toml").read_text(), False),
    ):
        target = root / path.relative_to("/")
        if target.exists() and not replaces:
            yield f"Kept {target}."
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text)
        target.chmod(0o644)
        yield f"Wrote {target}."


def install() -> Iterator[str]:
    if os.geteuid() != 0 or not shutil.which("systemctl"):
        raise InputError("bmsd install needs root and systemd. Run it with sudo, or stage the files with --root.")
    for place in (Path(sys.executable), Path(sys.executable).resolve(), Path(__file__)):
        if place.parts[1] in ("home", "root", "tmp"):
            raise InputError(f"{place}: the sandboxed service cannot see this folder. Install bmsd into /opt/bmsd.")
    if CONFIG.exists():
        load_config(CONFIG)
    yield from write_files(Path("/"))
    for command in ("systemd-sysusers", "systemctl daemon-reload", "systemctl enable --quiet bmsd"):
        if subprocess.run(command.split()).returncode:
            raise InputError(f"`{command}` failed.")
    # A restart opens the contactors, so its moment is the operator's to choose.
    yield f"Edit {CONFIG}, then: sudo systemctl restart bmsd\nNetwork files for CAN are in {shipped.SYSTEMD}."
