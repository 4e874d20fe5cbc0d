"""Choosing the generic cell file that is closest to a pack, with the reason, and with what else it could be."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.config.cell_file import OpenCircuit, cell_file_of
from bmsd.draft.curve_match import Match, Swing, best_match
from bmsd.draft.log_sample import Trace

LFP, LTO = "generic-lfp", "generic-lto"
OXIDES: Final = ("generic-nmc-low-nickel", "generic-nmc-high-nickel", "generic-nca", "generic-lco", "generic-lmo-blend")

_LTO_TOP_V, _LFP_TOP_V = 2.95, 3.75  # no cell of that kind is taken higher
_LFP_SIGNAL_V: Final = 3.95  # a signal that ends below this was not made for 4.2 V cells
_LFP_PLATEAU_V: Final = (3.15, 3.48)
_LFP_FULL_V, _LFP_HIGH_V = 3.55, 3.3
_FLATTEST_V: Final = (3.2, 3.42)
_LONG_PLATEAU_S: Final = 7200.0
# Over a smaller swing of SOC, a piece of any curve fits. LFP's plateau differs from the oxides' knee much sooner.
_OXIDE_SWING, _LFP_SWING = 0.4, 0.1
# A curve is ruled out if it misses by this much more than the best one.
_WORSE_RATIO, _WORSE_V = 1.4, 0.003
_NEAR_RATIO: Final = 1.2  # and it is as good as the best within this


class Voltages(NamedTuple):
    """What is known of the cells' voltages. Without a log, only the first."""

    declared_max_v: float  # the top of the signal's range in the DBC
    usual_v: float = math.nan
    top_v: float = math.nan  # that most cells reached
    highest_v: float = math.nan  # of any cell
    plateau_s: float = 0.0  # how long the cells stayed on LFP's plateau, if that was most of the log


class Chemistry(NamedTuple):
    cell: str
    reason: str
    certain: bool
    runners_up: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ()  # the files whose curves follow the log about as well

    @property
    def window_v(self) -> tuple[float, float]:
        return {LTO: (1.5, 2.7), LFP: (2.5, 3.65), "generic-lco": (3.0, 4.2)}.get(self.cell, (2.8, 4.2))

    @property
    def words(self) -> str:
        verdict = self.cell if self.certain else f"cannot tell, so {self.cell} is a guess"
        others = f" {'Next closest' if self.certain else 'It may as well be'}: {', '.join(self.runners_up)}."
        return f"{verdict}. {self.reason}{others if self.runners_up else ''}"


def time_on_plateau_s(cell: Trace) -> float:
    """By the usual step, so that the time with the power off does not count."""
    on = (cell.value >= _FLATTEST_V[0]) & (cell.value <= _FLATTEST_V[1])
    return float(on.sum() * np.median(np.diff(cell.time_s))) if on.sum() > max(len(on) / 2, 1) else 0.0


def closest_chemistry(voltages: Voltages, swings: list[Swing]) -> Chemistry:
    """`swings` holds one for each sign that the current may have."""
    if math.isnan(voltages.top_v):
        return _by_signal_range(voltages.declared_max_v)
    reach = f"The cells reach {voltages.top_v:.2f} V"
    if voltages.top_v < _LTO_TOP_V:
        return Chemistry(LTO, f"{reach}, where any other kind would be empty.", certain=True)
    may_be_lfp = voltages.top_v < _LFP_TOP_V
    matches = _ranked((*OXIDES, LFP) if may_be_lfp else OXIDES, swings)
    rivals = _not_ruled_out(matches)
    return _closest(voltages, matches, rivals)._replace(rivals=tuple(rivals))


def _closest(voltages: Voltages, matches: dict[str, Match], rivals: list[str]) -> Chemistry:
    reach, may_be_lfp = f"The cells reach {voltages.top_v:.2f} V", voltages.top_v < _LFP_TOP_V
    if rivals and matches[rivals[0]].soc_span >= (_LFP_SWING if rivals == [LFP] else _OXIDE_SWING):
        return _by_curve(matches, rivals)
    too_little = "and the log shows too little of their curve"
    # A nearly empty oxide cell passes through the same voltages, but LFP leaves its plateau only when it is full.
    leaves_early = voltages.highest_v > _LFP_FULL_V and voltages.usual_v < _LFP_HIGH_V
    if _LFP_PLATEAU_V[0] < voltages.top_v < _LFP_PLATEAU_V[1] and not leaves_early:
        reason = f"{reach}, which is on LFP's plateau, {too_little}."
        return Chemistry(LFP, reason, certain=False, runners_up=("any 4.2 V kind that is nearly empty",))
    if may_be_lfp and voltages.plateau_s > _LONG_PLATEAU_S:
        reason = f"{reach}, but stay on LFP's plateau for hours, where any 4.2 V kind would be nearly empty."
        return Chemistry(LFP, reason, certain=False, runners_up=("any 4.2 V kind that is nearly empty",))
    reason = f"{reach}, {too_little}. This file lies amid those of 4.2 V cells."
    return Chemistry(OXIDES[0], reason, certain=False, runners_up=OXIDES[1:] + (LFP,) * may_be_lfp)


def _by_signal_range(declared_max_v: float) -> Chemistry:
    reason = f"The DBC's cell voltages end at {declared_max_v:g} V, and there is no log of them."
    if declared_max_v < _LFP_PLATEAU_V[1]:
        return Chemistry(LTO, reason, certain=declared_max_v < _LFP_PLATEAU_V[0])
    if declared_max_v < _LFP_SIGNAL_V:
        return Chemistry(LFP, reason, certain=False, runners_up=(LTO,))
    reason = "There is no log of the cells' voltages, and the DBC's range suits any kind."
    return Chemistry(OXIDES[0], reason, certain=False, runners_up=(*OXIDES[1:], LFP, LTO))


def _ranked(cells: tuple[str, ...], swings: list[Swing]) -> dict[str, Match]:
    matches = {cell: min(best_match(_curve(cell), swing) for swing in swings) for cell in cells if swings}
    return dict(sorted(matches.items(), key=lambda item: item[1]))


def _not_ruled_out(matches: dict[str, Match]) -> list[str]:
    least_v = min((match.error_v for match in matches.values()), default=0.0)
    return [cell for cell, match in matches.items() if match.error_v <= _WORSE_RATIO * least_v + _WORSE_V]


def _by_curve(matches: dict[str, Match], rivals: list[str]) -> Chemistry:
    """Of several that fit, the one amid them is least wrong whichever is right. Of two, the better fit."""
    soc = np.linspace(0.05, 0.95, 19)
    near = [cell for cell in rivals if matches[cell].error_v <= _NEAR_RATIO * matches[rivals[0]].error_v + _WORSE_V]
    curves_v = np.array([np.interp(soc, curve.soc, curve.voltage_v) for curve in map(_curve, near)])
    cell = near[np.argmin(np.abs(curves_v[:, None] - curves_v).sum(axis=(1, 2)).round(6))]
    certain, match = len(rivals) == 1, matches[cell]
    others = [other for other in (list(matches)[:3] if certain else rivals) if other != cell]
    reason = (
        f"Its curve follows the voltage against the counted charge within {1e3 * match.error_v:.0f} mV,"
        f" over about {100 * match.soc_span:.0f}% of SOC."
    )
    return Chemistry(cell, reason, certain, tuple(f"{each} ({1e3 * matches[each].error_v:.0f} mV)" for each in others))


def _curve(cell: str) -> OpenCircuit:
    return cell_file_of(cell).open_circuit
