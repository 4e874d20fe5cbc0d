"""The tables of the docs that come from the code: `make docs`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from bmsd.canbus.publisher import NAMES
from bmsd.protection.fault_table import TABLE
from bmsd.protection.rows import Reaction, Row
from bmsd.protection.symptoms import GATE_WORDS, MEANINGS, Gate
from bmsd.records.obstacles import REMEDIES
from bmsd.sim.injected_faults import KINDS, Value
from bmsd.web import metric_table

DOCS = Path(__file__).resolve().parent.parent / "docs"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (headings, ["---"] * len(headings), *rows))


def with_block(text: str, name: str, content: str) -> str:
    text, count = re.subn(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", lambda _: content, text, count=1)
    assert count == 1, name
    return text


def replace_block(page: Path, name: str, content: str) -> None:
    page.write_text(with_block(page.read_text(), name, content))


def _condition(row: Row) -> str:
    meaning, rule = MEANINGS[row.symptom], row.threshold
    gate = "" if row.gate == Gate.ALWAYS else f", while {GATE_WORDS[row.gate]}"
    if not meaning.unit:
        return meaning.text + gate
    level = f"{rule.offset:g} {meaning.unit}"
    if rule.figure:
        level = (
            f"{rule.factor:g} × " * (rule.factor != 1)
            + f"`{rule.figure}`"
            + f" {rule.offset:+g} {meaning.unit}" * bool(rule.offset)
        )
    return f"{meaning.text} {'below' if rule.below else 'above'} {level}{gate}"


def _reaction(row: Row) -> str:
    shares = f"limits × {row.discharge_share:g} / {row.charge_share:g}" * (row.severity.name == "DERATE")
    purpose = "" if row.bars_drive == row.bars_charge else " a drive" if row.bars_drive else " a charge"
    parts = shares, (row.reaction.value + purpose) * (row.reaction is not Reaction.REPORT), row.release.value
    return ", ".join(filter(None, parts))


def _value(value: Value | None) -> str:
    if value is None:
        return ""
    return value.meaning if value.default is None else f"{value.meaning}, {value.default:g}"


def blocks() -> Iterator[tuple[Path, str, str]]:
    headings = ["Code", "Name", "Severity", "Trips on", "For (s)", "Samples", "Hysteresis", "Reaction", "Advice"]
    rows = [
        (row.code, f"`{row.name}`", row.severity.name.lower(), _condition(row), f"{row.confirm_s:g}", row.min_samples,
         f"{row.threshold.hysteresis:g}", _reaction(row), row.advice)
        for row in TABLE
    ]  # fmt: skip
    yield DOCS / "faults.md", "faults", table(headings, rows)
    obstacles = [(each.value, f"`{each.name.lower()}`", remedy) for each, remedy in REMEDIES.items()]
    yield DOCS / "safety.md", "obstacles", table(["Code", "Obstacle", "What changes it"], obstacles)
    kinds = [(f"`{name}`", kind.target, kind.effect, _value(kind.value)) for name, kind in KINDS.items()]
    yield DOCS / "simulator.md", "kinds", table(["`kind`", "Strikes", "Effect", "`value`, and its default"], kinds)
    yield DOCS / "can.md", "quantities", ", ".join(f"`{name}`" for name in NAMES if "_limit_" not in name) + "\n"
    groups = ("GAUGES", "CELL_NUMBERS", "CELL_GAUGES", "CELL_COUNTERS", "COUNTERS", "LIFETIME_COUNTERS")
    metrics = [
        (f"`{row.name}{'{cell}' * (group in ('CELL_GAUGES', 'CELL_COUNTERS'))}`", row.help)
        for group in groups
        for row in getattr(metric_table, group)
    ]
    yield DOCS / "monitoring.md", "metrics", table(["`bmsd_`", "Meaning"], metrics)


if __name__ == "__main__":
    for block in blocks():
        replace_block(*block)
