"""`Bms.step` as the data flow: what each stage can reach, and what it changes."""

import copy
import dataclasses
import functools
import pickle
import re
import types

import numpy as np
import pytest

from bmsd.core import Bms
from bmsd.errors import InputError
from bmsd.records.frames import joined
from bmsd.records.last_tick import LastTick
from bmsd.records.stored import StoredState
from tests.packs import small_pack
from tests.rigs import loaded_rig, plugged_rig

# The attribute of Bms, its method, and the record that it writes.
STAGES = (
    ("sensors", "read", "measured"),
    ("plausibility", "check", "believed"),
    ("estimator", "update", "estimated"),
    ("health", "update", "health"),
    ("protection", "check", "faults"),
    ("contactors", "decide", "contactors"),
    ("controller", "decide", "commands"),
    ("publisher", "due", None),
)
RECORDS = ("host", *(record for _, _, record in STAGES if record))


def reachable(start):
    """Objects by their id. A view counts as the array that it is a view of."""
    found, pending = {}, [start]
    while pending:
        if id(each := pending.pop()) in found:
            continue
        found[id(each)] = each
        if isinstance(each, np.ndarray | np.void):
            pending.append(each.base)
        elif isinstance(each, list | tuple | dict):
            pending += each.values() if isinstance(each, dict) else each
        elif isinstance(each, functools.partial):
            pending += each.args
        elif isinstance(each, types.MethodType):
            pending.append(each.__self__)
        elif type(each).__module__.startswith("bmsd.") and not isinstance(each, int | str):
            pending += [getattr(each, name) for name in getattr(each, "__slots__", None) or vars(each)]
    return found


def mutable_in(start):
    return {
        key for key, each in reachable(start).items() if isinstance(each, np.ndarray) or dataclasses.is_dataclass(each)
    }


def watch(bms, stage, method, look):
    """`look(arguments, call)` stands in for the method, and `call()` runs it."""
    real = getattr(bms, stage)
    stand_in = {method: lambda *arguments: look(arguments, lambda: getattr(real, method)(*arguments))}
    setattr(bms, stage, types.SimpleNamespace(**stand_in))
    return real


@pytest.mark.parametrize(("stage", "method", "record"), STAGES[:-1])
def test_a_stage_can_reach_no_record_but_its_own_and_those_that_step_hands_it(stage, method, record):
    rig, handed = loaded_rig(), []
    real = watch(rig.bms, stage, method, lambda arguments, call: handed.extend(arguments) or call())
    rig.tick()
    allowed = mutable_in([handed, getattr(rig.snapshot, record)])
    assert id(getattr(rig.snapshot, record)) in mutable_in(real)
    assert id(rig.snapshot) not in allowed
    assert (mutable_in(real) & mutable_in(rig.snapshot)) <= allowed


def test_of_a_later_stage_a_stage_is_handed_nothing_but_the_last_tick():
    rig, written = loaded_rig(), [None]

    def look(record, arguments, call):
        records = [each for each in arguments if dataclasses.is_dataclass(each) and not isinstance(each, LastTick)]
        assert all(any(each is earlier for earlier in (rig.snapshot.host, *written)) for each in records)
        written.append(call())
        assert written[-1] is getattr(rig.snapshot, record)
        return written[-1]

    for stage, method, record in STAGES[:-1]:
        watch(rig.bms, stage, method, functools.partial(look, record))
    rig.tick()
    assert len(written) == len(STAGES)


@pytest.mark.parametrize("make_rig", [loaded_rig, plugged_rig])
def test_a_stage_changes_only_its_own_record(make_rig):
    rig, changed = make_rig(), set()
    contents = lambda: {name: pickle.dumps(getattr(rig.snapshot, name)) for name in RECORDS}  # noqa: E731

    def look(stage, arguments, call):
        before, result = contents(), call()
        changed.update((stage, name) for name, content in contents().items() if content != before[name])
        return result

    for stage, method, _ in STAGES:
        watch(rig.bms, stage, method, functools.partial(look, stage))
    rig.run(1.5)
    rig.snapshot.host.stopping = True
    rig.snapshot.host.clear_requests += 1
    rig.run(1.5)
    assert changed == {(stage, record) for stage, _, record in STAGES if record}


def test_records_keep_their_arrays_and_are_numbers_but_for_a_few_words():
    """A kernel that is bound to an array would miss a new one, and only numbers can live in compiled code."""
    rig = plugged_rig()
    arrays = {key: each for key, each in reachable(rig.snapshot).items() if isinstance(each, np.ndarray)}
    rig.run(3)
    assert arrays.keys() == {key for key, each in reachable(rig.snapshot).items() if isinstance(each, np.ndarray)}

    def others(record, prefix):
        for name in getattr(record, "_fields", None) or record.__slots__:
            if dataclasses.is_dataclass(value := getattr(record, name)) or hasattr(value, "_fields"):
                yield from others(value, f"{prefix}{name}.")
            elif not isinstance(value, int | float | np.ndarray):
                yield prefix + name

    bars = {f"faults.{name}_bar.name" for name in ("drive", "charge", "charge_current")}
    lists = {"events", "faults.table", "faults.states", "faults.standing"}
    assert set(others(rig.snapshot, "")) == {*bars, *lists, "contactors.refusal"}


def test_frames_count_the_same_however_numpy_has_laid_them_out():
    rig, batches = loaded_rig(), []
    rig.run_until(lambda: batches.append(copy.copy(rig.received)), 1)
    frames = joined(batches)
    forms = frames, np.concatenate(batches), frames.repeat(2)[::2], batches
    sums_v = []
    for form in forms:
        bms = Bms(rig.config)
        bms.step(rig.now_s, form)
        sums_v.append(bms.snapshot.measured.cell_sum_v)
    assert sums_v == pytest.approx([rig.plant.world.pack.whole.voltage_v] * len(forms), abs=0.1)


@pytest.mark.parametrize("received", [None, b"\0" * 80, [object()], np.zeros(10)])
def test_what_is_no_frame_is_refused(received):
    with pytest.raises(InputError, match="received: should be frames"):
        Bms(small_pack()).step(0.0, received)


def test_frames_stamped_by_a_clock_that_is_ahead_still_go_stale():
    rig = loaded_rig()
    bms = Bms(rig.config)
    for _ in range(round(3 / rig.config.rates.loop_s)):
        rig.tick()
        frames = rig.received.copy()
        frames["time_s"] += 1.7e9
        bms.step(rig.now_s, frames)
    assert bms.snapshot.measured.current_a == pytest.approx(rig.plant.current_a, abs=1)
    for second in range(1, 20):
        bms.step(rig.now_s + second, [])
    assert np.isnan(bms.snapshot.measured.current_a)
    assert {"cell_voltage_stale", "current_stale"} <= {fault.diagnosis.name for fault in bms.snapshot.faults.standing}


@pytest.mark.parametrize("stored", [{"estimator": {}}, StoredState("{}", 10), StoredState({}, None)])
def test_what_is_no_stored_state_is_refused(stored):
    with pytest.raises(InputError, match="stored: should be `StoredState"):
        Bms(small_pack(), stored)


def test_a_core_built_again_shares_no_array_with_the_last():
    first, second = (Bms(small_pack()) for _ in range(2))
    ours, theirs = ((*bms.publisher.schedule, *bms.estimator.bank.tables[:3]) for bms in (first, second))
    assert not any(map(np.shares_memory, ours, theirs))


def test_a_core_built_again_reads_files_that_have_changed(tmp_path):
    cell, dbc = tmp_path / "cell.toml", tmp_path / "car.dbc"
    cell.write_text(small_pack().pack.cell.read_text())
    for capacity_ah, can_id in ((2.5, 256), (3.5, 257)):
        cell.write_text(re.sub(r"(?m)^capacity_ah = .*", f"capacity_ah = {capacity_ah}", cell.read_text()))
        dbc.write_text(f'VERSION ""\nBU_: B\nBO_ {can_id} Cell: 2 B\n SG_ Volts : 0|16@1+ (0.001,0) [0|0] "V" B\n')
        pack = {"series": 1, "parallel": 1, "cell": str(cell)}
        bms = Bms(small_pack(mode="observe", pack=pack, dbc=str(dbc), signals={"cell_voltage": "Volts"}))
        assert bms.estimator.bank.tables.capacity_ah == capacity_ah
        assert bms.sensors.wanted_ids(0) == [(can_id, False)]
