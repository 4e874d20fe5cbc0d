"""PyBaMM's Doyle-Fuller-Newman model of the LG M50 (Chen et al., 2020): a plant that owes nothing to bmsd."""

import functools
import os
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from bmsd.cell.anode import KELVIN, Anode, potential_v
from bmsd.config.cell_ageing import AgeingParameters
from bmsd.config.cell_file import CellFile
from bmsd.files.cycler.contents import LabRun
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.fit_rows import lagged
from bmsd.lab.identify.procedure import identify

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

LOW_V, HIGH_V, NOMINAL_AH = 2.5, 4.2, 5.0
TEMPERATURES_C = (0.0, 10.0, 25.0)
_ANODE = "Negative electrode surface potential difference at separator interface [V]"
_SEI = "Loss of capacity to negative SEI [A.h]"
_KNOTS = 21


@functools.cache
def _simulation(temperature_c: float, sei: bool) -> pybamm.Simulation:
    values = pybamm.ParameterValues("Chen2020")
    values.update(
        {"Ambient temperature [K]": KELVIN + temperature_c, "Initial temperature [K]": KELVIN + temperature_c}
    )
    values.update(
        {"Current function [A]": "[input]", "Lower voltage cut-off [V]": 2.3, "Upper voltage cut-off [V]": 4.4}
    )
    model = pybamm.lithium_ion.DFN({"SEI": "reaction limited"} if sei else None)
    points = model.default_var_pts | {"x_n": 12, "x_s": 6, "x_p": 12}
    simulation = pybamm.Simulation(model, parameter_values=values, var_pts=points)
    simulation.build()
    return simulation


class Dfn:
    """Starts full and at rest, and keeps a record as a cycler would."""

    def __init__(self, temperature_c: float, sei: bool = False) -> None:
        self.temperature_c, self._simulation, self._state = temperature_c, _simulation(temperature_c, sei), None
        self.rows = np.zeros((0, 4))  # time, current, voltage, anode potential
        self.hold(0.0, 1.0)

    def copy(self) -> "Dfn":
        twin = object.__new__(Dfn)
        twin.__dict__.update(self.__dict__)
        return twin

    def hold(self, current_a: float, duration_s: float, points: int = 1, stops: bool = False) -> Floats:
        """Returns the voltages. With `stops`, the hold ends before the first point that is outside the window."""
        times_s = np.linspace(0, duration_s, points + 1)
        solver, model, inputs = (
            self._simulation.solver,
            self._simulation.built_model,
            {"Current function [A]": current_a},
        )
        try:
            solution = solver.step(self._state, model, duration_s, t_interp=times_s, inputs=inputs, save=False)
            voltages_v = solution["Voltage [V]"].entries[1:]
            complete = solution.termination == "final time"
        except pybamm.SolverError:
            voltages_v, complete = np.zeros(0), False
        outside = np.append(
            (voltages_v < LOW_V) if current_a > 0 else (voltages_v > HIGH_V) & (current_a < 0), not complete
        )
        if outside.any() and stops:
            kept = min(int(outside.argmax()), len(voltages_v) - 1)
            return self.hold(current_a, times_s[kept], kept) if kept > 0 else np.zeros(0)
        if not complete:
            return np.array([-np.sign(current_a) * np.inf])
        start_s = self.rows[-1, 0] if len(self.rows) else 0.0
        new = np.column_stack(
            [start_s + times_s[1:], np.full(points, current_a), voltages_v, solution[_ANODE].entries[1:]]
        )
        self._state, self.rows = solution.last_state, np.vstack([self.rows, new])
        self._solution = solution
        return voltages_v

    @property
    def removed_ah(self) -> float:
        return float(np.diff(self.rows[:, 0]) @ self.rows[1:, 1]) / 3600

    @property
    def sei_ah(self) -> float:
        return float(self._solution[_SEI].entries[-1])

    def run(self, name: str = "dfn") -> LabRun:
        return LabRun(Path(name), *self.rows[:, :3].T.copy(), np.full(len(self.rows), self.temperature_c), False)

    def rest_at(self, removed_ah: float) -> "Dfn":
        self.hold(NOMINAL_AH / 3, 3600 * removed_ah / (NOMINAL_AH / 3), 200)
        self.hold(0.0, 7200, 40)
        return self


def simulated_tests() -> list[LabRun]:
    """A slow cycle, and at each temperature pulses to both voltage limits, a steady cycle and high rates."""
    slow = Dfn(25.0)
    slow.hold(NOMINAL_AH / 20, 22 * 3600, 2000, stops=True)
    slow.hold(0.0, 3600, 30)
    slow.hold(-NOMINAL_AH / 20, 22 * 3600, 2000, stops=True)
    runs = [slow.run("slow")]
    for temperature_c in TEMPERATURES_C:
        pulsed, steady = Dfn(temperature_c), Dfn(temperature_c)
        while pulsed.removed_ah < 0.97 * NOMINAL_AH:
            for rate in (2, -0.5, 4, -1, 7, -2, 10, -4):
                pulsed.hold(rate * NOMINAL_AH, 10, 10, stops=True)
                pulsed.hold(0.0, 20, 10)
                pulsed.hold(0.0, 400, 8)
            if len(pulsed.hold(NOMINAL_AH, 120, 24, stops=True)) < 24:
                break
            pulsed.hold(0.0, 1200, 20)
        for rate in (1, 0, -0.7):
            steady.hold(rate * NOMINAL_AH, 5400 if rate else 1800, 400, stops=True)
        rated = Dfn(temperature_c)
        for rate in (8, 5, 12, 6, 4, 9, 5, 7, 4, 6):
            rated.hold(rate * NOMINAL_AH, 100, 200, stops=True)
            rated.hold(0.0, 20, 10)
            rated.hold(0.0, 1200, 20)
            rated.hold(NOMINAL_AH, 120, 24, stops=True)
            rated.hold(0.0, 1200, 20)
        named = {"pulses": pulsed, "cycle": steady, "rates": rated}
        runs += [plant.run(f"{name} at {temperature_c:g} °C") for name, plant in named.items()]
    return runs


def fit_anode(cell: CellFile) -> AgeingParameters:
    """To the anode's potential during charges at constant and at falling current."""
    samples = []
    for temperature_c in TEMPERATURES_C:
        empty = Dfn(temperature_c).rest_at(0.95 * cell.capacity_ah)
        for first_c, kept in ((0.05, 1), (0.2, 1), (0.4, 1), (0.7, 1), (1.0, 1), (1.5, 0.9), (2.0, 0.8), (3.0, 0.7)):
            plant, rate = empty.copy(), first_c
            while len(plant.hold(-rate * NOMINAL_AH, 180 / rate, 6, stops=True)) == 6:
                rate = max(kept * rate, min(first_c, 0.3))
            time_s, current_a, _, anode_v = plant.rows.T
            steps_s = np.diff(time_s, prepend=0)
            soc = 1 - np.cumsum(steps_s * current_a) / 3600 / cell.capacity_ah
            lagged_a = lagged(steps_s / cell.dynamics.time_constants_s[2], -current_a)
            rows = np.column_stack([soc, np.full(len(soc), temperature_c), -current_a, lagged_a, anode_v])
            samples.append(rows[(current_a < 0) & (anode_v > -0.03)])
    rows = np.vstack(samples)

    def parameters(vector: Floats) -> AgeingParameters:
        activation, electrolyte, lead = np.abs(vector[-3:]).tolist()
        return AgeingParameters.model_construct(
            anode_potential_v=tuple(vector[:_KNOTS].tolist()),
            exchange_current_a=tuple(np.exp(vector[_KNOTS:-3]).tolist()),
            exchange_activation_k=1e3 * activation,
            electrolyte_ohm=1e-3 * electrolyte,
            surface_lead_h=0.01 * lead,
        )

    def residuals(vector: Floats) -> Floats:
        anode = Anode.of(parameters(vector), cell.capacity_ah)
        error_v = np.array([potential_v(anode, *row[:4]) for row in rows.tolist()]) - rows[:, 4]
        # What matters is the potential near zero.
        weighted = error_v / (1 + np.abs(rows[:, 4]) / 0.03)
        return np.concatenate([weighted, 0.02 * np.diff(vector[_KNOTS:-3], 2), 1e-3 * np.diff(vector[:_KNOTS], 2)])

    start = np.concatenate([np.geomspace(0.3, 0.08, _KNOTS), np.zeros(_KNOTS), [4.0, 2.0, 1.0]])
    found = parameters(least_squares(residuals, start, max_nfev=30).x).model_dump()
    return AgeingParameters.model_validate({key: np.round(value, 5).tolist() for key, value in found.items()})


def fit_cell() -> CellFile:
    source = (
        "Simulated by PyBaMM's DFN with the parameters of C.-H. Chen et al., J. Electrochem. Soc. 167, 080534 (2020)"
    )
    cell = identify(
        simulated_tests(), "LG M50 (NMC), simulated", source=source, notes="No real cell was measured."
    ).cell
    return cell.model_copy(update={"ageing": fit_anode(cell)})


def simulated_life(cycles: int) -> tuple[LabRun, Floats, Floats]:
    """Full cycles of Ecker's cell, which loses lithium to its SEI. With each cycle's start and its discharged Ah."""
    values, donor = pybamm.ParameterValues("Ecker2015"), pybamm.ParameterValues("Chen2020")
    values.update({key: value for key, value in donor.items() if "SEI" in key or "EC " in key})
    values.update({"SEI reaction exchange current density [A.m-2]": 7e-6, "SEI resistivity [Ohm.m]": 2e4})
    rest = "Rest for 2 minutes"
    steps = "Discharge at 1C until 2.6 V", rest, "Charge at 0.5C until 4.19 V", "Hold at 4.19 V until C/22", rest
    experiment = pybamm.Experiment([steps] * (cycles + 1), period="30 seconds")
    model = pybamm.lithium_ion.SPMe({"SEI": "reaction limited"})
    solution = pybamm.Simulation(model, parameter_values=values, experiment=experiment).solve(calc_esoh=False)
    discharges = [cycle.steps[0] for cycle in solution.cycles[1:]]
    starts_s = np.array([each["Time [s]"].entries[0] for each in discharges])
    time_s, current_a, voltage_v = (solution[name].entries for name in ("Time [s]", "Current [A]", "Voltage [V]"))
    kept = (np.diff(time_s, prepend=0) > 1e-3) & (time_s > starts_s[0] - 100)
    run = LabRun(Path("life"), time_s[kept], current_a[kept], voltage_v[kept], np.full(kept.sum(), 25.0), False)
    return run, starts_s, np.array([np.ptp(each["Discharge capacity [A.h]"].entries) for each in discharges])
