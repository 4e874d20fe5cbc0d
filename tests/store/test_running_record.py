import math
import time

import numpy as np
import pytest

from bmsd.errors import InputError
from bmsd.records.measurements import Request
from bmsd.sim.injected_faults import Injection
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from bmsd.store.running_record import FOLDER, Build, Heading, append, block, read_running_record
from bmsd.store.running_recorder import RunningRecorder
from bmsd.store.typical_cell import Sample
from tests.packs import LFP, merged, small_pack
from tests.store.test_store import Stored


class Recorded:
    """A simulated pack whose snapshots go straight to the recorder, with the truth beside them."""

    def __init__(self, folder, scenario=None, **changes):
        config = small_pack(**merged({"store": {"directory": str(folder)}}, changes))
        self.rig = Rig(config, scenario_from({"step_s": 0.1} | (scenario or {})))
        self.recorder, self.folder, self.true_ah = RunningRecorder(config, 58.0), folder, 0.0

    def run(self, duration_s, load_a=0.0, seen=True):
        for _ in range(round(duration_s / self.rig.step_s)):
            self.rig.plant.load_a = load_a(self.rig.now_s) if callable(load_a) else load_a
            self.rig.tick()
            self.true_ah += self.rig.plant.current_a * self.rig.step_s / 3600
            if seen:
                self.recorder.follow(self.rig.snapshot)
        return self

    def closed(self):
        self.run(8)
        assert self.rig.close()
        return self

    def stretches(self):
        self.recorder.write()
        return read_running_record(self.folder)


def town(time_s):
    return 40 + 50 * math.sin(time_s / 3) + 25 * math.sin(time_s * 1.3)


def removed_ah(stretch):
    return np.sum(stretch.mean_current_a[1:] * np.diff(stretch.time_s)) / 3600


def rows(first, count=300):
    noise = np.random.default_rng(first).normal(size=count)
    return [Sample(first + row, 10.0 * (first + row), 10 + noise[row], 3.7, math.nan) for row in range(count)]


def blocks(count):
    return [block(Heading(Build(12, 20, 4.2), "a", 300 * at, 1.7e9), rows(300 * at)) for at in range(count)]


def test_the_monitor_records_a_drive_and_a_restart_begins_a_new_stretch(tmp_path):
    for load_a in (30, 60):
        stored = Stored(tmp_path).run(1)
        assert stored.rig.close()
        stored.rig.plant.load_a = load_a
        stored.run(10).stop()
    first, second = read_running_record(tmp_path)
    assert (first.current_a[-1], second.current_a[-1]) == pytest.approx((30, 60), abs=1.5)
    assert second.temperature_c == pytest.approx(25, abs=1)


def test_charge_adds_up_although_the_monitor_misses_half_a_minute(tmp_path):
    car = Recorded(tmp_path, {"sensors": {"current_bias_a": 0.0, "current_noise_a": 0.0}}).closed()
    (stretch,) = car.run(60, town).run(30, 100, seen=False).run(60, town).run(5).stretches()
    measured = car.rig.snapshot.measured
    assert removed_ah(stretch) == pytest.approx(car.true_ah, rel=0.005)
    assert removed_ah(stretch) == pytest.approx(measured.discharged_ah - measured.charged_ah, abs=2e-5)
    assert np.median(np.diff(stretch.time_s)) == pytest.approx(1.0, abs=0.01)


def test_voltage_and_current_are_of_one_moment_and_the_busbars_drop_is_left_out(tmp_path):
    def ohm_and_scatter_v(folder, busbar_ohm):
        folder.mkdir()
        car = Recorded(folder, pack={"busbar_resistance_ohm": busbar_ohm}).closed()
        (stretch,) = car.run(60, lambda time_s: 100.0 * (time_s % 0.7 < 0.35)).stretches()
        steps_a, steps_v = np.diff(stretch.current_a[-45:]), np.diff(stretch.voltage_v[-45:])
        ohm = -(steps_a @ steps_v) / (steps_a @ steps_a)
        return ohm, np.std(steps_v + ohm * steps_a) / np.std(steps_v)

    ohm, scatter = ohm_and_scatter_v(tmp_path / "bare", 0.0)
    assert scatter < 0.2
    assert ohm_and_scatter_v(tmp_path / "busbars", 0.001)[0] == pytest.approx(ohm, rel=0.05)


def test_a_reading_that_is_not_believed_stays_out(tmp_path):
    car = Recorded(tmp_path).closed().run(20, 30)
    car.rig.inject(Injection("reading_offset", -0.6, cell=3, signal="cell_voltage"))
    (stretch,) = car.run(20, 30).stretches()
    assert stretch.time_s[-1] > 45
    assert np.ptp(stretch.voltage_v[stretch.time_s > 25]) < 0.02  # the mean fell by 0.05


def test_a_silence_of_the_current_sensors_ends_the_stretch_even_if_the_monitor_misses_it(tmp_path):
    car = Recorded(tmp_path, signals={"second_current": False}).closed().run(10, 30)
    car.rig.inject(silence := Injection("frames_silent", signal="current"))
    car.run(3, 30, seen=False).rig.remove(silence)
    assert len(car.run(1, seen=False).run(10).stretches()) == 2


def test_a_parked_day_takes_few_rows_and_few_writes_and_counts_no_sensor_offset(tmp_path, monkeypatch):
    writes = []
    monkeypatch.setattr("os.fsync", writes.append)
    car = Recorded(tmp_path, {"step_s": 30.0, "sensors": {"current_bias_a": 0.3}}).run(86_400)
    (stretch,) = car.stretches()
    assert len(stretch.time_s) < 250
    assert len(writes) < 15
    assert sum(path.stat().st_size for path in (tmp_path / FOLDER).iterdir()) < 8000
    assert abs(removed_ah(stretch)) < 0.1  # the offset alone comes to 7.2 Ah


def test_a_noisy_sensor_is_not_taken_for_a_changing_load(tmp_path):
    noisy = {"step_s": 2.0, "sensors": {"current_noise_a": 0.7, "voltage_noise_v": 0.004}}
    (stretch,) = Recorded(tmp_path, noisy, mode="observe").run(3000).stretches()
    assert np.count_nonzero(stretch.time_s > 1000) < 50  # of 1,000 samples


def test_a_step_after_a_long_rest_keeps_its_edge(tmp_path):
    (stretch,) = Recorded(tmp_path, {"step_s": 0.5}).closed().run(600).run(5, 60).stretches()
    edge = np.argmax(stretch.current_a > 30)
    assert stretch.time_s[edge] - stretch.time_s[edge - 1] < 1.1 < stretch.time_s[edge - 2] - stretch.time_s[edge - 3]


def test_a_drive_is_on_the_disk_once_the_contactors_open(tmp_path):
    car = Recorded(tmp_path).closed().run(30, town)
    assert read_running_record(tmp_path) == []
    car.rig.plant.request = Request.OFF
    car.run(5)
    assert read_running_record(tmp_path)[0].time_s[-1] > 30


def test_a_setting_of_the_clock_changes_nothing_but_names(tmp_path, monkeypatch):
    car = Recorded(tmp_path).run(10)
    car.recorder.write()
    monkeypatch.setattr(time, "time", lambda: 0.0)
    (stretch,) = car.run(10).stretches()
    assert stretch.time_s[-1] == pytest.approx(19, abs=1)


def test_a_suspended_computer_ends_the_stretch(tmp_path, monkeypatch):
    car = Recorded(tmp_path).run(10)
    monkeypatch.setattr(time, "clock_gettime", lambda clock, real=time.clock_gettime: real(clock) + 3600)
    assert len(car.run(10).stretches()) == 2


def test_another_pack_is_kept_apart_but_another_cell_file_is_the_same_pack(tmp_path):
    Recorded(tmp_path).run(10).stretches()
    assert len(Recorded(tmp_path, pack={"cell": "lg-18650hg2"}).run(10).stretches()) == 2
    (lfp,) = Recorded(tmp_path, **merged(LFP, {"pack": {"parallel": 20}})).run(10).stretches()
    assert lfp.voltage_v.max() < 3.6
    assert len(read_running_record(tmp_path, small_pack())) == 2


def test_a_write_cut_short_at_any_byte_costs_only_its_own_rows(tmp_path):
    first, second, third = blocks(3)
    (tmp_path / FOLDER).mkdir()
    for length in range(0, len(second), 7):
        (tmp_path / FOLDER / "00000001.rec").write_bytes(first + second[:length])
        assert [len(stretch.time_s) for stretch in read_running_record(tmp_path)] == [300]
        (tmp_path / FOLDER / "00000001.rec").write_bytes(first + second[:length] + third)
        assert [len(stretch.time_s) for stretch in read_running_record(tmp_path)] == [300, 300]


def test_damage_splits_a_stretch_and_a_repeated_write_does_not(tmp_path):
    first, second, third, fourth = blocks(4)
    append(tmp_path, first + first + second + third[:50] + bytes(8) + third[58:] + fourth + bytes(4096), 1e6)
    (tmp_path / FOLDER / "notes.rec").write_text("not ours")
    before, after = read_running_record(tmp_path)
    assert (len(before.time_s), len(after.time_s)) == (600, 300)
    assert before.mean_current_a[1:] == pytest.approx(10)
    assert before.current_a[:300] == pytest.approx([row.current_a for row in rows(0)], abs=5e-4)
    assert np.isnan(before.temperature_c).all()


def test_the_oldest_rows_make_room(tmp_path):
    for one in blocks(100):
        append(tmp_path, one, 30_000)
    assert 25_000 < sum(path.stat().st_size for path in (tmp_path / FOLDER).iterdir()) <= 30_000
    (stretch,) = read_running_record(tmp_path)
    assert stretch.current_a[-1] == pytest.approx(rows(99 * 300)[-1].current_a, abs=5e-4)


def test_rows_wait_while_the_disk_refuses_them(tmp_path, caplog):
    (tmp_path / FOLDER).touch()
    car = Recorded(tmp_path)
    assert car.run(10).stretches() == car.run(10).stretches() == []
    assert caplog.text.count("cannot write the running record") == 1
    (tmp_path / FOLDER).unlink()
    assert car.run(10).stretches()[0].time_s[-1] == pytest.approx(29, abs=1)


def test_no_store_is_an_empty_record_and_an_unreadable_one_is_an_error(tmp_path):
    assert read_running_record(tmp_path / "none") == []
    (tmp_path / FOLDER / "00000001.rec").mkdir(parents=True)
    with pytest.raises(InputError, match="cannot read the service's record"):
        read_running_record(tmp_path)
