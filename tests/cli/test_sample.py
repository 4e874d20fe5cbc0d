import json
import re
import shlex
import sys
from pathlib import Path

import pytest

from bmsd.cli.main import main

README = Path(__file__).parents[2] / "README.md"


@pytest.mark.slow
def test_the_readmes_sample_leads_to_reports_that_name_the_bad_joint(tmp_path, monkeypatch, capsys):
    example = next(
        block for block in re.findall(r"```sh\n(.*?)```", README.read_text(), re.S) if "bmsd sample" in block
    )
    monkeypatch.chdir(tmp_path)
    for line in re.findall("^bmsd .*", example, re.M):
        monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
        with pytest.raises(SystemExit, match=r"^0$"):
            main()
    assert "Report: drive-report/report.html" in capsys.readouterr().out
    for folder in ("drive-report", "export-report"):
        summary = json.loads((tmp_path / folder / "summary.json").read_text())
        assert {(fault["name"], fault["cell"]) for fault in summary["faults"]} == {("cell_resistance_high", 23)}
        assert (summary["cells"], summary["verdict"]["text"][:7]) == (54, "Cell 23")
