from math import nan

import pytest

from bmsd.records.measurements import Request
from tests.packs import NO_FEEDBACK
from tests.set_readings import PACK_V, driving


@pytest.mark.parametrize(
    ("current_a", "link", "pack", "contradicted"),
    [
        (0.7, 0.89, 1, ["link_voltage"]), (-0.7, 1.11, 1, ["link_voltage"]), (0.5, 0.89, 1, []), (9, 0.91, 1, []),
        (9, 0.85, 0.85, []), (9, 1, 1.031, ["pack_voltage"]), (9, 1, 0.969, ["pack_voltage"]), (9, 1, 1.029, []),
        (9, 1.019, 1.08, ["pack_voltage"]), (9, 1.021, 1.08, []), (9, 0.979, 0.92, []),
        (9, 0.85, nan, ["link_voltage"]),
    ],
)  # fmt: skip
def test_the_link_the_pack_voltage_and_the_cells_outvote_one_another(current_a, link, pack, contradicted):
    bench = driving(current_a, signals=NO_FEEDBACK).run(1.2, link_voltage=link * PACK_V, pack_voltage=pack * PACK_V)
    assert bench.contradicted == contradicted
    assert (bench.symptom("sum_mismatch")[0] == 0) == (pack == 1 or "pack_voltage" in contradicted)
    for name in ("link_gap", "idle_link_gap"):
        assert bench.symptom(name, "disputed")[0] == ("link_voltage" in contradicted)
    bench.switch(Request.OFF)
    assert bench.run(0.1, link_voltage=link * PACK_V).contradicted == []


@pytest.mark.parametrize(("flowed_s", "stays"), [(0.4, False), (0.6, True)])
def test_a_link_reading_that_current_has_disproved_for_half_a_second_stays_suspect_until_it_is_back(flowed_s, stays):
    bench = driving(signals=NO_FEEDBACK).run(flowed_s, link_voltage=0)
    bench.flow(0)
    assert bool(bench.run(1).contradicted) == stays
    assert not bench.run(0.1, link_voltage=PACK_V).run(0.1, link_voltage=0).contradicted


def test_closed_feedback_stands_against_a_dead_link_reading_for_ten_seconds():
    bench = driving(0, 0.5)
    bench.set(link_voltage=0)
    assert bench.time_until(lambda: not bench.contradicted, 12) == 10
    assert not driving(0).run(0.1, link_voltage=0, positive_closed=nan).run(0.5).contradicted


@pytest.mark.parametrize(
    ("readings", "contradicted"),
    [
        ({"negative_closed": 0}, ["negative_closed"]), ({"positive_closed": 0}, ["positive_closed"]),
        ({"negative_closed": 0, "positive_closed": 0}, []), ({"precharge_closed": 1}, ["precharge_closed"]),
        ({"supply_voltage": 5.9}, ["supply_voltage"]), ({"supply_voltage": 6.1}, []),
    ],
)  # fmt: skip
def test_a_circuit_that_conducts_contradicts_one_open_contact_or_a_dead_supply(readings, contradicted):
    for current_a, link, conducts in ((0, 0.96, True), (0, 0.94, False), (1, 0.94, True)):
        bench = driving(current_a).run(0.1, link_voltage=link * PACK_V, **readings)
        assert bench.contradicted == contradicted * conducts
        disputed = [*bench.symptom("relay_open", "disputed")[:3], bench.symptom("supply", "disputed")[0]]
        assert sum(disputed) == len(bench.contradicted)
    bench.switch(Request.OFF)
    assert not bench.run(0.1, **readings).contradicted


@pytest.mark.parametrize(
    ("current_a", "charger", "purpose", "plugged"),
    [
        (2.5, 0.45, Request.DRIVE, False), (-2.5, 0, Request.DRIVE, False), (2.3, 0, Request.DRIVE, True),
        (50, 0.55, Request.DRIVE, True), (50, 0, Request.CHARGE, True),
    ],
)  # fmt: skip
def test_a_plug_is_doubted_for_as_long_as_the_drive_in_which_it_appeared(current_a, charger, purpose, plugged):
    bench = driving(current_a, 1, purpose=purpose)
    assert not bench.believed.plugged
    bench.flow(0)
    assert bench.run(12, charger_plugged=1, charger_voltage=charger * PACK_V).believed.plugged == plugged
    bench.flow(50)
    assert bench.run(1).believed.plugged == plugged
    bench.switch(Request.OFF)
    assert bench.run(1).believed.plugged


@pytest.mark.parametrize(("current_a", "idle_gap"), [(2.3, 30), (-2.3, 30), (2.5, 0), (-2.5, 0)])
def test_the_links_gap_is_taken_from_the_nearer_pack_voltage(current_a, idle_gap):
    for pack, gap in ((1.2, 30), (nan, 30), (0.875, 20), (0.2, 30)):
        bench = driving(current_a).run(1.2, link_voltage=0.7 * PACK_V, pack_voltage=pack * PACK_V)
        assert bench.symptom("link_gap")[0] == pytest.approx(gap)
        assert bench.symptom("idle_link_gap")[0] == pytest.approx(gap * bool(idle_gap))


def test_a_link_is_live_until_it_moves_after_opening_and_again_if_it_leaps_back():
    bench = driving(0).run(0.1, link_voltage=0.9 * PACK_V).run(0.1, link_voltage=PACK_V)
    bench.switch(Request.OFF)
    for share, live in (
        (100, 1),
        (99.6, 1),
        (99.4, 0),
        (99.6, 0),
        (50, 0),
        (99.4, 0),
        (98.9, 0),
        (99.6, 1),
        (100.2, 0),
    ):
        assert bench.run(0.1, link_voltage=share / 100 * PACK_V).symptom("link_share")[0] == pytest.approx(share * live)


def test_feedback_is_held_against_each_command_and_a_pause_counts_only_with_a_relay_closed():
    bench = driving().run(0.1, negative_closed=0, positive_closed=1, precharge_closed=1)
    assert bench.symptom("relay_open")[:3].tolist() == [1, 0, 0]
    assert bench.symptom("relay_closed")[:3].tolist() == [0, 1, 0]
    assert bench.symptom("relay_closed", "disputed")[:3].tolist() == [True, True, False]
    assert bench.symptom("tick_gap")[0] == pytest.approx(0.1)
    bench.switch(Request.OFF)
    assert bench.run(0.1).symptom("tick_gap")[0] == 0
