"""A replay in at most three sentences: what is wrong, what to do, and what could not be judged."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Final

from bmsd.protection.symptoms import Symptom
from bmsd.records.assessment import REASONS, Assessment
from bmsd.replay.blind_spots import BlindSpot, Tone, blind_spots
from bmsd.replay.fault_words import Concern
from bmsd.replay.incidents import Incident, incidents_of
from bmsd.replay.session import Session
from bmsd.replay.trends import Trends
from bmsd.replay.weakest import weakest_cells
from bmsd.replay.wording import capitalised, clause, counted, duration, listed, times
from bmsd.results.run_result import as_json

_MOST_TOLD, _MOST_SPOTS = 2, 3
_ONE_EVENT_S: Final = 600.0
_CONDITIONS: Final = (Symptom.LEAK, Symptom.RESISTANCE_OUTLIER, Symptom.HOT_CELL)  # and no events
_WANTS: Final = {
    REASONS[Assessment.FEW_CELLS]: "cells to compare",
    REASONS[Assessment.FEW_LOAD_STEPS]: "load steps",
    REASONS[Assessment.POOR_TIMING]: "well-timed readings",
    REASONS[Assessment.FEW_RESTS]: "long rests",
    REASONS[Assessment.FLAT_CURVE]: "a telling voltage curve",
    REASONS[Assessment.SHALLOW_CYCLES]: "deep cycles",
}


def judged(
    figures: dict[str, Any], session: Session, trends: Trends, doubts: Sequence[BlindSpot] = ()
) -> dict[str, Any]:
    """The summary, with the verdict and what it rests on."""
    trends.flush()
    last = session.bms.snapshot
    summary = figures | {"faults_standing": [fault.diagnosis.name for fault in last.faults.standing]}
    plain = as_json(summary)
    found = {
        "weakest_cells": weakest_cells(incidents_of(plain), last, trends),
        "not_judged": [spot._asdict() for spot in blind_spots(plain, session, doubts)],
    }
    return {"verdict": verdict(plain | found)} | summary | found


def verdict(summary: Mapping[str, Any]) -> dict[str, str]:
    """`tone` and `text`, from what summary.json holds."""
    spots = [BlindSpot(**spot) for spot in summary["not_judged"]]
    explained = tuple(name for spot in spots for name in spot.explains)
    incidents = [each for each in incidents_of(summary) if not each.row.name.startswith(explained)]
    tone: Tone
    if spots and spots[0].tone == "bad" and not (incidents and incidents[0].is_grave):
        tone, (wrong, to_do), spots = "bad", _of_a_contradiction(spots[0], incidents), spots[1:]
    elif incidents and incidents[0].concern is not Concern.LATE_DATA:
        tone, (wrong, to_do) = "bad" if incidents[0].is_grave else "warning", _of_faults(summary, incidents)
    else:
        tone, wrong, to_do = _without_harm(summary, incidents, [spot for spot in spots if spot.tone != "good"])
    sentences = wrong, to_do, _not_judged(spots, len(summary["not_judged"]) > len(spots))
    return {"tone": tone, "text": " ".join(f"{capitalised(each)}." for each in sentences if each)}


def rests_on_a_guess(summary: Mapping[str, Any], incident: Incident) -> bool:
    return incident.setting in summary["guessed_keys"]


def _of_a_contradiction(spot: BlindSpot, incidents: list[Incident]) -> tuple[str, str]:
    besides = f", and {_told(incidents[0])}" if incidents and incidents[0].concern is Concern.PACK else ""
    return f"{spot.why}, so {spot.what} could not be judged{besides}", clause(spot.remedy)


def _of_faults(summary: Mapping[str, Any], incidents: list[Incident]) -> tuple[str, str]:
    """What is wrong, and what to do."""
    faults = [each for each in incidents if each.concern is not Concern.LATE_DATA]
    faults = [each for each in faults if not each.of_an_open_wire] or faults
    told = faults[: 1 if faults[0].row.name == "thermal_runaway" else _MOST_TOLD]
    wrong, *second = map(_told, told)
    if subject := re.match(r"cell \d+ ", wrong):
        second = [each.removeprefix(subject[0]) for each in second]
    wrong = ", and ".join([wrong, *second])
    if rest := len(faults) - len(told):
        wrong += f"; the report lists {counted(rest, 'more fault')}"
    if _may_be_a_runaway(faults):
        return wrong, "keep away from the pack, as heat with a collapsed cell can be a thermal runaway"
    # The cure of a flat cell must not be advised where another fault bars it.
    bars_charge = any(not each.row.charge_share and not each.is_flat for each in faults)
    steps = [step for each in told if not (bars_charge and each.is_flat) for step in clause(each.advice).split("; ")]
    advice = "; ".join(dict.fromkeys(steps)) or "do not charge: another fault bars it"
    if guessed := [each for each in told if rests_on_a_guess(summary, each)]:
        keys = listed(list(dict.fromkeys(f"`{each.setting}`" for each in guessed)))
        which = "this" if len(guessed) == len(told) else "the first" if guessed[0] is told[0] else "the second"
        where = summary["config_drafted"] or "the configuration"
        doubt = f"{which} rests on a guess, so check {keys} in {where}"
        doubt_first = guessed[0] is told[0] and not told[0].is_grave
        advice = f"{doubt}; if the guess was right, {advice}" if doubt_first else f"{advice}; {doubt}"
    return wrong, advice


def _may_be_a_runaway(faults: list[Incident]) -> bool:
    """`thermal_runaway` needs to see the rise, which can fall between two rows or into a power-off."""
    hot_s = [each.worst["time_s"] for each in faults if each.is_overheated]
    collapsed_s = [each.worst["time_s"] for each in faults if each.row.name == "deep_discharge"]
    told = any(each.row.name == "thermal_runaway" for each in faults)
    return not told and any(abs(heat_s - fall_s) <= _ONE_EVENT_S for heat_s in hot_s for fall_s in collapsed_s)


def _without_harm(summary: Mapping[str, Any], late: list[Incident], lacks: list[BlindSpot]) -> tuple[Tone, str, str]:
    span = duration(summary["duration_s"])
    calm = "no fault of the pack was raised" if summary["faults"] else f"no fault was raised in {span}"
    if weak := [cell for cell in summary["weakest_cells"] if cell["marked"]]:
        name = f"cell {weak[0]['cell']}"
        return "warning", f"{calm}, but {name} {weak[0]['reasons'][0]}", f"check {name} with a meter, and its joints"
    if late:
        to_do = "that is a gap in the data, not harm to the pack: check the logger, the sender and `timeout_s`"
        return "warning", f"{calm}, but {_told(late[0])}", to_do
    if guessed := summary["guessed_keys"]:
        where, rated = summary["config_drafted"] or "the configuration", any("ratings." in key for key in guessed)
        return (
            "warning",
            f"{calm}, but {'the ratings are guesses' if rated else 'the capacity is a guess'}",
            f"put the datasheet's figures into {where}, and replay",
        )
    if passed := [note.split("`")[1] for note in summary["notes"] if "`ratings." in note]:
        keys = listed([f"`{key}`" for key in passed[:_MOST_SPOTS]])
        return "warning", f"{calm}, but the pack went beyond {keys}", "hold the report's remarks against the datasheet"
    if lacks:
        return "warning", f"{calm}, but the check is incomplete", clause(lacks[0].remedy)
    return "good", f"{calm}, and none stands", ""


def _told(incident: Incident) -> str:
    first_s, worst_s = incident.raised[0]["time_s"], incident.worst["time_s"]
    if incident.repeats == 1 and incident.standing and incident.row.symptom in _CONDITIONS:
        when = f"from {duration(worst_s)} on"
    elif incident.repeats == 1:
        when = f"at {duration(worst_s)}"
    else:
        when = f"{times(incident.repeats)}, first at {duration(first_s)}"
    lasted_s = [each["duration_s"] for each in incident.raised]
    if incident.concern is Concern.LATE_DATA and incident.standing:
        when += ", up to the log's end"
    elif incident.concern is Concern.LATE_DATA and any(lasted_s):
        when += f", for {'up to ' * (incident.repeats > 1)}{duration(max(filter(None, lasted_s)))}"
    if not incident.is_grave:
        return f"{incident.words} {when}"
    reading = "{:.4g} {}, ".format(*incident.furthest) if incident.furthest else ""
    return f"{incident.words} {when} ({reading}a fatal fault)"


def _not_judged(spots: list[BlindSpot], besides: bool) -> str:
    """All that is essential. Where nothing of that lacks, the early warnings."""
    if lacks := [spot for spot in spots if spot.tone != "good"][:_MOST_SPOTS]:
        first, *others = lacks
        opening = f"{first.what} could not be judged{' either' * besides}"
        return "; nor could ".join([f"{opening}, as {first.why}", *(f"{each.what}, as {each.why}" for each in others)])
    if len(spots) == 1 and not besides:
        return f"{spots[0].what} could not be judged, as {spots[0].why}"
    if spots and not besides:
        wants = listed(list(dict.fromkeys(_WANTS.get(spot.why, "evidence") for spot in spots)))
        return f"{listed([spot.what for spot in spots])} could not be judged, for want of {wants}"
    return ""
