"""What a row of the fault table is, and how a configuration tunes it."""

from collections.abc import Sequence
from enum import Enum
from itertools import permutations
from typing import Final, NamedTuple

from bmsd.config.protection import RowSettings
from bmsd.config.root import Config
from bmsd.errors import InputError, suggestion
from bmsd.protection.symptoms import MEANINGS, Gate, Symptom
from bmsd.records.events import Severity
from bmsd.records.faults import Diagnosis

# A threshold this far from its default is in the wrong unit, or switches the row off.
_FURTHEST: Final = dict.fromkeys((Symptom.CELL_VOLTAGE, Symptom.CELL_HIGH, Symptom.CELL_LOW), 1.0) | {
    Symptom.TEMPERATURE: 30.0
}
_STALL_TICKS: Final = 4


class Reaction(Enum):
    REPORT = "report"
    BLOCK = "no closing"
    STOP = "stop"  # for each purpose whose share is zero: limits to zero, then open once the current has followed
    OPEN = "open at once"


class Release(Enum):
    """What ends a fault, once its cause is gone."""

    ITSELF = ""
    OPERATOR = "latches"
    CURE = "latches until cured"  # or until an operator clears it
    INSPECTION = "latches until inspected"


_WAYS_OUT: Final = {
    Release.ITSELF: "",
    Release.OPERATOR: "Then run `bmsd clear-faults`.",
    Release.CURE: "{} is allowed and releases this, as does `bmsd clear-faults`.",
    Release.INSPECTION: "Only `bmsd clear-faults --inspected` releases this.",
}


class Threshold(NamedTuple):
    """`factor` times the named figure of the configuration, plus `offset`."""

    below: bool = False
    offset: float = 0.5  # which parts a symptom that is there, 1, from one that is not, 0
    figure: str = ""
    factor: float = 1.0
    hysteresis: float = 0.0


def above(offset: float = 0.0, figure: str = "", factor: float = 1.0, hysteresis: float = 0.0) -> Threshold:
    return Threshold(False, offset, figure, factor, hysteresis)


def below(offset: float = 0.0, figure: str = "", factor: float = 1.0, hysteresis: float = 0.0) -> Threshold:
    return Threshold(True, offset, figure, factor, hysteresis)


class Row(NamedTuple):
    code: int
    name: str
    severity: Severity
    symptom: Symptom
    advice: str
    threshold: Threshold = Threshold()
    confirm_s: float = 0.0
    min_samples: int = 1
    trusts_checksum: bool = False  # one sample is enough where its frame carries a checksum
    clear_s: float = 1.0
    gate: Gate = Gate.ALWAYS
    reaction: Reaction = Reaction.REPORT
    discharge_share: float = 1.0
    charge_share: float = 1.0
    release: Release = Release.ITSELF

    @property
    def latches(self) -> bool:
        return self.release is not Release.ITSELF

    @property
    def bars_drive(self) -> bool:
        return self.reaction is Reaction.BLOCK or (self.reaction is not Reaction.REPORT and not self.discharge_share)

    @property
    def bars_charge(self) -> bool:
        return self.reaction is Reaction.BLOCK or (self.reaction is not Reaction.REPORT and not self.charge_share)

    @property
    def diagnosis(self) -> Diagnosis:
        """Its advice ends with the way out of a latch."""
        way_out = _WAYS_OUT[self.release].format("Driving" if self.discharge_share else "Charging")
        return Diagnosis(self.code, self.name, self.severity, f"{self.advice} {way_out}".rstrip())


def tuned(table: Sequence[Row], config: Config) -> tuple[Row, ...]:
    """The rows for this pack. Each threshold is then a plain number, in `offset`."""
    changes, names = config.protection.faults, [row.name for row in table]
    for name in changes:
        if name not in names:
            hint = suggestion(name, names) or " docs/faults.md lists them."
            raise InputError(f"{config.source}: protection.faults: no fault is called `{name}`.{hint}")
    figures = _figures(config)
    rows = tuple(_tuned_row(row, changes.get(row.name, RowSettings()), figures, config) for row in table)
    _check_order(rows, config)
    return rows


def _figures(config: Config) -> dict[str, float]:
    ratings, idle_a = config.ratings, config.protection.idle_a(config.ratings)
    currents = {
        "discharge_current_a": ratings.discharge_current_a,
        "charge_current_a": ratings.charge_current_a,
        "peak_discharge_current_a": ratings.highest_discharge_a,
        "peak_charge_current_a": ratings.highest_charge_a,
        "highest_current_a": ratings.highest_current_a,
        "idle_current_a": idle_a,
    }
    timeout_s = max(config.contactors.driver_timeout_s, _STALL_TICKS * config.rates.loop_s)
    # A rating of zero must not trip on the sensor's noise.
    audible = {name: max(current_a, idle_a) for name, current_a in currents.items()}
    return ratings.model_dump() | audible | {"driver_timeout_s": timeout_s, "": 0.0}


def _tuned_row(row: Row, change: RowSettings, figures: dict[str, float], config: Config) -> Row:
    rule = row.threshold
    default = rule.factor * figures[rule.figure] + rule.offset
    if problem := _problem(row, change, default, figures[rule.figure]):
        raise InputError(f"{config.source}: protection.faults.{row.name}: {problem}.")
    threshold = default if change.threshold is None else change.threshold
    hysteresis = rule.hysteresis if change.hysteresis is None else change.hysteresis
    if row.symptom == Symptom.INTERLOCK and config.protection.interlock == "stop":
        row = row._replace(reaction=Reaction.STOP)
    confirm_s = row.confirm_s if change.confirm_s is None else change.confirm_s
    return row._replace(threshold=Threshold(rule.below, threshold, hysteresis=hysteresis), confirm_s=confirm_s)


def _problem(row: Row, change: RowSettings, default: float, figure: float) -> str:
    unit, rule = MEANINGS[row.symptom].unit, row.threshold
    if not unit and (change.threshold is not None or change.hysteresis is not None):
        return "this fault is either there or not, so it takes only `confirm_s`"
    if row.symptom >= Symptom.PRECHARGE_TOO_SLOW and change.confirm_s is not None:
        return "this fault is found while closing, and its timing is set under `[contactors]`"
    if change.threshold is None:
        return ""
    given = f"threshold ({change.threshold:g} {unit})"
    if abs(change.threshold - default) > _FURTHEST.get(row.symptom, float("inf")):
        return f"{given} is too far from the default, {default:g} {unit}. Check its unit, and `[ratings]`"
    if change.threshold < 0 and row.symptom != Symptom.TEMPERATURE:
        return f"{given} must not be negative"
    is_rating = rule.figure not in ("", "idle_current_a", "driver_timeout_s")
    if is_rating and row.severity == Severity.FATAL and _sooner(rule.below, change.threshold, figure):
        return f"{given} lies inside the rating of {figure:g} {unit}, so normal use would trip it"
    return ""


def _sooner(is_below: bool, first: float, second: float) -> bool:
    return first > second if is_below else first < second


def _check_order(rows: Sequence[Row], config: Config) -> None:
    for mild, severe in permutations(rows, 2):
        first, second = mild.threshold, severe.threshold
        alike = (mild.symptom, mild.gate, first.below) == (severe.symptom, severe.gate, second.below)
        if alike and mild.severity < severe.severity and _sooner(first.below, second.offset, first.offset):
            raise InputError(
                f"{config.source}: protection.faults: {severe.name} ({second.offset:g}) would trip before "
                f"{mild.name} ({first.offset:g}). Move the one or the other."
            )
