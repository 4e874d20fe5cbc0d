import re

import pytest

from bmsd.cell.model import datasheet_resistance_ohm, pack_cell
from bmsd.logs.writer import candump_lines
from bmsd.replay.api import replay
from tests.packs import closed_rig, small_pack


@pytest.fixture(scope="module")
def pulses(tmp_path_factory):
    """A log of pulses at 30 °C, the last of them 20 s at 150 A, and the true extremes of the cells' voltages."""
    rig = closed_rig({"step_s": 0.1, "ambient_c": 30}, ratings={"discharge_current_a": 200})
    lines, volts = [], []

    def note():
        lines.append(candump_lines(rig.received, ["can0"], 1.7e9))
        volts.extend(rig.plant.cells.voltage_v)

    for rig.plant.load_a, duration_s in ((0, 3), *((60, 2), (0, 2), (-30, 2), (0, 2)) * 4, (150, 20), (0, 3)):
        rig.run_until(note, duration_s)
    path = tmp_path_factory.mktemp("log") / "pulses.log"
    path.write_text("".join(lines))
    return path, min(volts), max(volts)


def notes_with(pulses, end_s=None, **changes):
    summary = replay(pulses[0], small_pack(rates={"loop_s": 0.1}, **changes), end_s=end_s, keep_tables=False).summary
    return [note for note in summary["notes"] if "`pack." in note or "`ratings." in note]


def test_a_true_configuration_draws_no_remark(pulses):
    assert notes_with(pulses) == []


@pytest.mark.parametrize("wrong_by", [0.5, 2])
def test_a_wrong_resistance_is_named_with_the_true_one(pulses, wrong_by):
    true_ohm = 20 * datasheet_resistance_ohm(pack_cell(small_pack().pack).tables)
    (note,) = notes_with(pulses, pack={"cell_resistance_ohm": wrong_by * true_ohm})
    assert float(re.search(r"`pack.cell_resistance_ohm = ([\d.]+)`", note)[1]) == pytest.approx(true_ohm, rel=0.12)


def test_a_log_without_load_says_nothing_of_the_resistance(pulses):
    assert notes_with(pulses, 2.5, pack={"cell_resistance_ohm": 0.1}) == []


def test_each_rating_that_the_log_passes_is_named_with_the_figure_reached(pulses):
    ratings = {
        "cell_voltage_min_v": 3.8,
        "cell_voltage_max_v": 3.95,
        "discharge_current_a": 100,
        "peak_discharge_current_a": 140,
        "charge_current_a": 20,
        "peak_charge_current_a": None,
        "discharge_temperature_max_c": 28,
        "charge_temperature_min_c": 35,
    }
    pattern = r"reached ([\d.]+) .*`ratings.(\w+)` = \S+ for ([\d.]+) s"
    matches = [re.search(pattern, note) for note in notes_with(pulses, ratings=ratings)]
    reached, lasted_s = ({each[2]: float(each[group]) for each in matches} for group in (1, 3))
    assert reached == {
        "cell_voltage_min_v": pytest.approx(pulses[1], abs=0.01),
        "cell_voltage_max_v": pytest.approx(pulses[2], abs=0.01),
        "peak_discharge_current_a": pytest.approx(150, abs=2),
        "discharge_current_a": pytest.approx(132, abs=3),  # 150 √(1 - exp(-20 s / 14 s)), and the pulses before
        "charge_current_a": pytest.approx(30, abs=1),
        "discharge_temperature_max_c": pytest.approx(31, abs=2),
        "charge_temperature_min_c": pytest.approx(29, abs=2),
    }
    assert lasted_s["peak_discharge_current_a"] == pytest.approx(20, abs=0.5)
    assert lasted_s["charge_temperature_min_c"] == pytest.approx(8, abs=0.5)
