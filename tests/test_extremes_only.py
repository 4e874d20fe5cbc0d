"""A pack that sends only its lowest and its highest cell, from the frames to every output."""

import json
import time
from itertools import islice
from types import SimpleNamespace

import cantools
import numpy as np
import pytest

import bmsd
from bmsd.cell.model import datasheet_resistance_ohm, pack_cell, scaled_cell
from bmsd.config.cell_file import cell_file_of
from bmsd.core import Bms
from bmsd.errors import InputError
from bmsd.files import shipped
from bmsd.link.histogram import Durations, Histogram
from bmsd.link.messages import Reading
from bmsd.link.odometer import Lifetime
from bmsd.logs.writer import candump_lines
from bmsd.records.frames import frame, joined
from bmsd.records.stored import StoredState
from bmsd.store.typical_cell import TypicalCell
from bmsd.web.metrics import PackCollector
from bmsd.web.view import dashboard_state
from tests.extreme_cells import SIGNALS, Watched, extremes_config, extremes_frame
from tests.lab.learning_logs import drive

PACK = {"pack": {"series": 96}}
SPREAD = {"soc_spread": 0.015, "capacity_spread": 0.025, "resistance_spread": 0.1}


def stepped(config, low_v=3.69, high_v=3.71, pack_v=355.0, duration_s=6):
    bms, sent = Bms(config), []
    for time_s in np.arange(0, duration_s, 0.1):
        sent.append(bms.step(time_s, extremes_frame(time_s, low_v, high_v, 5, pack_v)).copy())
    return bms, joined(sent)


def test_a_replay_counts_every_cell_and_has_a_row_for_none(tmp_path):
    frames = joined(extremes_frame(at / 4, 3.69, 3.71, 5, 355) for at in range(24))
    (log := tmp_path / "drive.log").write_text(candump_lines(frames, ["can0"], 1e9))
    result = bmsd.replay(log, extremes_config(tmp_path, **PACK))
    summary = result.summary
    assert (summary["cells"], summary["faults"], len(result.cells["cell"])) == (96, [], 0)
    assert 0.4 < summary["soc_end"] < 0.7
    assert set(summary["not_assessable"].values()) == {"the pack sends only its lowest and its highest cell"}
    assert result.pack["voltage_v"][-1] == pytest.approx(355)


def test_energy_and_power_are_those_of_the_whole_pack(tmp_path):
    """Against the same pack with every cell known, and all of them alike."""
    cells = {"cell_voltage": [{"name": "Low"}] * 96, "cell_voltage_min": False, "cell_voltage_max": False}
    extremes, whole = (
        stepped(extremes_config(tmp_path, **PACK, signals=signals), 3.71, 3.71)[0].snapshot.commands
        for signals in ({}, cells)
    )
    assert extremes.energy_wh == pytest.approx(whole.energy_wh, rel=0.01)
    assert extremes.discharge.power_w == pytest.approx(whole.discharge.power_w, rel=0.01)
    assert extremes.charge.power_w == pytest.approx(whole.charge.power_w, rel=0.01)


def test_no_frame_metric_or_dashboard_view_names_a_cell(tmp_path):
    config = extremes_config(tmp_path, **PACK, output={"bus": "main"})
    bms, sent = stepped(config, 2.61, 4.15, pack_v=0)
    assert bms.snapshot.faults.standing
    assert not bms.snapshot.commands.bleed_plan_ah.any()

    database = cantools.database.load_file(shipped.REFERENCE_DBC)
    latest = {database.get_message_by_frame_id(int(each["can_id"])): each for each in sent}
    assert "BmsCell" not in {message.name for message in latest}
    decoded = [message.decode(bytes(each["data"][: each["length"]]), False) for message, each in latest.items()]
    assert {value for signals in decoded for name, value in signals.items() if name.endswith("Cell")} == {0}

    reading = Reading(bms.snapshot, time.monotonic() + 60, Lifetime(), *[Durations(*Histogram().plain())] * 2)
    greeting = SimpleNamespace(identity=SimpleNamespace(pack="96S"))
    link = SimpleNamespace(reading=lambda: reading, greeting=greeting, words=np.zeros(256))
    samples = [sample for family in PackCollector(config, link).collect() for sample in family.samples]
    assert {each.name: each.value for each in samples}["bmsd_pack_voltage_volts"] == pytest.approx(96 * 3.38)
    assert not [sample for sample in samples if "cell" in sample.labels or sample.name.endswith("_cell")]
    state = dashboard_state(config, reading, {})
    assert not any([*state["cells"].values(), state["bleeding"], *(fault["cell"] for fault in state["faults"])])
    assert {limit["cell"] for side in state["limits"].values() for limit in side} == {None}


def test_one_extreme_does_not_stand_for_the_other(tmp_path):
    measured = Bms(extremes_config(tmp_path)).sensors.read(0, frame(0, 256, bytes.fromhex("6a0effff") + bytes(8)))
    assert measured.cell_voltage_min_v == pytest.approx(3.69)
    assert np.isnan([measured.cell_voltage_max_v, measured.cell_sum_v]).all()


def test_the_service_stores_the_state_and_records_the_mean_cell(tmp_path):
    config = extremes_config(tmp_path, **PACK)
    bms, typical = stepped(config, 3.61, 3.81)[0], TypicalCell(config)
    typical.count(bms.snapshot)
    assert typical.sample(bms.snapshot).voltage_v == pytest.approx(3.71)
    again = Bms(config, StoredState(json.loads(json.dumps(bms.save())), 10.0))
    again.step(0.0, joined([]))
    assert again.snapshot.estimated.soc == pytest.approx(bms.snapshot.estimated.soc, abs=0.001)
    assert again.snapshot.health.soh_capacity_sigma >= 0.99 * bms.snapshot.health.soh_capacity_sigma


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"mode": "control"}, "needs every cell's voltage"),
        ({"signals": {"cell_voltage_max": False}}, "go together"),
        ({"signals": {"cell_voltage": "Low"}}, "in place of `cell_voltage`"),
        ({"pack": {"busbar_resistance_ohm": [0.001] * 12}}, "must be one figure"),
        (
            {"signals": dict.fromkeys(SIGNALS, False) | {"cell_voltage": "{Low,High}"}},
            "map them as signals.cell_voltage_min and signals.cell_voltage_max",
        ),
    ],
)
def test_what_the_extremes_cannot_serve_is_refused(tmp_path, changes, said):
    with pytest.raises(InputError, match=said):
        Bms(extremes_config(tmp_path, **changes))


PACKS = {
    "new": {},
    "aged": SPREAD | {"capacity": 0.9, "resistance": 1.3},
    "small": {"odd": [{"cell": 5, "capacity": 0.85, "soc": 0.96}]},
    "resistive": {"odd": [{"cell": 5, "resistance": 1.8, "soc": 0.95}]},
}


@pytest.mark.slow
def test_extremes_that_pass_from_cell_to_cell_raise_nothing_and_give_the_true_soc(tmp_path):
    watched, lowest = Watched(tmp_path, {"soc": 0.3} | SPREAD), set()
    for _ in islice(watched.cycle(), 100):
        estimated = watched.extremes.estimated
        assert abs(estimated.soc - watched.true_soc) < min(3 * estimated.soc_sigma, 0.03)
        lowest.add(watched.whole.measured.lowest_cell)
    assert len(lowest) > 1
    assert not watched.raised


@pytest.mark.slow
@pytest.mark.by_hand
@pytest.mark.parametrize("cells", PACKS.values(), ids=PACKS)
def test_over_a_cycle_the_estimates_hold_the_truth_and_the_limits_keep_the_window(tmp_path, cells):
    watched = Watched(tmp_path, {"soc": 0.92} | cells)
    extremes, whole, rows = watched.extremes, watched.whole, []
    for voltages_v in watched.cycle():
        errors = (each.estimated.soc - watched.true_soc for each in (extremes, whole))
        limits_a = [each.commands.discharge.current_a[1] for each in (extremes, whole)]
        rows.append([*voltages_v, *map(abs, errors), extremes.estimated.soc_sigma, limits_a[0] / limits_a[1]])
    lowest_v, highest_v, error, whole_error, sigma, limit_ratio = np.array(rows).T
    health, least = (
        extremes.health,
        watched.truth.capacity_ah.min() / pack_cell(watched.rig.config.pack).tables.capacity_ah,
    )
    print(
        f"SOC {error.max():.1%}, with all cells {whole_error.max():.1%}; limit {limit_ratio.max():.2f} of theirs;",
        f"{lowest_v.min():.3f} to {highest_v.max():.3f} V;",
        f"capacity {health.soh_capacity:.1%} ± {3 * health.soh_capacity_sigma:.1%} for {least:.1%};",
        f"resistance {health.soh_resistance:.2f} for {watched.truth.resistance.max():.2f}",
    )
    assert (error < 3 * sigma).all()
    assert error.max() < whole_error.max() + 0.03
    assert lowest_v.min() > 2.8
    assert highest_v.max() < 4.22
    assert abs(health.soh_capacity - least) < 3 * health.soh_capacity_sigma
    assert health.soh_resistance == pytest.approx(watched.truth.resistance.max(), rel=0.2)
    assert watched.raised <= ({"cell_overvoltage_warning"} if highest_v.max() > 4.21 else set())


@pytest.mark.slow
def test_a_cell_is_learnt_from_the_extremes(tmp_path):
    true = scaled_cell(cell_file_of("lg-18650hg2"), 20).tables
    stretch = drive(true)[0]
    rows = zip(stretch.time_s, stretch.voltage_v, stretch.current_a, strict=True)
    frames = joined(extremes_frame(at, volts - 0.01, volts + 0.01, amps, 96 * volts) for at, volts, amps in rows)
    (log := tmp_path / "drive.log").write_text(candump_lines(frames, ["can0"], 1e9))
    pack = {"series": 96, "cell_capacity_ah": 1.2 * true.capacity_ah / 20, "cell_resistance_ohm": 0.045}
    signals = {key: {"name": name, "timeout_s": 10} for key, name in SIGNALS.items()}
    learnt = scaled_cell(bmsd.learn(log, extremes_config(tmp_path, pack=pack, signals=signals)).cell, 20).tables
    assert learnt.capacity_ah == pytest.approx(true.capacity_ah, rel=0.05)
    assert datasheet_resistance_ohm(learnt) == pytest.approx(datasheet_resistance_ohm(true), rel=0.1)
