"""Each flaw of the simulated sensors, as bmsd decodes it from the bus, against the truth and the flaw's definition."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from bmsd.errors import InputError
from bmsd.records.measurements import Input, Request
from tests.packs import raised, rig_for

EXACT = dict.fromkeys(
    ("voltage_noise_v", "voltage_offset_spread_v", "current_noise_a", "current_bias_a", "temperature_noise_k"), 0
)
HALF_STEP_V = 0.000251  # of the reference frames


def watched(step_s=0.1, **sensors):
    scenario = {"step_s": step_s, "sensors": EXACT | sensors}
    rig = rig_for(scenario, mode="observe", pack={"cells_per_module": 6})
    rig.plant.request = Request.DRIVE
    return rig


def trace(rig, duration_s):
    """Truth and readings at each step, under a load that changes every second."""
    rows, plant, measured = [], rig.plant, rig.snapshot.measured
    for _ in range(round(duration_s / rig.step_s)):
        plant.load_a = (0, 90, 20, 60, -20)[int(rig.now_s) % 5]
        rig.tick()
        cells, thermistors = measured.cell_voltage, measured.temperature
        row = {"time_s": rig.now_s, "true_a": plant.current_a, "read_a": measured.current_a}
        row |= {"true_v": plant.cells.voltage_v, "read_v": cells.value, "cell_s": cells.time_s}
        row |= {"true_c": plant.cells.surface_c, "read_c": thermistors.value, "thermistor_s": thermistors.time_s}
        rows.append({name: np.copy(value) for name, value in row.items()})
    return SimpleNamespace(**{name: np.array([row[name] for row in rows]) for name in rows[0]})


def gaps_s(stamps_s):
    return np.diff(np.unique(stamps_s[np.isfinite(stamps_s)]))


@pytest.mark.parametrize(("step_s", "lag_s"), [(0.01, 0.05), (0.1, 0.05), (0.1, 2.5)])
def test_a_lagging_voltage_is_the_true_one_of_that_long_before_it_was_sent(step_s, lag_s):
    seen = trace(watched(step_s, voltage_lag_s=lag_s), 10)
    late = seen.time_s > 3
    earlier_v = np.interp(seen.cell_s[:, 0] - lag_s, seen.time_s, seen.true_v[:, 0])
    np.testing.assert_allclose(seen.read_v[late, 0], earlier_v[late], atol=HALF_STEP_V)
    np.testing.assert_allclose(seen.read_a[late], seen.true_a[late], atol=0.001)
    assert np.ptp(seen.true_v[late, 0]) > 0.1


def test_a_negative_lag_delays_the_current_instead():
    seen = trace(watched(voltage_lag_s=-0.3), 10)
    np.testing.assert_allclose(seen.read_a[3:], seen.true_a[:-3], atol=0.001)
    np.testing.assert_allclose(seen.read_v[3:], seen.true_v[3:], atol=HALF_STEP_V)
    assert np.ptp(seen.true_a) > 100


def test_smoothing_is_a_first_order_filter_behind_the_delay():
    rig = watched(voltage_lag_s=0.5, voltage_smoothing_s=2)
    kept, rested_v = np.exp(-0.1 / 2), rig.plant.cells.voltage_v[0]
    seen = trace(rig, 20)
    filtered_v = rested_v + lfilter([1 - kept], [1, -kept], seen.true_v[:, 0] - rested_v)
    np.testing.assert_allclose(seen.read_v[5:, 0], filtered_v[:-5], atol=HALF_STEP_V)


def test_a_slow_sweep_reads_the_cells_at_different_moments_and_is_not_late():
    rig = watched(0.05, cell_period_s=2.35, temperature_period_s=5)
    seen = trace(rig, 30)
    np.testing.assert_allclose(gaps_s(seen.cell_s[:, 7]), 2.35)
    np.testing.assert_allclose(gaps_s(seen.thermistor_s[:, 2]), 5)
    assert np.ptp(seen.cell_s[-1]) == pytest.approx(2.35 * 3 / 4, abs=0.05)
    assert not [name for name in raised(rig) if name.endswith(("_late", "_stale", "_dead"))]


def test_a_timeout_that_the_configuration_sets_is_kept_and_an_unmapped_signal_stays_so():
    signals = {"cell_voltage": {"timeout_s": 2}, "temperature": False}
    rig = rig_for({"sensors": {"cell_period_s": 2.35, "temperature_period_s": 5}}, mode="observe", signals=signals)
    assert set(rig.snapshot.measured.cell_voltage.timeout_s) == {2}
    assert not len(rig.snapshot.measured.temperature.value)


def test_boards_send_their_start_up_values_and_wake_in_turn_after_every_power_off():
    rig = watched(start_up_s=4, temperature_period_s=0.1)
    for _ in range(2):
        start_s, seen = rig.now_s, trace(rig, 6)
        since_s = seen.time_s[1:, None] - start_s + 1e-6
        np.testing.assert_array_equal(np.isclose(seen.read_v[1:], 3.5), since_s < [2] * 6 + [4] * 6)
        np.testing.assert_array_equal(np.isclose(seen.read_c[1:], 0), since_s < [2, 2, 4])
        rig.restart(60)


def test_dropouts_silence_single_frames_and_whole_boards_at_their_rate_and_for_no_longer_than_is_set():
    rig = watched(0.5, dropouts_per_hour=120, dropout_s=12)
    seen = trace(rig, 2400)
    silent = (seen.time_s[:, None] - seen.cell_s)[2:, ::3] > 0.25  # [step, frame]
    began = np.diff(silent.astype(int), axis=0) > 0
    # Of 80, a fifth strike the thermistors' frame, and a few a frame that is silent already.
    assert 45 < began.any(axis=1).sum() < 85
    assert {tuple(np.flatnonzero(row)) for row in began} == {(), (0,), (1,), (2,), (3,), (0, 1), (2, 3)}
    assert 11 < max(gaps_s(column).max() for column in seen.cell_s.T) <= 12.5
    assert not [name for name in raised(rig) if name.endswith(("_late", "_stale", "_dead"))]


def test_offsets_are_fixed_and_leave_the_other_readings_true():
    seen = trace(watched(voltage_offsets_v={"9": 0.047}, temperature_offset_spread_k=2), 10)
    np.testing.assert_allclose((seen.read_v - seen.true_v)[1:] - 0.047 * (np.arange(12) == 8), 0, atol=HALF_STEP_V)
    error_k = (seen.read_c - seen.true_c.reshape(-1, 3, 4).mean(axis=2))[5:]
    assert np.ptp(error_k, axis=0).max() < 0.1
    assert 0.5 < np.abs(error_k).max() <= 3 * 2


def test_an_offset_on_a_cell_that_the_pack_lacks_is_refused():
    with pytest.raises(InputError, match=r"sensors\.voltage_offsets_v: there is no cell 13: the pack has 12"):
        watched(voltage_offsets_v={"13": 0.047})


def test_coarse_sensors_read_the_nearest_step():
    seen = trace(watched(voltage_step_v=0.01, current_step_a=7, temperature_step_k=2), 10)
    true_c = seen.true_c.reshape(-1, 3, 4).mean(axis=2)
    for read, true, step in ((seen.read_v, seen.true_v, 0.01), (seen.read_a, seen.true_a, 7), (seen.read_c, true_c, 2)):
        np.testing.assert_allclose(read[5:], step * np.round(true[5:] / step), atol=1e-6)


def test_a_pack_voltage_sensor_behind_the_contactors_reads_the_pack_only_while_they_are_closed():
    rig = watched(pack_voltage_behind_contactors=True)
    for request, share in ((Request.DRIVE, 1), (Request.OFF, 0)):
        rig.plant.request = request
        rig.run(5)
        read_v = rig.plant.instruments.readings[Input.PACK_VOLTAGE]
        assert read_v == pytest.approx(share * rig.plant.cells.voltage_v.sum(), abs=0.05)
