"""What is unknown about each stretch: where it starts, what went before it, and how the current sensor erred in it."""

from typing import Final

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.parameter_tables import CellTables
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.fit_rows import Rows
from bmsd.lab.identify.surfaces import OCV_SOC, Model, predict_v
from bmsd.lab.learn.prior import Prior
from bmsd.lab.learn.samples import IDLE_C, Samples

# The columns of `starts`, which has a row for each stretch.
SOC, OFFSET_A, GAIN, HYSTERESIS, THIRD_PAIR_A, FOURTH_PAIR_A = range(6)
PER_STRETCH: Final = 6

_GAIN_DOUBT: Final = 0.007  # between stretches: charge efficiency, the sensor's drift, ageing
_HISTORY_C, _IDLE_HISTORY_C = 0.35, 0.1
_NUDGE: Final = 1e-3
_CAPACITY_RATIOS: Final = np.exp(np.linspace(-1.0, 1.0, 201))
_END_SOC: Final = 0.01
_PLACES, _PLACING_ROWS = 33, 60
_ROUGH_V: Final = 0.04
_PULSE_SHARES: Final = np.array([1.0, 0.7, 0.1, 0.01])  # of the current, in each pair after some seconds


def rows_from(samples: Samples, starts: Floats, capacity_ah: float, tables: CellTables) -> Rows:
    start = starts[samples.places]
    pairs_a = samples.pairs_a.copy()
    pairs_a[:, 2:] += start[:, THIRD_PAIR_A:] * _slow_decays(samples, tables)
    return Rows(
        run=samples.stretch,
        soc=start[:, SOC] - _removed_ah(samples, start) * (1 + start[:, GAIN]) / capacity_ah,
        temperature_c=samples.temperature_c,
        current_a=samples.current_a,
        load_a=samples.load_a,
        hysteresis=samples.hysteresis + start[:, HYSTERESIS] * _hysteresis_decay(samples, tables),
        pairs_a=pairs_a,
        voltage_v=samples.voltage_v,
    )


def _removed_ah(samples: Samples, start: Floats) -> Floats:
    return samples.removed_ah - start[:, OFFSET_A] * samples.elapsed_s / SECONDS_PER_HOUR


def _slow_decays(samples: Samples, tables: CellTables) -> Floats:
    return np.exp(-samples.elapsed_s[:, None] / tables.time_constants_s[2:])


def _hysteresis_decay(samples: Samples, tables: CellTables) -> Floats:
    return np.exp(-tables.hysteresis_rate * samples.throughput_ah / tables.capacity_ah)


def soc_slopes(samples: Samples, starts: Floats, capacity_ah: float) -> Floats:
    """Of each row's SOC, by the logarithm of the capacity and then by the starts."""
    start, own = starts[samples.places], np.zeros((len(samples.stretch), PER_STRETCH))
    removed, gain = _removed_ah(samples, start) / capacity_ah, 1 + start[:, GAIN]
    own[:, SOC], own[:, GAIN] = 1.0, -removed
    own[:, OFFSET_A] = gain * samples.elapsed_s / SECONDS_PER_HOUR / capacity_ah
    return np.column_stack([gain * removed, _by_stretch(samples, own)])


def _by_stretch(samples: Samples, own: Floats) -> Floats:
    spread = np.zeros((len(own), len(samples.firsts), PER_STRETCH))
    spread[np.arange(len(own)), samples.places] = own
    return spread.reshape(len(own), -1)


def slopes_by_starts(model: Model, samples: Samples, starts: Floats, tables: CellTables) -> Floats:
    """Of each row's voltage, in the order of `soc_slopes`."""

    def by(column: int, nudge: float) -> Floats:
        change = nudge * np.eye(PER_STRETCH)[column]
        above, below = (
            rows_from(samples, each, model.capacity_ah, tables) for each in (starts + change, starts - change)
        )
        return (predict_v(model, above) - predict_v(model, below)) / (2 * nudge)

    own = np.zeros((len(samples.stretch), PER_STRETCH))
    for column in (HYSTERESIS, THIRD_PAIR_A, FOURTH_PAIR_A):
        own[:, column] = by(column, _NUDGE)
    slopes = by(SOC, _NUDGE)[:, None] * soc_slopes(samples, starts, model.capacity_ah)
    slopes[:, 1:] += _by_stretch(samples, own)
    return slopes


def expected_starts(samples: Samples, soc: Floats, tables: CellTables) -> tuple[Floats, Floats]:
    """Means and standard deviations. A cell that starts nearly full was last charged, and has not been loaded long."""
    first, size_ah = samples.where(samples.firsts), tables.capacity_ah
    means, sigmas = np.zeros((2, len(soc), PER_STRETCH))
    means[:, SOC], sigmas[:, SOC] = 0.6, 0.5
    sigmas[:, OFFSET_A], sigmas[:, GAIN] = first.offset_doubt_a, _GAIN_DOUBT
    charged = ((soc - 0.9) / 0.08).clip(0, 1)
    means[:, HYSTERESIS], sigmas[:, HYSTERESIS] = charged, 0.6 - 0.45 * charged
    history_a = size_ah * np.where(np.abs(first.current_a) < IDLE_C * size_ah, _IDLE_HISTORY_C, _HISTORY_C)
    for column, share, time_constant_s in zip(
        (THIRD_PAIR_A, FOURTH_PAIR_A), (1.0, 0.5), tables.time_constants_s[2:], strict=True
    ):
        most_a = size_ah * (1 - soc).clip(0) * SECONDS_PER_HOUR / time_constant_s / 2
        means[:, column] = np.minimum(0.3 * share * first.current_a, most_a)
        most_a += 0.02 * size_ah - first.current_a.clip(max=0)
        sigmas[:, column] = np.minimum(share * np.hypot(history_a, 0.5 * first.current_a), most_a)
    return means, sigmas


def pulsed(rows: Rows, current_a: float) -> Rows:
    """The same places, some seconds into a pulse from rest."""
    every = np.ones(len(rows.soc))
    return rows._replace(current_a=current_a * every, pairs_a=current_a * np.outer(every, _PULSE_SHARES))


def pulse_ohm(model: Model, rows: Rows) -> Floats:
    """The resistance to a pulse of 1C, at each row's SOC and temperature."""
    drop_v = predict_v(model, pulsed(rows, 0.0)) - predict_v(model, pulsed(rows, model.capacity_ah))
    return np.abs(drop_v) / model.capacity_ah


def rough_placement(prior: Prior, samples: Samples) -> tuple[float, Floats]:
    """A capacity and starts from the two ends of each stretch.

    The middle of a borrowed curve may be far off. A search that listened to it would leave the steep ends unexplained.
    """
    shown, sigma = _shown_soc(prior, samples)
    ends = []
    for rows in np.split(np.arange(len(shown)), samples.firsts[1:]):
        removed_ah, reach_ah = samples.removed_ah[rows], _END_SOC * prior.model.capacity_ah
        for near in (rows[removed_ah <= removed_ah.min() + reach_ah], rows[removed_ah >= removed_ah.max() - reach_ah]):
            weights = sigma[near] ** -4 / np.sum(sigma[near] ** -4)
            ends.append([weights @ column[near] for column in (shown, sigma, samples.removed_ah)])
    soc, sigma, removed_ah = np.reshape(ends, (-1, 2, 3)).transpose(2, 0, 1)
    capacities_ah = np.maximum(prior.model.capacity_ah * _CAPACITY_RATIOS, np.ptp(removed_ah, axis=1).max())
    start = soc + removed_ah / capacities_ah[:, None, None]
    surprise = np.log(capacities_ah / prior.model.capacity_ah) / prior.capacity_doubt
    costs = (np.diff(start)[..., 0] ** 2 / (sigma**2).sum(axis=1)).sum(axis=1) + 4 * np.log1p(surprise**2 / 3)
    starts = np.zeros((len(soc), PER_STRETCH))
    starts[:, SOC] = np.average(start[costs.argmin()], axis=1, weights=sigma**-2)
    return float(capacities_ah[costs.argmin()]), starts


def _shown_soc(prior: Prior, samples: Samples) -> tuple[Floats, Floats]:
    """What each row's voltage says by itself, and its standard deviation."""
    model, starts = prior.model, np.zeros((len(samples.firsts), PER_STRETCH))
    rows = rows_from(samples, starts, model.capacity_ah, prior.cell.tables)._replace(
        soc=np.full(len(samples.stretch), 0.5)
    )
    drop_v = model.open_circuit_v(rows.soc) - predict_v(model, rows)
    doubt_v = np.hypot(_ROUGH_V, prior.resistance_doubt * drop_v)
    low, shown, high = (
        np.interp(rows.voltage_v + drop_v + side * doubt_v, model.ocv_v, OCV_SOC) for side in (-1, 0, 1)
    )
    return shown, np.hypot((high - low) / 2, _END_SOC)


def place(model: Model, samples: Samples, tables: CellTables) -> Floats:
    """The start at which one stretch suits a given model best, from a search of the whole axis."""
    starts = np.zeros((1, PER_STRETCH))
    few = samples.where(np.linspace(0, len(samples.stretch) - 1, _PLACING_ROWS).astype(int))
    rows = rows_from(few, starts, model.capacity_ah, tables)
    trials = np.linspace(-rows.soc.min(), 1 - rows.soc.max(), _PLACES)
    tried = rows.where(np.tile(np.arange(_PLACING_ROWS), _PLACES))
    tried = tried._replace(soc=tried.soc + np.repeat(trials, _PLACING_ROWS))
    error_v = (tried.voltage_v - predict_v(model, tried)).reshape(_PLACES, -1)
    starts[0, SOC] = trials[np.abs(error_v).sum(axis=1).argmin()]
    return starts
