"""What is shipped: the docs that come from the code, and the package as users install it."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from pydantic import BaseModel

from bmsd.config.cell_file import CellFile
from bmsd.config.root import Config
from bmsd.logs.writer import candump_lines
from bmsd.sim.demo import SCENARIO
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import load_scenario
from tools.pages import DOCS, blocks, with_block

ROOT = DOCS.parent
PAGES = [*ROOT.glob("*.md"), *DOCS.glob("*.md")]


def test_the_generated_tables_are_current():
    for page, name, content in blocks():
        assert with_block(page.read_text(), name, content) == page.read_text(), "run `make docs`"


def test_every_link_in_the_docs_leads_to_a_file():
    links = [page.parent / link for page in PAGES for link in re.findall(r"]\(([^):#]+)[)#]", page.read_text())]
    assert set(DOCS.glob("*.md")) <= set(links)
    assert [link for link in links if not link.exists()] == []


def test_every_source_file_that_the_docs_name_exists():
    named = {path for page in PAGES for path in re.findall(r"`(tests/[\w/]+|\w+/[\w/]+\.py)`", page.read_text())}
    assert "protection/fault_table.py" in named
    assert {path for path in named if not (ROOT / path).exists() and not (ROOT / "bmsd" / path).exists()} == set()


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield from (field.alias or name, *keys_of(field.annotation))
    for argument in getattr(annotation, "__args__", ()):
        yield from keys_of(argument)


@pytest.mark.parametrize("model", [Config, CellFile])
def test_every_key_is_in_the_docs(model):
    words = set(re.findall(r"\w+", " ".join(page.read_text() for page in DOCS.glob("*.md"))))
    assert set(keys_of(model)) - words == set()


def test_help_imports_nothing_heavy():
    imports = subprocess.run([sys.executable, "-Ximporttime", "-m", "bmsd", "--help"], capture_output=True, text=True)
    assert "bmsd.cli.main" in imports.stderr
    assert not re.findall(r"\| +(numpy|numba|pydantic|can)$", imports.stderr, re.MULTILINE)


@pytest.mark.slow
def test_installed_from_a_wheel_and_from_git_it_runs_outside_the_checkout(tmp_path):
    def run(*command):
        kept = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(command, check=True, cwd=tmp_path, env=kept, stdout=subprocess.PIPE, text=True).stdout

    source, venv = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    run("git", "init", "--quiet", source)
    run("git", "-C", source, "add", ".")
    run("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-qm", "Test")
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin/pip", "wheel", "--quiet", "--no-deps", source)
    (log := tmp_path / "drive.log").write_text("".join(reference_log()))
    for package in (next(tmp_path.glob("*.whl")), f"git+file://{source}"):
        run(venv / "bin/pip", "uninstall", "--quiet", "--yes", "bmsd")
        run(venv / "bin/pip", "install", "--quiet", package)
        assert "closed" in run(venv / "bin/bmsd", "demo", "--duration", "10", "--port", "0")
        config = next(venv.glob("lib/*/site-packages/bmsd/data/config/demo.toml"))
        assert (config.parents[2] / "py.typed").exists()
        run(venv / "bin/bmsd", "replay", log, "--config", config, "--out", "report")
        assert json.loads((tmp_path / "report/summary.json").read_text())["soc_end"] > 0.1


def reference_log():
    rig = Rig(*load_scenario(SCENARIO))
    while rig.now_s < 10:
        rig.tick()
        yield candump_lines(rig.received, ["can0"], 1e9)
