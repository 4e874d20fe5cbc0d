"""The three scenarios of Masopust (2024): the plant is the filter's own model, with 1 mV of noise.

The cell file says so, by stating a model error far below the noise.
"""

from pathlib import Path

import numpy as np
import pytest

from bmsd.cell.equations import CellState, advance, hold_for, terminal_v
from bmsd.cell.model import scaled_cell
from bmsd.cell.parameter_tables import build_tables
from bmsd.config.cell_file import load_cell_file
from bmsd.config.estimator import EstimatorSettings
from bmsd.estimation.soc.tuning import tuning_for
from bmsd.files import shipped
from bmsd.files.cycler.contents import LabRun
from bmsd.lab.time_series import estimate

TRUE_AH = 3.4
SCENARIOS = {
    # Ah believed, Ah missing at the start, Ah lost by the end, °C; then his RMSE of SOC, capacity and voltage.
    "wrong start": (2.0, 1000 / 3600, 0.0, 25.0, (0.34, 0.26, 2.7)),
    "fading capacity": (3.4, 0.3, 0.05, 25.0, (0.10, 0.0075, 1.0)),
    "beyond the tables": (3.4, 0.3, 0.0, 45.0, (0.15, 0.0070, 1.4)),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_his_figures_are_met(name):
    believed_ah, missing_ah, lost_ah, temperature_c, his = SCENARIOS[name]
    file = load_cell_file(shipped.CELLS / "panasonic-18650pf.toml").model_copy(update={"capacity_ah": believed_ah})
    cell = scaled_cell(file)._replace(tables=build_tables(file, error_ratio=0.02))
    cell = cell._replace(thermal=cell.thermal.scaled(1e6))  # his cell has one temperature
    rng, steps = np.random.default_rng(0), 40_000
    currents_a = (rng.uniform(0, 2, steps // 50).repeat(50) * np.where(np.arange(steps) // 8000 % 2, -1, 1)).clip(-2, 2)
    state, hold, rows = CellState(1 - missing_ah / TRUE_AH, temperature_c), hold_for(cell.tables, 1.0), []
    currents_a[0] = 0.0
    for step, current_a in enumerate(currents_a):
        capacity_ah = TRUE_AH - lost_ah * step / steps
        state = advance(cell.tables, state._replace(soh_capacity=capacity_ah / believed_ah), current_a, hold)
        rows.append((terminal_v(cell.tables, state, current_a), state.soc, capacity_ah))
    voltage_v, soc, capacity_ah = np.array(rows).T
    run = LabRun(
        Path(name),
        np.arange(steps, dtype=float),
        currents_a,
        voltage_v + rng.normal(0, 0.001, steps),
        np.full(steps, temperature_c),
        False,
    )
    settings = EstimatorSettings(
        voltage_offset_v=0, current_bias_a=0, capacity_sigma=max(abs(1 - believed_ah / TRUE_AH), 0.012)
    )
    results = estimate(run, cell, 1.0, tuning_for(settings, cell), limits=False)
    errors = (
        100 * (results.soc - soc),
        believed_ah * results.soh_capacity - capacity_ah,
        1e3 * (results.voltage_model_v - voltage_v),
    )
    ours = [float(np.sqrt(np.mean(error**2))) for error in errors]
    print(name, ours)
    assert np.all(np.array(ours) <= his)
