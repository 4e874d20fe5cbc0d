"""Thinning, against numpy on the whole series."""

import numpy as np
import pytest

from bmsd.logs.in_memory import open_log
from bmsd.records.measurements import Measurements
from bmsd.records.snapshot import Snapshot
from bmsd.replay.api import run_log
from bmsd.replay.drafting import drafted
from bmsd.replay.trends import TRENDS, Trends
from bmsd.results.envelope import LOGGED, RUN, Envelope
from tests.packs import small_pack


@pytest.mark.parametrize(("columns", "power_offs"), [(2, 0), (200, 9), (2, 700)])
def test_each_point_holds_the_extremes_and_the_sum_of_its_own_rows(columns, power_offs):
    random, count = np.random.default_rng(1), 5000
    rows = random.normal(size=(count, columns)).astype(np.float32)
    rows[random.random(rows.shape) < 0.1] = np.nan
    runs = np.cumsum(np.isin(np.arange(count), random.choice(count, power_offs, replace=False)))
    places = np.column_stack([0.1 * np.arange(count), np.arange(count), runs])
    envelope = Envelope(columns, 64, 0.1, summed=columns)
    for start in range(0, count, 50):
        envelope.add(places[start : start + 50], rows[start : start + 50], np.nan_to_num(rows[start : start + 50]))
    first, last = envelope.first[:, LOGGED].astype(int), envelope.last[:, LOGGED].astype(int)
    assert 24 < len(first) <= 64
    assert [*first, count] == [0, *(last + 1)]
    for point, own in enumerate(np.split(rows, first[1:])):
        np.testing.assert_array_equal(envelope.low[point], np.fmin.reduce(own))
        np.testing.assert_array_equal(envelope.high[point], np.fmax.reduce(own))
        np.testing.assert_allclose(envelope.total[point], np.nansum(own, axis=0), atol=1e-4)
    assert (envelope.first[:, RUN] == envelope.last[:, RUN]).all() == (power_offs < 32)


@pytest.mark.parametrize("off_before", [100, 512, 513])
def test_cells_are_held_against_the_median_of_those_known_and_a_power_off_takes_no_time(off_before):
    random, snapshot = np.random.default_rng(2), Snapshot.around(Measurements.allocate(12, 1))
    volts = random.normal(3.7, 0.02, (1100, 12))
    volts[:, 1:][random.random((1100, 11)) < 0.2] = np.nan
    trends = Trends(small_pack())
    for tick, row in enumerate(volts):
        if tick == off_before:
            trends.power_off()
        snapshot.time_s, snapshot.believed.cells.reading_v[:] = 0.01 * tick + 3600 * (tick >= off_before), row
        trends.add(snapshot)
    trends.flush()
    deviations = volts - np.nanmedian(volts, axis=1, keepdims=True)
    np.testing.assert_allclose(trends.cells.low[:, 12:], deviations, atol=1e-6)
    np.testing.assert_allclose(trends.mean_deviation_v, np.nanmean(deviations, axis=0), atol=1e-6)
    np.testing.assert_allclose(trends.pack.high[:, TRENDS.index("cell_max_v")], np.nanmax(volts, axis=1), atol=1e-6)
    np.testing.assert_allclose(trends.pack.last[-1], [10.99, 3610.99, 1])
    assert trends.pack.first[:, RUN].argmax() == off_before


def test_cells_that_a_load_step_takes_to_a_round_voltage_leave_no_mark_on_the_map(tmp_path):
    """Two neighbours at exactly 4 V are withheld, as a rebooted board's values would be."""
    rows = [[10 * row, 80, 3.921, 3.922, 3.923, 3.924, 3.925] for row in range(20)]
    rows[10][1:] = 0, 4.0, 4.0, 4.002, 4.003, 4.004
    lines = ["time_s,current_a,v1,v2,v3,v4,v5", *(",".join(map(str, row)) for row in rows)]
    (table := tmp_path / "export.csv").write_text("\n".join(lines))
    trends = run_log(*open_log(table, drafted(table, None, None)[0]), None)[1].trends
    trends.flush()
    assert np.nanmin(trends.cells.low[:, 5:]) == pytest.approx(-0.002, abs=1e-5)
