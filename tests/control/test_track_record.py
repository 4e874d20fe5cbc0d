"""Margins that follow what the pack has shown."""

import json

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.signal import lfilter

from bmsd.cell.model import scaled_cell
from bmsd.config.cell_file import load_cell_file
from bmsd.config.root import load_config
from bmsd.control.track_record import slow_sag_known
from bmsd.core import Bms
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.lab.time_series import estimate
from bmsd.logs.reader import Log
from bmsd.records.commands import Constraint, Horizon
from bmsd.records.stored import StoredState
from bmsd.replay.session import Session
from tests.control.test_limits import UNRATED
from tests.packs import LFP, closed_rig, rig_for, small_pack

TEN_S, FLOOR_V = Horizon.PULSE_10S, 2.5
# The datasheet of the simulated Panasonic cell, on another maker's file.
BORROWED = {
    "pack": {"cell": "lg-18650hg2", "cell_capacity_ah": 2.9, "cell_resistance_ohm": 0.04},
    "ratings": UNRATED,
}
BORROWED_LFP = {
    "pack": {"cell": "generic-lfp", "cell_capacity_ah": 2.06, "parallel": 29},
    "ratings": LFP["ratings"] | UNRATED,
}


def borrowed_rig(sensors=None, **cells):
    scenario = {"step_s": 0.1, "circuit": {"fuse_a": 1e4}, "sensors": sensors or {}}
    rig = closed_rig(scenario | {"cells": {"file": "panasonic-18650pf", "soc": 0.6} | cells}, **BORROWED)
    rig.run(5)
    return rig


def drive(rig, loads_a=(150, 0, 200, 50, 0) * 3):
    for rig.plant.load_a in loads_a:
        rig.run(7)


def limit_a(rig):
    return rig.bms.controller.limits.own_discharge_a(TEN_S)


def doubt_left(bms):
    return 1 - slow_sag_known(bms.controller.limits.state.limiter.shown)


def lowest_v_when_held(rig):
    rig.inject("load_ignores_limits", limit_a(rig))
    rig.run(10)
    assert rig.plant.connected
    return rig.plant.world.pack.whole.lowest_v


@pytest.mark.parametrize("sensors", [{}, {"cell_period_s": 2.35, "voltage_lag_s": 0.05}], ids=["quick", "slow"])
def test_a_drive_earns_a_smaller_margin_and_the_limit_still_holds(sensors):
    fresh, driven = borrowed_rig(sensors), borrowed_rig(sensors)
    drive(driven)
    fresh_v, driven_v = lowest_v_when_held(fresh) - 2.8, lowest_v_when_held(driven) - 2.8
    assert 0 < driven_v < 0.7 * fresh_v
    assert fresh_v < 0.45, "half of the 0.9 V above the floor is usable from the start"


@pytest.mark.parametrize(
    "cells",
    [{"resistance": 2.0}, {"soc": 0.25}, {"odd": [{"cell": 5, "resistance": 2.0}]}, {"temperature_c": -5}],
    ids=["worn", "low", "one weak cell", "cold"],
)
def test_a_pack_that_is_worse_than_its_file_is_held_inside_its_window(cells):
    rig = borrowed_rig(**cells)
    drive(rig, (100, 0, 130, 30, 0) * 2)
    assert lowest_v_when_held(rig) > 2.8


@pytest.mark.parametrize("soc", [0.15, 0.3])
def test_a_borrowed_plateau_does_not_hide_the_knee_behind_it(soc):
    scenario = {"step_s": 0.1, "circuit": {"fuse_a": 1e4}, "cells": {"file": "a123-lfp", "soc": soc}}
    pack = {"cell": "generic-lfp", "cell_capacity_ah": 2.06, "parallel": 29}
    rig = closed_rig(scenario, pack=pack, ratings=LFP["ratings"] | UNRATED)
    drive(rig, (0, 100, 0, 130, 30, 0))
    assert limit_a(rig) > 60
    assert lowest_v_when_held(rig) > 2.5


def test_what_was_shown_outlasts_a_night_but_not_a_year_or_another_cell():
    rig = borrowed_rig()
    drive(rig)
    saved = json.loads(json.dumps(rig.bms.save()))
    other = small_pack(**BORROWED | {"pack": BORROWED["pack"] | {"cell_resistance_ohm": 0.03}})
    assert doubt_left(Bms(rig.config, StoredState(saved, 12 * 3600))) < 0.2
    for config, off_s in ((rig.config, 365 * 86400), (rig.config, np.nan), (other, 0)):
        assert doubt_left(Bms(config, StoredState(saved, off_s))) > 0.99

    rig.restart(12 * 3600)
    rig.run(5)
    remembered_a = limit_a(rig)
    del saved["controller"]["track_record"]  # as an earlier release stored it
    rig._start_bms(StoredState(saved, 12 * 3600))
    rig.run(5)
    assert remembered_a > 1.1 * limit_a(rig) > 0


def test_what_a_warm_pack_has_shown_earns_little_in_the_cold():
    rig = borrowed_rig()
    drive(rig)
    assert doubt_left(rig.bms) < 0.2
    rig.plant.world.pack.whole.ambient_c = -5
    rig.restart(86400)
    rig.run(5)
    assert doubt_left(rig.bms) > 0.7


def test_the_limits_stand_in_full_as_soon_as_every_cell_has_been_read():
    rig = rig_for({"sensors": {"cell_period_s": 2.35}}, mode="observe")
    assert rig.run_until(lambda: rig.snapshot.estimated.trusted and rig.snapshot.believed.temperature_min_c > 0, 5)
    limits = rig.snapshot.commands.discharge
    assert (limits.current_a[TEN_S], limits.constraint[TEN_S]) == (pytest.approx(200, rel=0.01), Constraint.CELL_RATING)


@pytest.mark.slow
@pytest.mark.parametrize("resistance_ohm", [0.04, pytest.param(0.02, marks=pytest.mark.by_hand)])
def test_a_borrowed_file_allows_no_pulse_that_took_a_real_cell_to_its_floor(data, resistance_ohm):
    cell = scaled_cell(load_cell_file(shipped.CELLS / "lg-18650hg2.toml"), 1, 2.9, resistance_ohm)
    cell = cell._replace(file=cell.file.model_copy(update={"voltage_min_v": FLOOR_V}))
    harmful, comfortable = [], []
    for path in sorted((data / "cells/panasonic_18650pf").glob("hppc_*")):
        time_s, current_a, voltage_v, temperature_c, _ = np.loadtxt(path, delimiter=",", skiprows=1).T
        limits_a = estimate(LabRun(path, time_s, current_a, voltage_v, temperature_c, False), cell).discharge_limit_a
        edges = np.flatnonzero(np.diff(current_a > 1.2))
        for before, last in zip(edges[::2], edges[1::2], strict=False):
            pulse = slice(before + 1, last + 1)
            share = limits_a[before] / np.median(current_a[pulse])
            if voltage_v[pulse].min() < FLOOR_V + 0.01:
                harmful.append(share)
            elif voltage_v[pulse].min() > 2.7 and np.ptp(time_s[pulse]) > 9:
                comfortable.append(share >= 1)
    print(f"{len(harmful)} harmful, limit at most {max(harmful):.2f}; {sum(comfortable)} of {len(comfortable)} others")
    assert max(harmful) < 1
    assert np.mean(comfortable) > 0.9


def replayed_drive(data, path):
    """For every tick: time, current and limit. For every reading: cell, time and voltage."""
    config = load_config(shipped.CONFIG / "examples/formula-student.toml", [data / "can/waterloo/2024CAR.dbc"])
    session, ticks, readings, read_s = Session(config), [], [], np.full(140, -np.inf)

    def note(snapshot, _):
        cells, share = snapshot.measured.cell_voltage, snapshot.faults.discharge_share
        own_a = session.bms.controller.limits.own_discharge_a(TEN_S) if share else np.nan
        ticks.append((snapshot.time_s, snapshot.measured.current_a, own_a))
        readings.extend((cell, cells.time_s[cell], cells.value[cell]) for cell in np.flatnonzero(cells.time_s > read_s))
        read_s[:] = cells.time_s

    session.on_tick = note
    for frames in Log([path], config.buses):
        session.feed(frames)
    return np.array(ticks).T, np.array(readings).T


def most_in_hindsight_a(time_s, current_a, readings):
    """The 10 s current to the floor, by a plain RC circuit that is fitted to the whole drive."""
    cells, read_s, volts = readings[:, readings[1] > 3]
    cells, constants_s, step_s = cells.astype(int), np.array([0.7, 6, 40]), time_s[1] - time_s[0]
    current_a, before_a = np.nan_to_num(current_a), np.nanmean(current_a[:300])
    pairs_a = [lfilter([1 - a], [1, -a], current_a - before_a) + before_a for a in np.exp(-step_s / constants_s)]
    states = np.array([current_a, *pairs_a, np.cumsum(current_a) * step_s / 3600])
    read = np.array([np.interp(read_s - 0.05, time_s, each) for each in states])

    def centred(values):
        return values - (np.bincount(cells, values) / np.bincount(cells))[cells]

    *ohms, drain_v_per_ah = nnls(np.transpose([centred(each) for each in read]), -centred(volts))[0]
    drain_v_per_ah, kept = max(drain_v_per_ah, 0.8 / 17.8), np.r_[0, np.exp(-10 / constants_s)]
    most_a = []
    for cell in range(140):  # each has its own rest voltage, and is drawn toward the pack's resistance and drain
        own = cells == cell
        rows = np.c_[np.ones(own.sum()), -(ohms @ read[:4, own]), -read[4, own]]
        wanted = np.r_[volts[own], 0.3, 0.1 * drain_v_per_ah]
        rest_v, ratio, drain = np.linalg.lstsq(np.r_[rows, [[0, 0.3, 0], [0, 0, 0.1]]], wanted, rcond=None)[0]
        idle_v = rest_v - ratio * (ohms * kept) @ states[:4] - drain * states[4]
        most_a.append((idle_v - FLOOR_V) / (ratio * (ohms @ (1 - kept)) + max(drain, 0) * 10 / 3600))
    return np.min(most_a, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "postregen193",
        *(
            pytest.param(name, marks=pytest.mark.by_hand)
            for name in ("autocross12", "autocross2", "brechin22", "michigan14", "postregen209")
        ),
    ],
)
def test_a_racing_car_may_draw_much_of_what_it_could_and_never_more(data, name):
    (time_s, current_a, limits_a), readings = replayed_drive(data, data / f"can/waterloo/drive_{name}.log.gz")
    shares = limits_a / most_in_hindsight_a(time_s, current_a, readings)
    shares = shares[np.argmax(limits_a > 0) :]
    print(f"{name}: median {np.nanmedian(shares):.2f}, highest {np.nanmax(shares):.2f}")
    assert np.nanmax(shares) < 1
    assert np.nanmedian(shares) > 1 / 3
    for sag_s in readings[1, readings[2] < FLOOR_V]:
        before = (time_s > sag_s - 1) & (time_s <= sag_s)
        assert np.nanmax(limits_a[before]) < np.nanmax(current_a[before])


@pytest.mark.parametrize(
    ("changes", "file", "soc", "loads_a"),
    [
        (BORROWED, "panasonic-18650pf", 0.25, (120, 0, -40, 150, 40, 0) * 3),
        (BORROWED_LFP, "a123-lfp", 0.25, (100, 0, -100, 0) * 4),
    ],
    ids=["NCA", "LFP"],
)
def test_pulses_earn_nothing_for_the_continuous_limit(changes, file, soc, loads_a):
    rig = closed_rig({"step_s": 0.2, "circuit": {"fuse_a": 1e4}, "cells": {"file": file, "soc": soc}}, **changes)
    drive(rig, loads_a)
    rig.inject("load_ignores_limits", rig.bms.controller.limits.own_discharge_a(Horizon.CONTINUOUS))
    rig.run(120)
    assert rig.plant.world.pack.whole.lowest_v > rig.config.ratings.cell_voltage_min_v


@pytest.mark.parametrize("fault", ["reversed current", "frozen cells"])
def test_what_a_failed_sensor_taught_gives_no_unsafe_limit_after_the_repair(fault):
    rig = borrowed_rig()
    if fault == "frozen cells":
        faults = [rig.inject("reading_stuck", signal="cell_voltage", cell=cell) for cell in range(12)]
    else:
        faults = [rig.inject("reading_gain", -1, signal=signal) for signal in ("current", "second_current")]
    drive(rig, (60, 0, -20, 80, 20, 0) * 3)
    for each in faults:
        rig.plant.remove(each)
    rig.restart(600)
    assert rig.close()
    rig.run(5)
    assert not abs(rig.snapshot.measured.cell_voltage_lag_s) > 0.05
    assert lowest_v_when_held(rig) > 2.8
