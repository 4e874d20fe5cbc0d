"""`bmsd.simulate`"""

import math
from collections.abc import Callable
from contextlib import closing
from typing import Any, Final

import numpy as np

from bmsd.config.root import ConfigLike
from bmsd.errors import InputError, naming_files
from bmsd.files.paths import PathLike, path_of, refuse_to_overwrite
from bmsd.pacing import Every
from bmsd.results.progress import progress_bar
from bmsd.results.recording import CELL_COLUMNS, PACK_COLUMNS, FaultList, cell_columns, pack_row
from bmsd.results.run_result import CELLS_FILE, PACK_FILE, ResultTable, RunResult, as_json, write_summary
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import Scenario, ScenarioLike, load_scenario
from bmsd.sim.summary import summarise, true_usable

_TRUE_PACK: Final = ("true_soc", "true_current_a", "true_soc_min", "true_soc_max", "speed_kmh", "connected")
_TRUE_CELLS: Final = ("true_soc", "true_soh_capacity", "true_soh_resistance", "true_core_temperature_c")
_CELL_ROWS_EVERY: Final = 10


def simulate(
    scenario: ScenarioLike,
    config: ConfigLike | None = None,
    *,
    out: PathLike | None = None,
    keep_tables: bool = True,
    progress: bool = False,
) -> RunResult:
    """Run a scenario in closed loop, with the truth beside each estimate.

    `config` replaces the scenario's configuration. With `out`, the files of `bmsd simulate` are written to that folder.
    Without `keep_tables`, `pack` and `cells` stay empty, and memory does not grow with the run.
    """
    folder = None if out is None else path_of(out, "out")
    with naming_files(), progress_bar(progress, unit=" simulated s") as bar:
        config, scenario = load_scenario(scenario, config)
        if not scenario.phases:
            raise InputError(f"{scenario.source}: there is nothing to do. Add a `[[phases]]` table.")
        rig = Rig(config, scenario)
        if folder is not None:
            traces = (phase.trace for phase in scenario.phases if phase.trace)
            refuse_to_overwrite(traces, (folder / PACK_FILE, folder / CELLS_FILE))
            folder.mkdir(parents=True, exist_ok=True)
        with (
            closing(ResultTable((*PACK_COLUMNS, *_TRUE_PACK), folder and folder / PACK_FILE, keep_tables)) as pack,
            closing(
                ResultTable(("cell", *CELL_COLUMNS, *_TRUE_CELLS), folder and folder / CELLS_FILE, keep_tables)
            ) as cells,
        ):
            summary = as_json(_run(rig, scenario, pack, cells, lambda now_s: bar.update(round(now_s) - bar.n)))
        if folder is not None:
            write_summary(folder, summary)
    return RunResult(summary, pack.columns(), cells.columns())


def _run(
    rig: Rig, scenario: Scenario, pack: ResultTable, cells: ResultTable, progress: Callable[[float], object]
) -> dict[str, Any]:
    faults, errors = FaultList(), np.zeros(3)
    plant, snapshot, nominal_ah = rig.plant, rig.snapshot, rig.bms.estimator.bank.tables.capacity_ah
    pack_due, cells_due = Every(scenario.record_s), Every(_CELL_ROWS_EVERY * scenario.record_s)
    while not plant.finished:
        rig.tick()
        if not pack_due.take(rig.now_s):
            continue
        faults.add(rig.events)
        rig.events.clear()
        true, (gives_ah, takes_ah) = plant.cells, true_usable(plant, rig.config)
        soc, speed_kmh = (
            max(gives_ah, 0) / (max(gives_ah, 0) + max(takes_ah, 1e-9)),
            3.6 * plant.world.vehicle.speed_mps,
        )
        truth = soc, plant.current_a, true.soc.min(), true.soc.max(), speed_kmh, plant.connected
        pack.write(rig.now_s, [(*pack_row(snapshot), *truth)])
        if math.isfinite(error := snapshot.estimated.soc - soc):
            errors += 1, error**2, abs(error) <= 3 * snapshot.estimated.soc_sigma
        if cells_due.take(rig.now_s):
            truths = true.soc, true.capacity_ah / nominal_ah, true.resistance, true.core_c
            cells.write_cells(rig.now_s, (*cell_columns(snapshot), *truths))
            progress(rig.now_s)
    faults.add(rig.events)
    count, squares, inside = errors.tolist()
    accuracy = {
        "soc_rmse": math.sqrt(squares / (count or math.nan)),
        "soc_inside_3_sigma": inside / (count or math.nan),
    }
    return summarise(rig, scenario) | accuracy | {"faults": faults.faults}
