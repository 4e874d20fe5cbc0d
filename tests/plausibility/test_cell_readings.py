from math import exp, isnan, nan

import numpy as np
import pytest

from bmsd.records.measurements import Input, Request
from tests.set_readings import CELLS, IDLE_A, NO_PACK_VOLTAGE, PACK_V, REST_V, Bench


def settled(step_s=0.1, **changes):
    return Bench(step_s, **changes).run(4)


def test_healthy_readings_are_believed_as_they_are():
    bench = Bench()
    bench.move(np.array([0.0, 0.03, -0.02, 0.01, 0.0, 0.0]))
    bench.run(1)
    assert bench.believed.cells.voltage_v == pytest.approx(bench.cells_v)
    assert (bench.believed.cell_voltage_max_v, bench.believed.cell_sum_v) == pytest.approx((3.73, PACK_V + 0.02))
    assert not bench.believed.stands_in
    assert not bench.standing


@pytest.mark.parametrize("bled", [0, 2, 5])
def test_the_error_of_a_bleed_current_is_measured_for_half_a_second_and_ends_with_it(bled):
    bench, errors_v = Bench(), np.zeros(CELLS)
    bench.move(0.01 * np.arange(CELLS))
    true_v = bench.run(0.3).cells_v.copy()
    neighbours = [each for each in (bled - 1, bled + 1) if 0 <= each < CELLS]
    errors_v[bled], errors_v[neighbours] = -0.28, 0.28 / len(neighbours)
    for on in (True, False):
        bench.commands.bleed[bled] = on
        assert bench.run(0.3).believed.cells.reading_v == pytest.approx(true_v)
        bench.cells_v = true_v + on * errors_v
        assert bench.run(0.1).believed.cells.reading_v == pytest.approx(true_v)
        bench.run(0.2)
        bench.move(0.02, bled)
        true_v[bled] += 0.02
        assert bench.run(0.1).believed.cells.reading_v == pytest.approx(true_v)
    assert not bench.run(2).suspects
    assert bench.symptom("sum_mismatch")[0] == pytest.approx(0, abs=1e-9)


def test_a_step_too_large_for_a_sense_wire_is_no_bleed_error_and_an_observer_knows_of_none():
    for mode, step_v in (("control", -0.4), ("observe", -0.1)):
        bench = Bench(mode=mode).run(0.3)
        bench.commands.bleed[2] = True
        bench.cells_v[1:4] += -step_v / 2, step_v, -step_v / 2
        assert bench.run(1).believed.cells.reading_v[2] == pytest.approx(REST_V + step_v)


def test_a_switch_that_passes_from_one_neighbour_to_the_other_is_measured_anew():
    bench = Bench().run(0.3)
    for bled in (1, 2, 3):
        bench.commands.bleed[:] = np.arange(CELLS) == bled
        bench.cells_v[:] = REST_V
        bench.cells_v[bled - 1 : bled + 2] += 0.01 * bled, -0.03 * bled, 0.02 * bled
        assert bench.run(1).believed.cells.reading_v == pytest.approx(REST_V)


def others_creep(bench, step_v, times, frozen=2):
    for _ in range(times):
        bench.cells_v[np.arange(CELLS) != frozen] += step_v
        bench.run(0.2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_reading_is_frozen_once_the_typical_cell_has_changed_six_times_and_moved_20_mv(sign):
    for step_v, needed in ((0.005, 8), (0.0015, 14)):
        bench = Bench(signals=NO_PACK_VOLTAGE).run(0.1)
        others_creep(bench, sign * step_v, needed - 1)
        assert bench.suspects == []
        others_creep(bench, sign * step_v, 1)
        assert bench.suspects == [2]
        assert bench.symptom("cell_frozen")[:CELLS] == pytest.approx([0, 0, needed * step_v, 0, 0, 0])
        others_creep(bench, -sign * step_v, needed)
        assert bench.suspects == [2]
        bench.cells_v[2] += 0.001
        assert bench.run(0.1).suspects == []
        others_creep(bench, sign * step_v, needed - 1)
        assert bench.suspects == []


@pytest.mark.parametrize(("steps", "suspects"), [(3, []), (4, [2])])
def test_on_coarse_boards_the_others_must_have_moved_by_more_than_three_steps(steps, suspects):
    bench = Bench(signals=NO_PACK_VOLTAGE).run(0.1)
    for step_v in [0.01, -0.01] * 4 + [0.01] * steps:
        others_creep(bench, step_v, 1)
    assert bench.suspects == suspects


@pytest.mark.parametrize(("noise_v", "found_after"), [(0.001, 60), (0.0002, 121), (0, None)])
def test_among_noisy_readings_one_is_frozen_after_sixty_repeats_and_20_mv_of_their_noise(noise_v, found_after):
    bench, noise_v = Bench(), np.full(CELLS, noise_v * 0.995)

    def flicker():
        noise_v[:] = -noise_v
        bench.cells_v += noise_v
        return bench.suspects

    bench.time_until(flicker, 6)
    bench.tick()
    noise_v[2] = 0
    assert bench.time_until(flicker, 13) == (found_after and pytest.approx(found_after * 0.1, abs=0.15))


@pytest.mark.parametrize(
    ("current_a", "moved_v", "lively", "found"),
    [(0.7, 0.04, 0, True), (-0.7, -0.04, 3, True), (0.55, 0.04, 0, False), (9, 0.03, 0, False), (9, 0.04, 4, False)],
)
def test_under_load_the_pack_voltage_tells_after_10_s_that_half_the_readings_stand_still(
    current_a, moved_v, lively, found
):
    bench = Bench(0.5)
    bench.flow(current_a)
    bench.run(0.5).set(pack_voltage=PACK_V + CELLS * moved_v)
    for _ in range(10):
        for step_v in (0.01, -0.01):
            assert not bench.suspects
            bench.cells_v[:lively] += step_v
            bench.tick()
    assert bench.run(0.5).suspects == (list(range(lively, CELLS)) if found else [])


def test_a_pack_voltage_that_is_measured_behind_open_contactors_is_no_witness():
    bench = Bench(1).run(1, pack_voltage=0.45 * PACK_V)
    bench.flow(9)
    assert not bench.run(12, pack_voltage=PACK_V).suspects
    assert not bench.run(2, pack_voltage=0.45 * PACK_V).suspects
    assert bench.run(1, pack_voltage=0.55 * PACK_V).suspects


@pytest.mark.parametrize("step_v", [0.1, -0.1])
def test_a_step_that_the_pack_voltage_does_not_make_is_misread_until_it_is_halfway_back(step_v):
    bench = Bench().run(4, pack_voltage=1.02 * PACK_V, link_voltage=1.02 * PACK_V)
    bench.cells_v[3] += step_v
    # A lag of 1 s takes 0.7 s to pass 50 mV, and the match must then last for 0.5 s.
    assert bench.time_until(lambda: bench.suspects, 2) == pytest.approx(1.2, abs=0.21)
    assert bench.run(3).symptom("cell_misread")[:CELLS] == pytest.approx([0, 0, 0, 0.1, 0, 0], abs=0.002)
    assert bench.believed.cells.voltage_v == pytest.approx(REST_V, abs=0.003)
    assert bench.believed.stands_in
    assert bench.symptom("cell_high")[3] == pytest.approx(REST_V + max(step_v, 0), abs=0.003)
    assert bench.symptom("cell_low")[3] == pytest.approx(REST_V + min(step_v, 0), abs=0.003)
    bench.cells_v[3] -= 0.4 * step_v
    assert bench.run(4).suspects == [3]
    bench.cells_v[3] -= 0.3 * step_v
    assert bench.run(3).suspects == []


def test_a_true_move_that_hides_a_misreading_does_not_end_it():
    bench = settled()
    bench.cells_v[3] -= 0.2
    bench.run(3).move(0.2, 3)
    assert bench.run(6).suspects == [3]
    assert bench.believed.cells.voltage_v[3] == pytest.approx(REST_V + 0.2, abs=0.02)
    assert bench.believed.cell_voltage_max_v == pytest.approx(REST_V + 0.2, abs=0.02)


@pytest.mark.parametrize(("shared", "suspects"), [(0.2, [3]), (0.4, []), (-0.2, [3]), (-0.4, []), (1, [])])
def test_the_pack_voltage_must_miss_the_step_to_within_a_third(shared, suspects):
    bench = Bench(0.5).run(62)
    bench.cells_v[3] += 0.15
    assert bench.run(5, pack_voltage=PACK_V + shared * 0.15).suspects == suspects


@pytest.mark.parametrize(("learnt_s", "suspects"), [(0.2, []), (3.2, [3])])
def test_the_pack_voltage_is_no_witness_before_it_has_been_learnt(learnt_s, suspects):
    bench = Bench().run(learnt_s)
    bench.cells_v[3] += 0.15
    assert bench.run(2).suspects == suspects


@pytest.mark.parametrize(("step_v", "suspects"), [(0.1, []), (0.17, [3])])
def test_a_step_must_exceed_four_times_the_scatter_of_the_pack_voltage(step_v, suspects):
    """A square wave of ±65 mV leaves ±30 mV behind a lag of 1 s that is sampled each second."""
    bench = Bench(1)
    for _ in range(100):
        bench.run(1, pack_voltage=PACK_V + 0.065).run(1, pack_voltage=PACK_V - 0.065)
    bench.cells_v[3] += step_v
    assert bench.run(6, pack_voltage=PACK_V).suspects == suspects


@pytest.mark.parametrize("change_a", [100, -100])
@pytest.mark.parametrize(("share", "suspects"), [(0.7, []), (2, [3])])
def test_after_a_change_of_load_a_step_must_exceed_what_the_busbars_could_drop(change_a, share, suspects):
    bench = Bench(0.5)
    bench.flow(50)
    bench.run(62).flow(50 + change_a)
    bench.cells_v += 1e-6
    bench.cells_v[3] += share * 0.15 * CELLS * bench.ohm * 100
    assert bench.run(4).suspects == suspects


@pytest.mark.parametrize(("apart_v", "stands_at_v"), [(0.04, 0.0), (-0.04, -0.04)])
def test_a_suspect_keeps_its_place_below_the_others_and_a_missing_cell_any_place(apart_v, stands_at_v):
    for wrong_v, expected_v in ((3.9, stands_at_v), (nan, apart_v)):
        bench = Bench()
        bench.move(apart_v, 0)
        bench.run(4).cells_v[0] = wrong_v
        bench.run(3).move(-0.1, slice(1, None))
        bench.cells_v[0] -= 0.1
        bench.inputs[Input.PACK_VOLTAGE] -= 0.1
        assert bench.run(5).believed.cells.voltage_v[0] == pytest.approx(REST_V - 0.1 + expected_v, abs=0.003)
        assert bench.believed.cell_sum_v == pytest.approx(PACK_V - 0.6 + expected_v, abs=0.003)
        assert bench.symptom("cell_overdue", "disputed")[0] == isnan(wrong_v)


def test_a_move_of_a_missing_cell_is_believed_the_more_the_further_it_exceeds_the_doubt():
    bench = settled()
    bench.cells_v[1] = nan
    bench.run(1.2).flow(100)
    doubt_v = 0.15 * CELLS * bench.ohm * 100
    for moved, believed in ((0.9, 0), (2, 1.5), (-2, -1.5)):
        bench.cells_v += 1e-6
        bench.run(7, pack_voltage=PACK_V + moved * doubt_v)
        assert bench.believed.cells.voltage_v[1] == pytest.approx(REST_V + believed * doubt_v, abs=0.002)


@pytest.mark.parametrize("missing", [[0, 4], [0]])
def test_nothing_stands_in_for_two_missing_cells_or_without_a_pack_voltage(missing):
    bench = settled()
    bench.move(0.1, 2)
    bench.cells_v[missing] = nan
    bench.run(1.5, pack_voltage=PACK_V + 0.1 if missing[1:] else nan)
    assert np.isnan(bench.believed.cells.voltage_v[missing]).all()
    assert bench.believed.cell_voltage_max_v == pytest.approx(REST_V + 0.1)
    assert not bench.believed.stands_in
    assert np.isnan([bench.symptom(name)[0] for name in ("cell_frozen", "cell_misread", "cell_split")]).all()


@pytest.mark.parametrize(("wrong_v", "stops"), [(1.5, "cell_overvoltage"), (-2.0, "cell_undervoltage")])
def test_a_wrong_pack_voltage_behind_a_suspect_cell_stops_the_pack_but_calls_for_no_inspection(wrong_v, stops):
    bench = settled(0.5, purpose=Request.OFF)
    bench.cells_v[3] += 0.1
    bench.run(4).run(20, pack_voltage=PACK_V + wrong_v)
    assert stops in bench.standing
    assert not {"cell_overcharged", "deep_discharge"} & bench.standing.keys()


def test_a_cells_usual_place_follows_it_over_a_minute():
    bench = Bench(1).run(4)
    bench.move(0.04, 1)
    assert bench.run(61).believed.cells.step_v[1] == pytest.approx(0.04 * exp(-1))


@pytest.mark.parametrize("first", [0, 4])
@pytest.mark.parametrize(
    ("steps_v", "split_v"), [((0.3, -0.3), 0.3), ((-0.4, 0.28), 0.28), ((-0.45, 0.28), 0), ((0.31, 0.31), 0)]
)
def test_an_open_wire_moves_two_neighbours_about_as_far_in_opposite_ways(first, steps_v, split_v):
    bench = Bench().run(0.5)
    bench.cells_v[first : first + 2] += steps_v
    assert bench.run(0.1).symptom("cell_split")[first] == pytest.approx(split_v)
    assert bench.suspects == ([first, first + 1] if split_v else [])


@pytest.mark.parametrize(("pack_moved_v", "suspects"), [(-0.14, [1, 2]), (-0.16, []), (0.16, [])])
def test_neighbours_that_part_as_the_whole_pack_moves_are_no_open_wire(pack_moved_v, suspects):
    bench = Bench().run(0.5)
    bench.move(pack_moved_v)
    bench.cells_v[1:3] += 0.3, -0.3
    assert bench.run(0.1).suspects == suspects
    bench.move(0.2 * pack_moved_v)
    assert bench.run(0.1).suspects == suspects


@pytest.mark.parametrize(("level_v", "suspects"), [(3.91, [1, 2]), (3.89, []), (2.91, []), (2.89, [1, 2])])
def test_a_split_that_was_there_at_the_start_counts_only_outside_the_window(level_v, suspects):
    bench = Bench()
    bench.move(level_v - REST_V)
    bench.cells_v[1:3] += 0.3, -0.3
    assert bench.run(0.2).suspects == suspects


@pytest.mark.parametrize(("idles", "suspects"), [(3.9, [1, 2]), (4.1, []), (-4.1, [])])
def test_readings_from_under_different_loads_are_not_compared(idles, suspects):
    bench = Bench()
    bench.flow(20)
    bench.run(0.3).cells_v[2] -= 0.3
    bench.tick()
    bench.cells_v[1:3] = REST_V + 0.3, nan
    bench.flow(20 + idles * IDLE_A)
    assert bench.run(0.1).suspects == suspects


def test_the_sum_of_the_cells_is_held_against_the_pack_voltage_only_under_one_load():
    bench = Bench(purpose=Request.OFF).run(0.2, pack_voltage=0.96 * PACK_V)
    assert bench.symptom("sum_mismatch")[0] == pytest.approx(4)
    bench.cells_v[:3] = nan
    for idles, mismatch in ((7.9, 4), (8.1, nan), (-8.1, nan)):
        bench.flow(idles * IDLE_A)
        assert bench.run(0.1).symptom("sum_mismatch")[0] == pytest.approx(mismatch, nan_ok=True)
    bench.flow(0)
    assert isnan(bench.run(1).symptom("sum_mismatch")[0])


def test_a_jump_is_doubted_after_three_calm_samples_unless_the_load_or_the_cell_was_restless():
    def found_after(before_v=0.0, after_v=0.0, load_a=0.0):
        bench = Bench(signals=NO_PACK_VOLTAGE)
        bench.flow(20)
        bench.run(2).cells_v[2] += before_v
        bench.tick()
        bench.cells_v[2] -= 0.1
        bench.flow(20 + load_a)
        bench.tick()
        bench.cells_v[2] += after_v
        return bench.time_until(lambda: bench.suspects == [2], 1)

    assert found_after() == found_after(0.025, -0.025, 2.3) == found_after(-0.025, 0.025, -2.3) == 0.3
    for sign in (1, -1):
        assert found_after(before_v=sign * 0.035) is found_after(after_v=sign * 0.035) is None
        assert found_after(load_a=sign * 2.5) is None


@pytest.mark.parametrize(("jumper", "neighbour"), [(0, 1), (5, 4), (1, 0), (4, 5), (0, 5), (5, 0)])
def test_a_jump_that_a_neighbour_answers_is_the_taps(jumper, neighbour):
    for answer_v in (0.025, 0.035):
        bench = Bench(signals=NO_PACK_VOLTAGE).run(2)
        bench.cells_v[[jumper, neighbour]] += -0.1, answer_v
        assert bench.run(1).suspects == ([] if answer_v > 0.03 and abs(jumper - neighbour) == 1 else [jumper])


@pytest.mark.parametrize(("cells", "doubted"), [([1], True), ([1, 3], True), ([1, 3, 5], False)])
def test_cells_that_jump_one_after_another_are_a_slow_sweep(cells, doubted):
    bench = Bench(signals=NO_PACK_VOLTAGE, pack={"series": 12}).run(2)
    for cell in cells:
        bench.cells_v[cell] -= 0.1
        bench.tick()
    assert bool(bench.run(1).suspects) == doubted


def test_a_jump_that_the_pack_voltage_confirms_is_believed():
    bench = settled()
    bench.move(-0.3, 2)
    assert bench.time_until(lambda: bench.suspects, 3) is None


@pytest.mark.parametrize(
    ("booted_v", "lands_v", "gain", "after_s", "believed"),
    [
        (-0.3, 0, 0.98, 5, True), (0.3, 0, 1, 5, True), (0.3, 0, 1.02, 5, False), (-0.3, -0.14, 1, 5, True),
        (-0.3, -0.16, 1, 5, False), (-0.3, 0.16, 1, 5, False), (-0.3, 0, 1, 55, True), (-0.3, 0, 1, 61, False),
    ],
)  # fmt: skip
def test_a_step_into_line_in_the_first_minute_is_a_board_that_has_booted(booted_v, lands_v, gain, after_s, believed):
    bench = Bench(0.5, Request.OFF)
    bench.cells_v[2] += booted_v
    bench.run(after_s, pack_voltage=gain * PACK_V).cells_v[2] = REST_V + lands_v
    assert bench.run(4).suspects == ([] if believed else [2])
    if believed:
        assert bench.believed.cells.step_v[2] == pytest.approx(0, abs=1e-6)
        bench.run(2).cells_v[4] += 0.08
        assert bench.run(4).suspects == [4]


@pytest.mark.parametrize("step_v", [0.1, -0.1])
def test_a_misreading_is_remembered_over_a_restart_and_ends_when_it_is_back(step_v):
    bench = Bench()
    bench.move(-0.05, 5)
    bench.run(4, pack_voltage=1.01 * bench.cells_v.sum()).cells_v[5] += step_v
    bench.run(3).restart()
    assert bench.time_until(lambda: bench.suspects != [5], 5) is None
    assert bench.believed.cells.voltage_v[5] == pytest.approx(REST_V - 0.05, abs=0.003)
    bench.clear()
    assert bench.run(0.2).suspects == [5]
    bench.cells_v[5] -= step_v
    assert bench.run(2).suspects == []
    bench.restart()
    assert bench.run(0.1).suspects == []
