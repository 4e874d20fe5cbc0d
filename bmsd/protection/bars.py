"""What the standing faults permit, taken together."""

from collections.abc import Callable, Sequence

from bmsd.protection.rows import Reaction, Row
from bmsd.records.events import Severity
from bmsd.records.faults import Bar, Fault, Faults


def sum_up(faults: Faults, standing: Sequence[tuple[Row, Fault]]) -> None:
    standing = sorted(standing, key=lambda each: (-each[0].severity, each[1].raised_s))
    rows = [row for row, _ in standing]

    def bar(applies: Callable[[Row], bool]) -> Bar:
        barring = [(row, fault) for row, fault in standing if applies(row)]
        if not barring:
            return Bar()
        row, fault = barring[0]
        return Bar(
            row.name, row.code, fault.cell, row.severity is Severity.FATAL, any(row.latches for row, _ in barring)
        )

    faults.standing = tuple(fault for _, fault in standing)
    faults.fatal = any(row.severity is Severity.FATAL for row in rows)
    faults.open_at_once = any(row.reaction is Reaction.OPEN for row in rows)
    faults.discharge_share = min((row.discharge_share for row in rows), default=1.0)
    faults.charge_share = min((row.charge_share for row in rows), default=1.0)
    faults.drive_bar, faults.charge_bar = bar(lambda row: row.bars_drive), bar(lambda row: row.bars_charge)
    faults.charge_current_bar = bar(lambda row: row.charge_share == 0)
