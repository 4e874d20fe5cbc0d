"""The draft: commented TOML, and the same in words."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bmsd.canbus.columns import ColumnCatalogue
from bmsd.canbus.dbc import Catalogue, Located
from bmsd.draft.cell_figures import CellFigures
from bmsd.draft.choices import Choices, choose
from bmsd.draft.finding import Doubt, Finding, Stake
from bmsd.draft.toml_text import assignment, comment, printable, templates
from bmsd.errors import InputError
from bmsd.logs.reader import Log, is_can_log
from bmsd.logs.table_log import TableLog


class Draft(NamedTuple):
    text: str
    remarks: list[str]  # all that there is to tell the user
    guesses: list[str]  # a sentence or two for each guess or doubt, the weightiest first
    lacking: str  # why it cannot be replayed as it stands, or empty
    weightiest: Stake  # of the first guess


def draft(dbcs: Sequence[Path], logs: Sequence[Path], folder: Path) -> Draft:
    """With no database, the logs are decoded tables. `folder` is where the draft will lie."""
    if dbcs:
        catalogue = Catalogue(dbcs)
        choices = choose(catalogue, Log(logs) if logs else None)
        paths = [Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix() for path in dict.fromkeys(dbcs)]
        source, of_table = [assignment("dbc", paths), *["", "[buses.main]", "fd = true"] * choices.fd], []
    elif logs and is_can_log(logs[0]):
        raise InputError(f"{logs[0]}: these are CAN frames, which only a DBC can decode. Add `--dbc FILE`.")
    elif logs:
        table = TableLog(logs)
        catalogue = ColumnCatalogue(table.columns)
        choices = choose(catalogue, table)
        settled = [assignment(key, value) for key, value in table.settled._asdict().items() if value is not None]
        source, of_table = ["", "[table]", *settled], [Doubt(Stake.CURRENT, guess) for guess in table.guesses]
    else:
        raise InputError("There is nothing to draft from. Give a database with --dbc, or a decoded table with --log.")
    lines = ["# Drafted by `bmsd init`. Read every line marked CHECK.", 'mode = "observe"', *source]
    lines += [line for doubt in of_table for line in comment(f"CHECK: {doubt.text}")]
    lines += [*_pack(choices), *_ratings(choices.figures)]
    if choices.startup_grace_s:
        lines += [
            "",
            "[protection]",
            assignment("startup_grace_s", choices.startup_grace_s, "CHECK: it suits this short log only"),
        ]
    lines += [line for finding in choices.findings for line in _signal(finding, catalogue)]
    doubts = [doubt for finding in choices.findings for doubt in finding.doubts] + of_table + _doubts(choices.figures)
    guesses = [printable(doubt.text) for doubt in sorted(doubts, key=lambda doubt: doubt.stake)]
    remarks = [
        *catalogue.warnings,
        *(line for finding in choices.findings for line in _summary(finding, catalogue)),
        f"chemistry: {choices.figures.chemistry.words}",
        *(f"CHECK: {guess}" for guess in guesses),
        *[f"This draft cannot be replayed yet. {choices.lacking}"] * bool(choices.lacking),
    ]
    text, weightiest = "\n".join(lines) + "\n", min(doubt.stake for doubt in doubts)
    return Draft(text, list(map(printable, remarks)), guesses, printable(choices.lacking), weightiest)


def _doubts(figures: CellFigures) -> list[Doubt]:
    chemistry, (min_v, max_v) = figures.chemistry, figures.chemistry.window_v
    kind = "the closest to the log" if chemistry.certain else "a guess"
    rated = f"{min_v:g} to {max_v:g} V, {figures.rated_a:g} A, and 60 °C or 45 °C while charging"
    doubts = [
        Doubt(Stake.CAPACITY, figures.capacity_basis),
        Doubt(Stake.RATINGS, f"The ratings are guesses: {rated}. Overload cannot be judged without the datasheet's."),
        Doubt(Stake.RATINGS, f"The kind of cell, {chemistry.cell}, is {kind}. Another kind would shift SOC."),
    ]
    if figures.absurd_a:
        text = f"A current of {figures.absurd_a:.0f} A is not believable: check its scale, offset and sign bit."
        doubts.insert(0, Doubt(Stake.CURRENT, text))
    return doubts


def _pack(choices: Choices) -> list[str]:
    figures = choices.figures
    measured = "CHECK: from the cells' sag under steps of current, brought to 25 °C"
    until = "remove this once the capacity is the datasheet's"
    sigma = assignment("capacity_sigma", round(figures.capacity_sigma, 2), until)
    return [
        "",
        "[pack]",
        assignment("series", choices.series)
        if choices.series
        else "# series =  # CHECK: the number of cells in series",
        "parallel = 1  # so the figures below are of a whole series position",
        *comment(f"Chemistry: {figures.chemistry.words}"),
        assignment(
            "cell", figures.chemistry.cell, "CHECK against the datasheet. `bmsd learn` makes a file of your own cell"
        ),
        *comment(f"CHECK: {figures.capacity_basis}"),
        assignment("cell_capacity_ah", figures.capacity_ah, "CHECK"),
        "# cell_resistance_ohm =  # from the datasheet: DC, 10 s, half full, 25 °C"
        if math.isnan(figures.resistance_ohm)
        else assignment("cell_resistance_ohm", figures.resistance_ohm, measured),
        *([] if math.isnan(figures.capacity_sigma) else ["", "[estimator]", sigma]),
    ]


def _ratings(figures: CellFigures) -> list[str]:
    ratings = {
        "cell_voltage_min_v": figures.chemistry.window_v[0],
        "cell_voltage_max_v": figures.chemistry.window_v[1],
        "discharge_current_a": figures.rated_a,
        "charge_current_a": figures.rated_a,
        "discharge_temperature_min_c": -20,
        "discharge_temperature_max_c": 60,
        "charge_temperature_min_c": 0,
        "charge_temperature_max_c": 45,
    }
    return [
        "",
        "# CHECK: these are safety limits, and no database or log has them. Replace each with the datasheet's.",
        "[ratings]",
        *(assignment(key, value, "CHECK: a guess") for key, value in ratings.items()),
    ]


def _signal(finding: Finding, catalogue: Catalogue) -> list[str]:
    remarks = [*_reasoning(finding), *(f"CHECK: {doubt.text}" for doubt in finding.doubts)]
    if finding.left_out:
        remarks.append(f"Left out: {', '.join(_names(finding.left_out, catalogue))}")
    lines = ["", *(line for remark in remarks for line in comment(remark))]
    if not finding.used:
        return [*lines, f"# [signals.{finding.key}]", '# name = ""']
    options = {"name": _names(finding.used, catalogue), **finding.options}
    written = [assignment(key, value) for key, value in options.items()]
    for address in finding.modules:
        lines += [f"[[signals.{finding.key}]]", *written, assignment("source_address", address)]
    return lines if finding.modules else [*lines, f"[signals.{finding.key}]", *written]


def _summary(finding: Finding, catalogue: Catalogue) -> list[str]:
    names, count = _names(finding.used, catalogue), len(finding.used) * (len(finding.modules) or 1)
    shown = f"{count} in " * (count > 1) + ", ".join(names[:3]) + ", ..." * (len(names) > 3)
    return [f"{finding.key}: {shown or 'not found'}", *(f"  {line}" for line in _reasoning(finding))]


def _reasoning(finding: Finding) -> list[str]:
    others = f"{'Runners-up' if finding.used else 'Seen, but not taken'}: {'; '.join(finding.runners_up)}."
    return [*finding.reasons, *[others] * bool(finding.runners_up)]


def _names(members: list[Located], catalogue: Catalogue) -> list[str]:
    return templates([catalogue.shortest_name(member) for member in members])
