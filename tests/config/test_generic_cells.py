import numpy as np
import pytest

from bmsd.config.cell_file import cell_file_of
from bmsd.records.measurements import Request
from tests.packs import raised, rig_for

# As datasheets of each kind give them.
NOMINAL_V = {
    "generic-nmc-high-nickel": 3.63,
    "generic-nmc-low-nickel": 3.7,
    "generic-nca": 3.6,
    "generic-lmo-blend": 3.75,
    "generic-lco": 3.75,
    "generic-lfp": 3.25,
    "generic-lto": 2.3,
}


def curve_v(name, soc):
    curve = cell_file_of(name).open_circuit
    return np.interp(soc, curve.soc, curve.voltage_v)


@pytest.mark.parametrize(("name", "nominal_v"), NOMINAL_V.items())
def test_a_generic_cell_has_the_nominal_voltage_of_its_kind_and_claims_no_more(name, nominal_v):
    cell = cell_file_of(name)
    assert curve_v(name, np.linspace(0, 1, 201)).mean() == pytest.approx(nominal_v, abs=0.1)
    assert curve_v(name, 0) == pytest.approx(cell.voltage_min_v, abs=0.002)
    assert curve_v(name, 1) < cell.voltage_max_v
    assert (cell.doubt.basis, bool(cell.provenance.source)) == ("generic", True)


@pytest.mark.parametrize(
    ("generic", "measured"),
    [("generic-lfp", "a123-lfp"), ("generic-nmc-high-nickel", "lg-18650hg2"), ("generic-nca", "panasonic-18650pf")],
)
def test_a_published_curve_lies_near_a_measured_cell_of_its_kind(generic, measured):
    soc = np.linspace(0.1, 1, 91)
    assert np.sqrt(np.mean((curve_v(generic, soc) - curve_v(measured, soc)) ** 2)) < 0.04


def test_a_pack_of_lto_cells_is_driven_and_charged_without_a_fault():
    pack = {"cell": "generic-lto", "parallel": 1, "cell_capacity_ah": 20}
    rig = rig_for({"step_s": 1.0}, pack=pack, ratings={"cell_voltage_min_v": 1.5, "cell_voltage_max_v": 2.7})
    assert rig.close()
    rig.plant.load_a = 60
    rig.run(400)
    estimated = rig.snapshot.estimated
    assert estimated.cells.soc.mean() == pytest.approx(rig.plant.cells.soc.mean(), abs=0.05)
    rig.plant.load_a, rig.plant.plugged = 0, True
    assert rig.close(Request.CHARGE)
    assert rig.run_until(lambda: rig.snapshot.commands.charges_to_full, 3 * 3600)
    assert rig.plant.cells.soc.max() == pytest.approx(1, abs=0.02)
    assert raised(rig) == []


@pytest.mark.slow
def test_the_shipped_files_are_what_the_tool_makes():
    from tools.generic_cells import FAMILIES, generic_cell

    assert FAMILIES.keys() == NOMINAL_V.keys()
    for name, family in FAMILIES.items():
        made, shipped = generic_cell(family), cell_file_of(name)
        assert made.open_circuit.voltage_v == pytest.approx(shipped.open_circuit.voltage_v, abs=1e-4)
        assert made.dynamics == shipped.dynamics
