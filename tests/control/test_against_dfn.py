"""Limits and charging with PyBaMM's DFN as the plant. The cell file was identified from its simulated tests."""

import numpy as np
import pytest

from bmsd.cell.model import scaled_cell
from bmsd.config.cell_file import load_cell_file
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.lab.identify.procedure import identify
from bmsd.lab.time_series import Series, estimate
from bmsd.records.commands import ChargeState
from bmsd.records.measurements import Input, Request
from tests.goals import goal
from tests.packs import Stand, rig_for
from tools.dfn import HIGH_V, LOW_V, NOMINAL_AH, TEMPERATURES_C, Dfn, simulated_life, simulated_tests

pytestmark = pytest.mark.slow
CELL = scaled_cell(load_cell_file(shipped.CELLS / "lg-m50-simulated.toml"))
CAPACITY_AH = CELL.tables.capacity_ah
MOST_A = 2 * NOMINAL_AH


def largest(holds, high, halvings=8):
    low = 0.0
    for _ in range(halvings):
        low, high = ((low + high) / 2, high) if holds((low + high) / 2) else (low, (low + high) / 2)
    return low


def keeps_the_window(plant, current_a):
    voltages_v = plant.copy().hold(current_a, 10, 10)
    return voltages_v.min() >= LOW_V if current_a > 0 else voltages_v.max() <= HIGH_V


def test_the_ten_second_limit_never_crosses_a_voltage_limit_and_wastes_little():
    shares, crossings = {1: [], -1: []}, []
    for temperature_c in TEMPERATURES_C:
        for soc in (0.2, 0.35, 0.5, 0.7, 0.85):
            rested = Dfn(temperature_c).rest_at((1 - soc) * CAPACITY_AH)
            for prior_c in (0, 1, 2, -0.5):
                plant = rested.copy()
                plant.hold(prior_c * NOMINAL_AH, 60, 60)
                results = estimate(plant.run(), CELL)
                for sign, limit_a in ((1, results.discharge_limit_a[-1]), (-1, results.charge_limit_a[-1])):
                    most_a = largest(
                        lambda size_a, sign=sign, plant=plant: keeps_the_window(plant, sign * size_a), 120, 10
                    )
                    shares[sign].append(limit_a / most_a)
                    if not keeps_the_window(plant, sign * limit_a):
                        crossings.append((temperature_c, soc, prior_c, sign * limit_a, most_a))
    print(
        {sign: np.quantile(each, [0, 0.5, 1]).round(3) for sign, each in shares.items()},
        np.median(shares[1] + shares[-1]),
    )
    assert not crossings
    assert np.median(shares[1] + shares[-1]) >= 0.9


def charged_by_bmsd(plant, step_s, stay_s=0.0, **charging):
    """The whole core commands the charger. Returns the time that current flowed."""
    changes = {
        "pack": {"series": 1, "parallel": 1, "cell": "lg-m50-simulated"},
        "ratings": {
            "cell_voltage_min_v": LOW_V,
            "discharge_current_a": 20,
            "peak_discharge_current_a": 20,
            "charge_current_a": MOST_A,
            "peak_charge_current_a": MOST_A,
            "charge_temperature_min_c": -10,
        },
        "signals": {"pack_voltage": False},
        "charging": charging,
    }
    rig = rig_for({"step_s": step_s}, **changes)
    stand, start_s, flowing_s = Stand(rig, 0, plant.rows[-1, 2], plant.temperature_c), plant.rows[-1, 0], 0.0
    rig.plant.instruments.channels["gain"][Input.LINK_VOLTAGE] = plant.rows[-1, 2] / rig.plant.cells.voltage_v[0]
    rig.run(1800)
    rig.plant.plugged = True
    assert rig.close(Request.CHARGE)
    rig.plant.instruments.channels["held"][Input.LINK_VOLTAGE] = True
    while rig.snapshot.commands.charge_state is not ChargeState.COMPLETE:
        assert rig.plant.connected
        current_a = -rig.snapshot.commands.charger_current_a
        stand.show(current_a, voltage_v := plant.hold(current_a, step_s)[-1], plant.temperature_c)
        rig.plant.instruments.readings[Input.LINK_VOLTAGE] = voltage_v
        flowing_s += step_s * (current_a < 0)
        rig.tick()
    cells = rig.snapshot.estimated.cells
    assert abs(cells.soc[0] - (1 - plant.removed_ah / CAPACITY_AH)) < 3 * cells.soc_sigma[0], "outside its own bound"
    plant.hold(0.0, max(start_s + stay_s - plant.rows[-1, 0], 1.0))
    return flowing_s


def constant_current_s(plant, current_a, until_ah):
    """To the same charge, with the voltage held at its limit. Infinite if the anode falls below 0 V."""
    start_s = plant.rows[-1, 0]
    while plant.removed_ah > until_ah + 1e-6:
        step_s = min(30.0, 3600 * (plant.removed_ah - until_ah) / current_a)
        while plant.copy().hold(-current_a, step_s)[-1] > HIGH_V:
            current_a *= 0.98
        plant.hold(-current_a, step_s)
        if plant.rows[-1, 3] < 0:
            return np.inf
    return plant.rows[-1, 0] - start_s


@pytest.mark.parametrize("temperature_c", TEMPERATURES_C)
def test_charging_keeps_the_anode_above_zero_and_beats_the_best_constant_current(temperature_c):
    low = Dfn(temperature_c).rest_at(0.9 * CAPACITY_AH)
    plant = low.copy()
    ours_s = charged_by_bmsd(plant, 5.0, target_soc=0.8)
    best_a = largest(lambda current_a: constant_current_s(low.copy(), current_a, plant.removed_ah) < np.inf, MOST_A)
    theirs_s = constant_current_s(low.copy(), best_a, plant.removed_ah)
    print(f"{temperature_c} °C: {ours_s / 60:.0f} min for {theirs_s / 60:.0f}, anode {plant.rows[:, 3].min():.4f} V")
    assert 0.79 < 1 - plant.removed_ah / CAPACITY_AH < 0.83
    assert plant.rows[:, 3].min() > 0
    assert ours_s < 0.85 * theirs_s
    goal("SOC beyond the target", abs(0.2 - plant.removed_ah / CAPACITY_AH), 0.015)


def test_an_overnight_plan_is_ready_in_time_and_grows_less_sei_than_charging_at_once():
    low, night_s, grown_ah, ends = Dfn(25.0, sei=True).rest_at(0.8 * CAPACITY_AH), 10 * 3600, [], []
    for plan in ({}, {"ready_in_s": night_s}):
        plant = low.copy()
        charged_by_bmsd(plant, 10.0, night_s, target_soc=0.9, **plan)
        assert plant.rows[-1, 0] - low.rows[-1, 0] <= night_s + 2
        assert 0.89 < 1 - plant.removed_ah / CAPACITY_AH < 0.94
        assert (plant.rows[len(low.rows) :, 1] <= 0).all()
        ends.append(1 - plant.removed_ah / CAPACITY_AH)
        grown_ah.append(plant.sei_ah - low.sei_ah)
    print(f"{100 * (1 - grown_ah[1] / grown_ah[0]):.0f}% less SEI, ending at {ends}")
    assert grown_ah[1] < 0.8 * grown_ah[0]
    goal("SOC beyond the target", max(abs(end - 0.9) for end in ends), 0.015)


def test_full_cycles_show_a_loss_of_lithium_that_leaves_the_upper_curve_as_it_was():
    life, starts_s, capacities_ah = simulated_life(80)
    rows, true = np.searchsorted(life.time_s, starts_s), capacities_ah / capacities_ah[0]
    early = LabRun(life.path, *(column[: rows[3]] for column in Series.of(life)), False)
    found = estimate(life, scaled_cell(identify([early], "Ecker").cell), limits=False)
    errors = found.soh_capacity[rows[3:]] - true[3:]
    inside = np.mean(np.abs(errors) < 3 * found.soh_capacity_sigma[rows[3:]])
    print(f"down to {true[-1]:.2f}: RMSE {100 * np.sqrt(np.mean(errors**2)):.2f}, {inside:.0%} inside 3σ")
    assert true[-1] < 0.9
    assert inside >= 0.95
    assert np.sqrt(np.mean(errors**2)) < 0.02
    goal("capacity RMSE", np.sqrt(np.mean(errors**2)), 0.015)


@pytest.mark.by_hand
def test_identify_finds_the_depletion_that_the_shipped_file_has():
    found, shipped_one = identify(simulated_tests(), "M50").cell.depletion, CELL.file.depletion
    assert found.model_dump() == pytest.approx(shipped_one.model_dump(), rel=0.05)
