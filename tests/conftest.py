import os
import subprocess
import sys
from pathlib import Path

import numpy as np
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


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """A minute of the simulated car, an hour of silence, and ten seconds more. With the true SOC at its end."""
    # Not at the top: `--interpret` must come before any kernel is defined.
    from bmsd.files import shipped
    from bmsd.logs.writer import candump_lines
    from bmsd.sim.rig import Rig
    from bmsd.sim.scenario import load_scenario

    rig, lines = Rig(*load_scenario(shipped.CONFIG / "scenarios/demo.toml")), []
    for duration_s, off_s in ((60, 3600), (10, 0)):
        rig.run_until(lambda: lines.append(candump_lines(rig.received, ["can0"], 1.7e9)), duration_s)
        rig.restart(off_s)
    path = tmp_path_factory.mktemp("log") / "<b>drive.log"
    path.write_text("".join(lines))
    return path, rig.plant.cells.soc.copy()


def pytest_addoption(parser):
    text = "run this package's kernels as Python, for coverage and mutants"
    parser.addoption("--interpret", action="append", default=[], metavar="PACKAGE", help=text)


def pytest_configure(config):
    if packages := tuple(config.getoption("--interpret")):
        from bmsd.kernels import jit
        from bmsd.records.freshness import fresh

        def interpreted(function):
            # Calling so small a kernel from Python costs ten times as much as running it there.
            function.__globals__["fresh"] = fresh.py_func
            return function

        def unless_chosen(compiled):
            return lambda function: (interpreted if function.__module__.startswith(packages) else compiled)(function)

        jit.kernel, jit.inline = unless_chosen(jit.kernel), unless_chosen(jit.inline)
        # numpy looks up a record's fields in Python, which would be most of the remaining time.
        del np.record.__getattribute__
        np.record.__getattr__, np.record.__setattr__ = np.void.__getitem__, np.void.__setitem__
