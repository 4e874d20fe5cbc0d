import os
import random
import signal
import sqlite3
import time
from contextlib import closing

import pytest

from bmsd.link import shared_memory
from bmsd.link.control_end import ControlLink
from bmsd.link.monitor_end import MonitorLink
from bmsd.logs.reader import Log
from bmsd.records.events import Event, EventKind
from bmsd.records.frames import joined
from bmsd.service.monitor import Monitor
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from bmsd.store.database import FILE_NAME, Store
from bmsd.store.startup import recall
from tests.packs import merged, small_pack, standing


class Stored:
    """The core, its link and its monitor in one process."""

    def __init__(self, folder, **changes):
        self.config = small_pack(**merged({"store": {"directory": str(folder), "save_interval_s": 1}}, changes))
        self.startup = recall(self.config)
        self.rig = Rig(self.config, scenario_from({"step_s": 0.05}), self.startup.stored)
        self.link = ControlLink(self.config, self.rig.snapshot, self.rig.bms.save, self.startup)
        self.reader = MonitorLink(self.link.monitor_fds[0])
        self.monitor = Monitor(self.config, self.reader)

    def run(self, duration_s, note=""):
        for _ in range(round(duration_s / self.rig.step_s)):
            self.rig.tick()
            self.rig.snapshot.events += [Event(self.rig.now_s, EventKind.NOTE, "note", detail=note)] * bool(note)
            self.link.publish(self.rig.now_s, self.rig.received, self.rig.sent)
            self.monitor.record()
        return self

    def stop(self):
        self.link.close(self.rig.now_s)
        self.monitor.record(last=True)
        for descriptor in self.link.monitor_fds:
            os.close(descriptor)


def notes(stored):
    return {note.name: note.detail for note in stored.startup.notes}


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[: len(raw) // 2], lambda raw: raw.replace(b'"mean"', b'"meen"'), lambda raw: b""]
)
def test_a_damaged_store_is_kept_and_blocks_closing_and_the_estimate_starts_vague(tmp_path, damage):
    first = Stored(tmp_path).run(120)
    first.stop()
    (tmp_path / FILE_NAME).write_bytes(damaged := damage((tmp_path / FILE_NAME).read_bytes()))
    second = Stored(tmp_path).run(1)
    assert next(tmp_path.glob("damaged-*.sqlite")).read_bytes() == damaged
    assert second.rig.snapshot.estimated.soc_sigma > first.rig.snapshot.estimated.soc_sigma
    assert "store_failed" in standing(second.rig)
    assert not second.rig.close()
    second.stop()


def test_a_store_that_cannot_be_written_stops_nothing(tmp_path):
    stored = Stored(tmp_path / "store").run(1)
    assert stored.rig.close()
    for path in (tmp_path / "store").iterdir():
        path.unlink()
    (tmp_path / "store").rmdir()
    stored.run(3)
    assert "store_unavailable" in standing(stored.rig)
    assert stored.rig.plant.connected
    stored.stop()


def test_a_changed_pack_starts_afresh_but_keeps_its_latches(tmp_path):
    first = Stored(tmp_path)
    first.rig.inject("crash")
    first.run(1).stop()
    second = Stored(tmp_path, limits={"soc_min": 0.1})
    assert notes(second)["configuration_changed"] == "limits"
    second.run(1).stop()
    third = Stored(tmp_path, pack={"series": 8}).run(1)
    assert "start afresh" in notes(third)["pack_changed"]
    assert "crash" in standing(third.rig)
    third.stop()


def test_a_store_of_a_later_release_is_left_as_it_is(tmp_path):
    Stored(tmp_path).run(1).stop()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        connection.execute("PRAGMA user_version = 2")
    before = (tmp_path / FILE_NAME).read_bytes()
    stored = Stored(tmp_path).run(2)
    stored.stop()
    assert "format 2" in notes(stored)["store"]
    assert (tmp_path / FILE_NAME).read_bytes() == before


@pytest.mark.slow
def test_the_log_book_is_bounded(tmp_path):
    Stored(tmp_path, store={"max_megabytes": 8}).run(200, note="x" * 300).stop()
    with closing(Store(tmp_path, read_only=True)) as store:
        entries = store.entries(10**6)
    assert (tmp_path / FILE_NAME).stat().st_size < 1.3e6
    assert entries[0].number >= 4000 > len(entries)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kills", [5, pytest.param(200, marks=pytest.mark.slow)])
def test_a_kill_at_any_moment_leaves_the_store_whole_with_all_that_was_reported_stored(tmp_path, kills):
    rng = random.Random(0)
    for _ in range(kills):
        stored = Stored(tmp_path)
        assert not stored.startup.lost
        if not (pid := os.fork()):
            try:
                stored.run(1e4, note="n")
            finally:
                os._exit(1)
        time.sleep(rng.uniform(0.02, 0.25))
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        words, reading = stored.reader.words, stored.reader.reading()
        for descriptor in stored.link.monitor_fds:
            os.close(descriptor)
        if reading is None or not words[shared_memory.EVENTS_STORED]:
            continue
        with closing(Store(tmp_path, read_only=True)) as store:
            store.verify()
            numbers = {entry.number for entry in store.entries(10**5) if entry.run == stored.reader.greeting.run}
        assert numbers >= set(range(1, words[shared_memory.EVENTS_STORED] + 1))
        assert (
            words[shared_memory.STATES_STORED] >= words[shared_memory.STATES] - 1 >= reading.snapshot.time_s / 1.2 - 2
        )


def test_the_black_box_reaches_from_30_s_before_a_fatal_fault_to_5_s_after(tmp_path):
    stored = Stored(tmp_path).run(40)
    stored.rig.inject("crash")
    stored.run(10).stop()
    with closing(Store(tmp_path, read_only=True)) as store:
        (entry,) = (each for each in store.entries(100, faults_only=True) if each.name == "crash")
    box = Log([tmp_path / "black-box" / entry.black_box])
    times_s = joined(frames.copy() for frames in box)["time_s"] + box.first_s - entry.time
    assert (times_s[0], times_s[-1]) == pytest.approx((-30, 5), abs=0.06)
