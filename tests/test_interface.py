"""The names that `bmsd` itself offers, and the examples of docs/python.md."""

import pickle
import re
import shutil
import subprocess
import sys

import can
import numpy as np
import pytest

import bmsd
from bmsd.config.base import read_toml
from bmsd.files import shipped
from bmsd.sim.scenario import DEMO_CONFIG
from tools.pages import DOCS

CELL = "panasonic-18650pf"
PAGE = (DOCS / "python.md").read_text()
EXAMPLES = {
    heading: code
    for heading, text in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", PAGE, re.MULTILINE | re.DOTALL)
    if (code := "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)))
}
FLEET = "A fleet's logs on Dask"


def python(*arguments, cwd=None):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=280, cwd=cwd)
    assert done.returncode == 0, done.stderr + done.stdout
    return done.stdout


def run_example(heading, folder):
    (folder / "example.py").write_text(EXAMPLES[heading])
    shutil.copy(DEMO_CONFIG, folder / "pack.toml")
    return python("example.py", cwd=folder)


def test_every_public_name_is_in_the_manual_and_pickles():
    for name in bmsd.__all__:
        assert f"`{name}" in PAGE
        assert pickle.loads(pickle.dumps(getattr(bmsd, name))) is getattr(bmsd, name)
    assert not hasattr(bmsd, "replya")


def test_names_load_on_first_use_and_a_folder_does_not_hide_its_namesake():
    script = """
import sys, bmsd
assert "numpy" not in sys.modules
from bmsd.replay.session import Session
assert callable(bmsd.replay), bmsd.replay
"""
    python("-c", script)


def test_replay_needs_neither_pandas_nor_dask(recording):
    script = f"""
import sys
sys.modules.update(pandas=None, dask=None)  # importing either now fails
import bmsd
print(bmsd.replay({str(recording[0])!r}, {str(DEMO_CONFIG)!r}, end_s=2).summary["cells"])
"""
    assert python("-c", script) == "54\n"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: bmsd.replay("none.log", DEMO_CONFIG), "none.log: No such file"),
        (lambda log: bmsd.replay(DEMO_CONFIG.parent, DEMO_CONFIG), "no CAN log in this folder"),
        (lambda log: bmsd.replay([], DEMO_CONFIG), "log: it is empty"),
        (lambda log: bmsd.replay(None, DEMO_CONFIG), "log: should be a path"),
        (lambda log: bmsd.replay([1, 2], DEMO_CONFIG), "log: should be a path"),
        (lambda log: bmsd.replay([can.Message(timestamp=None)], DEMO_CONFIG), "a time in seconds"),
        (lambda log: bmsd.replay(log, read_toml(DEMO_CONFIG) | {"dbc": "~car.dbc"}), "~car.dbc: No such file"),
        (lambda log: bmsd.replay(log, 3), "config: should be a path, a Config or a dict"),
        (lambda log: bmsd.replay(log), "CAN frames, which only a DBC can decode"),
        (lambda log: bmsd.replay([can.Message()]), "can be drafted only from a path"),
        (lambda log: bmsd.replay(log, {"pak": {}}), "config: unknown key `pak`. Did you mean `pack`"),
        (lambda log: bmsd.replay(log, DEMO_CONFIG, dbc=3), "dbc: should be a path"),
        (lambda log: bmsd.replay(log, DEMO_CONFIG, start_s="1:30"), "start_s: should be a number"),
        (lambda log: bmsd.replay(log, DEMO_CONFIG, out=log), "File exists"),
        (lambda log: bmsd.simulate({}), "nothing to do"),
        (lambda log: bmsd.simulate(4), "scenario: should be a path or a dict"),
        (lambda log: bmsd.estimate(log, "panasonic"), "Did you mean `panasonic-18650pf`"),
        (lambda log: bmsd.estimate(np.ones((9, 4)), CELL), "test: should be a path, a DataFrame or a dict"),
        (lambda log: bmsd.estimate({}, CELL), "no row of headings"),
        (lambda log: bmsd.estimate(log, CELL, initial_soc=80), "initial_soc: 80 is no fraction"),
        (lambda log: bmsd.estimate(log, CELL, filter="efk"), "Did you mean `ekf`"),
        (lambda log: bmsd.estimate(log, CELL, positive="up"), "positive: should be `discharge` or `charge`"),
        (lambda log: bmsd.estimate(log, CELL, units=["mA"]), "units: should be a dict"),
        (lambda log: bmsd.estimate(log, CELL, temperature_c=298), "temperature_c: should be from -60 to 100"),
        (lambda log: bmsd.identify([]), "tests: there are none"),
        (lambda log: bmsd.identify([{"a": [1], "b": [2]}]), r"tests\[0\]: no time among"),
        (lambda log: bmsd.identify(log, out="cell.csv"), "ends in .toml"),
        (lambda log: bmsd.Estimator(CELL, series=0), "series: should be greater"),
        (lambda log: bmsd.Estimator(CELL, cell_capacity_ah=2900), "Give Ah"),
        (lambda log: bmsd.Estimator(CELL, cell_resistance_ohm=30), "Give ohms"),
        (lambda log: bmsd.Bms(DEMO_CONFIG), "what `load_config` returns"),
        (lambda log: bmsd.load_config("a\0b"), "config: should be a path"),
    ],
)
def test_bad_input_raises_the_one_error_which_pickles(recording, call, message):
    with pytest.raises(bmsd.InputError, match=message) as raised:
        call(recording[0])
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


def test_a_configuration_and_a_result_survive_pickling(recording):
    config = pickle.loads(pickle.dumps(bmsd.load_config(str(DEMO_CONFIG))))
    assert config.source == DEMO_CONFIG
    result = bmsd.replay(recording[0], config, end_s=3)
    np.testing.assert_equal(vars(pickle.loads(pickle.dumps(result))), vars(result))


def test_a_configuration_names_the_same_files_from_another_folder_and_can_be_varied(recording, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(shipped.REFERENCE_DBC, "car.dbc")
    (tmp_path / "pack.toml").write_text('dbc = "car.dbc"\n' + DEMO_CONFIG.read_text())
    config = bmsd.load_config("pack.toml")
    monkeypatch.chdir(recording[0].parent)
    assert config.dbc == (tmp_path / "car.dbc",)
    varied = bmsd.load_config(DEMO_CONFIG).model_dump(exclude_unset=True)
    varied["ratings"]["cell_voltage_max_v"] = 3.7
    faults = bmsd.replay(recording[0], varied, end_s=5).summary["faults"]
    assert "cell_overvoltage" in [fault["name"] for fault in faults]


@pytest.mark.parametrize("heading", ["Replay", "Simulate", "A test bench without CAN", "Embedding the core"])
def test_an_example_prints_what_the_manual_says(heading, recording, tmp_path):
    shutil.copy(recording[0], tmp_path / "drive.log")
    assert run_example(heading, tmp_path).splitlines() == re.findall(r"# prints (.*)", EXAMPLES[heading])


@pytest.mark.slow
def test_the_example_identifies_a_real_cell_and_follows_it_on_another_test(data, tmp_path):
    for name, test in (("ocv", "ocv_c20"), ("pulses", "hppc"), ("drive", "us06")):
        shutil.copy(data / f"cells/panasonic_18650pf/{test}_25C.csv.gz", tmp_path / f"{name}.csv")
    printed = run_example("Laboratory files", tmp_path).splitlines()
    assert printed == re.findall(r"# prints (.*)", EXAMPLES["Laboratory files"])


@pytest.mark.slow
def test_the_fleet_example_on_a_local_cluster_gives_what_one_process_gives(recording, tmp_path):
    (tmp_path / "fleet").mkdir()
    lines, expected = recording[0].read_text().splitlines(keepends=True), []
    for car in range(1, 5):
        (log := tmp_path / f"fleet/car{car}.log").write_text("".join(lines[: car * len(lines) // 5]))
        expected.append(f"{log.name} {bmsd.replay(log, DEMO_CONFIG).summary['soc_end']}")
    assert run_example(FLEET, tmp_path).splitlines() == expected
    assert len([line for line in EXAMPLES[FLEET].splitlines() if line]) <= 10


@pytest.mark.slow
def test_a_notebooks_own_function_runs_on_workers_threads_and_their_reports_do_not_mix(recording, tmp_path):
    script = f"""
import bmsd
from dask.distributed import Client

def report(out):
    return bmsd.replay({str(recording[0])!r}, {str(DEMO_CONFIG)!r}, out=out, end_s=5)

if __name__ == "__main__":
    with Client(n_workers=1, threads_per_worker=3, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        client.gather(client.map(report, ["a", "b", "c"]))
    report("alone")
"""
    python("-c", script, cwd=tmp_path)
    assert len({(tmp_path / out / "report.html").read_text() for out in ("a", "b", "c", "alone")}) == 1


@pytest.mark.slow
def test_a_type_checker_sees_the_names_and_their_types(tmp_path):
    (script := tmp_path / "user.py").write_text(
        "import bmsd\nfrom bmsd import replay\n"
        "reveal_type(bmsd.replay('a.log', config='b.toml').summary)\nreveal_type(replay('a', 'b').summary)\n"
        + "".join(f"bmsd.{name}\n" for name in bmsd.__all__)
    )
    printed = python("-m", "mypy", str(script), cwd=DOCS.parent)
    assert len(re.findall(r"dict\[(builtins.)?str, Any\]", printed)) == 2


def test_no_example_of_the_manual_is_left_untried():
    tried = {"Replay", "Simulate", "A test bench without CAN", "Embedding the core", "Laboratory files", FLEET}
    assert EXAMPLES.keys() == tried
