"""A replay's faults, with the repeats of each gathered into one incident."""

import math
import re
from bisect import bisect
from collections import Counter
from collections.abc import Mapping
from operator import itemgetter
from typing import Any, Final, NamedTuple

from bmsd.config.pack import Ratings
from bmsd.protection.fault_table import TABLE
from bmsd.protection.rows import Row
from bmsd.protection.symptoms import MEANINGS, Each, Symptom
from bmsd.records.events import Severity
from bmsd.replay.fault_words import Concern, stem_of, words_for
from bmsd.replay.wording import cells_named

Raised = Mapping[str, Any]  # one of the summary's `faults`

ROWS: Final = {row.name: row for row in TABLE}
_RATING_BEHIND: Final = {"highest_current_a": "discharge_current_a"} | {key: key for key in Ratings.model_fields}
# These hold the pack against the cell model, and so against the capacity and the curve that were configured.
_BY_THE_MODEL: Final = ("estimator_diverged", "soc_implausible")
_OF_A_VOLTAGE: Final = (Symptom.CELL_VOLTAGE, Symptom.CELL_HIGH, Symptom.CELL_LOW)
_UNITS: Final = {
    **dict.fromkeys(_OF_A_VOLTAGE, "V"),
    **dict.fromkeys((Symptom.DISCHARGE_CURRENT, Symptom.CHARGE_CURRENT, Symptom.ANY_CURRENT), "A"),
    Symptom.TEMPERATURE: "°C",
}
_WIDEST_RATINGS: Final = {"V": (1.5, 4.5), "°C": (-50.0, 80.0)}  # of any lithium cell
_TOGETHER_S: Final = 1.0
_MOST_CELLS_APART: Final = 3  # more cells with one fault are one incident of the pack


class Incident(NamedTuple):
    raised: list[Raised]  # in order of time
    standing: list[Raised]  # those of them that stand at the log's end
    of_an_open_wire: bool = False  # which reads too high on one side and too low on the other

    @property
    def worst(self) -> Raised:
        """The first of the most severe."""
        return max(self.raised, key=lambda fault: ROWS[fault["name"]].severity)

    @property
    def row(self) -> Row:
        return ROWS[self.worst["name"]]

    @property
    def concern(self) -> Concern:
        return Concern.READING if self.of_an_open_wire else words_for(self.row.name)[0]

    @property
    def repeats(self) -> int:
        """Climbing a ladder is not a repeat."""
        return max(Counter(fault["name"] for fault in self.raised).values())

    @property
    def cells(self) -> list[int]:
        """A temperature sensor's fault is not held against the first cell that it covers."""
        if MEANINGS[self.row.symptom].channels is Each.SENSOR:
            return []
        return sorted({fault["cell"] for fault in self.raised if fault["cell"]})

    @property
    def words(self) -> str:
        fault, others = self.worst, len(self.cells) - 1
        source = (fault["detail"] or "a signal").replace("_", " ")
        if isinstance(MEANINGS[self.row.symptom].channels, tuple):
            source = f"the signal “{source}”"
        elif fault["cell"]:
            source += f", near cell {fault['cell']},"
        subject = f"the reading of {self._cell}" if self.of_an_open_wire else self._cell
        words = words_for(self.row.name)[1].format(cell=subject, source=source)
        if others > 0 and self.concern is not Concern.LATE_DATA:
            return f"{words} (also {cells_named(set(self.cells) - {fault['cell']})})"
        return words

    @property
    def advice(self) -> str:
        """Without the way out of a latch, which a recording does not need."""
        if self.of_an_open_wire:
            return f"The open sense wire can explain this. Mend it, and measure {self._cell} with a meter."
        advice = self.row.advice.replace("this cell's board", f"the board of {self._cell}")
        return re.sub(r"\b(this|the) cell\b(?! file)", self._cell, advice)

    @property
    def furthest(self) -> tuple[float, str] | None:
        """The reading and its unit, where one was held against a rating."""
        values = [value for fault in self.raised for value in (fault["value"], fault["peak"]) if value is not None]
        values = list(filter(math.isfinite, values))
        if not values or self.row.symptom not in _UNITS:
            return None
        return (min if self.row.threshold.below else max)(values), _UNITS[self.row.symptom]

    @property
    def setting(self) -> str:
        """The part of the configuration that could be wrong in place of the pack, if any."""
        value, unit = self.furthest or (0.0, "")
        if unit in _WIDEST_RATINGS and not _WIDEST_RATINGS[unit][0] <= value <= _WIDEST_RATINGS[unit][1]:
            return ""
        if self.row.name in _BY_THE_MODEL:
            return "pack.cell_capacity_ah"
        key = _RATING_BEHIND.get(self.row.threshold.figure)
        return f"ratings.{key}" if key else ""

    @property
    def is_grave(self) -> bool:
        return self.row.severity is Severity.FATAL and self.concern is not Concern.LATE_DATA

    @property
    def is_flat(self) -> bool:
        return self.row.name.startswith(("cell_undervoltage", "deep_discharge"))

    @property
    def is_overheated(self) -> bool:
        return self.row.name == "discharge_overtemperature"

    @property
    def _cell(self) -> str:
        cell, detail = self.worst["cell"], self.worst["detail"]
        return f"cell {cell}" if cell else f"the {detail}" if detail.endswith(" cell") else "a cell"


def incidents_of(summary: Mapping[str, Any]) -> list[Incident]:
    """The gravest first. Late data comes last, however severe."""
    by_stem: dict[str, list[Raised]] = {}
    for fault in summary["faults"]:
        by_stem.setdefault(stem_of(fault["name"]), []).append(fault)
    latest = {fault["name"]: fault for fault in summary["faults"]}
    standing = {id(latest.get(name)) for name in summary["faults_standing"]}
    incidents = [
        Incident(raised, [fault for fault in raised if id(fault) in standing])
        for faults in by_stem.values()
        for raised in _by_place(faults)
    ]
    wires = [fault for fault in summary["faults"] if fault["name"] == "open_sense_wire"]
    return sorted((each._replace(of_an_open_wire=_follows(each, wires)) for each in incidents), key=_rank)


def _follows(incident: Incident, wires: list[Raised]) -> bool:
    """Each time it was raised, a wire of that cell stood open, or was about to be found so."""

    def is_explained(fault: Raised) -> bool:
        wire = wires[max(bisect(wires, fault["time_s"] + _TOGETHER_S, key=itemgetter("time_s")) - 1, 0)]
        lasted_s = math.inf if wire["duration_s"] is None else wire["duration_s"]
        return fault["cell"] - wire["cell"] in (0, 1) and -_TOGETHER_S <= fault["time_s"] - wire["time_s"] <= lasted_s

    return incident.row.symptom in _OF_A_VOLTAGE and bool(wires) and all(map(is_explained, incident.raised))


def _by_place(faults: list[Raised]) -> list[list[Raised]]:
    places: dict[object, list[Raised]] = {}
    late = words_for(faults[0]["name"])[0] is Concern.LATE_DATA
    of_inputs = isinstance(MEANINGS[ROWS[faults[0]["name"]].symptom].channels, tuple)
    for fault in faults:
        places.setdefault((fault["cell"], fault["detail"]), []).append(fault)
    return list(places.values()) if of_inputs or (len(places) <= _MOST_CELLS_APART and not late) else [faults]


def _rank(incident: Incident) -> tuple[object, ...]:
    row, late = incident.row, incident.concern is Concern.LATE_DATA
    # A finding about the pack itself, however mild its reaction, matters more than a doubtful reading.
    order = not incident.is_grave, incident.concern, -row.severity, not incident.standing
    # Heat can become a fire. A cell that collapses drives its neighbours' readings up, so it is their cause.
    order_in_time = not incident.is_overheated, incident.worst["time_s"], not incident.is_flat
    return row.name != "thermal_runaway", late, incident.of_an_open_wire, *order, *order_in_time
