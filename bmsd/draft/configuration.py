"""The draft as commented TOML."""

import json
import math
import os
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np

from bmsd.canbus.dbc import Catalogue
from bmsd.draft.candidates import Candidate, cell_families, declared_max_v, temperature_families
from bmsd.draft.chemistry import Voltages, closest_chemistry
from bmsd.draft.choices import Finder, Finding
from bmsd.draft.curve_match import Swing, swing_of
from bmsd.draft.log_statistics import stray_value
from bmsd.errors import InputError
from bmsd.logs.reader import Log

_LAST_NUMBER: Final = re.compile(r"(.*?)(\d+)(\D*)")
_KEYS: Final = ("cell_voltage", "temperature", "current", "pack_voltage")


class Draft(NamedTuple):
    text: str
    remarks: list[str]


def draft(dbcs: Sequence[Path], log: Log | None, folder: Path) -> Draft:
    catalogue = Catalogue(dbcs)
    finder = Finder(catalogue, log)
    cells = finder.group("cell_voltage", cell_families(catalogue))
    if cells is None:
        raise InputError(
            f"{dbcs[0]}: found no cell voltages: no family of signals in V or mV that can hold a cell's voltage. "
            "If they go by other names, map them by hand as docs/configuration.md shows."
        )
    temperatures, voltage = finder.group("temperature", temperature_families(catalogue)), finder.pack_voltage(cells)
    current = finder.current(voltage or cells)
    pack, remarks = _pack(cells, current)
    paths = [Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix() for path in dbcs]
    lines = [
        "# Drafted by `bmsd init`. Read every line marked CHECK.",
        'mode = "observe"',
        f"dbc = {_quoted(paths)}",
        *pack,
    ]
    for key, finding in zip(_KEYS, (cells, temperatures, current, voltage), strict=True):
        if finding is None:
            remarks.append(f"{key}: not found." + " SOC and limits need it." * (key == "current"))
            lines += ["", f"# CHECK: no {key} was found.", f"# [signals.{key}]", '# name = ""']
            continue
        names = _templates(catalogue, finding.used)
        shown = ", ".join(names[:3]) + ", ..." * (len(names) > 3)
        remarks.append(
            " ".join([f"{key}: {f'{len(finding.used)} in ' * (len(finding.used) > 1)}{shown}.", *finding.remarks])
        )
        lines += ["", *(f"# {line}" for remark in finding.remarks for line in textwrap.wrap(remark, 116))]
        if finding.unused:
            left_out = f"Left out: {', '.join(_templates(catalogue, finding.unused))}"
            lines += [f"# {line}" for line in textwrap.wrap(left_out, 116)]
        lines += [f"[signals.{key}]", f"name = {_quoted(names)}"]
        lines += [f"{option} = {json.dumps(value)}" for option, value in finding.options.items()]
    return Draft("\n".join(lines) + "\n", [*catalogue.warnings, *remarks])


def _pack(cells: Finding, current: Finding | None) -> tuple[list[str], list[str]]:
    chemistry = closest_chemistry(_voltages(cells), _swings(cells, current))
    min_v, max_v = chemistry.window_v
    peak_a = (
        float(np.nanmax(np.abs(current.seen[0].glances)))
        if current and current.seen and "invalid" not in current.options
        else 0.0
    )
    rated_a = max(50 * math.ceil(1.2 * peak_a / 50), 100)
    guess = "  # CHECK: a guess"
    lines = [
        "",
        "[pack]",
        f"series = {len(cells.used)}",
        f"parallel = 1{guess}",
        *(f"# {line}" for line in textwrap.wrap(f"Chemistry: {chemistry.words}", 116, break_on_hyphens=False)),
        f'cell = "{chemistry.cell}"  # CHECK against the datasheet. `bmsd learn` makes a file of your own cell',
        f"cell_capacity_ah = 60{guess}. Take it from the datasheet, and add cell_resistance_ohm",
        "",
        "# CHECK: these are safety limits, and no DBC has them. Replace each with the datasheet's.",
        "[ratings]",
        f"cell_voltage_min_v = {min_v}{guess}",
        f"cell_voltage_max_v = {max_v}{guess}",
        f"discharge_current_a = {rated_a}{guess}",
        f"charge_current_a = {rated_a}{guess}",
        *(f"{way}_temperature_{end}_c = {value}{guess}" for way, end, value in (
            ("discharge", "min", -20), ("discharge", "max", 60), ("charge", "min", 0), ("charge", "max", 45))),
    ]  # fmt: skip
    return lines, [
        f"chemistry: {chemistry.words}",
        "CHECK: the capacity and every limit under [ratings] are guesses.",
    ]


def _voltages(cells: Finding) -> Voltages:
    declared_v, highest_v = declared_max_v(cells.used[0]), [each.highest for each in cells.seen]
    if not highest_v:
        return Voltages(declared_v)
    usual_v = float(np.nanmedian([each.typical for each in cells.seen]))
    return Voltages(declared_v, usual_v, float(np.median(highest_v)), max(highest_v))


def _swings(cells: Finding, current: Finding | None) -> list[Swing]:
    """One for each sign that the current may have."""
    if not (cells.seen and current and current.seen):
        return []
    seen = current.seen[0]
    current_a = np.where(seen.glances == stray_value(seen), np.nan, seen.glances)
    swing = swing_of(seen.times_s, current_a, np.median([each.glances for each in cells.seen], axis=0))
    if swing is None:
        return []
    by_sign = {"discharge": swing, "charge": swing.reversed()}
    return [by_sign[current.options["positive"]]] if "positive" in current.options else list(by_sign.values())


def _quoted(texts: list[str]) -> str:
    if len(texts) == 1:
        return json.dumps(texts[0], ensure_ascii=False)
    return "[\n" + "".join(f"    {json.dumps(text, ensure_ascii=False)},\n" for text in texts) + "]"


def _templates(catalogue: Catalogue, members: list[Candidate]) -> list[str]:
    """Names that count up by one become a range."""
    runs: list[list[str]] = []
    for member in members:
        name = catalogue.shortest_name(member.located)
        before = _LAST_NUMBER.fullmatch(runs[-1][-1]) if runs else None
        if before and name == f"{before[1]}{int(before[2]) + 1:0{len(before[2])}}{before[3]}":
            runs[-1].append(name)
        else:
            runs.append([name])
    templates = []
    for run in runs:
        first, last = _LAST_NUMBER.fullmatch(run[0]), _LAST_NUMBER.fullmatch(run[-1])
        templates.append(
            f"{first[1]}{{{first[2]}..{last[2]}}}{first[3]}" if first and last and len(run) > 1 else run[0]
        )
    return templates
