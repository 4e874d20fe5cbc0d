"""The evidence of names, units and structure for each role. A log adds its own later, to the same scores."""

import math
import re
from dataclasses import dataclass, field
from typing import Final

from bmsd.draft.families import Family
from bmsd.draft.scaling import declared_quantity, is_raw, is_unitless
from bmsd.draft.words import EXTREME, FLOWS, OF_BATTERY, QUANTITY, Word, name_of

ENOUGH: Final = 3.0  # a lower score is no more than a runner-up
_MANY, _A_PACKFUL = 4, 12
_TRACTION: Final = {"pack", "hv", "hvb", "ts", "tractive", "traction", "trac", "accu", "accumulator", "main"}
_THERMISTOR: Final = {"ntc", "therm", "thermistor", "gpio", "ext", "external"}
_UNTIED: Final = "nothing ties it to the battery, and the database is of other devices too"


@dataclass
class Weighed:
    family: Family
    score: float = 0.0
    reasons: list[str] = field(default_factory=list)
    objection: tuple[float, str] = (0.0, "less speaks for it")  # the weightiest

    def add(self, applies: object, points: float, reason: str) -> None:
        if applies and not self.refused:
            self.score += points
            self.reasons += [reason] * (points > 0)
            self.objection = min(self.objection, (points, reason))

    def refuse(self, applies: object, reason: str) -> None:
        self.add(applies, -math.inf, reason)

    @property
    def refused(self) -> bool:
        return self.score == -math.inf


def ranked(weighed: list[Weighed]) -> list[Weighed]:
    """Of equals, the larger family, then the plainer name, then the first in the database."""

    def rank(each: Weighed) -> tuple[float, ...]:
        of_battery = bool((each.family.name.meaning | each.family.around) & OF_BATTERY)
        return -round(each.score, 6), not of_battery, -len(each.family.members), len(each.family.name.stem)

    return sorted(weighed, key=rank)


def as_cell_voltages(family: Family) -> Weighed:
    weighed, own = _as_reading(family), family.name.meaning
    # A time-series database calls each cell's column a mean, which is over time.
    over_time = len(family.members) >= _MANY and not family.first.message.name and Word.MODULE not in own
    weighed.refuse(own & EXTREME or (Word.AVERAGE in own and not over_time), "an extreme or an average")
    weighed.refuse(Word.TEMPERATURE in own, "a thermistor's voltage")
    weighed.add(Word.CELL in own, 3, "the name says cell")
    weighed.add(Word.CELL in (family.around | family.comment) & ~own, 2, "the message or the comment says cell")
    weighed.add((own | family.around | family.sender) & OF_BATTERY & ~Word.CELL, 1, "it comes from the battery")
    weighed.add(own & (Word.SHUNT | Word.LINK), -3, "it is named for the pack's terminals")
    weighed.add(Word.TEMPERATURE in family.around and Word.VOLTAGE not in family.around | own, -2, "among temperatures")
    weighed.score -= 1.5  # voltages are many, so it takes more to be a cell
    _add_size(weighed)
    return weighed


def as_cell_extreme(family: Family) -> Weighed:
    weighed, own = _as_reading(family), family.name.meaning
    weighed.refuse(Word.TEMPERATURE in own, "a thermistor's voltage")
    weighed.refuse(own & FLOWS, "a limit")
    weighed.add(Word.CELL in own | family.around, 3, "the name says cell")
    weighed.add(own & (Word.PACK | Word.MODULE) and Word.CELL not in own, -1.5, "it may be of more than a cell")
    weighed.add((own | family.around | family.sender) & OF_BATTERY & ~Word.CELL, 1, "it comes from the battery")
    # Where a BMS has both, `Maximum_Cell_Voltage` is the limit and `High_Cell_Voltage` the reading.
    weighed.add({"maximum", "minimum"} & set(family.name.stem), -0.5, "it may be a limit")
    return weighed


def as_temperatures(family: Family, cells: Family | None) -> Weighed:
    weighed, own = _as_reading(family), family.name.meaning
    if Word.CELL not in own:
        weighed.refuse(own & (Word.ELECTRONICS | Word.SHUNT) or Word.SHUNT in family.around, "of the electronics")
        numbered = name_of(family.first.message.name).numbered and _spread(family)  # one message for each board
        weighed.add(Word.ELECTRONICS in family.around and not numbered, -2.5, "its message is of the electronics")
        weighed.add(
            Word.ELECTRONICS in family.comment and Word.CELL not in family.comment,
            -2.5,
            "its comment speaks of the electronics",
        )
        of_a_chip = {"afe", "ltc"} & set(family.name.stem) and len(
            re.findall(r"(?<!\d)\d\d?(?!\d)", family.first.signal.name)
        ) < 2
        weighed.add(of_a_chip and not _THERMISTOR & set(family.name.stem), -2.5, "it may be of the chip itself")
    weighed.refuse(own & FLOWS, "a limit")
    is_summary = own & (EXTREME | Word.AVERAGE) and len(family.members) < _MANY
    # A summary that is named for the cells must not outweigh the sensors that it sums up.
    weighed.add(Word.CELL in own, 1 if is_summary else 2.5, "the name says cell")
    weighed.add(
        Word.CELL not in own and own & (Word.PACK | Word.BMS), 0.75 if is_summary else 1.5, "the name says battery"
    )
    weighed.add(own & OF_BATTERY == Word.MODULE, 0.75, "the name says module")
    weighed.add((family.around | family.sender | family.comment) & OF_BATTERY, 1, "it comes from the battery")
    if cells and (theirs := _senders(cells)) and (senders := _senders(family)):
        weighed.add(senders & theirs, 0.5, "its sender sends the cell voltages")
        weighed.add(not (senders & theirs or family.sender & OF_BATTERY), -2, "its sender sends no cell voltages")
    beside_cells = cells and (_senders(cells) & _senders(family) or cells.first.message is family.first.message)
    weighed.add(_is_untied(family) and not beside_cells, -3, _UNTIED)
    if is_summary:
        weighed.add(own & EXTREME, 0.25, "it is an extreme of the pack")
        weighed.add(Word.AVERAGE in own, -0.5, "an average hides a hot cell")
    else:
        _add_size(weighed)
        weighed.add(len(family.members) > 1 or family.indices, 1, "each sensor has its own reading")
    return _doubted_if_far(weighed)


def as_current(family: Family) -> Weighed:
    weighed, own = _as_pack_reading(family), family.name.meaning
    first, *others = family.name.stem or [""]
    means_present = first == "current" and (family.name.unknown or {"state", "status"} & set(others))
    weighed.add(
        means_present and is_raw(family.first.signal) and is_unitless(family.first.signal), -3, "it may be no current"
    )
    weighed.add(own & (Word.CELL | Word.MODULE), -1, "it may be of a part of the pack")
    weighed.add(len(own & FLOWS) == 1, -2, "it may be a limit, or of one direction only")
    if _may_be_a_range(family):
        _leave_to_the_log(weighed, "it may be an extreme or a limit")
        weighed.add(Word.LOWEST in own, -0.5, "it may be the sensor's narrow range")
    return _doubted_if_far(weighed)


def as_pack_voltage(family: Family) -> Weighed:
    weighed, own = _as_pack_reading(family), family.name.meaning
    summed = {"sum", "summed", "total"} & set(family.name.stem)
    weighed.refuse(Word.CELL in own and not summed, "a cell's voltage")
    weighed.refuse(Word.TEMPERATURE in own, "a thermistor's voltage")
    weighed.refuse(own & FLOWS, "a limit")
    weighed.add(Word.MODULE in own and family.name.numbered, -4, "it is of one module")
    weighed.add({"ts", "tractive"} & set(family.name.stem), -0.5, "it may lie behind the contactors")
    weighed.add(summed - {"total"}, -0.75, "a sum of the cells is no check on them")
    return _doubted_if_far(weighed)


def _doubted_if_far(weighed: Weighed) -> Weighed:
    if weighed.family.far_from_cells and not _is_of_traction(weighed.family):
        _leave_to_the_log(weighed, "it may be of the 12 V battery")
    return weighed


def _leave_to_the_log(weighed: Weighed, reason: str) -> None:
    """Whatever its name, only the cells' answer can make it enough."""
    weighed.add(weighed.score > ENOUGH / 2, ENOUGH / 2 - weighed.score, reason)


def _may_be_a_range(family: Family) -> bool:
    """Many Hall sensors have a narrow and a wide one. A value's two bytes are called the same."""
    is_called_so = bool({"hi", "high", "lo", "low"} & set(family.name.stem))
    return family.quantity is Word.CURRENT and is_called_so and family.first.signal.length > 8


def _as_pack_reading(family: Family) -> Weighed:
    weighed, own = _as_reading(family), family.name.meaning
    weighed.refuse(own & EXTREME and not _may_be_a_range(family), "an extreme or a limit")
    weighed.add(Word.PACK in own, 2.5, "the name says pack")
    weighed.add(Word.PACK not in own and own & (Word.BMS | Word.SHUNT), 1.5, "it is named for the BMS or a shunt")
    nearby = family.around | family.sender | family.comment
    weighed.add(nearby & (Word.PACK | Word.BMS | Word.SHUNT), 1, "it comes from the battery")
    weighed.add(_is_untied(family), -1.5, _UNTIED)
    of_traction = (own | nearby) & (Word.BMS | Word.SHUNT) or _TRACTION & set(family.name.stem)
    weighed.add(Word.VEHICLE in own | nearby and not of_traction, -3.5, "a controller's battery may be the 12 V one")
    weighed.add(Word.LINK in own, -1.5, "it may lie behind the contactors")
    weighed.add(Word.ELECTRONICS in own, -2.5, "it may be of the electronics")
    weighed.add(Word.AVERAGE in own, -1, "an average")
    weighed.add(family.first.signal.multiplexer_ids, -0.25, "it is multiplexed")
    return weighed


def _as_reading(family: Family) -> Weighed:
    """What holds for every role: it must be a measurement, and of the traction battery."""
    weighed, own, around = Weighed(family), family.name.meaning, family.around
    weighed.refuse(Word.LOW_VOLTAGE in own | around, "of the low-voltage supply")
    is_cells = Word.CELL in own and len(family.members) >= _A_PACKFUL
    weighed.refuse(Word.OTHER_DEVICE in own and not is_cells, "of another device")
    ours = (own | around) & (Word.BMS | Word.CELL) or Word.PACK in around or "pack" in family.name.stem
    weighed.refuse(Word.OTHER_DEVICE in around and not ours, "of another device")
    weighed.refuse(Word.SETTING in own, "a limit or a setting")
    weighed.refuse(own & (Word.DERIVED | Word.DIAGNOSIS), "a derived figure, not a measurement")
    if declared_quantity(family.first.signal):
        weighed.add(True, 2, f"its unit is {family.first.signal.unit}")
    else:
        weighed.add(family.quantity, 1.5, f"it is named as a {str(family.quantity.name).lower()}")
    weighed.add(family.quantity and not family.name.unknown, 1, "its name says nothing else")
    weighed.add(family.quantity and not family.first.message.name, 0.5, "the table is of a pack")
    weighed.add(Word.VARIANT in own, -1.25, "it is a raw or a processed copy")
    weighed.add(Word.OTHER_DEVICE in around, -1.5, "its message concerns another device")
    foreign = Word.LOW_VOLTAGE | Word.OTHER_DEVICE
    weighed.add(family.sender & foreign and not family.sender & Word.BMS, -2.5, "another device sends it")
    weighed.add(Word.LOW_VOLTAGE in family.comment, -4, "its comment speaks of the low-voltage supply")
    weighed.add(
        Word.OTHER_DEVICE in family.comment and not family.comment & OF_BATTERY,
        -2,
        "its comment speaks of another device",
    )
    weighed.add(Word.SETTING in around, -1 if is_cells else -2.5, "its message holds limits or commands")
    weighed.add(around & (Word.DERIVED | Word.DIAGNOSIS | Word.VARIANT), -0.75, "its message holds derived figures")
    return weighed


def _add_size(weighed: Weighed) -> None:
    family = weighed.family
    if len(family.members) >= _MANY:
        weighed.add(True, 1 + min(len(family.members) / _A_PACKFUL, 1.5), f"there are {len(family.members)} alike")
    elif family.indices:
        weighed.add(True, 1.5, f"{' and '.join(family.indices)} may number them")


def refuse_if_of_a_supply(weighed: Weighed, supplies: tuple[Family, ...]) -> None:
    """`supplies` are the voltages that are known to be of a 12 V battery."""
    weighed.refuse(any(_are_namesakes(weighed.family, each) for each in supplies), "of a 12 V battery")


def _are_namesakes(reading: Family, voltage: Family) -> bool:
    """As `BattCurrent` and `BattVoltage` in one message are, or two that are named only for a battery."""
    ours, theirs = (
        [word for word in each.name.stem if not name_of(word).meaning & QUANTITY and word != "a"]
        for each in (reading, voltage)
    )
    plain = all(
        each.name.meaning & (Word.PACK | Word.LOW_VOLTAGE) is Word.PACK and not _is_of_traction(each)
        for each in (reading, voltage)
    )
    return (plain or (bool(ours) and ours == theirs)) and reading.first.message is voltage.first.message


def _is_of_traction(family: Family) -> bool:
    """A plain "battery" does not say so, and "main" is said of much else."""
    words = {*family.name.stem, *name_of(family.first.message.name).stem} - {"main"}
    said = family.name.meaning | family.around | family.sender
    return bool(said & (Word.BMS | Word.SHUNT | Word.CELL) or _TRACTION & words)


def _is_untied(family: Family) -> bool:
    said = family.name.meaning | family.around | family.sender | family.comment
    return family.among_others and not said & (OF_BATTERY | Word.SHUNT)


def _senders(family: Family) -> set[str]:
    return {sender for member in family.members for sender in member.message.senders} - {"Vector__XXX"}


def _spread(family: Family) -> bool:
    return len({member.message for member in family.members}) > 1


def is_worth_a_look(family: Family) -> bool:
    """In a log. Signals that are named for nothing may be cells, if there are several."""
    return bool(family.quantity or len(family.members) > 2) and not _as_reading(family).refused
