import numpy as np
import pytest

from bmsd.errors import InputError
from tests.packs import LFP, merged, small_pack

NMC = [[0.0, 3.0], [0.1, 3.5], [0.5, 3.7], [0.9, 4.07], [1.0, 4.18]]
FLAT = [[0.0, 2.5], [0.1, 3.2], [0.4, 3.3], [0.6, 3.3], [0.9, 3.33], [1.0, 3.4]]


def curve(points, **changes):
    return [list(point) for point in small_pack(**merged(changes, {"pack": {"cell_ocv": points}})).pack.cell_ocv]


def test_a_table_from_full_to_empty_is_the_same_curve():
    assert curve(NMC[::-1]) == curve(np.array(NMC)) == curve(NMC) == NMC


def test_a_plateau_a_part_of_the_range_and_ratings_narrower_than_the_curve_are_accepted():
    assert curve(FLAT, **LFP) == FLAT
    assert curve(NMC[:3]) == NMC[:3]
    assert curve(NMC[2:]) == NMC[2:]
    assert curve(NMC, ratings={"cell_voltage_min_v": 3.55, "cell_voltage_max_v": 3.95}) == NMC


@pytest.mark.parametrize(
    ("points", "changes", "cause"),
    [
        ([[100 * soc, volts] for soc, volts in NMC], {}, "runs to 100, which looks like percent"),
        ([[100 * soc, 1000 * volts] for soc, volts in NMC], {}, "looks like percent"),
        ([*NMC[:4], [100, 4.18]], {}, "point 5 has SOC 100"),
        ([[-0.05, 2.9], *NMC], {}, "point 1 has SOC -0.05"),
        ([[soc, 1000 * volts] for soc, volts in NMC], {}, "looks like mV. Give volts: 3"),
        ([[soc, 12 * volts] for soc, volts in NMC], {}, "the pack's.*pack.series, 12"),
        ([[soc, 400 * volts] for soc, volts in NMC], {"pack": {"series": 400}}, "the pack's"),
        ([*NMC[:4], [1.0, 41.8]], {}, "point 5 has a voltage of 41.8, but one cell rests between"),
        ([[volts, soc] for soc, volts in NMC], {}, "swapped"),
        ([[1000 * volts, 100 * soc] for soc, volts in NMC], {}, "swapped"),
        ([*NMC[:3], [0.5, 3.72], *NMC[3:]], {}, "points 3 and 4 both have SOC 0.5"),
        ([NMC[0], NMC[2], NMC[1], *NMC[3:]], {}, "point 3 is out of order"),
        ([*NMC[:3], [0.6, 3.69], *NMC[3:]], {}, "falls from 3.7 V at SOC 0.5 to 3.69 V at SOC 0.6"),
        ([[1 - soc, volts] for soc, volts in NMC], {}, "depth of discharge"),
        ([[soc, 3.7] for soc, _ in NMC], {}, "must rise"),
        (NMC[:2], {}, "has 2 points"),
        ([], {}, "has 0 points"),
        ([3.0, 3.7, 4.2], {}, "point 1 is 3.0, not a pair"),
        ([[0, 0.5, 1], [3.0, 3.7, 4.2]], {}, "not a pair"),
        ("ocv.csv", {}, "should be a list of"),
        ([*NMC[:4], [1.0, float("nan")]], {}, "finite"),
        (NMC, LFP, "3.7 V, above ratings.cell_voltage_max_v"),
        (FLAT, {}, "3.4 V, so far below ratings.cell_voltage_max_v"),
        ([[0.1, 2.1], [0.5, 2.25], [0.9, 2.55]], {}, "below ratings.cell_voltage_min_v"),
    ],
)
def test_each_usual_mistake_is_named(points, changes, cause):
    with pytest.raises(InputError, match=f"^small-pack.toml: pack.cell_ocv.*{cause}"):
        curve(points, **changes)
