import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real measurements and logs."""
    folder = os.environ.get("BMSD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set BMSD_DATA to its folder")
    return Path(folder)


@pytest.fixture(scope="session")
def bmsd():
    """Runs the command as a user would, and returns the finished process."""

    def run(*arguments):
        command = [sys.executable, "-m", "bmsd", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=280, cwd=Path(__file__).parent.parent)

    return run


def pytest_addoption(parser):
    parser.addoption("--trace-protection", action="store_true", help="run protection's kernels as Python, for coverage")


def pytest_configure(config):
    if config.getoption("--trace-protection"):
        from bmsd import jit

        compiled = jit.kernel
        jit.kernel = lambda function: (
            function if function.__module__.startswith("bmsd.protection") else compiled(function)
        )
