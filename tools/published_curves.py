"""Open-circuit curves of whole cells, put together from published potentials of their electrodes."""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bmsd.kernels.arrays import Floats

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

Potential = Callable[[Floats], Floats]

_STEPS = np.linspace(0, 1, 20_001)
_LTO_PLATEAU_V = 1.55


class Electrode(NamedTuple):
    potential_v: Potential  # against lithium, by the share of sites that are filled
    empty: float  # that share in an empty cell
    full: float

    def along(self, charge: Floats) -> Floats:
        return self.potential_v(self.empty + charge * (self.full - self.empty))


def cell_curve(positive: Electrode, negative: Electrode, soc: Floats, empty_v: float, full_v: float) -> Floats:
    """With SOC 0 and 1 at the two voltages, which the electrodes' windows must reach."""
    volts = np.maximum.accumulate(positive.along(_STEPS) - negative.along(_STEPS))
    assert volts[0] < empty_v + 1e-3, volts[0]
    assert volts[-1] > full_v - 1e-3, volts[-1]
    first, last = np.interp([empty_v, full_v], volts, _STEPS)
    return np.interp(first + soc * (last - first), _STEPS, volts)


@functools.cache
def of_pybamm(parameter_set: str) -> tuple[Electrode, Electrode]:
    values = pybamm.ParameterValues(parameter_set)
    x_empty, x_full, y_full, y_empty = pybamm.lithium_ion.get_min_max_stoichiometries(values)

    def potential(side: str) -> Potential:
        given = values[f"{side} electrode OCP [V]"]
        return lambda filled: np.ravel(values.evaluate(given(pybamm.Vector(filled))))

    return Electrode(potential("Positive"), y_empty, y_full), Electrode(potential("Negative"), x_empty, x_full)


def lmo_blend(lmo_share: float) -> tuple[Electrode, Electrode]:
    """Spinel in the NMC532 cell's positive electrode. The two share one potential, so their charges add."""
    nmc, graphite = of_pybamm("Mohtat2020")
    lmo = Electrode(_spinel_v, 0.995, 0.171)
    potentials_v = np.linspace(nmc.along(_STEPS)[0], nmc.along(_STEPS)[-1], 4001)
    lmo_charge, nmc_charge = (np.interp(potentials_v, each.along(_STEPS), _STEPS) for each in (lmo, nmc))
    charge = lmo_share * lmo_charge + (1 - lmo_share) * nmc_charge
    return Electrode(lambda at: np.interp(at, charge, potentials_v), charge[0], charge[-1]), graphite


def lfp() -> tuple[Electrode, Electrode]:
    """Lithium runs out in the graphite at empty, and in the phosphate at full, as in PyBaMM's Prada2013."""
    positive, negative = of_pybamm("Prada2013")
    return Electrode(_phosphate_v, positive.empty, 0.0), Electrode(_graphite_v, 0.0, negative.full)


def lto() -> tuple[Electrode, Electrode]:
    """Titanate is flat, so the curve is that of the positive electrode, which runs on until it is full of lithium."""
    nmc, _ = of_pybamm("Mohtat2020")
    return nmc._replace(empty=1.0), Electrode(lambda filled: np.full_like(filled, _LTO_PLATEAU_V), 0.0, 1.0)


def _spinel_v(y: Floats) -> Floats:
    """LiMn2O4: Doyle, Newman et al. (1996)."""
    plateaus_v = 4.19829 + 0.0565661 * np.tanh(8.60942 - 14.5546 * y) - 0.157123 * np.exp(-0.04738 * y**8)
    return plateaus_v - 0.0275479 * ((0.998432 - y) ** -0.492465 - 1.90111) + 0.810239 * np.exp(-40 * (y - 0.133875))


def _phosphate_v(y: Floats) -> Floats:
    """LiFePO4: Safari and Delacourt (2011)."""
    vacant = 1 - y
    top_v = 3.2482e-6 * np.exp(20.2646 * vacant**3.7995) - 3.2474e-6 * np.exp(20.2645 * vacant**3.8003)
    return 3.4323 - 0.8428 * np.exp(-80.2493 * vacant**1.3198) + top_v


def _graphite_v(x: Floats) -> Floats:
    """Safari and Delacourt (2011)."""
    steps = ((0.044, 0.1958, 0.1088), (0.1978, 1.0571, 0.0854), (0.6875, -0.0117, 0.0529), (0.0175, 0.5692, 0.0875))
    return 0.6379 + 0.5416 * np.exp(-305.5309 * x) - sum(size * np.tanh((x - at) / width) for size, at, width in steps)
