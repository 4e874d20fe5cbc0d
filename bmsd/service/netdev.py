"""What `ip` knows of a network interface."""

import json
import os
import shutil
import subprocess
from typing import Any


def describe_interface(name: str) -> dict[str, Any] | None:
    """`ip -details -json link show` for it: None if there is no such interface, empty if there is no `ip` to ask."""
    program = shutil.which("ip", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
    if program is None:
        return {}
    shown = subprocess.run([program, "-details", "-json", "link", "show", "dev", name], capture_output=True)
    return json.loads(shown.stdout)[0] if shown.returncode == 0 else None


def is_virtual(interface: dict[str, Any]) -> bool:
    """By its driver: any interface can be called vcan0."""
    return interface.get("linkinfo", {}).get("info_kind") in ("vcan", "vxcan")
