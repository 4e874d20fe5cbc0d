from math import isnan, nan

import numpy as np
import pytest

from tests.set_readings import Bench


def test_each_cell_gets_the_mean_of_its_believed_thermistors():
    bench = Bench(0.5)
    bench.temperatures_c[:] = 22, 20, 24, 27
    assert bench.run(0.5).believed.cells.temperature_c == pytest.approx([22, 22, 20, 20, 25.5, 25.5])
    assert (bench.believed.temperature_min_c, bench.believed.temperature_max_c) == (20, 27)
    bench.temperatures_c[[1, 3]] = nan
    assert bench.run(5.5).believed.cells.temperature_c == pytest.approx([22, 22, nan, nan, 24, 24], nan_ok=True)
    assert (bench.believed.temperature_min_c, bench.believed.temperature_max_c) == (22, 24)


@pytest.mark.parametrize("step_k", [4.9, 5.1, -4.9, -5.1])
def test_a_temperature_that_jumps_by_more_than_5_k_waits_for_the_next_sample(step_k):
    bench = Bench().run(0.1)
    bench.temperatures_c += step_k
    assert bench.run(0.1).believed.temperature_max_c == 25 + step_k * (abs(step_k) < 5)
    bench.temperatures_c[:], sent_c = nan, bench.temperatures_c.copy()
    bench.temperatures_c[0] = sent_c[0]
    assert bench.run(0.1).believed.sensors.temperature_c[:2] == pytest.approx(
        [25 + step_k, 25 + step_k * (abs(step_k) < 5)]
    )


def test_a_thermistor_that_fell_is_suspect_while_it_stays_5_k_below_and_one_that_sank_from_20_k():
    bench = Bench().run(0.1)
    for reading_c, suspect in ((19.9, True), (19, True), (20.1, False), (16, False), (12, False), (8, False)):
        bench.temperatures_c[1] = reading_c
        assert bench.run(0.2).believed.sensors.suspect.tolist() == [False, suspect, False, False]
        assert bench.symptom("temperature")[1] == (25 if suspect else reading_c)
    for reading_c, suspect in ((5.1, 0), (4.9, 1)):
        bench.temperatures_c[1] = reading_c
        assert bench.run(0.1).symptom("temperature_suspect")[:4].tolist() == [0, suspect, 0, 0]


def test_a_suspect_thermistor_is_believed_again_as_soon_as_the_others_agree_with_it():
    bench = Bench().run(0.1)
    bench.temperatures_c[1] = 19
    bench.run(0.2).temperatures_c[:] = 21, nan, 21, 21
    assert bench.run(0.1).believed.temperature_min_c == 19


def test_the_resistance_is_that_of_the_coldest_cell_and_falls_with_warmth():
    def ohm(*temperatures_c):
        bench = Bench()
        bench.temperatures_c[:] = temperatures_c
        return bench.run(0.1).ohm

    assert ohm(nan) == ohm(25) == ohm(29.9) == ohm(25, 35, 35, 35) == pytest.approx(0.03 / 20, rel=0.25)
    assert ohm(-60) == ohm(-40) > ohm(-34) > ohm(24.9) > ohm(25) >= ohm(60) == ohm(90)


def test_a_rise_is_the_lesser_of_two_slopes_and_a_runaway_only_where_a_covered_cell_has_dropped():
    bench = Bench(2).run(62)
    bench.move(np.array([0, 0, -0.045, 0, 0, -0.06]))
    for rise_k, rate in ((4, 0), (3, 1.5), (4, 1.5), (1, 0.5), (-1, -0.5)):
        bench.temperatures_c += rise_k
        assert bench.run(2).symptom("temperature_rate")[:4] == pytest.approx(rate)
        assert bench.symptom("runaway_rate")[:4] == pytest.approx([min(rate, 0)] * 2 + [rate] * 2)


def test_the_one_other_thermistor_stands_in_for_a_suspect_one():
    bench = Bench(signals={"temperature": {"covers": [1, 2]}}).run(0.1)
    bench.temperatures_c[1] = -39
    assert bench.run(0.2).symptom("temperature")[:2].tolist() == [25, 25]


def test_a_thermistor_that_stands_still_is_held_against_the_mean_of_all():
    for sign in (1, -1):
        bench = Bench().run(0.1)
        bench.temperatures_c[1:] += sign * 4
        assert bench.run(0.1).symptom("temperature_frozen")[:4] == pytest.approx([3, 0, 0, 0])
    bench.temperatures_c[0] = nan
    assert isnan(bench.run(5.2).symptom("temperature_frozen")[0])


@pytest.mark.parametrize(
    ("covers", "lost", "share"),
    [
        ([1, 2, 3, 4], [0], 0),
        ([1, 2, 3, 4], [0, 1], 50),
        ([1, 2], [1], 0),
        ([1, []], [0], 100),
        ([1, 2, []], [0, 2], 0),
    ],
)
def test_the_other_thermistors_on_cells_stand_in_for_one_that_is_lost(covers, lost, share):
    bench = Bench(0.5, signals={"temperature": {"covers": covers}}).run(0.5)
    bench.temperatures_c[lost] = nan
    assert bench.run(5).symptom("temperatures_lost")[0] == 0
    assert bench.run(0.5).symptom("temperatures_lost")[0] == share
    assert bench.symptom("temperature_overdue")[lost] == pytest.approx(0.5)
