"""Which stretches are worth fitting, and the refusals of logs from which a fit would learn something false."""

from collections.abc import Sequence
from typing import Final

import numpy as np

from bmsd.config.root import Config
from bmsd.errors import InputError
from bmsd.kernels.arrays import Floats
from bmsd.lab.identify.surfaces import predict_v
from bmsd.lab.learn.posterior import Posterior
from bmsd.lab.learn.prior import Prior
from bmsd.lab.learn.samples import idle_reading_a, intervals_s, removed_ah
from bmsd.records.stretch import Stretch

_LEAST_SPAN, _LEAST_IN_ALL = 0.01, 0.1  # of the capacity
_FEWEST_ROWS: Final = 20
_MOST_STRETCHES: Final = 40
_STILL_V: Final = 0.003
_STEP_C: Final = 0.1
_CLEAR_CORRELATION: Final = 0.5
_FURTHEST_CAPACITY: Final = 2.2  # as a ratio, either way
_WORST_MEDIAN_V: Final = 0.03


def worth_fitting(stretches: Sequence[Stretch], capacity_ah: float, config: Config, notes: list[str]) -> list[Stretch]:
    if not stretches:
        raise InputError(
            " ".join([*notes, f"Check the bus, the DBC and [signals] of {config.source} with `bmsd replay`."])
        )
    place = stretches[0].name if len({stretch.name for stretch in stretches}) == 1 else "The logs"
    offsets_a = np.nan_to_num([idle_reading_a(stretch, capacity_ah) for stretch in stretches])
    spans = np.array([np.ptp(removed_ah(*each)) for each in zip(stretches, offsets_a, strict=True)]) / capacity_ah
    if spans.max() < 1e-4:
        raise InputError(f"{place}: no current flows. Give logs of drives or charges, or check signals.current.")
    useful = (spans >= _LEAST_SPAN) & np.array([len(stretch.time_s) >= _FEWEST_ROWS for stretch in stretches])
    if spans[useful].sum() < _LEAST_IN_ALL:
        raise InputError(
            f"{place}: too little to learn from. The SOC moves by {spans[useful].sum() or spans.max():.1%} of the "
            f"configured {capacity_ah:.4g} Ah, and it takes at least {_LEAST_IN_ALL:.0%}, in stretches without a gap. "
            "Record a long drive or a charge."
        )
    widest = np.argsort(-spans * useful, kind="stable")[: min(useful.sum(), _MOST_STRETCHES)]
    if useful.sum() > _MOST_STRETCHES:
        notes.append(f"Of {useful.sum()} stretches, the {_MOST_STRETCHES} that move the most charge are used.")
    chosen = [stretches[number] for number in np.sort(widest)]
    _check_response(chosen, capacity_ah, place)
    if not any(np.isfinite(stretch.temperature_c).any() for stretch in chosen):
        notes.append("The logs hold no temperature, so 25 °C is assumed.")
    return chosen


def _check_response(stretches: Sequence[Stretch], capacity_ah: float, place: str) -> None:
    if max(np.ptp(stretch.voltage_v) for stretch in stretches) < _STILL_V:
        raise InputError(f"{place}: the cell voltages stand still while current flows. Check signals.cell_voltage.")
    for stretch in stretches:
        steps_a, steps_v = np.diff(stretch.current_a), np.diff(stretch.voltage_v)
        stepped = np.abs(steps_a) > _STEP_C * capacity_ah
        at_once = _correlation(steps_a[stepped], steps_v[stepped]) if stepped.sum() >= 5 else 0.0
        moved_ah = removed_ah(stretch)
        over_time = _correlation(moved_ah - moved_ah.mean(), stretch.voltage_v - stretch.voltage_v.mean())
        long_enough = np.ptp(moved_ah) > _LEAST_IN_ALL * capacity_ah
        if at_once > _CLEAR_CORRELATION or (long_enough and at_once >= 0 and over_time > _CLEAR_CORRELATION):
            raise InputError(
                f"{stretch.name}: the cell voltages rise on discharge, so the current's sign is reversed. "
                "Change `positive` in signals.current."
            )


def _correlation(first: Floats, second: Floats) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-12))


def usual_voltages_v(stretches: Sequence[Stretch]) -> tuple[float, float]:
    """The median over the charge that moved, and the highest but for a few readings."""
    voltage_v = np.concatenate([stretch.voltage_v for stretch in stretches])
    moved_as = np.concatenate([np.abs(stretch.mean_current_a) * intervals_s(stretch) for stretch in stretches])
    order = np.argsort(voltage_v)
    return float(np.interp(moved_as.sum() / 2, np.cumsum(moved_as[order]), voltage_v[order])), voltage_v[order[-5]]


def check_posterior(prior: Prior, posterior: Posterior, config: Config) -> None:
    parallel, stated_ah = config.pack.parallel, prior.model.capacity_ah
    for found_ah in (posterior.model.capacity_ah, posterior.shown_capacity_ah):
        if abs(np.log(found_ah / stated_ah)) > np.log(_FURTHEST_CAPACITY):
            raise InputError(
                f"{config.source}: the logs suggest {'over' if found_ah > stated_ah else 'under'} "
                f"{stated_ah / parallel * _FURTHEST_CAPACITY ** np.sign(found_ah - stated_ah):.3g} Ah for one cell, "
                f"but the configuration has {stated_ah / parallel:.3g} Ah. "
                "Check pack.parallel, pack.cell_capacity_ah and the scale of signals.current."
            )
    error_v = float(np.median(np.abs(posterior.rows.voltage_v - predict_v(posterior.model, posterior.rows))))
    if not error_v < _WORST_MEDIAN_V:
        raise InputError(
            f"No cell explains these logs: the best one is typically {1e3 * error_v:.0f} mV off. Check that they are "
            "all of one pack, and that signals.current is the current through its cells."
        )
