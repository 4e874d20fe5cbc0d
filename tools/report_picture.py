"""Rewrites docs/report.png, from a simulated drive with a failing cell: `python -m tools.report_picture`."""

import tempfile
from pathlib import Path

from bmsd import replay
from bmsd.files import shipped
from bmsd.logs.writer import candump_lines
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import load_scenario
from tools.browser import chromium, open_report, save_picture
from tools.pages import DOCS

_WIDTH_PX, _HEIGHT_PX = 1060, 1130


def record(scenario: Path, log: Path) -> Rig:
    rig = Rig(*load_scenario(scenario))
    with log.open("w") as file:
        while not rig.plant.finished:
            rig.tick()
            file.write(candump_lines(rig.received, ["can0"], 1.7e9))
    return rig


def main() -> None:
    with tempfile.TemporaryDirectory() as name, chromium() as browser:
        rig = record(shipped.CONFIG / "scenarios/failing-cell.toml", log := Path(name) / "drive.log")
        replay(log, rig.config.source, out=name, keep_tables=False)
        open_report(browser, Path(name) / "report.html", _WIDTH_PX)
        save_picture(browser, DOCS / "report.png", height=_HEIGHT_PX)


if __name__ == "__main__":
    main()
