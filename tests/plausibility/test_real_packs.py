"""The safety stages on recorded packs. What is healthy and what failed is model-labelled from the data."""

import gzip

import numpy as np
import pytest

import bmsd
from bmsd.files import shipped
from bmsd.records.measurements import Request
from tests.set_readings import CELLS, Bench

COLLAPSE_S = 7_307_269
ROAD = {
    "mode": "observe",
    "signals": {"pack_voltage": False, "second_current": False, "link_voltage": False},
    "ratings": {
        "cell_voltage_min_v": 2.8, "cell_voltage_max_v": 4.25, "discharge_current_a": 400, "charge_current_a": 300,
        "peak_discharge_current_a": 400, "peak_charge_current_a": 300,
    },
}  # fmt: skip


def rows(data, car, start_s, end_s):
    """Time, current, temperature and the cells."""
    kept = []
    with gzip.open(data / f"packs/road_cars/{car}.csv.gz", "rt") as lines:
        cells = next(lines).count(",v")
        for line in lines:
            if (time_s := float(line[: line.index(",")])) > end_s:
                break
            if time_s >= start_s:
                kept.append(line)
    table = np.genfromtxt(kept, delimiter=",", usecols=range(3 + cells))
    table[:, 3:][(table[:, 3:] < 0.1) | (table[:, 3:] > 5.5)] = np.nan
    return table


def driven(table, step_s):
    """One row at each tick, and a restart for each long gap."""
    pack = {"series": table.shape[1] - 3, "parallel": 1, "cell_capacity_ah": 120}
    bench = Bench(step_s, Request.OFF, pack=pack, **ROAD)
    for row, gap_s in zip(table, np.diff(table[:, 0], prepend=0), strict=True):
        if gap_s > 100 * step_s:
            bench.restart(gap_s)
        bench.flow(row[1])
        bench.temperatures_c[:], bench.cells_v[:] = row[2], row[3:]
        bench.tick()
    return bench


def test_the_collapse_of_a_real_cell_trips_within_seconds_and_not_before(data):
    table = rows(data, "car4", COLLAPSE_S - 6, COLLAPSE_S + 3)
    assert not driven(table[table[:, 0] < COLLAPSE_S], 1).events
    assert driven(table, 1).standing["cell_undervoltage"].cell == 31


def test_a_gateway_that_repeats_its_values_while_a_sweep_catches_up_misreads_no_cell(data):
    """A charge ends, and the cells show it one after another over 20 s."""
    assert "cell_voltage_misread" not in {event.name for event in driven(rows(data, "car1", 1175, 1205), 1).events}


@pytest.mark.slow
@pytest.mark.by_hand
@pytest.mark.parametrize(("car", "step_s", "end_s"), [("car1", 1, 23_000), ("car2", 30, 1.7e6), ("car4", 30, 1e6)])
def test_the_sign_of_a_real_cars_current_is_doubted_only_once_it_is_turned_round(data, car, step_s, end_s):
    table = rows(data, car, 0, end_s)[:, : 3 + CELLS]
    for sign in (1, -1):
        table[:, 1] *= sign
        assert ("current_sign_reversed" in {event.name for event in driven(table, step_s).events}) == (sign < 0)


@pytest.mark.slow
def test_a_racing_car_that_boots_closes_and_opens_raises_no_alarm_about_its_readings(data):
    car = data / "can/waterloo"
    config = shipped.CONFIG / "examples/formula-student.toml"
    result = bmsd.replay(car / "drive_michigan14.log.gz", config=config, dbc=car / "2024CAR.dbc")
    acted = {fault["name"] for fault in result.summary["faults"] if fault["severity"] in ("derate", "fatal")}
    assert acted <= {"cell_voltage_late", "cell_voltage_stale"}  # the logger does drop frames
    assert np.nanmin(result.pack["temperature_min_c"]) > 10
