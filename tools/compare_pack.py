"""Two of Plett's alternatives against what the service runs: bar-delta filtering, and the model-predictive limit."""

import itertools

import numpy as np

from bmsd.cell.equations import CellState, advance, estimated_state, hold_for, terminal_v
from bmsd.cell.model import pack_cell
from bmsd.config.estimator import EstimatorSettings
from bmsd.control.voltage_limit import DISCHARGE, VoltageLimiter, by_voltage, note_present_voltages, set_direction
from bmsd.estimation.soc.bank import allocate_bank
from bmsd.estimation.soc.filtering import update_filters
from bmsd.estimation.soc.tuning import tuning_for
from bmsd.kernels.jit import bind
from bmsd.lab.literature.bar_delta import BarDelta
from bmsd.lab.literature.predictive import predictive_limit_a
from bmsd.records.estimates import Estimates
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import scenario_from
from tools.bench import median_us
from tools.bench_pack import CELLS, DRIVE, bench_config

FLOOR_V, HORIZON_S = 2.8, 10.0


def bar_delta_figures(duration_s: int = 5000) -> dict[str, float]:
    """Both get the same readings, each second, of a driven pack with a wide spread."""
    spread = {
        "soc": 0.9,
        "soc_spread": 0.02,
        "capacity_spread": 0.03,
        "resistance_spread": 0.1,
        "temperature_spread_k": 3,
    }
    config = bench_config()
    config = config.model_copy(update={"balancing": config.balancing.model_copy(update={"enabled": False})})
    rig, cell = Rig(config, scenario_from(DRIVE | {"step_s": 1, "cells": spread})), pack_cell(config.pack)
    bank = allocate_bank(cell.tables, tuning_for(EstimatorSettings(), cell), Estimates.allocate(CELLS).cells)
    rival, measured, errors = BarDelta(cell, CELLS), rig.snapshot.measured, []
    update, voltages_v = bind(update_filters, bank, example=(0.0, 0.0, True)), measured.cell_voltage.value
    for _ in range(duration_s):
        rig.tick()
        current_a, temperature_c = measured.current_a, float(rig.snapshot.believed.cells.temperature_c.mean())
        bank.samples.voltage_v[:], bank.samples.current_a[:] = voltages_v, current_a
        bank.samples.temperature_c[:] = rig.snapshot.believed.cells.temperature_c
        update(1.0, current_a, True)
        rival.update(1.0, current_a, temperature_c, voltages_v)
        errors.append([bank.estimates.soc - rig.plant.cells.soc, rival.soc - rig.plant.cells.soc])
    ours, theirs = 100 * np.sqrt(np.mean(np.square(errors[300:]), axis=(0, 2)))
    ours_apart, theirs_apart = 100 * np.sqrt(np.var(errors[300:], axis=2).mean(axis=0))
    return {
        "per_cell_rmse": ours,
        "bar_delta_rmse": theirs,
        "per_cell_rmse_about_mean": ours_apart,
        "bar_delta_rmse_about_mean": theirs_apart,
        "spread": 100 * rig.plant.cells.soc.std(),
        "per_cell_us": median_us(lambda: update(1.0, current_a, True), 200),
        "bar_delta_us": median_us(lambda: rival.update(1.0, current_a, temperature_c, voltages_v), 200),
    }


def limit_figures() -> dict[str, float]:
    """Each method's error in C against the model's exact limit, over SOC, temperature and load. No margins."""
    cell, cells, errors_c = pack_cell(bench_config().pack), Estimates.allocate(1).cells, []
    tables = cell.tables._replace(surfaces=cell.tables.surfaces * [1, 0, 0, 1, 1, 1, 1, 1, 1])
    limiter, hold = VoltageLimiter.allocate(cell._replace(tables=tables), cells), hold_for(tables, HORIZON_S)
    limiter.covered[:, 2], currents_a = np.inf, np.linspace(0, 12 * tables.capacity_ah, 3000)
    cells.soc_sigma[:] = cells.soh_resistance_sigma[:] = cells.voltage_offset_v[:] = cells.hysteresis[:] = 0
    cells.soh_capacity[:] = cells.soh_resistance[:] = 1
    for cells.soc[0], cells.temperature_c[0], load_c in itertools.product((0.3, 0.5, 0.8), (-10, 5, 25), (0, 0.5)):
        cells.polarisation_a[:] = load_a = load_c * tables.capacity_ah
        state = CellState(*estimated_state(cells, 0))
        ends_v = np.array([terminal_v(tables, advance(tables, state, each, hold), each) for each in currents_a])
        exact_a = currents_a[np.argmax(ends_v < FLOOR_V)]
        note_present_voltages(limiter, load_a)
        set_direction(limiter, DISCHARGE, HORIZON_S)
        bisect = bind(by_voltage, limiter, hold, FLOOR_V, currents_a[-1], 0)
        predict = bind(predictive_limit_a, tables, state, load_a, HORIZON_S, FLOOR_V)
        errors_c.append((np.array([bisect()[0], predict()]) - exact_a) / tables.capacity_ah)
    (bisection_low, predictive_low), (bisection_high, predictive_high) = (
        np.min(errors_c, axis=0),
        np.max(errors_c, axis=0),
    )
    return {
        "bisection_low_c": bisection_low,
        "bisection_high_c": bisection_high,
        "predictive_low_c": predictive_low,
        "predictive_high_c": predictive_high,
        "bisection_us": median_us(bisect, 500),
        "predictive_us": median_us(predict, 500),
    }


if __name__ == "__main__":
    for name, value in (bar_delta_figures() | limit_figures()).items():
        print(f"{name:28}{value:8.3g}")
