"""The verdict and the page's words, for a pack of four cells to which one thing is done at a time."""

import re

import pytest

import bmsd
from bmsd.protection.coverage import is_monitored
from bmsd.protection.fault_table import TABLE
from bmsd.records.measurements import Measurements
from bmsd.replay.fault_words import WORDS, stem_of
from bmsd.replay.verdict import verdict
from bmsd.replay.wording import cells_named, duration
from tests.synthetic_logs import CELLS, PACK, cells_at, sent, settings

SIGNALS = {"current": "Amps", "pack_voltage": "Volts", "temperature": "Heat"}
RATES = {"loop_s": 0.25, "estimator_s": 0.5}


def log(change=lambda time_s: {}, seconds=20, start_s=0, dbc=CELLS + PACK):
    rows = []
    for tick in range(4 * seconds + 1):
        values = cells_at(3.701) | {"Amps": 1.0, "Heat": 23.4} | change(tick / 4)
        rows.append((start_s + tick / 4, {"Volts": sum(values[f"V{cell}"] for cell in range(1, 5))} | values))
    return sent(dbc, rows)


@pytest.fixture
def judge(tmp_path):
    def replayed(messages, dbc=CELLS + PACK, signals=None, out=None, **changes):
        config = settings(tmp_path, dbc, SIGNALS | (signals or {}), rates=RATES, **changes)
        summary = bmsd.replay(messages, config, out=out).summary
        text = summary["verdict"]["text"]
        assert 1 <= len(re.findall(r"\.( |$)", text)) <= 3, text
        assert verdict(summary) == summary["verdict"]
        return summary["verdict"]["tone"], text, summary

    return replayed


def words_of(folder):
    return (folder / "report.html").read_text().split("<main>")[1].split("</main>")[0]


def test_a_sound_pack_is_green_but_not_called_safe_and_no_cell_is_called_weak(judge, tmp_path):
    tone, text, summary = judge(log(), out=tmp_path)
    assert (tone, summary["weakest_cells"]) == ("good", [])
    assert text.startswith("No fault was raised in 20 s, and none stands. Self-discharge")
    assert "No cell stands out" in words_of(tmp_path)
    assert "among them those of isolation, the interlock and the contactors" in words_of(tmp_path)
    assert "safe" not in words_of(tmp_path)


def test_without_a_current_the_weakest_cells_are_ranked_by_voltage(judge):
    tone, text, summary = judge(log(lambda _: {"V4": 3.551}), signals={"current": False})
    assert (tone, [cell["cell"] for cell in summary["weakest_cells"]]) == ("warning", [4])
    assert "cell 4 lies 151 mV below the median cell" in text  # which is halfway between 3.701 and 3.703 V
    assert "as no current is mapped" in text


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"signals": {"current": False}}, "as no current is mapped"),
        ({"signals": {"temperature": False}}, "as no cell temperature is mapped"),
        ({"messages": log(seconds=2)}, "as the log lasts only 2 s"),
        ({"pack": {"series": 4, "cell": "generic-nca"}}, "as the cell's capacity is not given"),
    ],
)
def test_it_is_not_green_while_something_essential_lacks(judge, changes, said):
    tone, text, _ = judge(**{"messages": log()} | changes)
    assert (tone, said in text) == ("warning", True), text


def test_a_pack_that_sends_only_its_extremes_has_no_cell_by_number(judge, tmp_path):
    signals = {"cell_voltage": False, "cell_voltage_min": "V1", "cell_voltage_max": "V4", "pack_voltage": False}
    tone, text, summary = judge(log(lambda t: {"V1": 2.75} if t > 12 else {}), signals=signals, out=tmp_path)
    assert (tone, summary["weakest_cells"]) == ("warning", [])
    assert "he lowest cell fell below its minimum voltage" in text
    assert "as only the lowest and the highest cell voltage are known" in text
    assert "no table or map of the cells" in words_of(tmp_path)
    assert not re.search(r"[Cc]ell \d", words_of(tmp_path))


def test_cells_that_are_never_sent_are_named_in_place_of_the_faults_that_follow(judge):
    more = CELLS.replace("256 Cells", "257 More").replace("SG_ V", "SG_ W")
    pack, signals = {"series": 8, "cell_capacity_ah": 20}, {"cell_voltage": ["V{1..4}", "W{1..4}"]}
    tone, text, _ = judge(log(lambda _: {"Volts": 29.6}), CELLS + more + PACK, signals, pack=pack)
    assert tone == "bad"
    assert text.startswith("Cells 5 to 8 of 8 never had a valid voltage (the others add up to 14.8 of the pack's 29.6")


def test_a_pack_voltage_of_twice_the_cells_is_a_contradiction_even_in_a_short_log(judge):
    tone, text, _ = judge(log(lambda _: {"Volts": 29.6}, seconds=1))
    assert tone == "bad"
    assert text.startswith("The pack voltage reaches 29.6 V while the 4 cells add up to 14.8 V")


def test_a_current_that_wraps_around_is_blamed_on_its_mapping_and_not_on_a_short_circuit(judge):
    tone, text, _ = judge(log(lambda t: {"Amps": 5 if t < 10 else -5}), CELLS + PACK.replace("0|16@1-", "0|16@1+"))
    assert (tone, "`signed = true`" in text, "short" in text) == ("bad", True, False), text


def test_a_gap_in_the_data_is_not_taken_for_harm(judge):
    tone, text, summary = judge([each for each in log(seconds=30) if not (12 < each.timestamp < 22 and each.dlc == 8)])
    assert "fatal" in {fault["severity"] for fault in summary["faults"]}
    assert (tone, summary["weakest_cells"]) == ("warning", [])
    assert text.startswith("No fault of the pack was raised, but cell voltages stopped coming")


def test_repeats_are_told_once_and_a_fault_against_a_guess_says_so(judge):
    tone, text, summary = judge(log(lambda t: cells_at(2.901) | {"V3": 2.76 if 12 <= t % 20 < 15 else 2.9}, seconds=60))
    assert (tone, summary["weakest_cells"][0]["cell"]) == ("warning", 3)
    assert text.startswith("Cell 3 fell below its minimum voltage 3 times, first at 12.5 s. Take the load off")
    drafted = {"guessed_keys": ["ratings.cell_voltage_min_v"], "config_drafted": "draft.toml"}
    assert "rests on a guess, so check `ratings.cell_voltage_min_v` in draft.toml" in verdict(summary | drafted)["text"]
    assert verdict(judge(log())[2] | drafted)["tone"] == "warning"


def test_an_open_wire_is_the_finding_and_the_voltages_that_it_feigns_weaken_no_cell(judge):
    tone, text, summary = judge(log(lambda t: {"V2": 4.503, "V3": 2.905} if t > 14 else {}))
    assert {"open_sense_wire", "cell_overvoltage"} <= {fault["name"] for fault in summary["faults"]}
    assert (tone, summary["weakest_cells"]) == ("bad", [])
    assert text.startswith("A sense wire of cell 2 came open")


def test_a_flat_cell_is_not_to_be_charged_in_a_pack_that_is_too_hot(judge):
    _, text, _ = judge(log(lambda _: {"V1": 2.55, "Heat": 67.3}))
    assert "ell 1 fell below its minimum voltage" in text
    assert "et the pack cool" in text
    assert "and charge" not in text


def test_a_collapsed_cell_in_a_hot_pack_is_not_blamed_on_guessed_ratings_or_a_charger(judge):
    summary = judge(log(lambda _: {"V1": 4.9, "V4": 1.4, "Heat": 85.0}))[2]
    guessed = ["ratings.cell_voltage_min_v", "ratings.cell_voltage_max_v", "ratings.discharge_temperature_max_c"]
    text = verdict(summary | {"guessed_keys": guessed})["text"]
    assert re.search(r"\(85 °C, a fatal fault\), and cell 4 .*\(1.4 V, a fatal fault\).*\. Keep away from", text)
    assert "guess" not in text


def test_a_fatal_fault_against_a_guess_gives_its_advice_first(judge):
    summary = judge(log(lambda _: cells_at(4.301)))[2]
    text = verdict(summary | {"guessed_keys": ["ratings.cell_voltage_max_v"]})["text"]
    assert re.search(r"\. Stop charging; .*; this rests on a guess", text)


def test_every_fault_that_a_replay_can_raise_has_words():
    measured = Measurements.allocate(4, 4)
    measured.inputs.timeout_s[:], measured.sensor_covers[0] = 1.0, False
    measured.checks_checksums = measured.checks_counters = True
    possible = {stem_of(row.name) for row in TABLE if is_monitored(row, measured, in_control=False, live=False)}
    assert possible == set(WORDS)


def test_times_and_cells_read_as_people_write_them():
    spoken = {0.04: "0.04 s", 1.77: "1.8 s", 59.97: "1 min", 542: "9 min 2 s", 3599.6: "1 h", 86_399: "1 day"}
    assert {seconds: duration(seconds) for seconds in spoken} == spoken
    assert duration(7_689_000) == "89 days"
    assert [cells_named(each) for each in ([3], [8, 1, 2, 5, 6, 7], range(1, 20, 2))] == [
        "cell 3",
        "cells 1, 2 and 5 to 8",
        "10 cells",
    ]
