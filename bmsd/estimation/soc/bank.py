"""The memory of the per-cell filters: what each state means, and the arrays that the kernels share."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.cell.parameter_tables import CURVE_MODES, CellTables
from bmsd.estimation.soc.srukf import Belief
from bmsd.kernels.arrays import Floats, unknown
from bmsd.kernels.lanes import aligned_zeros, padded
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.estimates import CellEstimates

# The names are part of the stored format.
STATE_NAMES: Final = (
    "soc",
    "third_pair_c",
    "fourth_pair_c",
    "hysteresis",
    "rest_error",  # the model's error at rest, in its standard deviations
    "load_error",  # the part that grows with load, likewise
    "voltage_offset_v",  # of the sensor
    "inverse_capacity",  # a new cell's capacity over this one's, in which charge counting is linear
    "resistance",
    "bias_c",  # of the current sensor; all cells are held to one value
)
# A cell that is not known well has these as well. All cells are held to one value of each.
DOUBT_STATE_NAMES: Final = (
    "slow_resistance",  # of the two slow pairs, over what `resistance` makes it
    *(f"curve_{mode + 1}" for mode in range(CURVE_MODES)),  # the curve's error, in its standard deviations
)
GRID_POINTS: Final = 201
STATES: Final = len(STATE_NAMES)
SOC, THIRD_PAIR, FOURTH_PAIR, HYSTERESIS, REST_ERROR, LOAD_ERROR, OFFSET, INVERSE_CAPACITY, RESISTANCE, BIAS = range(
    STATES
)
SLOW_RESISTANCE, FIRST_MODE = STATES, STATES + 1


class Samples(NamedTuple):
    """What an update is given for each cell."""

    voltage_v: Floats  # NaN without a new one
    current_a: Floats  # at the voltage's own moment
    current_doubt_a: Floats
    temperature_c: Floats
    bleed_a: Floats


class Terms(NamedTuple):
    """The output equation of each cell, with the tables read at its mean state. Padded to whole blocks."""

    bleed_c: Floats
    lag_h: Floats
    hysteresis_v: Floats
    hysteresis_slope_v: Floats  # of its share of the voltage, by surface SOC
    surface_soc: Floats
    curve_v: Floats  # the line through a doubted curve, at `surface_soc`
    curve_slope_v: Floats
    fast_drop_v: Floats
    third_pair_v: Floats  # at 1C
    fourth_pair_v: Floats
    rest_error_v: Floats
    load_error_v: Floats
    noise_variance: Floats  # sets the weight of a sample, and allows for errors that many samples share
    sample_variance: Floats  # of one sample by itself, by which it is believed or not
    expected_v: Floats
    expected_variance: Floats
    innovation_v: Floats


class Bank(NamedTuple):
    tables: CellTables
    tuning: Record
    belief: Belief
    samples: Samples
    terms: Terms
    decay: Floats  # [state], over the step in hand
    noise: Floats  # [state], likewise
    cells: Records
    pack: Record
    estimates: CellEstimates
    grid_weights: Floats
    modes_v: Floats  # [mode, cell]: the voltage's slope by each state of the curve's error


def allocate_bank(
    tables: CellTables, tuning: Record, estimates: CellEstimates, busbar_ohm: Floats | float = 0.0
) -> Bank:
    count, states = len(estimates.soc), STATES + len(DOUBT_STATE_NAMES) * bool(tuning.in_doubt)
    belief = Belief.allocate(states, count)
    for state, mean, sigma in (
        (INVERSE_CAPACITY, 1.0, tuning.capacity_sigma),
        (RESISTANCE, 1.0, tuning.resistance_sigma),
        (BIAS, 0.0, tuning.bias_c),
        (SLOW_RESISTANCE, 1.0, tuning.slow_resistance_sigma),
        *((FIRST_MODE + mode, 0.0, 1.0) for mode in range(CURVE_MODES)),
    ):
        if state < states:
            belief.mean[state], belief.root[state, state] = mean, sigma
    cells = records(
        count,
        busbar_ohm=np.asarray(busbar_ohm, np.float64),
        stored_soc=math.nan,  # a hint for the first voltage, which may be wrong
        stored_sigma=0.0,
        stored_odds=1.0,  # lowered by a voltage that contradicts it
        sampled_sigma=0.0,  # of SOC, after the latest sample
        doubted=False,  # charge may have moved unseen, so the next voltage may start the cell afresh
        initial_sigma=0.0,  # of a SOC that was found on the grid in this update
        beyond_s=0.0,  # for which the voltage has been beyond all that the curve allows at this SOC
        # Where and how widely a doubted curve is linearised, and the throughput since that was last revised.
        linear_soc=0.5,
        linear_sigma=0.0,
        unfollowed=math.inf,
        # The ground that the cell has covered since it started, and its SOC and capacity before the correction in hand.
        lowest_soc=1.0,
        highest_soc=0.0,
        predicted_soc=0.0,
        predicted_sigma=0.0,
        predicted_inverse=1.0,
        predicted_inverse_sigma=0.0,
        sampled=False,
        since_sample_s=math.inf,
        sample_current_a=math.nan,
        gated_s=0.0,
        gated_samples=0,
        settled_s=0.0,
        leftover_v=0.0,  # of the latest innovations, what no state has taken up
        above_top_v=0.0,
        unexplained_v=0.0,  # by the cell model and all that has been learnt of it
        unsettled=0.0,
        residual=0.0,
        misfit=0.0,  # the recent mean of what the cell model leaves unexplained, in standard deviations
    )
    pack = record(
        started=False,
        # The two fast pairs follow the current so closely that they need no filter.
        first_pair_a=0.0,
        second_pair_a=0.0,
        unknown_pair_c=tuning.history_c,  # how wrong the second may still be
        history_c=tuning.history_c,  # the load that the cells may have had, unseen
        recent_load_c=0.0,  # root mean square
        mean_load_c=0.0,
        steadiness=0.0,  # of the recent load: next to 0 in a drive, and 1 at a constant current
        gap_s=0.0,  # for which the current has been unknown
        bias_a=0.0,
        throughput=0.0,  # of the step in hand
        removed=0.0,  # likewise, with its sign
        quiet_s=0.0,  # for which the current has read next to nothing
        quiet_c=0.0,  # its mean reading in that time
        charging_s=0.0,
        tapered=False,
    )
    samples = Samples(unknown(count), unknown(count), np.zeros(count), unknown(count), np.zeros(count))
    terms = Terms(*(aligned_zeros(padded(count)) for _ in Terms._fields))
    terms.noise_variance[:] = 1.0
    return Bank(
        tables,
        tuning,
        belief,
        samples,
        terms,
        np.ones(states),
        np.zeros(states),
        cells,
        pack,
        estimates,
        np.zeros(GRID_POINTS),
        aligned_zeros(CURVE_MODES, padded(count)),
    )
