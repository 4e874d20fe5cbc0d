"""What a replay could not judge, and why. Silence about these says nothing of the pack."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final, Literal, NamedTuple

import numpy as np

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.records.measurements import Input
from bmsd.replay.session import Session
from bmsd.replay.wording import cells_named, duration

# "bad" is for readings that are missing or contradict each other, "warning" for the lack of something essential, and
# "good" for what few logs can show.
Tone = Literal["good", "warning", "bad"]

_SHORTEST_S, _FEWEST_TICKS = 10.0, 5  # the slowest faults take so long to be confirmed
_SUM_MISMATCH: Final = 0.05
_FEWEST_CUTS, _UNSEEN_SHARE = 3, 0.05
_LIVE_SHARE: Final = 0.2  # of the cells' sum: a pack voltage below it is measured behind open contactors
_EARLY_WARNINGS: Final = {
    "cell_leaking": "self-discharge",
    "cell_capacity_step": "sudden capacity loss",
    "cell_resistance_high": "uneven resistance",
}


class BlindSpot(NamedTuple):
    tone: Tone
    what: str
    why: str
    remedy: str = ""
    explains: tuple[str, ...] = ()  # the beginnings of the names of faults that follow from it


def blind_spots(summary: Mapping[str, Any], session: Session, doubts: Sequence[BlindSpot]) -> list[BlindSpot]:
    """The gravest first. `doubts` are those of a draft, which a contradiction in the replay tells better."""
    spots = [*_of_cells(summary, session), *_of_current(summary, session), *_of_the_rest(summary, session)]
    spots[:0] = [each for each in doubts if each.tone == "bad" or not any(spot.tone == "bad" for spot in spots)]
    if summary["soc_end"] is None and not any("SOC" in spot.what for spot in spots):
        spots.append(BlindSpot("warning", "SOC", "the log ends without a believable reading of every cell"))
    # Without an estimate or without single cells, the early warnings' own reasons add nothing.
    if summary["soc_end"] is not None and not session.config.signals.extremes_only:
        for name, reason in summary["not_assessable"].items():
            spots.append(BlindSpot("good", _EARLY_WARNINGS.get(name, name.replace("_", " ")), reason))
    return sorted(spots, key=lambda spot: ("bad", "warning", "good").index(spot.tone))


def _of_cells(summary: Mapping[str, Any], session: Session) -> Iterator[BlindSpot]:
    quality, source = session.quality, "column" if session.config.table else "signal"
    if session.config.signals.extremes_only:
        why = "only the lowest and the highest cell voltage are known"
        yield BlindSpot("warning", "single cells", why, "Record every cell's voltage, if the pack can send it.")
    remedy = f"Check `pack.series`, and that each cell's {source} is in the log."
    remedy = next(iter(quality.senders.findings()), remedy) if not session.config.table else remedy
    follow = "cell_voltage_late", "cell_voltage_stale", "cell_voltage_out_of_range"
    if summary["cell_voltage_min_v"] is None:
        yield BlindSpot("bad", "the cells and SOC", "no cell ever had a valid voltage", remedy, follow)
    if summary["cell_voltage_min_v"] is None or session.config.signals.extremes_only:
        return
    slots = slice(FIRST_CELL, FIRST_CELL + quality.cells)
    low_v, high_v = quality.extremes(Input.PACK_VOLTAGE.value)
    seen = np.isfinite(quality.lowest[slots])
    least_v, most_v = (float(ends[slots][seen].sum()) for ends in (quality.lowest, quality.highest))
    if len(absent := np.flatnonzero(~seen) + 1):
        why = f"{cells_named(absent.tolist())} of {quality.cells} never had a valid voltage"
        if high_v > most_v:
            why += f" (the others add up to {most_v:,.1f} of the pack's {high_v:,.1f} V)"
        yield BlindSpot("bad", f"{'those cells' if len(absent) > 1 else 'that cell'} and SOC", why, remedy, follow)
    elif low_v > (1 + _SUM_MISMATCH) * most_v or _LIVE_SHARE * least_v < high_v < (1 - _SUM_MISMATCH) * least_v:
        why = f"the pack voltage reaches {high_v:,.1f} V while the {quality.cells} cells add up to {most_v:,.1f} V"
        remedy = "Check `pack.series`, that every cell is mapped, and the scale of both."
        yield BlindSpot("bad", "the pack as a whole", why, remedy, ("cell_sum_mismatch", "signal_contradicted"))


def _of_current(summary: Mapping[str, Any], session: Session) -> Iterator[BlindSpot]:
    what = "load, SOC and cell health"
    if not session.bms.snapshot.measured.is_mapped(Input.CURRENT):
        yield BlindSpot("warning", what, "no current is mapped", "Map the pack's current as `signals.current`.")
    elif summary["current_min_a"] is None and not session.quality.current_doubts():
        remedy = "Check that `signals.current` is in the log, and its scale."
        yield BlindSpot("bad", what, "the current never had a valid reading", remedy, ("current_",))
    counted_ah = session.quality.totals["discharged_ah"] + session.quality.totals["charged_ah"]
    if session.cuts_under_load >= _FEWEST_CUTS and session.unseen_ah > _UNSEEN_SHARE * counted_ah:
        why = f"the log broke off under load {session.cuts_under_load:,} times"
        remedy = "The charge that moved then is not counted, so the capacity reads low. Record without gaps."
        yield BlindSpot("warning", "capacity", why, remedy, ("estimator_diverged", "soc_implausible"))
    for doubt in session.quality.current_doubts():
        why, remedy = re.split(r"\. (?=[A-Z])", doubt, maxsplit=1)
        # A current that may only lack its sign is still right in size.
        is_absurd = "negative_when" not in remedy
        follow = ("short_circuit", "discharge_over", "charge_over", "current_", "estimator_", "soc_") * is_absurd
        yield BlindSpot("bad" if is_absurd else "warning", what, f"the {why}", remedy, follow)


def _of_the_rest(summary: Mapping[str, Any], session: Session) -> Iterator[BlindSpot]:
    config, measured, what = session.config, session.bms.snapshot.measured, "heat and cold"
    if not measured.on_cells.any():
        yield BlindSpot("warning", what, "no cell temperature is mapped", "Map the sensors as `signals.temperature`.")
    elif summary["temperature_min_c"] is None:
        remedy, follow = "Check that `signals.temperature` is in the log.", ("temperature_", "thermistor_")
        yield BlindSpot("warning", what, "no temperature ever had a valid reading", remedy, follow)
    if summary["duration_s"] < max(_SHORTEST_S, _FEWEST_TICKS * config.rates.loop_s):
        why = f"the log lasts only {duration(summary['duration_s'])}"
        yield BlindSpot("warning", "slow faults", why, "Record some minutes, with a changing load.")
    is_guessed = "pack.cell_capacity_ah" in summary["guessed_keys"]  # which the guesses already say
    if summary["cell_knowledge"]["level"] == "generic" and not is_guessed and summary["soc_end"] is not None:
        remedy = "Give `pack.cell_capacity_ah` from the cell's datasheet."
        yield BlindSpot("warning", "SOC and energy", "the cell's capacity is not given", remedy)
