"""A cell of 2 mΩ with two RC pairs, read late or slowly, through the real decoder."""

import json
import math

import numpy as np
import pytest

from bmsd.canbus.sensors import Sensors
from bmsd.errors import InputError
from bmsd.records.frames import frame, joined
from tests.canbus.test_decoding import config_for

STEP_S = 0.025
DBC = """BO_ 256 First: 2 X
 SG_ V1 : 0|16@1+ (0.1,0) [0|0] "mV" X
BO_ 257 Second: 2 X
 SG_ V2 : 0|16@1+ (0.1,0) [0|0] "mV" X
BO_ 258 Amps: 2 X
 SG_ I : 0|16@1- (0.1,0) [0|0] "A" X
"""


def stepping_load(duration_s, seed=0):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.uniform(-30, 150, 2000), rng.integers(4, 40, 2000))[: round(duration_s / STEP_S)].round(1)


def cell_voltage(current_a):
    voltage_v, pairs_a = [], np.zeros(2)
    for amps in current_a:
        voltage_v.append(3.9 - 0.002 * amps - pairs_a @ (0.001, 0.0015))
        pairs_a += (amps - pairs_a) * -np.expm1(-STEP_S / np.array([0.6, 7.0]))
    return np.array(voltage_v)


def sensors_for(tmp_path, first=None):
    groups = [{"name": "V1"} | (first or {}), {"name": "V2"}]
    return Sensors(config_for(tmp_path, {"cell_voltage": groups, "current": "I"}, DBC))


def play(sensors, current_a, sent, sign=1):
    """`sent[step]` has, for each cell, the step whose voltage it sends. Returns the error and σ of each pairing."""
    voltage_v, found = cell_voltage(current_a), []
    for step in range(0, len(current_a), 4):
        frames = []
        for at in range(max(step - 3, 0), step + 1):
            frames.append(frame(at * STEP_S, 258, round(10 * sign * current_a[at]).to_bytes(2, "little", signed=True)))
            if at % 20 == 0:
                raw = [round(1e4 * voltage_v[each]).to_bytes(2, "little") for each in sent[at]]
                frames += [frame(at * STEP_S, 256 + cell, data) for cell, data in enumerate(raw)]
        measured = sensors.read(step * STEP_S, joined(frames))
        if step % 20 == 16:
            found.append((measured.cell_current_a - current_a[sent[step - 16]], measured.cell_current_doubt_a.copy()))
    return np.array(found).transpose(1, 0, 2)


def lagging(current_a, *lags_s):
    steps = np.arange(len(current_a))[:, None] - np.round(np.array(lags_s) / STEP_S).astype(int)
    return steps.clip(0, len(current_a) - 1)


@pytest.mark.parametrize("lag_s", [0.05, 0.3, 2.0, -0.1])
def test_each_source_s_lag_is_found_and_its_voltages_get_the_current_that_caused_them(tmp_path, lag_s):
    sensors, current_a = sensors_for(tmp_path), stepping_load(90)
    errors_a, _ = play(sensors, current_a, lagging(current_a, lag_s, 0))
    assert sensors.measured.cell_voltage_lag_s == pytest.approx(lag_s)
    assert np.abs(errors_a[-40:]).max() < 0.01


def test_polarisation_under_a_smooth_load_does_not_pass_for_a_lag(tmp_path):
    time_s = np.arange(0, 120, STEP_S)
    current_a = (60 + 50 * np.sin(time_s / 1.7) + 30 * np.sin(time_s / 0.6)).round(1)
    sensors = sensors_for(tmp_path)
    errors_a, _ = play(sensors, current_a, lagging(current_a, 0, 0))
    assert abs(sensors.measured.cell_voltage_lag_s) <= 0.025
    assert np.abs(errors_a).max() < 2


def test_a_reversed_current_does_not_pass_for_half_a_period_of_a_slalom(tmp_path):
    sensors, current_a = sensors_for(tmp_path), np.tile(np.repeat([10.0, 120.0], 77), 25)
    play(sensors, current_a, lagging(current_a, 0, 0), sign=-1)
    assert math.isnan(sensors.measured.cell_voltage_lag_s)


def test_a_configured_lag_holds_from_the_first_reading_and_a_found_one_outlives_a_restart(tmp_path):
    current_a = stepping_load(90)
    first, again = sensors_for(tmp_path), sensors_for(tmp_path)
    play(first, current_a, lagging(current_a, 0.3, 0))
    assert math.isnan(again.measured.cell_voltage_lag_s)
    again.restore(json.loads(json.dumps(first.save())), 3600.0)
    for sensors in (again, sensors_for(tmp_path, {"lag_s": 0.3})):
        errors_a, _ = play(sensors, current_a[:400], lagging(current_a[:400], 0.3, 0))
        assert np.abs(errors_a[1:]).max() < 0.01
    with pytest.raises(InputError, match="lag_s"):
        sensors_for(tmp_path, {"lag_s": 50})


def test_the_doubt_covers_a_lag_that_varies_and_is_zero_under_a_steady_load(tmp_path):
    current_a = np.r_[stepping_load(150), np.full(100, 20.0)]
    sent = lagging(current_a, 0, 0)
    sent[:, 0] = (sent[:, 0] - np.random.default_rng(1).integers(0, 9, len(sent))).clip(0)
    errors_a, doubts_a = play(sensors_for(tmp_path), current_a, sent)[:, 120:]
    assert np.sqrt(np.mean(doubts_a[:, 0] ** 2) / np.mean(errors_a[:, 0] ** 2)) == pytest.approx(1, abs=0.35)
    assert (np.abs(errors_a[:, 0]) <= 3 * doubts_a[:, 0] + 0.01).mean() > 0.95
    assert doubts_a[:, 1].max() < doubts_a[:, 0].max() / 4
    assert (doubts_a[-1] == 0).all()


def test_a_reading_that_is_repeated_until_the_next_sweep_keeps_the_current_of_its_first_moment(tmp_path):
    sensors, current_a = sensors_for(tmp_path), stepping_load(150.45)
    sent = lagging(current_a, 0, 0)
    sent[:, 0] -= sent[:, 0] % round(19 / STEP_S)
    errors_a, _ = play(sensors, current_a, sent)
    assert np.abs(errors_a[-60:]).max() < 0.01
    assert sensors.measured.cell_held.tolist() == [True, False]
