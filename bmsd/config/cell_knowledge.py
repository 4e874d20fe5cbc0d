"""How well bmsd knows the pack's cell, and what would improve that: the words for reports and the dashboard."""

from typing import Final, Literal, NamedTuple

from bmsd.config.cell_file import CellFile
from bmsd.config.pack import Pack

Level = Literal["generic", "datasheet", "curve", "learned", "laboratory"]

BORROWING_KEYS: Final = ("cell_capacity_ah", "cell_resistance_ohm", "cell_ocv")
_LEARN: Final = "run `bmsd learn` on the pack's own drives, charges and rests"
_HEADLINES: Final[dict[Level, str]] = {
    "generic": "The cell's capacity is not given, so SOC, energy and limits may be far off",
    "datasheet": "The cell is known from a datasheet only",
    "curve": "The cell is known from its rest voltages",
    "learned": "The cell was learned from a pack's own running",
    "laboratory": "The cell is known from laboratory tests",
}
_NEXT_STEPS: Final[dict[Level, str]] = {
    "generic": "Give `pack.cell_capacity_ah` and `pack.cell_resistance_ohm` from the cell's datasheet.",
    "datasheet": f"Give a dozen rest voltages as `pack.cell_ocv`, or {_LEARN}.",
    "curve": f"To measure capacity and resistance too, {_LEARN}.",
    "learned": "Run `bmsd learn` again after deeper or colder drives, or `bmsd identify` on a cycler's tests.",
    "laboratory": "",
}


class CellKnowledge(NamedTuple):
    level: Level  # from worst to best
    headline: str
    detail: str
    undetermined: tuple[str, ...]  # in the cell file's own words
    advice: str  # the next step, if there is one
    warnings: tuple[str, ...]

    @property
    def tone(self) -> Literal["good", "warning", "bad"]:
        if self.level == "generic":
            return "bad"
        return "warning" if self.level == "datasheet" or self.warnings else "good"

    def plain(self) -> dict[str, object]:
        lists = {"undetermined": list(self.undetermined), "warnings": list(self.warnings)}
        return self._asdict() | lists | {"tone": self.tone}


def cell_knowledge(pack: Pack, file: CellFile) -> CellKnowledge:
    """`file` is the one that `pack.cell` names."""
    given = [f"`pack.{key}`" for key in BORROWING_KEYS if getattr(pack, key) is not None]
    level, warnings = _level(pack, file), []
    advice = file.doubt.advice if file.doubt.advice and not given and level != "generic" else _NEXT_STEPS[level]
    if level in ("datasheet", "curve") and pack.cell_resistance_ohm is None:
        advice = f"Add `pack.cell_resistance_ohm`, on which the limits rest. {advice}"
    if given and file.doubt.basis == "learned":
        keys = " and ".join(given)
        warnings.append(f"The learned cell file is overridden by {keys}, and so counts as borrowed.")
        advice = f"If the file was learned from this pack, remove {keys}."
    if "cell" not in pack.model_fields_set:
        warnings.append(f"`pack.cell` is not set, so the cell is taken to be like the {file.name}.")
    return CellKnowledge(
        level, _HEADLINES[level], _detail(level, pack, file), file.doubt.undetermined, advice, tuple(warnings)
    )


def _level(pack: Pack, file: CellFile) -> Level:
    if file.doubt.basis == "generic" and pack.cell_capacity_ah is None:
        return "generic"
    if pack.cell_ocv is not None:
        return "curve"
    if pack.cell_capacity_ah is not None or pack.cell_resistance_ohm is not None:
        return "datasheet"
    return file.doubt.basis


def _detail(level: Level, pack: Pack, file: CellFile) -> str:
    name, capacity = f"“{file.name}”", f"{file.capacity_ah:.3g} Ah"
    if level == "generic":
        return f"{name} stands for a chemistry only. Its {capacity} is a placeholder, and the bounds do not cover that."
    if level == "learned":
        return f"{name} holds where its logs reached. Elsewhere the bounds are wider."
    if level == "laboratory":
        return f"This holds only if the pack is built of that very cell, {name}."
    borrowed = f" The capacity, {capacity}, is that file's too." if pack.cell_capacity_ah is None else ""
    if pack.cell_ocv is None:
        return f"The voltage curve is borrowed from {name}, and may be tens of millivolts off.{borrowed}"
    (first, _), (last, _) = pack.cell_ocv[0], pack.cell_ocv[-1]
    points = f"{len(pack.cell_ocv)} points cover {100 * first:.0f} to {100 * last:.0f}% of SOC"
    return f"{points}. The response to load and cold is borrowed from {name}.{borrowed}"
